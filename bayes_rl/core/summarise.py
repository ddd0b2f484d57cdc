"""Logged steps to the statistics that a model reads."""

from dataclasses import replace

import numpy as np

from bayes_rl.core.generative.fields import Fields
from bayes_rl.core.generative.statistics import FeatureLayout, FeatureStatistics
from bayes_rl.core.slots import with_slots_for
from bayes_rl.core.statistics import (
    Layout,
    Statistics,
    Termination,
    add_steps,
    empty_statistics,
    with_raw_capacity,
)
from bayes_rl.core.steps import BLANKS, Steps, batches, filled
from bayes_rl.core.transitions import Transitions
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.compiling import compiled
from bayes_rl.support.runtime import to_numpy

_add_steps = compiled(add_steps, static_argnums=0)


def termination_in(data: Transitions) -> Termination:
    """Whether the state reached is enough to tell that a logged episode ended."""
    if data.terminated is None or not data.terminated.any():
        return "never"
    went_on = np.union1d(data.state, data.next_state[~data.terminated])
    return "by_step" if np.isin(data.next_state[data.terminated], went_on).any() else "by_state"


def feature_steps(fields: Fields, data: Transitions) -> Steps:
    """A log's steps with each state as a vector, once they are known to have these fields."""
    size, (before, reached) = (
        len(data),
        (data.state, data.next_state) if data.features else ({}, {}),
    )
    state = fields.flat(before, "the log's state", batch=(size,))
    after = fields.flat(reached, "the log's next_state", batch=(size,), may_be_missing=True)
    others = {name: getattr(data, name) for name in BLANKS}
    return to_numpy(filled(Steps(**others | {"state": state, "next_state": after})))


def summarise_features(layout: FeatureLayout, steps: Steps) -> FeatureStatistics:
    statistics = layout.empty(64).with_capacity(len(steps.action))
    for batch in batches(steps, 1024):
        statistics = _add_steps(layout, statistics, batch)
    return to_numpy(statistics)


def summarise(layout: Layout, data: Transitions) -> Statistics:
    require_memory(
        4 * layout.n_bytes, "The statistics", "Use SparseTransitions, or bin the states."
    )
    statistics = with_raw_capacity(empty_statistics(layout, 64), len(data))
    # Few sizes of batch keep compilations few, and bounded ones keep memory flat.
    width = 1 if statistics.successors is None else layout.count_shape[-1]
    size = 1024 if len(data) <= 16384 else int(np.clip(2**24 // width, 1024, 2**18))
    if layout.open_slots:
        # With every slot filled at once, the steps need not look for free ones one by one.
        statistics, layout = with_slots_for(statistics, data), replace(layout, open_slots=0)
    for steps in batches(data, size):
        statistics = _add_steps(layout, statistics, steps)
    if data.terminated is None:
        statistics = statistics._replace(arrivals=None)
    return to_numpy(statistics)
