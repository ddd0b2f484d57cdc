"""What the library asks of rewards, whether they are an array or a NumPyro distribution."""

import inspect
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from bayes_rl.support.generator import sample

Rewards = Any  # an array, or a distribution with that batch shape


def is_noisy(rewards: Rewards) -> bool:
    return isinstance(rewards, dist.Distribution)


def reward_shape(rewards: Rewards) -> tuple[int, ...]:
    return tuple(rewards.batch_shape if is_noisy(rewards) else rewards.shape)


def base_distribution(distribution: dist.Distribution) -> dist.Distribution:
    """The family under any `expand`, `to_event` or `plate`, none of which changes the density."""
    while type(distribution) in (dist.ExpandedDistribution, dist.Independent):
        distribution = distribution.base_dist
    return distribution


def mean_rewards(rewards: Rewards) -> Array:
    mean = rewards.mean if is_noisy(rewards) else rewards
    return jnp.broadcast_to(jnp.asarray(mean, float), reward_shape(rewards))


def reward_cell(rewards: Rewards, state: Any, action: Any, next_state: Any) -> Any:
    """The flat index into the rewards' shape that each step is paid from."""
    shape = reward_shape(rewards)
    pair = state * shape[1] + action
    return pair if len(shape) == 2 else pair * shape[2] + next_state


def sample_rewards(key: Array, rewards: Rewards, cell: Array) -> Array:
    """One reward for each entry of `cell`, a flat index into the rewards' shape."""
    if not is_noisy(rewards):
        return rewards.ravel()[cell]
    if (chosen := _distribution_at(rewards, cell)) is not None:
        return sample(chosen, key).astype(float)
    return _own_cell(sample(rewards, key, cell.shape), cell).astype(float)


def reward_log_prob(rewards: dist.Distribution, cell: Array, value: Array) -> Array:
    """The log density of each `value` in its `cell`: minus infinity outside the support."""
    chosen = _distribution_at(rewards, cell)
    if chosen is not None:
        return jnp.where(chosen.support.check(value), chosen.log_prob(value), -jnp.inf)
    value = value.reshape(-1, *[1] * len(rewards.batch_shape))
    every_cell = jnp.where(rewards.support.check(value), rewards.log_prob(value), -jnp.inf)
    return _own_cell(every_cell, cell)


def _own_cell(every_cell: Array, cell: Array) -> Array:
    return every_cell.reshape(len(cell), -1)[jnp.arange(len(cell)), cell]


def _distribution_at(rewards: dist.Distribution, cell: Array) -> dist.Distribution | None:
    """The distributions of the given cells alone, where the family can be rebuilt from arrays.

    Mixtures, truncations and other composites cannot, and cost one evaluation for every cell.
    """
    base = base_distribution(rewards)
    names = set(inspect.signature(type(base).__init__).parameters) - {"self", "validate_args"}
    names.discard("is_sparse")
    parameters: dict[str, Any] = {name: getattr(base, name, None) for name in names}
    for name, value in parameters.items():
        constraint = base.arg_constraints.get(name)
        if constraint is None or dist.constraints.is_dependent(constraint):
            return None
        if constraint.event_dim or value is None:
            return None

    def at_cells(value: Array) -> Array:
        # A parameter that all cells share stays one number, and so does the work done on it.
        if jnp.size(value) == 1:
            return jnp.reshape(value, ())
        return jnp.broadcast_to(value, rewards.batch_shape).ravel()[cell]

    return type(base)(**{name: at_cells(v) for name, v in parameters.items()}).expand(cell.shape)
