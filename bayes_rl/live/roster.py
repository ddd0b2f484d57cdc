"""Under a population prior, the statistics of each unit of a cohort."""

import copy
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from bayes_rl.agents.bayesian import BayesianAgent
from bayes_rl.agents.driving import Static, failure_of
from bayes_rl.core.labels import Labels
from bayes_rl.core.populations.statistics import add_to_units, with_units
from bayes_rl.core.statistics import add_steps
from bayes_rl.core.steps import UNKNOWN, Steps, packed, unpacked
from bayes_rl.live.knowledge import Knowledge, Snapshot, initial_state, is_possible
from bayes_rl.model.analysed import Model
from bayes_rl.sampling.sampler import Sampler
from bayes_rl.support.compiling import compiled
from bayes_rl.support.runtime import keep_on_calling_thread, to_numpy

_FIRST_UNITS, _FIRST_STEPS = 64, 16


def for_all_units(agent: BayesianAgent) -> BayesianAgent:
    """The agent for the steps of all units together, which need agree only on the shared sites."""
    return agent.with_sampler(Sampler(_pooled(agent.sampler.model), agent.sampler.settings))


@functools.lru_cache(16)
def _pooled(one: Model) -> Model:
    model = copy.copy(one)
    model.blocks = [b for b in one.blocks if one.prior.unit_sites.isdisjoint(b.block.methods)]
    model.sparse = None  # so that its layout is a unit's
    return model


class Roster:
    """Its last row is always empty, and so unit -1 is a newcomer."""

    def __init__(self, agent: BayesianAgent, layout: Any, known: Snapshot) -> None:
        self._agent, self._layout, self._bits = agent, layout, known.bits
        self._program = known.program._replace(agent=Static(agent))
        self._chains = to_numpy(initial_state(self._program, known.allowed, known.bits))
        self._most_steps = _FIRST_STEPS
        self._each = with_units(layout, None, _FIRST_UNITS, _FIRST_STEPS)

    def visits_of(self, unit: int) -> np.ndarray:
        return self._each.visits[unit]

    def statistics_of(self, unit: int) -> Any:
        """A view, which the unit's next step changes."""
        leaves, structure = jax.tree.flatten(self._each)
        return jax.tree.unflatten(structure, [leaf[unit, ...] for leaf in leaves])

    def copied(self, n_units: int | None = None) -> Any:
        return jax.tree.map(lambda leaf: leaf[:n_units].copy(), self._each)

    def _make_room(self, unit: int, n_steps: int) -> None:
        if (n_units := len(self._each.visits)) <= unit + 1 or n_steps > self._most_steps:
            n_units = max(n_units, 1 << (unit + 1).bit_length())
            most_steps = max(self._most_steps, 1 << (n_steps - 1).bit_length())
            self._each = with_units(self._layout, self._each, n_units, most_steps)
            self._most_steps = most_steps

    def add_batch(self, steps: Steps) -> None:
        most = self._each.visits.sum((1, 2)).max() + np.bincount(steps.unit).max()
        self._make_room(int(steps.unit.max()), int(most))
        add_to_units(self._layout, self._each, steps)

    def make_room_for(self, unit: int) -> None:
        is_known = unit < len(self._each.visits)
        self._make_room(unit, 1 + int(self.visits_of(unit if is_known else UNKNOWN).sum()))

    def _after(self, step: Steps) -> Any:
        self.make_room_for(step.unit)
        size = self._program.size
        row = packed([step], 1, size)
        return _added(self._layout, size, self.statistics_of(step.unit), row)

    def add(self, step: Steps) -> None:
        new = list(map(np.asarray, jax.tree.leaves(self._after(step))))
        for leaf, values in zip(jax.tree.leaves(self._each), new, strict=True):
            leaf[step.unit] = values

    def admits(self, step: Steps) -> bool:
        knowledge = Knowledge(self._after(step), self._chains)
        return bool(is_possible(self._program, knowledge, self._bits))

    def check(self, step: Steps, labels: Labels) -> None:
        if not self.admits(step):
            raise self.failure(self._after(step), labels)

    def failure(self, statistics: Any, labels: Labels) -> ValueError:
        return failure_of(self._agent, self._chains, statistics, labels)


@functools.partial(compiled, static_argnums=(0, 1))
def _added(layout: Any, size: int | None, statistics: Any, row: Array) -> Any:
    step = unpacked(row + keep_on_calling_thread(row[0, -5] < 0), size)
    return add_steps(layout, statistics, step)
