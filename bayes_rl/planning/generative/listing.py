"""Exact planning, where only a few thousand states can be reached."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.core.generative.frozen import FrozenMDP
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.generative.policy import Policy, Solved
from bayes_rl.planning.generative.quadrature import Quadrature
from bayes_rl.planning.generative.tabulated import Tabulated, outcomes_from
from bayes_rl.support.generator import mix
from bayes_rl.support.phrases import counted

MOST_STATES = 4096
_NO_KEY = np.uint64(2**64 - 1)
_EXPANDED_AT_ONCE = 32


class Listing(NamedTuple):
    """The first `count` are states, in the order of their keys."""

    keys: Any
    states: Any
    depth: Any  # the first step at which each has all its successors listed
    count: Any  # more than there is room for, if some are missing

    def cut_to(self, size: int) -> "Listing":
        return Listing(self.keys[:size], self.states[:size], self.depth[:size], self.count)


def keys_of(states: Array, mask: np.ndarray) -> Array:
    """A hash of the numbers in `mask`, to 11 digits so that rounding does not tell states apart."""
    numbers = states[..., mask]
    bits = jax.lax.bitcast_convert_type(jnp.where(numbers == 0, 0.0, numbers), np.uint64)
    return (
        mix((bits + np.uint64(2**15)) >> 16, np.arange(mask.sum(), dtype=np.uint64) << 48).sum(-1)
        >> 1
    )


def found_in(listing: Listing, states: Array, mask: np.ndarray) -> tuple[Array, Array]:
    keys, method = keys_of(states, mask), "compare_all" if len(listing.keys) <= 64 else "scan"
    index = jnp.minimum(jnp.searchsorted(listing.keys, keys, method=method), len(listing.keys) - 1)
    return index, listing.keys[index] == keys


def reachable(
    mdp: FrozenMDP,
    rule: Quadrature,
    mask: np.ndarray,
    roots: tuple[Array, Any],
    limits: tuple[int | None, int],
) -> Listing:
    """Breadth first from some states at a step. `limits` are the horizon and the room."""
    (horizon, room), chunk = limits, min(_EXPANDED_AT_ONCE, limits[1])

    def with_more(old: Listing, states: Array, depth: Array, is_real: Array) -> Listing:
        keys = jnp.where(is_real, keys_of(states, mask), _NO_KEY)
        ordered, order = jax.lax.sort(
            (jnp.r_[old.keys, keys], jnp.arange(room + len(keys))), num_keys=2
        )
        is_first = jnp.r_[True, ordered[1:] != ordered[:-1]] & (ordered != _NO_KEY)
        is_new = jnp.zeros(len(order), bool).at[order].set(is_first)[room:]
        places = jnp.where(is_new, old.count + is_new.cumsum() - 1, room)
        keys, states, depth = (
            a.at[places].set(b, mode="drop")
            for a, b in zip(old, (keys, states, depth), strict=False)
        )
        return Listing(keys, states, depth, old.count + is_new.sum())

    def expand(carry: tuple[Array, Listing, Array]) -> tuple[Array, Listing, Array]:
        done, listing, is_cut = carry
        rows = done + jnp.arange(chunk)
        after = outcomes_from(rule, mdp, listing.states.at[rows].get(mode="clip"))
        depth = jnp.broadcast_to(
            listing.depth.at[rows].get(mode="clip")[:, None, None] + 1, after.chance.shape
        )
        is_real = after.is_possible & (rows < listing.count)[:, None, None]
        is_in_time = horizon is None or depth < horizon
        more = with_more(
            listing,
            after.next_state.reshape(depth.size, -1),
            depth.ravel(),
            (is_real & is_in_time).ravel(),
        )
        more = more._replace(count=jnp.where(after.is_complete.all(), more.count, room + 1))
        return (
            jnp.minimum(done + chunk, listing.count),
            more,
            is_cut | (is_real & ~jnp.asarray(is_in_time)).any(),
        )

    (states, step), zero = roots, jnp.zeros((), int)
    empty = Listing(
        jnp.full(room, _NO_KEY), jnp.tile(states[0], (room, 1)), jnp.zeros(room, int), zero
    )
    first = with_more(empty, states, jnp.full(len(states), step), jnp.ones(len(states), bool))
    _, listing, is_cut = jax.lax.while_loop(
        lambda carry: (carry[0] < carry[1].count) & (carry[1].count <= room),
        expand,
        (zero, first, jnp.array(False)),
    )
    order = jnp.argsort(listing.keys)
    return Listing(
        listing.keys[order], listing.states[order], listing.depth[order] * is_cut, listing.count
    )


class ListPlanner(Tabulated):
    """`usual` lists the states that can follow the starts, if there are few starts. From any other
    state, they are listed anew.
    """

    name = "list"

    def __init__(
        self, mdp: FrozenMDP, criterion: Criterion, count: int, usual: Listing | None
    ) -> None:
        super().__init__(mdp, criterion)
        self.count, self.room = count, max(2 * count, 64)
        self.usual = None if usual is None else usual.cut_to(self.room)
        self.work = self.room * mdp.n_actions * len(self.lookahead) * self.reach

    @property
    def description(self) -> str:
        return (
            f"exact: the {counted(self.count, 'state')} that can be reached are listed and solved"
        )

    def locate(self, space: Listing, states: Array) -> tuple[Array, Array]:
        index, is_there = found_in(space, states, self.is_relevant)
        return index[..., None], 1.0 * is_there[..., None]

    def _lists(self, listing: Listing, state: Array, step: Array) -> Array:
        index, is_there = found_in(listing, state, self.is_relevant)
        return is_there & ((listing.depth[index] <= step) | (self.criterion.horizon is None))

    def covers(self, solved: Solved, state: Array, step: Array) -> Array:
        return self._lists(solved.space, state, step)

    def solve(self, policy: Policy, state: Array, step: Array) -> Solved:
        def anew(_: Any = None) -> tuple[Array, Listing]:
            limits = self.criterion.horizon, self.room
            return jnp.array(True), reachable(
                policy.mdp, self.lookahead, self.is_relevant, (state[None], step), limits
            )

        if self.usual is None:
            listing = anew()[1]
        else:
            usual = jax.tree.map(jnp.asarray, self.usual)
            listing = jax.lax.while_loop(
                lambda c: ~c[0], anew, (self._lists(usual, state, step), usual)
            )[1]
        tables = self.tables(listing, outcomes_from(self.lookahead, policy.mdp, listing.states))
        values, has_converged = self.optimal_values(tables)
        return Solved(state, listing, values, has_converged & (listing.count <= self.room))
