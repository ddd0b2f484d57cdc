"""Backward induction over a finite horizon."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from bayes_rl.core.mdp import successors_of
from bayes_rl.planning.batching import SHORT_AXIS, fold, with_runs_last
from bayes_rl.planning.tables import Tables, backup


def backward_induction(
    action_values_before: Callable[[Array], Array], shape: tuple[int, ...], horizon: int
) -> Float[Array, "step state action *run"]:
    """Action values at each step, given how they follow from the next step's state values."""

    def step_back(values: Array, _: None) -> tuple[Array, Array]:
        action_values = action_values_before(values)
        return fold(jnp.maximum, action_values, 1), action_values

    return jax.lax.scan(step_back, jnp.zeros(shape), length=horizon, reverse=True)[1]


def finite_action_values(
    tables: Tables, horizon: int, discount: Any = 1.0
) -> Float[Array, "step state action"]:
    def plan(tables: Tables) -> Array:
        shape = _shape_of_values(tables, ())
        return backward_induction(lambda values: backup(tables, values, discount), shape, horizon)

    return _batchable(plan, tables)(tables)


def finite_policy_values(
    tables: Tables,
    policy: Int[Array, "step state"] | Float[Array, "step state action"],
    discount: Any = 1.0,
) -> Float[Array, " state"]:
    """First-step values of a policy that gives actions, or their probabilities."""
    gives_actions = policy.ndim == 2

    def evaluate(tables: Tables, policy: Array) -> Array:
        runs = policy.shape[2 if gives_actions else 3 :]
        actions = jnp.arange(tables.rewards.shape[1]).reshape(-1, *[1] * len(runs))

        def step_back(values: Array, rule: Array) -> tuple[Array, None]:
            weights = rule[:, None] == actions if gives_actions else rule
            weighted = jnp.where(weights > 0, weights * backup(tables, values, discount), 0)
            return fold(jnp.add, weighted, 1), None

        last = jnp.zeros(_shape_of_values(tables, runs))
        return jax.lax.scan(step_back, last, policy, reverse=True)[0]

    return _batchable(evaluate, tables)(tables, policy)


def _batchable(function: Callable[..., Array], tables: Tables) -> Callable[..., Array]:
    is_small = successors_of(tables.transitions) is None and len(tables.rewards) <= SHORT_AXIS
    return with_runs_last(function) if is_small else function


def _shape_of_values(tables: Tables, runs: tuple[int, ...]) -> tuple[int, ...]:
    runs = jnp.broadcast_shapes(tables.rewards.shape[2:], tables.transitions.shape[3:], runs)
    return len(tables.rewards), *runs
