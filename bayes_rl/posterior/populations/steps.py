"""A function of a draw and some steps, with each step under its own unit's MDP."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from bayes_rl.core.populations.statistics import rows_in
from bayes_rl.sampling.draws import DrawFunction, Draws
from bayes_rl.sampling.sampler import Draw, Sampler


def by_step(draws: Draws, function: DrawFunction, steps: Any, unit: Any) -> Any:
    """`draws.by_chain(function, steps)`, for a population too."""
    if draws.model.prior.n_units is None:
        return draws.by_chain(function, steps)
    # Steps go in rows of the mean length, each of one unit, so that padding at most doubles them.
    order, counts = np.argsort(unit, kind="stable"), np.bincount(unit, minlength=1)
    length = 1 + len(unit) // len(counts)
    n_rows, places = -(-counts // length), np.zeros(len(unit), int)
    padding = length * n_rows - counts
    places[order] = np.arange(len(unit)) + np.repeat(padding.cumsum() - padding, counts)
    rows = np.zeros((n_rows.sum(), length), int)
    rows.ravel()[places] = np.arange(len(unit))
    sampler = Sampler(draws.model.levels.without_updates, draws.sampler.settings)
    layout = np.repeat(np.arange(len(counts)), n_rows), rows_in(steps, rows), places
    return draws.by_chain(_InOwnMDP(sampler, function), layout)


@dataclass(frozen=True)
class _InOwnMDP:
    sampler: Sampler
    function: DrawFunction

    def __call__(self, key: Array, draw: Draw, data: Any, layout: Any) -> Any:
        (owners, rows, places), traced = layout, self.sampler.model.prior

        def of_row(key: Array, unit: Array, steps: Any) -> Any:
            values = {
                n: draw.values[n][unit if n in traced.unit_sites else ...] for n in traced.sites
            }
            return self.function(key, self.sampler.complete(key, values, data.total), None, steps)

        found = jax.vmap(of_row)(jax.random.split(key, len(owners)), owners, rows)
        return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[places], found)
