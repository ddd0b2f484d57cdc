"""Gamma sites that are the rate of rewards."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln

from bayes_rl.conjugate.part import ConjugatePart, paid
from bayes_rl.conjugate.recognition import copies_in_rewards
from bayes_rl.core.statistics import Statistics
from bayes_rl.support import variates
from bayes_rl.tracing.evaluation import Evaluation, Values
from bayes_rl.tracing.traced_prior import TracedPrior


class GammaPoisson(ConjugatePart):
    family, sets, reason = dist.Gamma, "rewards", "gamma-Poisson rewards"

    @classmethod
    def recognised(
        cls, prior: TracedPrior, name: str, successors: np.ndarray | None
    ) -> ConjugatePart:
        return cls(name, copies_in_rewards(prior, name, dist.Poisson, "rate"))

    def events_and_exposure(self, data: Statistics) -> tuple[Array, Array]:
        return data.reward_count * data.reward_mean, data.reward_count

    def posterior(self, prior: Evaluation, data: Statistics) -> tuple[Array, Array]:
        events, exposure = map(self.copies.total, self.events_and_exposure(paid(prior, data)))
        before = prior.parameters[self.site]
        return before["concentration"] + events, before["rate"] + exposure

    def draw(self, key: Array, prior: Evaluation, data: Statistics) -> Values:
        shape, rate = self.posterior(prior, data)
        return {self.site: variates.gamma(key, shape) / rate}

    def mean(self, prior: Evaluation, data: Statistics) -> Values:
        shape, rate = self.posterior(prior, data)
        return {self.site: shape / rate}

    def log_marginal(self, prior: Evaluation, data: Statistics) -> Array:
        return gamma_evidence(prior.parameters[self.site], *self.posterior(prior, data))


class GammaExponential(GammaPoisson):
    reason = "gamma-exponential rewards"

    @classmethod
    def recognised(
        cls, prior: TracedPrior, name: str, successors: np.ndarray | None
    ) -> ConjugatePart:
        return cls(name, copies_in_rewards(prior, name, dist.Exponential, "rate"))

    def events_and_exposure(self, data: Statistics) -> tuple[Array, Array]:
        return data.reward_count, data.reward_count * data.reward_mean

    def draw(self, key: Array, prior: Evaluation, data: Statistics) -> Values:
        # The mean reward is one over the rate, which must stay finite.
        return {self.site: jnp.maximum(super().draw(key, prior, data)[self.site], 1e-100)}

    def mean(self, prior: Evaluation, data: Statistics) -> Values:
        """The mean of one over the rate, where it has one."""
        shape, rate = self.posterior(prior, data)
        return {self.site: (shape - (shape > 1)) / rate}


def gamma_evidence(before: dict[str, Any], shape: Array, rate: Array) -> Array:
    def log_normaliser(shape: Array, rate: Array) -> Array:
        return gammaln(shape) - shape * jnp.log(rate)

    prior = log_normaliser(before["concentration"], before["rate"])
    return (log_normaliser(shape, rate) - prior).sum()
