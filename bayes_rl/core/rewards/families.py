"""Log likelihoods of rewards from sufficient statistics, for the families that have them.

Each is a mean log density for one reward, cell by cell, up to terms free of the parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import betaln, gammaln

from bayes_rl.core.rewards.affine import AffineRewards, base_shift, in_base_units
from bayes_rl.core.rewards.distributions import base_distribution
from bayes_rl.core.rewards.edges import Edge, edges_of, moved_inside

# Saved files hold the means of these under their names, so a name never changes its meaning.
FEATURES: dict[str, Callable[[Any], Array]] = {
    "log": jnp.log,
    "log_squared": lambda reward: jnp.log(reward) ** 2,
    "log_complement": lambda reward: jnp.log1p(-reward),
    "reciprocal": jnp.reciprocal,
}


MOST_CATEGORIES = 128  # past this, rewards are kept one by one


def feature(name: str, reward: Any) -> Array:
    """One of `FEATURES`; or for a name like "equals_3", whether the reward is that category."""
    category = name.removeprefix("equals_")
    return (
        FEATURES[name](reward) if category == name else jnp.asarray(reward == int(category), float)
    )


class Moments(NamedTuple):
    """Of the rewards in each cell: their mean, their variance, and the means of the features."""

    mean: Array
    variance: Array
    features: Any  # on the first axis


class Family(NamedTuple):
    mean_log_density: Callable[[Any, Moments], Array]
    is_possible: Callable[[Array], Array] | None = None  # apart from an `Edge`
    features: tuple[str, ...] = ()
    is_whole: bool = False
    by_category: str | None = None  # the parameter that has an axis of categories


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


def _binomial(d: Any, m: Moments) -> Array:
    # A mean of rewards that were all the largest can round to just past it, or just short.
    failures = jnp.where(d.total_count - m.mean < 1e-12, 0.0, d.total_count - m.mean)
    return times_log(m.mean, d.probs) + times_log(failures, 1 - d.probs)


def _categorical(d: Any, m: Moments) -> Array:
    return times_log(jnp.moveaxis(m.features, 0, -1), d.probs).sum(-1)


def _categorical_logits(d: Any, m: Moments) -> Array:
    shares = jnp.moveaxis(m.features, 0, -1)
    return jnp.where(shares > 0, shares * jax.nn.log_softmax(d.logits), 0.0).sum(-1)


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
        lambda d, m: times_log(m.mean, d.probs) + times_log(1 - m.mean, 1 - d.probs),
        _is_binary,
        is_whole=True,
    ),
    dist.BernoulliLogits: Family(
        lambda d, m: m.mean * d.logits - jnp.logaddexp(0.0, d.logits), _is_binary, is_whole=True
    ),
    dist.Poisson: Family(lambda d, m: times_log(m.mean, d.rate) - d.rate, _is_count, is_whole=True),
    dist.GeometricProbs: Family(
        lambda d, m: times_log(m.mean, 1 - d.probs) + jnp.log(d.probs), _is_count, is_whole=True
    ),
    dist.GeometricLogits: Family(
        lambda d, m: d.logits - (m.mean + 1) * jnp.logaddexp(0.0, d.logits),
        _is_count,
        is_whole=True,
    ),
    dist.BinomialProbs: Family(_binomial, _is_count, is_whole=True),
    dist.BinomialLogits: Family(
        lambda d, m: m.mean * d.logits - d.total_count * jnp.logaddexp(0.0, d.logits),
        _is_count,
        is_whole=True,
    ),
    dist.CategoricalProbs: Family(_categorical, _is_count, is_whole=True, by_category="probs"),
    dist.OrderedLogistic: Family(_categorical, _is_count, is_whole=True, by_category="probs"),
    dist.CategoricalLogits: Family(
        _categorical_logits, _is_count, is_whole=True, by_category="logits"
    ),
    dist.Exponential: Family(lambda d, m: jnp.log(d.rate) - d.rate * m.mean, lambda r: r >= 0),
    dist.Gamma: Family(_gamma, lambda r: r > 0, ("log",)),
    dist.InverseGamma: Family(_inverse_gamma, lambda r: r > 0, ("log", "reciprocal")),
    dist.Beta: Family(_beta, lambda r: (r > 0) & (r < 1), ("log", "log_complement")),
}


@dataclass(frozen=True, eq=False)
class RewardReader:
    """Takes a reward, and the flat cell that paid it, to the terms of its family.

    Each table is one number, or has one for each flat cell.
    """

    family: Family
    units: tuple[Any, Any] | None = None  # the shift and scale of an affine transform
    most: Any = None  # of the family's values
    edges: tuple[Edge, ...] = ()
    reaches: tuple[Any, ...] = ()  # for each edge, whether a reward can be rounded onto it

    @property
    def features(self) -> tuple[str, ...]:
        if self.family.by_category is None:
            return self.family.features
        return tuple(f"equals_{category}" for category in range(int(self.most) + 1))

    @property
    def rules_some_out(self) -> bool:
        return self.family.is_possible is not None or self.units is not None

    def in_family_units(self, reward: Any, cell: Any) -> Any:
        value, _, shift = self._converted(reward, cell)
        return moved_inside(value, self.edges, shift)

    def is_possible(self, reward: Any, cell: Any) -> Any:
        value, fits, shift = self._converted(reward, cell)
        is_inside = self.family.is_possible is None or self.family.is_possible(value)
        for edge, reaches in zip(self.edges, self.reaches, strict=True):
            is_inside |= edge.holds(value, shift) & _at(reaches, cell)
        if self.most is not None:
            is_inside &= value <= _at(self.most, cell)
        return fits & (is_inside | (self.units is not None and _at(self.units[1], cell) == 0))

    def _converted(self, reward: Any, cell: Any) -> tuple[Any, Any, Any]:
        if self.units is None:
            return reward, True, 0.0
        loc, scale = (_at(table, cell) for table in self.units)
        return *in_base_units(reward, loc, scale, self.family.is_whole), base_shift(loc, scale)


def _at(table: np.ndarray, cell: Any) -> Any:
    if table.ndim == 0:
        return table.item()
    return (jnp.asarray(table) if isinstance(cell, Array) else table)[cell]


def family_statistics(rewards: dist.Distribution, data: Any) -> Any:
    """`data` as if the rewards had been those of the family, with no transform."""
    outer = base_distribution(rewards)
    if type(outer) is not AffineRewards:
        return data
    is_seen = outer.scale != 0
    scale, count = jnp.where(is_seen, outer.scale, 1.0), data.reward_count * is_seen
    mean = jnp.where(count > 0, (data.reward_mean - outer.loc) / scale, 0.0)
    if FAMILIES[type(outer.base)].is_whole:  # so that rounding cannot make a sure thing unsure
        mean = jnp.round(count * mean) / jnp.maximum(count, 1)
    if edges_of(outer.base.support):  # rewards may have been rounded to just below zero
        mean = jnp.maximum(mean, 0.0)
    squares = data.reward_squares * is_seen / scale**2
    return data._replace(reward_count=count, reward_mean=mean, reward_squares=squares)
