"""A pool of plans, which gives each action an exact probability.

A unit takes an action with its share among the plans that agree with the episode so far. That is
the same as following one of them throughout. A set of plans is the bits of an integer.
"""

import copy
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.live.choosing import best_among, planned_among
from bayes_rl.planning.generative.controller import check_has_values
from bayes_rl.planning.generative.policy import Policy
from bayes_rl.support.compiling import compiled
from bayes_rl.support.generator import as_key
from bayes_rl.support.runtime import keep_on_calling_thread

_MOST_REMEMBERED, _MOST_REMEMBERED_FOR_ONE = 20_000, 64
_BYTES_SOLVED, _SOLUTIONS_ALIKE = 2**27, 4

# For each action that may be taken, the plans that take it.
Takers = dict[int, int]


class Pool:
    """`action_values` is `[plan, step, S, A]`. One plan may stand for all but their ties.

    Attributes:
        is_own: it serves a single unit of a population.
        ends_at: for a unit of a population without resets, the own visits that end these plans.
    """

    needs_solving = is_own = False
    ends_at: Any = None

    def __init__(self, action_values: Any, size: int, tie_seed: list[int]) -> None:
        self._plans, rng = action_values, np.random.default_rng(tie_seed)
        is_table = isinstance(action_values, np.ndarray)
        shape = action_values.shape[2:] if is_table else (action_values.mdp.n_actions,)
        self._priority: Any = rng.random((size, *shape), np.float32)
        self._takers: dict[tuple[int, Any, bytes], Takers] = {}
        self.everyone, self.is_retired = (1 << size) - 1, False
        self._plan_bytes = _bytes_in(action_values)
        self.n_bytes = self._plan_bytes + self._priority.nbytes

    def for_one(self, action_values: Any) -> Self:
        """One unit's pool, with other plans of the same shapes. Ties are broken alike."""
        own = {"_plans": action_values, "_takers": {}, "_solved": {}, "is_own": True}
        vars(pool := copy.copy(self)).update(own)
        pool.n_bytes = self._plan_bytes + 100 * _MOST_REMEMBERED_FOR_ONE
        return pool

    @property
    def contents(self) -> tuple[Any, np.ndarray]:
        """Its plans, and their priorities in a tie."""
        return self._plans, self._priority

    def _at(self, row: int, state: Any) -> tuple[np.ndarray, np.ndarray]:
        """Action values and priorities in a tie, each `[plan, A]`."""
        return self._plans[:, row, state], self._priority[:, state]

    def retire(self) -> None:
        """Free its tables, though units still point to it."""
        self._plans = self._priority = None
        self._takers, self.is_retired = {}, True

    def takers(self, row: int, state: Any, permitted: np.ndarray) -> Takers:
        key = row, state, permitted.tobytes()
        if (found := self._takers.get(key)) is None:
            values, priority = self._at(row, state)
            best = best_among(values, planned_among(values, permitted), priority)
            found = dict.fromkeys(np.flatnonzero(permitted).tolist(), 0)
            for action in np.flatnonzero(np.bincount(best)).tolist():
                bits = np.packbits(best == action, bitorder="little")
                found[action] = int.from_bytes(bits.tobytes(), "little")
            room = _MOST_REMEMBERED_FOR_ONE if self.is_own else _MOST_REMEMBERED
            if len(self._takers) * len(permitted) < room:
                self._takers[key] = found
        return found

    def after(self, agreeing: int, takers: Takers, action: int) -> int:
        """If none of them took the action, as after clipping, start again from the whole pool."""
        return agreeing & takers.get(action, 0) or self.everyone


class FeaturePool(Pool):
    """Its plans are a stack of policies. They are solved when a state needs it, and the solutions
    serve every unit with the same covariates. Those used longest ago are dropped first.
    """

    def __init__(self, policies: Policy, size: int, tie_seed: list[int], warn: Callable) -> None:
        super().__init__(policies, size, tie_seed)
        self._on_shortfall, planner = warn, policies.planner
        self.needs_solving = not planner.is_myopic
        self._is_fixed = planner.is_relevant & ~planner.is_moving
        self._solved: dict[bytes, list[Policy]] = {}
        self.n_bytes += 100 * _MOST_REMEMBERED

    def retire(self) -> None:
        super().retire()
        self._solved = {}

    def _at(self, row: int, state: Any) -> tuple[np.ndarray, np.ndarray]:
        given, plans = np.array([*state, row]), self._plans
        found = self._solving(given) if self.needs_solving else np.asarray(_values(plans, given))
        check_has_values(found[:, 1:], plans, state)
        return found[:, 1:], self._priority

    def _solving(self, given: np.ndarray) -> np.ndarray:
        key = given[:-1][self._is_fixed].tobytes()
        self._solved[key] = alike = self._solved.pop(key, [])
        for policies in alike:
            if (found := np.asarray(_values(policies, given)))[:, 0].all():
                return found
        policies, is_kept = _solved_for(self._plans, given)
        n_bytes = _bytes_in(policies)
        self.n_bytes += n_bytes * (len(alike) < _SOLUTIONS_ALIKE)
        alike[:] = [policies, *alike[: _SOLUTIONS_ALIKE - 1]]
        while self.n_bytes > _BYTES_SOLVED and len(self._solved) > 1:
            self.n_bytes -= n_bytes * len(self._solved.pop(next(iter(self._solved))))
        if not is_kept:
            self._on_shortfall()
        return np.asarray(_values(policies, given))


def _bytes_in(arrays: Any) -> int:
    return sum(array.nbytes for array in jax.tree.leaves(arrays))


@compiled
def _values(policies: Policy, given: Array) -> Array:
    """For each policy, whether it covers the state, and then its action values."""
    state, step = given[:-1], (given[-1] + keep_on_calling_thread(given[-1] < 0)).astype(int)
    return jax.vmap(lambda p: jnp.r_[p.covers(state, step), p.action_values(state, step)])(policies)


@compiled
def _solved_for(policies: Policy, given: Array) -> tuple[Policy, Array]:
    """And whether the first keeps its promise."""
    state, step = given[:-1], given[-1].astype(int)
    policies = jax.lax.map(
        lambda p: Policy.of(p.planner, p.mdp, as_key(p.bits), p.seen).at(state, step), policies
    )
    return policies, jax.tree.map(lambda x: x[0], policies).keeps_promise(state, step)


def chances_of(takers: Takers, agreeing: int, epsilon: float, clip: float | None) -> list[float]:
    """Of each action in `takers`."""
    total = agreeing.bit_count()
    chances = [(agreeing & plans).bit_count() / total for plans in takers.values()]
    if epsilon:
        chances = [(1 - epsilon) * chance + epsilon / len(chances) for chance in chances]
    return clipped(chances, clip) if clip else chances


def clipped(chances: list[float], least: float) -> list[float]:
    """Those below `least` are raised to it, and the others shrink in proportion."""
    room = mass = 1.0
    for chance in sorted(chances)[:-1]:
        if chance * room >= least * mass:
            break
        room, mass = room - least, mass - chance
    return [max(chance * room / mass, least) for chance in chances]


def picked(takers: Takers, chances: list[float], uniform: float) -> tuple[int, float]:
    """An action and its chance."""
    for action, chance in zip(takers, chances, strict=True):
        if (uniform := uniform - chance) < 0:
            return action, chance
    # Rounding left the chances a little short of 1.
    return max(zip(takers, chances, strict=True), key=lambda pair: pair[1])
