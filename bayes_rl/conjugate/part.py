"""What every exact update has in common."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jax import Array

from bayes_rl.conjugate.recognition import Copies
from bayes_rl.core.rewards.families import family_statistics
from bayes_rl.core.statistics import Statistics
from bayes_rl.tracing.evaluation import Evaluation, Values
from bayes_rl.tracing.traced_prior import TracedPrior


@dataclass(frozen=True, eq=False)
class ConjugatePart:
    """Sites whose posterior, given their parents, has a closed form.

    Each method takes the prior evaluated at the parents' values, with placeholders for these sites.
    """

    site: str
    copies: Copies

    family: ClassVar[type]  # of the site
    sets: ClassVar[str]  # "transitions" or "rewards"
    reason: ClassVar[str]  # for `explain`

    @classmethod
    def recognised(
        cls, prior: TracedPrior, name: str, successors: np.ndarray | None
    ) -> "ConjugatePart":
        """The part for a site of this family that sets only that, or else `NotConjugateError`.

        `successors` are those of sparse transitions, if no site moves them.
        """
        raise NotImplementedError

    @property
    def sites(self) -> tuple[str, ...]:
        return (self.site,)

    @property
    def owned(self) -> Any:
        """A mask of the cells whose whole likelihood is in `log_marginal`."""
        return np.True_ if self.copies.source is None else self.copies.source >= 0

    @property
    def has_exact_mean(self) -> bool:
        """Whether `mean` does what it says. If not, the mean MDP is an average over draws."""
        return True

    def reads(self, prior: TracedPrior) -> set[str]:
        """The other sites that the update depends on."""
        return set().union(*(prior.parents(site) for site in self.sites)) - set(self.sites)

    def draw(self, key: Array, prior: Evaluation, data: Statistics) -> Values:
        raise NotImplementedError

    def mean(self, prior: Evaluation, data: Statistics) -> Values:
        """Values of the sites at which the MDP's means are their posterior means."""
        raise NotImplementedError

    def summary(self, prior: Evaluation, data: Statistics) -> Any:
        """What `log_marginal` takes for data. It is made once for all of a chain's steps, so it
        must read nothing of `prior` that a site moves.
        """
        return data

    def log_marginal(self, prior: Evaluation, data: Any) -> Array:
        """The log likelihood with these sites integrated out, up to a constant."""
        raise NotImplementedError


def paid(prior: Evaluation, data: Statistics) -> Statistics:
    """`data`, with the rewards as their family gave them, before any affine transform."""
    return family_statistics(prior.mdp.rewards, data)
