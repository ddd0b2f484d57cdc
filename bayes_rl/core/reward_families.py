"""Log likelihoods of rewards from sufficient statistics, for the families that have them.

Each is a mean log density for one reward, cell by cell, up to terms free of the parameters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import betaln, gammaln

# Saved files hold the means of these under their names, so a name never changes its meaning.
FEATURES: dict[str, Callable[[Any], Array]] = {
    "log": jnp.log,
    "log_squared": lambda reward: jnp.log(reward) ** 2,
    "log_complement": lambda reward: jnp.log1p(-reward),
    "reciprocal": jnp.reciprocal,
}


class Moments(NamedTuple):
    """Of the rewards in each cell: their mean, their variance, and the means of the features."""

    mean: Array
    variance: Array
    features: list[Array]


class Family(NamedTuple):
    mean_log_density: Callable[[Any, Moments], Array]
    is_possible: Callable[[Array], Array] | None = None
    features: tuple[str, ...] = ()


def times_log(weight: Array, value: Array) -> Array:
    """weight * log(value), where a weight of zero gives zero and a finite gradient."""
    return weight * jnp.log(jnp.where(weight > 0, value, 1.0))


def _gaussian(loc: Array, scale: Array, mean: Array, variance: Array) -> Array:
    return -jnp.log(scale) - 0.5 * (variance + (mean - loc) ** 2) / scale**2


def _log_normal(d: Any, m: Moments) -> Array:
    mean, mean_square = m.features
    return _gaussian(d.loc, d.scale, mean, mean_square - mean**2)


def _gamma(d: Any, m: Moments) -> Array:
    shape = d.concentration
    return shape * (jnp.log(d.rate) + m.features[0]) - gammaln(shape) - d.rate * m.mean


def _inverse_gamma(d: Any, m: Moments) -> Array:
    shape = d.concentration
    return shape * (jnp.log(d.rate) - m.features[0]) - gammaln(shape) - d.rate * m.features[1]


def _beta(d: Any, m: Moments) -> Array:
    a, b = d.concentration1, d.concentration0
    return a * m.features[0] + b * m.features[1] - betaln(a, b)


def _is_binary(reward: Array) -> Array:
    return (reward == 0) | (reward == 1)


def _is_count(reward: Array) -> Array:
    return (reward >= 0) & (reward % 1 == 0)


FAMILIES: dict[type | None, Family] = {
    dist.Normal: Family(lambda d, m: _gaussian(d.loc, d.scale, m.mean, m.variance)),
    dist.HalfNormal: Family(
        lambda d, m: _gaussian(jnp.zeros(()), d.scale, m.mean, m.variance), lambda r: r >= 0
    ),
    dist.LogNormal: Family(_log_normal, lambda r: r > 0, ("log", "log_squared")),
    dist.BernoulliProbs: Family(
        lambda d, m: times_log(m.mean, d.probs) + times_log(1 - m.mean, 1 - d.probs), _is_binary
    ),
    dist.BernoulliLogits: Family(
        lambda d, m: m.mean * d.logits - jnp.logaddexp(0.0, d.logits), _is_binary
    ),
    dist.Poisson: Family(lambda d, m: times_log(m.mean, d.rate) - d.rate, _is_count),
    dist.GeometricProbs: Family(
        lambda d, m: times_log(m.mean, 1 - d.probs) + jnp.log(d.probs), _is_count
    ),
    dist.Exponential: Family(lambda d, m: jnp.log(d.rate) - d.rate * m.mean, lambda r: r >= 0),
    dist.Gamma: Family(_gamma, lambda r: r > 0, ("log",)),
    dist.InverseGamma: Family(_inverse_gamma, lambda r: r > 0, ("log", "reciprocal")),
    dist.Beta: Family(_beta, lambda r: (r > 0) & (r < 1), ("log", "log_complement")),
}
