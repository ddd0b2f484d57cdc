"""What is saved, as plain data. `entries` fixes the names that it has in a file."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayes_rl.core.labels import Labels

Arrays = dict[str, np.ndarray]


class PriorRecord(NamedTuple):
    """Enough to know a prior again: its sites, and what it computes at a few of their values."""

    outline: dict[str, str]
    probes: Arrays
    behaviour: dict[str, Any]


class ResultRecord(NamedTuple):
    agent_name: str
    horizon: int | None
    sizes: tuple[int, int]  # the numbers of states and of actions
    steps: np.ndarray
    n_episodes: np.ndarray
    curves: Arrays
    health: Arrays
    draws: Arrays
    truths: Arrays
    experiences: Sequence[Any]  # of each run: an `Experience`, or with features its steps as rows
    warnings: list[str]
    why_regret_is_unknown: str | None = None
    prior: PriorRecord | None = None


class EpisodeRecord(NamedTuple):
    is_due: bool
    is_first: bool
    row: int
    step: int
    length: int
    steps_left: int
    shortfall: float
    tie_seed: list[int]
    policy: np.ndarray | None
    action_values: np.ndarray | None
    promised: np.ndarray | None
    visits_left: np.ndarray | None


class MemoryRecord(NamedTuple):
    labels: Labels
    experience: Any  # an `Experience`, or with features the steps, packed
    pending: np.ndarray  # steps, packed
    allowed: np.ndarray
    has_mask: np.ndarray
    key: np.ndarray
    # The rest only lets a learner go on exactly. What no longer fits is made afresh.
    most_successors: int
    agent_state: Arrays
    summaries: Arrays


class LearnerRecord(NamedTuple):
    agent_class: str
    agent_arguments: dict[str, str]
    prior: PriorRecord | None
    horizon: int | None
    memory: MemoryRecord
    n_episodes: int
    estimated_regret: float
    episode: EpisodeRecord
    exploration: dict[str, Any]  # the state of NumPy's generator
    methods: dict[str, str]
    feature_labels: dict[str, list[Any]]
