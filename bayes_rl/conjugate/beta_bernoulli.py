"""A Beta site that is the chance of a reward of 1."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import betaln

from bayes_rl.conjugate.part import ConjugatePart
from bayes_rl.conjugate.recognition import copies_in_rewards
from bayes_rl.core.statistics import Statistics
from bayes_rl.support import variates
from bayes_rl.tracing.traced_prior import Evaluation, TracedPrior, Values


class BetaBernoulli(ConjugatePart):
    family, sets, reason = dist.Beta, "rewards", "Beta-Bernoulli rewards"

    @classmethod
    def recognised(
        cls, prior: TracedPrior, name: str, successors: np.ndarray | None
    ) -> ConjugatePart:
        return cls(name, copies_in_rewards(prior, name, dist.BernoulliProbs, "probs"))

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
