"""What the library asks of rewards, whether they are an array or a NumPyro distribution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from bayes_rl.core.rewards.affine import AffineRewards, family_of
from bayes_rl.core.rewards.distributions import (
    at_cells,
    base_distribution,
    checked_log_prob,
    mean_of,
)
from bayes_rl.core.rewards.frozen import FrozenRewards
from bayes_rl.support.generator import sample, standard_key

Rewards = Any  # an array, or a distribution with that batch shape


def is_noisy(rewards: Rewards) -> bool:
    return isinstance(rewards, dist.Distribution)


def reward_shape(rewards: Rewards) -> tuple[int, ...]:
    return tuple(rewards.batch_shape if is_noisy(rewards) else rewards.shape)


def mean_rewards(rewards: Rewards) -> Array:
    mean = mean_of(rewards) if is_noisy(rewards) else rewards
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
    if isinstance(rewards, FrozenRewards) and rewards.sample_one is not None:
        keys = jax.random.split(standard_key(key), len(cell))
        return jax.vmap(rewards.sample_one)(rewards.data_at(cell), keys).astype(float)
    if (chosen := _at_cells(rewards, cell)) is not None:
        return sample(chosen, key).astype(float)
    return _own_cell(sample(rewards, key, cell.shape), cell).astype(float)


def reward_log_prob(rewards: dist.Distribution, cell: Array, value: Array) -> Array:
    """The log density of each `value` in its `cell`: minus infinity outside the support."""
    if isinstance(rewards, FrozenRewards) and rewards.log_prob_of_one is not None:
        return jax.vmap(rewards.log_prob_of_one)(rewards.data_at(cell), value)
    if (chosen := _at_cells(rewards, cell)) is not None:
        return checked_log_prob(chosen, value)
    value = value.reshape(-1, *[1] * len(rewards.batch_shape))
    every_cell = jnp.broadcast_to(
        checked_log_prob(rewards, value), (len(cell), *rewards.batch_shape)
    )
    return _own_cell(every_cell, cell)


def _at_cells(rewards: dist.Distribution, cell: Array) -> dist.Distribution | None:
    outer, shape = base_distribution(rewards), rewards.batch_shape
    if type(outer) is not AffineRewards:
        return at_cells(rewards, cell)
    base = at_cells(outer.base.expand(shape), cell)
    loc, scale = (jnp.broadcast_to(x, shape).ravel()[cell] for x in (outer.loc, outer.scale))
    return None if base is None else AffineRewards(base, loc, scale, cell.shape)


def _own_cell(every_cell: Array, cell: Array) -> Array:
    return every_cell.reshape(len(cell), -1)[jnp.arange(len(cell)), cell]


def family_name(rewards: dist.Distribution) -> str:
    base = family_of(rewards)
    name = base.name if isinstance(base, FrozenRewards) else type(base).__name__
    return name if base is base_distribution(rewards) else f"rescaled {name}"


def bounds_of(rewards: Rewards) -> Any:
    """All that their support depends on."""
    if not is_noisy(rewards):
        return None
    outer, support = base_distribution(rewards), family_of(rewards).support
    is_moved = type(outer) is AffineRewards and support is not dist.constraints.real
    return support, (outer.loc, outer.scale) if is_moved else None
