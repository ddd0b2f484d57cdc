"""The statistics of each unit, beside those of them all."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from bayes_rl.core.statistics import add_steps, empty_statistics, with_raw_capacity
from bayes_rl.core.steps import Steps, filled
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.compiling import compiled
from bayes_rl.support.runtime import to_numpy

# Units in a call, and steps of each: for one step each, for most logs, and for a few long units.
_SINGLE, _USUAL, _LONG = (128, 1), (32, 32), (1, 1024)


class PopulationStatistics(NamedTuple):
    total: Any
    each: Any  # with a first axis of units. One without steps adds nothing to the likelihood.

    @property
    def visits(self) -> Any:
        return self.total.visits

    @property
    def stray(self) -> Any:
        return self.total.stray


def rows_in(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def with_units(layout: Any, each: Any, n_units: int, most_steps: int) -> Any:
    """`each`, or None, with room for so many units and so many steps of any one. Neither may be
    fewer than before.
    """
    empty = with_raw_capacity(empty_statistics(layout, 16), most_steps)
    n_bytes = 3 * n_units * sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(empty))
    require_memory(
        n_bytes,
        f"The statistics of {n_units:,} units",
        "Use fewer states, or fewer steps of the busiest unit.",
    )
    n_new = n_units - (0 if each is None else len(each.visits))
    new = jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], n_new, 0), empty)
    if each is None:
        return new
    each = with_raw_capacity(each, most_steps)
    return jax.tree.map(lambda a, b: np.concatenate([a, b]), each, new) if n_new else each


def add_to_units(layout: Any, each: Any, steps: Steps) -> None:
    """Each step goes to `steps.unit`, in place. There must be room for it."""
    steps = to_numpy(filled(steps))
    order, counts = np.argsort(steps.unit, kind="stable"), np.bincount(steps.unit)
    ends = np.cumsum(counts)
    done, shape = ends - counts, _SINGLE if counts.max(initial=0) == 1 else _USUAL
    while len(active := np.flatnonzero(done < ends)):
        is_long = len(active) < 4 and (ends - done).max() > 8 * _USUAL[1]
        size, length = _LONG if is_long else shape
        for units in np.split(active, range(size, len(active), size)):
            padded = np.resize(units, size)
            places = done[padded, None] + np.arange(length)
            taken = places < ends[padded, None]
            batch = rows_in(steps, order[places * taken])._replace(taken=taken)
            new = _added(layout, rows_in(each, padded), batch)
            for leaf, values in zip(jax.tree.leaves(each), jax.tree.leaves(new), strict=True):
                leaf[units] = np.asarray(values)[: len(units)]
        done[active] += length


@functools.partial(compiled, static_argnums=0)
def _added(layout: Any, each: Any, steps: Steps) -> Any:
    return jax.vmap(functools.partial(add_steps, layout))(each, steps)


def by_unit(layout: Any, total: Any, steps: Steps, n_units: int) -> PopulationStatistics:
    each = with_units(layout, None, n_units, int(np.bincount(steps.unit).max(initial=0)))
    add_to_units(layout, each, steps)
    # As for the total, a log may not say where its episodes ended.
    return PopulationStatistics(
        total, each if getattr(total, "arrivals", 0) is not None else each._replace(arrivals=None)
    )
