"""Beta sites whose likelihood is p to one power times 1 - p to another."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from bayes_rl.conjugate.algebra.counts import Seen, log_rising, seen_in, sum_where_seen
from bayes_rl.conjugate.part import ConjugatePart, paid
from bayes_rl.conjugate.recognition import copies_in_rewards
from bayes_rl.core.statistics import Statistics
from bayes_rl.support import variates
from bayes_rl.tracing.evaluation import Evaluation, Values
from bayes_rl.tracing.traced_prior import TracedPrior


class Trials(NamedTuple):
    successes: Any
    failures: Any
    seen: Seen


class BetaPart(ConjugatePart):
    family = dist.Beta

    def trials(self, prior: Evaluation, data: Statistics) -> tuple[Array, Array]:
        """The successes and the failures, shaped like the site."""
        raise NotImplementedError

    def posterior(self, prior: Evaluation, data: Statistics) -> tuple[Array, Array]:
        before, (successes, failures) = prior.parameters[self.site], self.trials(prior, data)
        return before["concentration1"] + successes, before["concentration0"] + failures

    def draw(self, key: Array, prior: Evaluation, data: Statistics) -> Values:
        return {self.site: variates.beta(key, *self.posterior(prior, data))}

    def mean(self, prior: Evaluation, data: Statistics) -> Values:
        successes, failures = self.posterior(prior, data)
        return {self.site: successes / (successes + failures)}

    def summary(self, prior: Evaluation, data: Statistics) -> Trials:
        successes, failures = self.trials(prior, data)
        return Trials(successes, failures, seen_in(successes + failures))

    def log_marginal(self, prior: Evaluation, data: Trials) -> Array:
        before = prior.parameters[self.site]
        weights = [before["concentration1"], before["concentration0"]]
        return sum_where_seen(_evidence, weights, [data.successes, data.failures], data.seen)


def _evidence(a: Array, b: Array, successes: Array, failures: Array) -> Array:
    each = log_rising(
        jnp.stack([a, b, a + b]), jnp.stack([successes, failures, successes + failures])
    )
    return each[0] + each[1] - each[2]


class BetaBernoulli(BetaPart):
    sets, reason = "rewards", "Beta-Bernoulli rewards"

    @classmethod
    def recognised(
        cls, prior: TracedPrior, name: str, successors: np.ndarray | None
    ) -> ConjugatePart:
        return cls(name, copies_in_rewards(prior, name, dist.BernoulliProbs, "probs"))

    def trials(self, prior: Evaluation, data: Statistics) -> tuple[Array, Array]:
        data, each = paid(prior, data), prior.reward_parameters.get("total_count", 1)
        successes = jnp.round(data.reward_count * data.reward_mean)
        return self.copies.total(successes), self.copies.total(each * data.reward_count - successes)


class BetaBinomial(BetaBernoulli):
    reason = "Beta-binomial rewards"

    @classmethod
    def recognised(
        cls, prior: TracedPrior, name: str, successors: np.ndarray | None
    ) -> ConjugatePart:
        return cls(name, copies_in_rewards(prior, name, dist.BinomialProbs, "probs"))


class BetaGeometric(BetaPart):
    sets, reason = "rewards", "Beta-geometric rewards"

    @classmethod
    def recognised(
        cls, prior: TracedPrior, name: str, successors: np.ndarray | None
    ) -> ConjugatePart:
        return cls(name, copies_in_rewards(prior, name, dist.GeometricProbs, "probs"))

    def trials(self, prior: Evaluation, data: Statistics) -> tuple[Array, Array]:
        data = paid(prior, data)
        failures = jnp.round(data.reward_count * data.reward_mean)
        return self.copies.total(1.0 * data.reward_count), self.copies.total(failures)

    def draw(self, key: Array, prior: Evaluation, data: Statistics) -> Values:
        # The mean reward is 1 / p - 1, which must stay finite.
        return {self.site: jnp.maximum(super().draw(key, prior, data)[self.site], 1e-100)}

    def mean(self, prior: Evaluation, data: Statistics) -> Values:
        """The mean of 1 / p, where it has one."""
        successes, failures = self.posterior(prior, data)
        successes -= successes > 1
        return {self.site: successes / (successes + failures)}
