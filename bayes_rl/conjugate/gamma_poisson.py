"""A gamma site that is the rate of Poisson rewards."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln

from bayes_rl.conjugate.part import ConjugatePart
from bayes_rl.conjugate.recognition import copies_in_rewards
from bayes_rl.core.statistics import Statistics
from bayes_rl.support import variates
from bayes_rl.tracing.traced_prior import Evaluation, TracedPrior, Values


class GammaPoisson(ConjugatePart):
    family, sets, reason = dist.Gamma, "rewards", "gamma-Poisson rewards"

    @classmethod
    def recognised(
        cls, prior: TracedPrior, name: str, successors: np.ndarray | None
    ) -> ConjugatePart:
        return cls(name, copies_in_rewards(prior, name, dist.Poisson, "rate"))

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
        return gamma_evidence(prior.parameters[self.site], *self._posterior(prior, data))


def gamma_evidence(before: dict[str, Any], shape: Array, rate: Array) -> Array:
    def log_normaliser(shape: Array, rate: Array) -> Array:
        return gammaln(shape) - shape * jnp.log(rate)

    prior = log_normaliser(before["concentration"], before["rate"])
    return (log_normaliser(shape, rate) - prior).sum()
