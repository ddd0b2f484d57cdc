"""Rewards that are a shift and a multiple of some family: a price times a sale, or minus a cost."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import transforms

from bayes_rl.core.rewards.distributions import base_distribution, checked_log_prob, mean_of

# A reward may miss a whole multiple by float32 rounding.
_ROUNDING = 1e-6


class AffineRewards(dist.Distribution):
    """`loc + scale * base`. NumPyro's transformed distribution has no mean, takes a discrete base
    for a continuous one, and has the wrong support if the scale is negative.
    """

    pytree_data_fields = ("base", "loc", "scale")

    def __init__(
        self, base: dist.Distribution, loc: Any, scale: Any, shape: tuple[int, ...]
    ) -> None:
        self.base, self.loc, self.scale = base, loc, scale
        super().__init__(shape, validate_args=False)

    @property
    def support(self) -> Any:
        """No more than a bound. `log_prob` rules out the rest."""
        return dist.constraints.real

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.loc + self.scale * mean_of(self.base), self.batch_shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.loc + self.scale * self.base.expand(self.batch_shape).sample(key, sample_shape)

    def log_prob(self, value: Any) -> Array:
        is_whole = self.base.support.is_discrete
        unscaled, fits = in_base_units(value, self.loc, self.scale, is_whole)
        density = checked_log_prob(self.base, unscaled, base_shift(self.loc, self.scale))
        if not is_whole:
            density -= jnp.log(jnp.abs(jnp.where(self.scale == 0, 1.0, self.scale)))
        return jnp.where(fits, jnp.where(self.scale == 0, 0.0, density), -jnp.inf)


def base_shift(loc: Any, scale: Any) -> Any:
    return loc / (scale + (scale == 0))


def in_base_units(reward: Any, loc: Any, scale: Any, is_whole: bool) -> tuple[Any, Any]:
    """What the base family paid, and whether the reward can be made from that. Plain arithmetic, so
    that a learner can call it on numbers. A scale of zero hides the base, which then counts as 1/2.
    """
    is_hidden = scale == 0
    unscaled = (reward - loc) / (scale + is_hidden) * (1 - is_hidden) + 0.5 * is_hidden
    if is_whole:
        unscaled = (unscaled + 0.5) // 1
    error = abs(loc + scale * unscaled - reward)
    is_near = error <= _ROUNDING * (abs(reward) + abs(loc)) + 1e-12
    # Under a large shift, that alone would let anything pass for the nearest multiple.
    return unscaled, is_near & (is_hidden | (error <= 0.05 * abs(scale)))


def as_affine(rewards: dist.Distribution) -> dist.Distribution:
    """A transformed distribution whose last steps are affine, as `AffineRewards`."""
    if type(rewards) is not dist.TransformedDistribution:
        return rewards
    steps, loc, scale = _steps(rewards.transforms), 0.0, 1.0
    n_steps = len(steps)
    while steps and type(steps[-1]) is transforms.AffineTransform:
        last = steps.pop()
        loc, scale = loc + scale * _numbers(last.loc), scale * _numbers(last.scale)
    base = _before(base_distribution(rewards.base_dist), steps)
    if base is None or len(steps) == n_steps:
        return rewards
    if type(base) is AffineRewards:
        base, loc, scale = base.base, loc + scale * base.loc, scale * base.scale
    return AffineRewards(base, loc, scale, rewards.batch_shape)


def _numbers(value: Any) -> Any:
    return value if isinstance(value, jax.core.Tracer) else np.asarray(value, float)


def _steps(parts: list[Any]) -> list[Any]:
    each = (_steps(p.parts) if type(p) is transforms.ComposeTransform else [p] for p in parts)
    return [step for steps in each for step in steps]


def _before(base: dist.Distribution, steps: list[Any]) -> dist.Distribution | None:
    """NumPyro merges the transforms of a family like LogNormal with the user's; this undoes it."""
    if not steps:
        return as_affine(base)
    kinds = type(base), *map(type, steps)
    if kinds == (dist.Normal, transforms.ExpTransform):
        return dist.LogNormal(base.loc, base.scale)
    if kinds == (dist.Exponential, transforms.ExpTransform):
        return dist.Pareto(1.0, base.rate)
    if kinds == (dist.Uniform, transforms.ExpTransform):
        return dist.LogUniform(jnp.exp(base.low), jnp.exp(base.high))
    is_power = kinds == (dist.Gamma, transforms.PowerTransform)
    if is_power and isinstance(steps[0].exponent, float) and steps[0].exponent == -1:
        return dist.InverseGamma(base.concentration, base.rate)
    return None


def family_of(rewards: dist.Distribution) -> dist.Distribution:
    """The distribution under any expansion and affine transform."""
    base = base_distribution(rewards)
    return base.base if type(base) is AffineRewards else base


def transform_of(rewards: dist.Distribution) -> tuple[Any, Any] | None:
    """The shift and the multiple of that transform, if there is one."""
    outer = base_distribution(rewards)
    return (outer.loc, outer.scale) if type(outer) is AffineRewards else None
