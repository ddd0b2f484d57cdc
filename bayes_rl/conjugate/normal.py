"""Exact updates for sites that set rewards."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betaln, gammaln

from bayes_rl.conjugate.part import ConjugatePart
from bayes_rl.core.statistics import Statistics
from bayes_rl.support import variates
from bayes_rl.tracing.traced_prior import Evaluation, Values


class BetaBernoulli(ConjugatePart):
    def _posterior(self, prior: Evaluation, data: Statistics) -> tuple[Array, Array]:
        parameters = prior.parameters[self.site]
        successes = jnp.round(data.reward_count * data.reward_mean)
        return (
            parameters["concentration1"] + self.copies.total(successes),
            parameters["concentration0"] + self.copies.total(data.reward_count - successes),
        )

    def draw(self, key: Array, prior: Evaluation, data: Statistics) -> Values:
        return {self.site: variates.beta(key, *self._posterior(prior, data))}

    def mean(self, prior: Evaluation, data: Statistics) -> Values:
        successes, failures = self._posterior(prior, data)
        return {self.site: successes / (successes + failures)}

    def log_marginal(self, prior: Evaluation, data: Statistics) -> Array:
        parameters = prior.parameters[self.site]
        before = betaln(parameters["concentration1"], parameters["concentration0"])
        return (betaln(*self._posterior(prior, data)) - before).sum()


class GammaPoisson(ConjugatePart):
    def _posterior(self, prior: Evaluation, data: Statistics) -> tuple[Array, Array]:
        parameters = prior.parameters[self.site]
        return (
            parameters["concentration"] + self.copies.total(data.reward_count * data.reward_mean),
            parameters["rate"] + self.copies.total(data.reward_count),
        )

    def draw(self, key: Array, prior: Evaluation, data: Statistics) -> Values:
        shape, rate = self._posterior(prior, data)
        return {self.site: variates.gamma(key, shape) / rate}

    def mean(self, prior: Evaluation, data: Statistics) -> Values:
        shape, rate = self._posterior(prior, data)
        return {self.site: shape / rate}

    def log_marginal(self, prior: Evaluation, data: Statistics) -> Array:
        return _gamma_evidence(prior.parameters[self.site], *self._posterior(prior, data))


class NormalMean(ConjugatePart):
    """A normal mean under noise whose scale is known, or is sampled by MCMC."""

    def _posterior(self, prior: Evaluation, data: Statistics) -> tuple[Array, Array, Array, Array]:
        """The posterior mean and precision; and the evidence's two halves, by site element:
        a sum of squares, and the log of the normalising factors.
        """
        prior_mean = prior.parameters[self.site]["loc"]
        prior_precision = prior.parameters[self.site]["scale"] ** -2
        noise, total = prior.reward_parameters["scale"], self.copies.total
        weight = data.reward_count / noise**2
        precision = prior_precision + total(weight)
        mean = (prior_precision * prior_mean + total(weight * data.reward_mean)) / precision
        misfit = data.reward_mean - self.copies.spread(mean, weight.shape)
        squares = total(data.reward_squares / noise**2 + weight * misfit**2)
        squares += prior_precision * (mean - prior_mean) ** 2
        log_factor = 0.5 * jnp.log(prior_precision / precision)
        return mean, precision, squares, log_factor - total(data.reward_count * jnp.log(noise))

    def draw(self, key: Array, prior: Evaluation, data: Statistics) -> Values:
        mean, precision, _, _ = self._posterior(prior, data)
        return {self.site: mean + variates.normal(key, mean.shape) * jax.lax.rsqrt(precision)}

    def mean(self, prior: Evaluation, data: Statistics) -> Values:
        return {self.site: self._posterior(prior, data)[0]}

    def log_marginal(self, prior: Evaluation, data: Statistics) -> Array:
        _, _, squares, log_factor = self._posterior(prior, data)
        return (log_factor - 0.5 * squares).sum()


@dataclass(frozen=True, eq=False)
class NormalGamma(NormalMean):
    """A normal mean, and a precision (or variance) that scales both its prior and the noise.

    With that site set to one, the scales in the evaluation are the multiples of it.
    """

    noise_site: str
    is_variance: bool

    @property
    def sites(self) -> tuple[str, ...]:
        return self.noise_site, self.site

    def _precision(
        self, prior: Evaluation, data: Statistics, squares: Array
    ) -> tuple[Array, Array]:
        parameters = prior.parameters[self.noise_site]
        shape = parameters["rate"].shape
        return (
            parameters["concentration"] + data.reward_count.reshape(shape) / 2,
            parameters["rate"] + squares.reshape(shape) / 2,
        )

    def draw(self, key: Array, prior: Evaluation, data: Statistics) -> Values:
        mean, weight, squares, _ = self._posterior(prior, data)
        shape, rate = self._precision(prior, data, squares)
        noise_key, mean_key = jax.random.split(key)
        precision = variates.gamma(noise_key, shape) / rate
        spread = jax.lax.rsqrt(weight * precision.reshape(mean.shape))
        return {
            self.noise_site: 1 / precision if self.is_variance else precision,
            self.site: mean + variates.normal(mean_key, mean.shape) * spread,
        }

    def log_marginal(self, prior: Evaluation, data: Statistics) -> Array:
        _, _, squares, log_factor = self._posterior(prior, data)
        shape, rate = self._precision(prior, data, squares)
        return log_factor.sum() + _gamma_evidence(prior.parameters[self.noise_site], shape, rate)


def _gamma_evidence(before: dict[str, Any], shape: Array, rate: Array) -> Array:
    def log_normaliser(shape: Array, rate: Array) -> Array:
        return gammaln(shape) - shape * jnp.log(rate)

    prior = log_normaliser(before["concentration"], before["rate"])
    return (log_normaliser(shape, rate) - prior).sum()
