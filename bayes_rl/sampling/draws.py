"""Many draws from a posterior, made on demand and in batches."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from bayes_rl.core.labels import NO_LABELS, Labels
from bayes_rl.core.statistics import Statistics
from bayes_rl.core.steps import Steps
from bayes_rl.core.transitions import Transitions
from bayes_rl.model import proper_draws
from bayes_rl.model.analysis import Model
from bayes_rl.sampling.chain import Health
from bayes_rl.sampling.conflicts import failure
from bayes_rl.sampling.sampler import Draw, Sampler
from bayes_rl.support.capacity import n_cores, require_memory
from bayes_rl.support.compiling import NO_FOLDING, compiled
from bayes_rl.support.generator import as_key
from bayes_rl.support.runtime import in_float64, map_on_cores
from bayes_rl.tracing.evaluation import Values

# Numbers in the draws that one call handles.
BATCH_ENTRIES = 2**19

DrawFunction = Callable[[Array, Draw, Statistics, Any], Any]


@dataclass(frozen=True, eq=False)
class Draws:
    """A conjugate site is stored as a random key for each draw, and is drawn again whenever it is
    needed. It comes out the same each time, and draws x S x A x S numbers are never held unasked.
    """

    sampler: Sampler
    statistics: Any
    free: Values  # of the other sites, [chain, draw, ...]
    keys: np.ndarray  # [chain, draw, 2]
    health: Health | None = None
    labels: Labels = NO_LABELS
    data: Transitions | None = None  # the steps one by one, where they were kept
    steps: Steps | None = None  # with features, those with each state as a vector

    @property
    def model(self) -> Model:
        return self.sampler.model

    @property
    def size(self) -> tuple[int, int]:
        """The numbers of chains and of draws in each."""
        return self.keys.shape[0], self.keys.shape[1]

    @property
    def total(self) -> int:
        return math.prod(self.size)

    @property
    def entries_a_draw(self) -> int:
        if self.model.prior.n_units is not None:
            return sum(map(np.size, jax.tree.leaves(self.statistics.each)))
        if self.model.fields is not None:
            return sum(leaf.size for leaf in jax.tree.leaves(self.model.prior.shapes.mdp)) + 1
        counts, sparse = self.statistics.counts, self.model.sparse
        n_atoms = 0 if sparse is None or self.statistics.successors is None else sparse.n_atoms
        return counts.size + n_atoms * self.statistics.visits.size

    def redrawn(self) -> "Draws":
        """With the conjugate sites drawn independently of these."""
        return replace(self, keys=~self.keys)

    @in_float64
    def batches(
        self, function: DrawFunction, argument: Any = None, limit: int | None = None
    ) -> list[Callable[[], Any]]:
        """Calls that each give `function(key, draw, statistics, argument)` for some draws, stacked.

        With a `limit`, that many draws evenly spaced through the chains.
        """
        total = self.total
        chosen = evenly_spaced(total, limit or total)
        inputs = jax.tree.map(lambda a: a.reshape(total, *a.shape[2:]), (self.free, self.keys))
        entries = self.entries_a_draw + sum(map(np.size, jax.tree.leaves(argument)))
        size = int(np.clip(BATCH_ENTRIES // entries, 1, 250))
        require_memory(64 * n_cores() * entries, "One draw", "Bin the states.")
        statistics, argument = jax.device_put((self.statistics, argument))

        def batch(start: int) -> Any:
            rows = chosen[np.minimum(np.arange(start, start + size), len(chosen) - 1)]
            free, keys = jax.tree.map(lambda a: a[rows], inputs)
            results = _map_draws(self.sampler, function, free, keys, statistics, argument)
            return jax.tree.map(lambda array: np.asarray(array)[: len(chosen) - start], results)

        return [functools.partial(batch, start) for start in range(0, len(chosen), size)]

    def map(self, function: DrawFunction, argument: Any = None, limit: int | None = None) -> Any:
        """All of `batches`, end to end."""
        each = map_on_cores(lambda batch: batch(), self.batches(function, argument, limit))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *each)

    def by_chain(self, function: DrawFunction, argument: Any = None) -> Any:
        """`map`, as `[chain, draw, ...]`."""
        stacked = self.map(function, argument)
        return jax.tree.map(lambda a: a.reshape(*self.size, *a.shape[1:]), stacked)

    def site(self, name: str) -> np.ndarray:
        return self.by_chain(_SiteReader(name))

    def site_shape(self, name: str) -> tuple[int, ...]:
        prior = self.model.prior
        return (prior.site_shapes | prior.shapes.deterministic)[name].shape

    def check(self) -> None:
        """Raise the error for the first draw that is not a proper MDP, or is impossible."""
        # A Dirichlet's rows need no checking, and there may be a great many of them.
        needs_all = self.free or not proper_draws.is_one_dirichlet(self.model.prior)
        is_sound = self.map(_is_sound, limit=None if needs_all else 1)
        if not is_sound.all():
            index = np.unravel_index(is_sound.argmin(), self.size)
            free = {name: values[index] for name, values in self.free.items()}
            raise failure(self.sampler, free, self.statistics, self.labels)


def evenly_spaced(total: int, n_chosen: int) -> np.ndarray:
    return np.linspace(0, total - 1, min(n_chosen, total)).round().astype(int)


@dataclass(frozen=True)
class _SiteReader:
    name: str

    def __call__(self, key: Array, draw: Draw, data: Statistics, argument: None) -> Array:
        return draw.values[self.name]


def _is_sound(key: Array, draw: Draw, data: Statistics, argument: None) -> Array:
    return draw.is_valid & draw.is_possible


@functools.partial(compiled, static_argnums=(0, 1), **NO_FOLDING)  # type: ignore[call-arg]
def _map_draws(
    sampler: Sampler,
    function: DrawFunction,
    free: Values,
    keys: Array,
    data: Statistics,
    argument: Any,
) -> Any:
    def one(inputs: tuple[Values, Array]) -> Any:
        draw_key, own_key = jax.random.split(as_key(inputs[1]))
        return function(own_key, sampler.complete(draw_key, inputs[0], data), data, argument)

    return jax.lax.map(one, (free, keys))
