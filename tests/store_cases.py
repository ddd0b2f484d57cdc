"""Serving from a store, and looking at its files."""

import shutil
import tempfile
from pathlib import Path

from cohort_cases import STATES

import bayes_rl as brl


def serve(cohort, n_outcomes):
    for unit in range(n_outcomes):
        cohort.report(cohort.decide(unit, STATES[0]).id, 1.0, STATES[1])


def n_outcomes_in(store):
    return len(brl.read_transitions(store))


def contents_of(folder, but=()):
    files = (file for file in folder.iterdir() if file.is_file())
    return {file.name: file.read_bytes() for file in files if not file.name.endswith(but)}


def killed_copy(store):
    """The store as a kill would leave it now, in a folder next to its own."""
    folder = Path(tempfile.mkdtemp(dir=store.parents[1]))
    return shutil.copytree(store.parent, folder, dirs_exist_ok=True) / store.name
