"""What a policy is worth in a known MDP with features: exactly, or else by simulation."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.core.generative.frozen import FrozenMDP, Move
from bayes_rl.core.mdp import MDP, SparseTransitions
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.generative.choice import listed_from
from bayes_rl.planning.generative.listing import Listing, found_in
from bayes_rl.planning.generative.policy import LOOKAHEAD_NODES, Policy, roll_out
from bayes_rl.planning.generative.quadrature import Quadrature
from bayes_rl.planning.generative.tabulated import outcomes_from
from bayes_rl.support.compiling import compiled, computed_once
from bayes_rl.support.generator import as_key, key_bits

_LONGEST = 2000  # steps, for a future without end
_STEPS_IN_PYTHON, _OUTCOMES, _WORK = 200_000, 2**26, 2**32
_FEWEST, _MOST = 32, 20_000  # episodes


class Value(float):
    """The expected return from the start. It is a float.

    Attributes:
        error: the standard error of the simulation, or 0 if the value is exact.
    """

    error: float

    def __new__(cls, value: float, error: float = 0.0) -> "Value":
        made = super().__new__(cls, value)
        made.error = float(error)
        return made

    @property
    def value(self) -> float:
        return float(self)

    def __repr__(self) -> str:
        return f"{self:.6g} ± {self.error:.2g}" if self.error else float.__repr__(self)


class AsTables(NamedTuple):
    mdp: MDP  # its last state stands for the end
    listing: Listing


def as_tables(mdp: FrozenMDP, fields: set[str], horizon: int | None) -> AsTables | None:
    """Over the states that these fields tell apart, if few of them can be reached."""
    moving = [name for name in mdp.signature.changing if name in fields and horizon != 1]
    rule, mask = Quadrature(mdp, moving, LOOKAHEAD_NODES), mdp.fields.mask(fields)
    if mdp.starts is None or not rule.is_exact:
        return None
    if (listing := listed_from(mdp, rule, mask, mdp.starts[0], horizon)) is None:
        return None
    listing, (starts, chances) = listing.cut_to(end := int(listing.count)), mdp.starts

    def tables() -> Any:
        after = outcomes_from(rule, mdp, jnp.asarray(listing.states))
        own = jax.tree.map(jnp.asarray, listing)
        index, is_there = found_in(own, after.next_state, mask)
        goes_on = after.chance * after.goes_on * is_there
        return (
            index,
            goes_on,
            (after.chance * after.reward).sum(-1),
            found_in(own, jnp.asarray(starts), mask)[0],
        )

    index, goes_on, rewards, first = computed_once(tables)
    wider = [(0, 1), (0, 0), (0, 1)]
    probabilities = np.pad(goes_on, wider)
    probabilities[..., -1] = np.maximum(1 - probabilities.sum(-1), 0) * (
        probabilities.sum(-1) < 1 - 1e-12
    )
    rows = SparseTransitions(np.pad(index, wider, constant_values=end), probabilities)
    initial, terminal = np.bincount(first, chances, end + 1), np.arange(end + 1) == end
    return AsTables(
        MDP(rows, np.pad(rewards, wider[:2]), initial=initial, terminal=terminal), listing
    )


def _weights(criterion: Criterion) -> np.ndarray:
    """Of each step's reward. An average leaves out the first half, in which the start matters."""
    if criterion.horizon is None and criterion.discount is None:
        return (np.arange(_LONGEST) >= _LONGEST // 2) / (_LONGEST // 2)
    factor = 1.0 if criterion.discount is None else criterion.discount
    needed = math.log(1e-6) / math.log(max(factor, 1e-6)) if factor < 1 else _LONGEST
    return factor ** np.arange(criterion.horizon or min(math.ceil(needed), 10 * _LONGEST))


def _summary(returns: np.ndarray, has_ended: Any, criterion: Criterion) -> Value:
    if criterion.is_total and not np.all(has_ended):
        raise ValueError(
            f"Without a horizon, discount=1 needs every episode to end, but some went on for "
            f"{_LONGEST:,} steps. Give a horizon, or a discount below 1."
        )
    if not np.isfinite(returns).all():
        raise ValueError(
            "Some returns are not finite. Check step in the states that the policy reaches."
        )
    return Value(returns.mean(), returns.std(ddof=1) / len(returns) ** 0.5)


def simulated_value(mdp: FrozenMDP, policy: Policy, criterion: Criterion) -> Value:
    """Of a planner's policy, which may have been made for another MDP with the same fields."""
    planner, weights = policy.planner, _weights(criterion)
    count = int(np.clip(_OUTCOMES / (len(weights) * planner.decision_work), _FEWEST, _MOST))
    # Each start may need a solution of its own, which several episodes then share.
    n_starts = int(np.clip(_WORK / (planner.work + 1), _FEWEST, count))
    returns, has_ended = _returns((n_starts, count // n_starts), mdp, policy, weights)
    return _summary(np.asarray(returns).mean(1), has_ended, criterion)


@functools.partial(compiled, static_argnums=0)
def _returns(shape: tuple[int, int], mdp: FrozenMDP, policy: Policy, weights: Array) -> Any:
    def episode(policy: Policy, number: Array) -> tuple[Policy, Any]:
        start = mdp.first_state(jax.random.fold_in(as_key(key_bits(0, 0)), number // shape[1]))
        key = jax.random.fold_in(as_key(key_bits(0, 1)), number)
        policy, path = roll_out(mdp, Policy.follow, policy, (start, 0), len(weights), key)
        return policy, (weights @ path.mean_reward, path.steps.terminated.any())

    found = jax.lax.scan(episode, policy, jnp.arange(math.prod(shape)))[1]
    return found[0].reshape(shape), found[1]


def value_of_function(
    mdp: FrozenMDP, chances_of: Callable[[np.ndarray, int], np.ndarray], criterion: Criterion
) -> Value:
    """`chances_of` gives each action's chance in one state. It is called as plain Python."""
    weights, rng = _weights(criterion), np.random.default_rng(0)
    count = int(np.clip(_STEPS_IN_PYTHON / len(weights), _FEWEST, _MOST))
    states = computed_once(
        lambda: jax.vmap(mdp.first_state)(jax.random.split(as_key(key_bits(0, 0)), count))
    )
    returns, is_on, actions = np.zeros(count), np.ones(count, bool), np.zeros(count, int)
    for step, weight in enumerate(weights):
        if not is_on.any():
            break
        cumulative = np.cumsum([chances_of(state, step) for state in states[is_on]], axis=1)
        actions[is_on] = (cumulative / cumulative[:, -1:] <= rng.random((is_on.sum(), 1))).sum(1)
        move = jax.tree.map(np.asarray, _moves(mdp, key_bits(0, 1, step), states, actions))
        returns += np.where(is_on, weight * move.mean_reward, 0.0)
        states, is_on = move.next_state, is_on & (move.terminated == 0)
    return _summary(returns, ~is_on, criterion)


@compiled
def _moves(mdp: FrozenMDP, bits: Array, states: Array, actions: Array) -> Move:
    return jax.vmap(mdp.simulate)(jax.random.split(as_key(bits), len(states)), states, actions)
