"""A normal site that is the mean of normal rewards, alone or with their precision."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from bayes_rl.conjugate.gamma import gamma_evidence
from bayes_rl.conjugate.part import ConjugatePart, paid
from bayes_rl.conjugate.recognition import copies_in_rewards, uses_of
from bayes_rl.core.statistics import Statistics
from bayes_rl.support import variates
from bayes_rl.tracing.evaluation import Evaluation, Values
from bayes_rl.tracing.traced_prior import TracedPrior, sites_in

# The power of a precision, and of a variance, that gives a standard deviation.
SCALE_POWERS = {dist.Gamma: -0.5, dist.InverseGamma: 0.5}


class NormalMean(ConjugatePart):
    """A normal mean under noise whose scale is known, or is sampled by MCMC."""

    family, sets, reason = dist.Normal, "rewards", "normal mean of normal rewards"

    @classmethod
    def recognised(
        cls, prior: TracedPrior, name: str, successors: np.ndarray | None
    ) -> ConjugatePart:
        copies = copies_in_rewards(prior, name, dist.Normal, "loc")
        for noise in prior.flows.reward_parameters["scale"] if copies.source is None else ():
            if _scales_mean_and_noise(prior, noise, name):
                is_variance = prior.sites[noise].family is dist.InverseGamma
                return NormalGamma(name, copies, noise, is_variance)
        return cls(name, copies)

    def reads(self, prior: TracedPrior) -> set[str]:
        noise = sites_in(prior.flows.reward_parameters["scale"])
        return super().reads(prior) | noise - set(self.sites)

    def _posterior(self, prior: Evaluation, data: Statistics) -> tuple[Array, Array, Array, Array]:
        """The posterior mean and precision; and the evidence's two halves, by site element:
        a sum of squares, and the log of the normalising factors.
        """
        data, prior_mean = paid(prior, data), prior.parameters[self.site]["loc"]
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

    reason = "normal-gamma rewards"

    @property
    def sites(self) -> tuple[str, ...]:
        return self.noise_site, self.site

    def _precision(
        self, prior: Evaluation, data: Statistics, squares: Array
    ) -> tuple[Array, Array]:
        parameters = prior.parameters[self.noise_site]
        shape = parameters["rate"].shape
        return (
            parameters["concentration"] + paid(prior, data).reward_count.reshape(shape) / 2,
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
        return log_factor.sum() + gamma_evidence(prior.parameters[self.noise_site], shape, rate)


def _scales_mean_and_noise(prior: TracedPrior, noise: str, mean: str) -> bool:
    """Whether both standard deviations are multiples of the one that `noise` stands for."""
    site = prior.sites[noise]
    if site.family not in SCALE_POWERS or not site.is_plain:
        return False
    if uses_of(prior, noise) != [f"site '{mean}'", "rewards"]:
        return False
    return all(
        noise not in parameters["loc"]
        and noise in parameters["scale"]
        and parameters["scale"][noise].power == SCALE_POWERS[site.family]
        for parameters in (prior.flows.parameters[mean], prior.flows.reward_parameters)
    )
