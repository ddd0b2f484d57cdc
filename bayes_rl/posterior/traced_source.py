"""The draws of any prior, as MDPs to decide in."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jax import Array

from bayes_rl.core.mdp import (
    dense,
    probabilities_of,
    replace_unchecked,
    sparse_unchecked,
    successors_of,
    with_probabilities,
)
from bayes_rl.core.starts import start_counts
from bayes_rl.core.statistics import Statistics
from bayes_rl.decisions.beliefs import Situation
from bayes_rl.planning.moves import DenseMoves, Moves, SparseMoves
from bayes_rl.planning.stack import Stack
from bayes_rl.planning.tables import Tables, tables_of
from bayes_rl.planning.termination import seen_terminal, with_learned_endings
from bayes_rl.posterior.axes import axis_names
from bayes_rl.posterior.source import Source
from bayes_rl.sampling.draws import Draws
from bayes_rl.sampling.sampler import Draw, Sampler
from bayes_rl.support.runtime import in_float64

# By default a large problem uses only as many draws as have this many probabilities in all.
_ENTRIES_IN_ALL = 5 * 10**7
_FEWEST_DRAWS = 200


class TracedSource(Source):
    def __init__(self, draws: Draws) -> None:
        self._draws, model = draws, draws.model
        self.size, self.free, self.health = draws.size, draws.free, draws.health
        self.methods = dict(model.methods)
        self.site_shapes = {name: draws.site_shape(name) for name in model.site_names}
        self.entries_a_draw = draws.entries_a_draw
        self.usual_draws = max(_ENTRIES_IN_ALL // draws.entries_a_draw, _FEWEST_DRAWS)
        self.is_tied = bool(model.blocks) or any(
            shape[:2] != (model.n_states, model.n_actions) for shape in self.site_shapes.values()
        )
        self.situation = _situation(draws)

    def site(self, name: str) -> np.ndarray:
        return self._draws.site(name)

    def axes(self, name: str) -> dict[str, str]:
        return axis_names(self._draws.model, name, self.site_shapes[name])

    def first_draws(self, n_draws: int) -> Self:
        def first(draws: np.ndarray) -> np.ndarray:
            return draws.reshape(1, self.total, *draws.shape[2:])[:, :n_draws]

        free, keys = jax.tree.map(first, (self._draws.free, self._draws.keys))
        return type(self)(replace(self._draws, free=free, keys=keys, health=None))

    def as_draws(self) -> Draws:
        return self._draws

    def stacks(self, n_draws: int, *, afresh: bool = False) -> list[Callable[[], Stack]]:
        draws = self._draws.redrawn() if afresh else self._draws
        batches = draws.batches(_drawn_tables, limit=n_draws)
        return [lambda batch=batch: _stack_of(batch()) for batch in batches]  # type: ignore[misc]

    @property
    def initial(self) -> np.ndarray:
        return self._averages[1]

    @functools.cached_property
    def mean(self) -> Stack:
        stack, draws = self._averages[0], self._draws
        if not (isinstance(stack.moves, SparseMoves) and draws.model.sparse):
            return stack
        # The part of each row that its counts do not explain is one row, which all of them share.
        concentration, data = draws.model.sparse.concentration, draws.statistics
        goes_on = np.ones(len(concentration))
        if data.endings is not None and data.arrivals is not None:
            goes_on[(data.arrivals[:, 1] > 0) & ~self.situation.terminal] = 0.5
        n_moved = data.counts.sum(-1)
        share = ~self.situation.terminal[:, None] / (n_moved + concentration.sum())
        share *= np.where(data.visits > n_moved, (n_moved + 0.5) / (data.visits + 1), 1)
        mix, shared = share.reshape(-1, 1), (concentration * goes_on)[None]
        moves = replace(stack.moves, mix=sparse.csr_array(mix), shared=sparse.csr_array(shared))
        return replace(stack, moves=moves)

    @functools.cached_property
    def _averages(self) -> tuple[Stack, np.ndarray]:
        """Conjugate sites are at their means given the others, which leaves far less noise."""
        draws = self._draws.redrawn()
        is_exact = not draws.free and all(part.has_exact_mean for part in draws.model.parts)
        n_draws = 1 if is_exact else self.n_draws(None)
        total: Any = None
        for batch in draws.batches(_MeanTables(draws.sampler), limit=n_draws):
            tables, initial = batch()
            is_allowed = tables.rewards > -np.inf
            rewards = np.where(is_allowed, tables.rewards, 0.0)
            parts = probabilities_of(tables.transitions), rewards, is_allowed, initial
            sums = [part.sum(0, keepdims=True) for part in parts]
            total = sums if total is None else list(map(np.add, total, sums))
        rows, rewards, n_allowing, initial = total
        first = jax.tree.map(lambda array: array[:1], tables.transitions)
        moves = _moves_of(with_probabilities(first, rows / n_draws))
        surest = n_allowing == n_allowing.max(-1, keepdims=True)
        return Stack(moves, rewards / np.maximum(n_allowing, 1), surest), initial[0] / n_draws


@in_float64
def _situation(draws: Draws) -> Situation:
    model, data = draws.model, draws.statistics
    if model.fields is not None:
        may_end = model.prior.shapes.mdp.signature.may_end
        return Situation(
            data.visits,
            np.zeros(1, bool),
            data.visits >= 0,
            may_end,
            None,
            draws.labels,
            log=draws.data,
        )
    terminal = np.asarray(seen_terminal(data))
    terminal = terminal if model.terminal is None else terminal | model.terminal
    starts = data.starts if draws.data is None else start_counts(draws.data, model.n_states)
    has_ended = data.arrivals is not None and data.arrivals[:, 1].any()
    return Situation(
        visits=data.visits,
        terminal=terminal,
        allowed=np.ones(data.visits.shape, bool) if model.allowed is None else model.allowed,
        can_end=bool(terminal.any() or has_ended or data.visits.sum() > data.counts.sum()),
        logged_starts=starts if starts is not None and starts.any() else None,
        labels=draws.labels,
        log=draws.data,
    )


def _drawn_tables(key: Array, draw: Draw, data: Statistics, _: None) -> Tables:
    return with_learned_endings(key, tables_of(draw.mdp), data)


@dataclass(frozen=True)
class _MeanTables:
    sampler: Sampler

    def __call__(self, key: Array, draw: Draw, data: Statistics, _: None) -> tuple[Tables, Array]:
        model = self.sampler.model
        exact = {site for part in model.parts for site in part.sites}
        free = {name: draw.values[name] for name in model.prior.sites if name not in exact}
        is_fixed = model.sparse and not model.sparse.is_learned
        if is_fixed and data.successors is not None and len(model.prior.reward_shape) == 2:
            return self._where_seen(key, free, data)
        if model.sparse and data.successors is not None:
            data = _with_dense_counts(data)
        mdp = self.sampler.conditional_mean(key, free, data).mdp
        tables = with_learned_endings(None, tables_of(mdp), data)
        # Rows can be averaged slot by slot only if their successors are the same in all.
        if model.successors is None:
            tables = tables._replace(transitions=dense(tables.transitions))
        return tables, mdp.initial

    def _where_seen(self, key: Array, free: Any, data: Statistics) -> tuple[Tables, Array]:
        """The part of the mean that lies on the successors seen."""
        assert self.sampler.model.sparse is not None
        mass = self.sampler.model.sparse.concentration.sum()
        seen = data.counts / (data.counts.sum(-1, keepdims=True) + mass)
        # The compiler drops the dense tables, since nothing asks for them.
        mdp = self.sampler.conditional_mean(key, free, _with_dense_counts(data)).mdp
        rows = sparse_unchecked(jnp.maximum(data.successors, 0), seen)
        tables = tables_of(replace_unchecked(mdp, transitions=rows))
        return with_learned_endings(None, tables, data), mdp.initial


def _with_dense_counts(data: Statistics) -> Statistics:
    def spread(table: Array | None) -> Array | None:
        places = jnp.maximum(data.successors, 0)
        return None if table is None else sparse_unchecked(places, table).to_dense()

    return data._replace(counts=spread(data.counts), endings=spread(data.endings), successors=None)


def _stack_of(tables: Tables) -> Stack:
    is_allowed = tables.rewards > -np.inf
    return Stack(_moves_of(tables.transitions), np.where(is_allowed, tables.rewards, 0), is_allowed)


def _moves_of(transitions: Any) -> Moves:
    if (successors := successors_of(transitions)) is None:
        return DenseMoves(transitions)
    return SparseMoves.of_slots(successors, probabilities_of(transitions))
