"""`solve` and `evaluate`: exact answers for a known MDP."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from bayes_rl.core import mdp_fields
from bayes_rl.core.generative.checking import known_mdp
from bayes_rl.core.generative.frozen import FrozenMDP
from bayes_rl.core.generative.mdp import GenerativeMDP
from bayes_rl.core.mdp import MDP, with_frozen_rewards
from bayes_rl.planning import exact
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.finite import finite_action_values, finite_policy_values
from bayes_rl.planning.generative.choice import optimal_policy
from bayes_rl.planning.generative.controller import PlannedPolicy, chances_from, checked_step
from bayes_rl.planning.generative.valuing import (
    Value,
    as_tables,
    simulated_value,
    value_of_function,
)
from bayes_rl.planning.tables import Tables, greedy, tables_of
from bayes_rl.support.arguments import first_true, number, place, whole_number
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.compiling import compiled, computed_once
from bayes_rl.support.generator import as_key, key_bits
from bayes_rl.support.phrases import kind_of
from bayes_rl.support.runtime import in_float64, to_numpy


@dataclass(frozen=True)
class Solution:
    """An optimal policy and what it is worth.

    Attributes:
        policy: actions `[H, S]` with a horizon, else `[S]`. With features, a function of the state
            and the step.
        values: `[S]`, at the first step. Under average reward, the gain. With features it is one
            number, from the start, with its standard error as `values.error`.
        gain: the long-run reward a step `[S]`, under average reward only.
        bias: the total reward in excess of the gain `[S]`, under average reward only.
    """

    policy: Any
    values: Any
    gain: Any = None
    bias: np.ndarray | None = None

    def act(self, state: Any, step: int = 0) -> int:
        """The index of the action to take.

        Args:
            state: its index, or with features a dictionary of them.
            step: of the episode, from 0.

        Returns:
            The index. With features, `mdp.actions[index]` is the value that `step` gets.

        Raises:
            ValueError: if the state does not fit the MDP, or the step is past the horizon.

        Example:
            >>> solve(envs.river_swim(), horizon=20).act(0)
            1
        """
        if callable(self.policy):
            return self.policy(state, step)
        rules = np.atleast_2d(self.policy)
        step = checked_step(step, len(rules) if self.policy.ndim == 2 else None)
        if whole_number("state", state, least=0) >= rules.shape[1]:
            raise ValueError(f"state is {state}, but must be from 0 to {rules.shape[1] - 1}.")
        return int(rules[step % len(rules), int(state)])


@in_float64
def solve(
    mdp: MDP | GenerativeMDP, *, horizon: int | None = None, discount: float | None = None
) -> Solution:
    """The optimal policy over a horizon, under a discount, both, or (neither) on average.

    Args:
        mdp: a known MDP. A `GenerativeMDP` is solved exactly if few states can be reached, on a
            grid if few numbers change, and otherwise by simulation.
        horizon: the number of steps in an episode.
        discount: from 0 to 1. Without a horizon, 1 is the sum of rewards until the episode ends.

    Returns:
        The policy and its values. A `PlanningWarning` says if a policy that is not exact earns
        clearly less than its planner expected.

    Raises:
        ValueError: if `discount` is 1 without a horizon, and from some state even the best policy
            gains or loses for ever.

    Example:
        >>> solve(envs.deep_sea(4), discount=1).values[0]
    """
    horizon, discount = check_criterion(horizon, discount, may_be_total=True)
    if isinstance(mdp, GenerativeMDP):
        return _solve_generative(known_mdp(mdp), Criterion(horizon, discount))
    tables = _tables(mdp, horizon)
    if horizon is not None:
        return Solution(*to_numpy(_solve_finite(horizon, tables, _or_one(discount))))
    if discount == 1:
        return Solution(*exact.best_total(exact.stationary(tables)))
    if discount is not None:
        return Solution(*exact.best_discounted(exact.stationary(tables), discount))
    policy, gain, bias = exact.best_average(exact.stationary(tables))
    return Solution(policy, gain, gain, bias)


@in_float64
def evaluate(
    mdp: MDP | GenerativeMDP,
    policy: Any,
    *,
    horizon: int | None = None,
    discount: float | None = None,
) -> Any:
    """The values of a policy; with neither horizon nor discount, its gain.

    Args:
        mdp, horizon, discount: as for `solve`.
        policy: integer actions, `[S]` or `[H, S]`, or action probabilities as floats, `[S, A]` or
            `[H, S, A]`; a `Solution`; or a function `policy(state, step)` that gives an action's
            index, or the probabilities of them all. With features it may also be one index.

    Returns:
        The exact value `[S]` of starting in each state. With features, one number for the start:
        exact if few states can be reached, and otherwise simulated, with a standard `.error`.

    Raises:
        ValueError: if `discount` is 1 without a horizon, and from some state the policy gains or
            loses for ever.

    Example:
        >>> evaluate(envs.river_swim(), [1] * 6, discount=0.9)
    """
    horizon, discount = check_criterion(horizon, discount, may_be_total=True)
    policy = policy.policy if isinstance(policy, Solution) else policy
    if isinstance(mdp, GenerativeMDP):
        return generative_value(known_mdp(mdp), policy, Criterion(horizon, discount))
    tables = _tables(mdp, horizon)
    if callable(policy):
        rules = [
            [
                np.eye(mdp.n_actions)[0] if ends else chances_from(policy(s, t), mdp.n_actions)
                for s, ends in enumerate(mdp.terminal)
            ]
            for t in range(horizon or 1)
        ]
        policy = np.array(rules if horizon else rules[0])
    weights = policy_weights(policy, np.asarray(mdp.allowed), np.asarray(mdp.terminal), horizon)
    if horizon is not None:
        return np.asarray(_evaluate_finite(tables, weights, _or_one(discount)))
    chain, rewards = exact.stationary(tables).under(weights)
    if discount == 1:
        return exact.total_values(chain, rewards)
    if discount is not None:
        return exact.discounted_values(chain, rewards, discount)
    return exact.gain_and_bias(chain, rewards)[0]


def _solve_generative(mdp: FrozenMDP, criterion: Criterion) -> Solution:
    policy, by = PlannedPolicy(optimal_policy(mdp, criterion)), vars(criterion)
    policy.at(computed_once(lambda: mdp.first_state(as_key(key_bits(0)))), 0)
    if (tables := as_tables(mdp, mdp.signature.relevant(), criterion.horizon)) is not None:
        value = Value(tables.mdp.initial @ solve(tables.mdp, **by).values)
    else:
        value = simulated_value(mdp, policy.controller.policy, criterion)
    return Solution(policy, value, None if any(x is not None for x in by.values()) else value)


def generative_value(mdp: FrozenMDP, policy: Any, criterion: Criterion) -> Value:
    def chances_of(state: np.ndarray, step: int) -> np.ndarray:
        named = {name: value[()] for name, value in mdp.fields.named(state).items()}
        return chances_from(policy(named, step) if callable(policy) else policy, mdp.n_actions)

    horizon = criterion.horizon
    if (tables := as_tables(mdp, set(mdp.fields.names), horizon)) is not None:
        rules = np.full((horizon or 1, tables.mdp.n_states, mdp.n_actions), 1 / mdp.n_actions)
        for step, index in np.argwhere(
            tables.listing.depth <= np.arange(horizon or 1)[:, None]
        ).tolist():
            rules[step, index] = chances_of(tables.listing.states[index], step)
        values = evaluate(tables.mdp, rules if horizon else rules[0], **vars(criterion))
        return Value(tables.mdp.initial @ values)
    if isinstance(policy, PlannedPolicy) and policy.controller.policy.mdp.fields == mdp.fields:
        checked_step((horizon or 1) - 1, policy.controller.policy.planner.criterion.horizon)
        return simulated_value(mdp, policy.controller.policy, criterion)
    return value_of_function(mdp, chances_of, criterion)


def check_criterion(
    horizon: Any, discount: Any, *, may_be_total: bool = False
) -> tuple[int | None, float | None]:
    if horizon is not None:
        horizon = whole_number("horizon", horizon)
    if discount is not None:
        may_be_one = horizon or may_be_total
        name = "discount" if may_be_one else "Without a horizon, discount"
        discount = number(name, discount, "[0, 1]" if may_be_one else "[0, 1)")
    return horizon, discount


def policy_weights(
    policy: Any, allowed: np.ndarray, terminal: np.ndarray, horizon: int | None
) -> np.ndarray:
    """A checked policy as action probabilities: `[H, S, A]` with a horizon, else `[S, A]`."""
    policy = np.asarray(policy)
    n_states, n_actions = allowed.shape
    steps = () if horizon is None else (horizon,)
    gives_actions = policy.shape in ((n_states,), (*steps, n_states))
    gives_weights = policy.shape in (allowed.shape, (*steps, *allowed.shape))
    if gives_weights and (policy.dtype.kind == "f" or not gives_actions):
        weights = mdp_fields.as_distributions("policy", policy.astype(float), terminal)
    elif gives_actions:
        policy = mdp_fields.as_array("policy", policy, int)
        if (at := first_true((policy < 0) | (policy >= n_actions))) is not None:
            raise ValueError(
                f"{place('policy', at)} is {policy[at]}, but actions run from 0 to {n_actions - 1}."
            )
        weights = np.eye(n_actions)[policy]
    else:
        by_step = f", or either for each of the {horizon} steps" if horizon else ""
        raise ValueError(
            f"policy has shape {list(policy.shape)}, but must hold actions [{n_states}] or "
            f"probabilities {list(allowed.shape)}{by_step}."
        )
    weights = np.where(terminal[:, None], 0.0, weights)
    if (at := first_true((weights > 0) & ~allowed)) is not None:
        raise ValueError(
            f"policy takes action {at[-1]} in state {at[-2]}, where it is not allowed."
        )
    # A terminal state still needs some action, so that its row of the chain is a distribution.
    weights[..., terminal, allowed[terminal].argmax(-1)] = 1.0
    return np.broadcast_to(weights, (*steps, n_states, n_actions))


def _or_one(discount: float | None) -> float:
    return 1.0 if discount is None else discount


def _tables(mdp: MDP, horizon: int | None) -> Tables:
    if not isinstance(mdp, MDP):
        raise ValueError(f"Expected an MDP, not {kind_of(mdp)}.")
    n_bytes = 24 * (horizon or 1) * mdp.n_states * mdp.n_actions
    require_memory(n_bytes, "A policy for this horizon", "Use a discount instead.")
    return _tables_of(with_frozen_rewards(mdp))


_tables_of = compiled(tables_of)
_evaluate_finite = compiled(finite_policy_values)


@functools.partial(compiled, static_argnums=0)
def _solve_finite(horizon: int, tables: Tables, discount: float) -> tuple[Array, Array]:
    action_values = finite_action_values(tables, horizon, discount)
    return greedy(action_values), action_values[0].max(-1)
