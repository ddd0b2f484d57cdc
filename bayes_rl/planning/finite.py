"""Backward induction over a finite horizon."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from bayes_rl.planning.tables import Tables, backup, following, for_many_backups

# With fewer pairs, backing them all up is faster than picking out the policy's rows.
_PICKED_FROM = 256


def backward_induction(
    action_values_before: Callable[[Array], Array], shape: tuple[int, ...], horizon: int
) -> Float[Array, "step state action"]:
    """Action values at each step, given how they follow from the next step's state values."""

    def step_back(values: Array, _: None) -> tuple[Array, Array]:
        action_values = action_values_before(values)
        return action_values.max(1), action_values

    return jax.lax.scan(step_back, jnp.zeros(shape), length=horizon, reverse=True)[1]


def finite_action_values(
    tables: Tables, horizon: int, discount: Any = 1.0
) -> Float[Array, "step state action"]:
    shape, tables = tables.rewards.shape[:1], for_many_backups(tables) if horizon > 4 else tables
    return backward_induction(lambda values: backup(tables, values, discount), shape, horizon)


def finite_values(tables: Tables, horizon: int, discount: Any) -> Float[Array, "step state"]:
    """Optimal values at each step and after the last, in less room than the action values take."""

    def step_back(values: Array, _: None) -> tuple[Array, Array]:
        return backup(tables, values, discount).max(1), values

    first, later = jax.lax.scan(
        step_back, jnp.zeros(len(tables.rewards)), length=horizon, reverse=True
    )
    return jnp.concatenate([first[None], later])


def finite_policy_values(
    tables: Tables,
    policy: Int[Array, "step state"] | Float[Array, "step state action"],
    discount: Any = 1.0,
) -> Float[Array, " state"]:
    """First-step values of a policy that gives actions, or their probabilities."""
    n_states, n_actions = tables.rewards.shape

    def step_back(values: Array, rule: Array) -> tuple[Array, None]:
        if policy.ndim == 2 and n_states * n_actions >= _PICKED_FROM:
            return backup(following(tables, rule), values, discount)[:, 0], None
        weights = rule[:, None] == jnp.arange(n_actions) if policy.ndim == 2 else rule
        return jnp.where(weights > 0, weights * backup(tables, values, discount), 0).sum(1), None

    return jax.lax.scan(step_back, jnp.zeros(n_states), policy, reverse=True)[0]
