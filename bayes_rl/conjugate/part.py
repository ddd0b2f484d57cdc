"""What every exact update has in common."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jax import Array

from bayes_rl.conjugate.recognition import Copies
from bayes_rl.core.statistics import Statistics
from bayes_rl.tracing.traced_prior import Evaluation, TracedPrior, Values


@dataclass(frozen=True, eq=False)
class ConjugatePart:
    """Sites whose posterior, given their parents, has a closed form.

    Each method takes the prior evaluated at the parents' values, with these sites set to one.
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

    def draw(self, key: Array, prior: Evaluation, data: Statistics) -> Values:
        raise NotImplementedError

    def mean(self, prior: Evaluation, data: Statistics) -> Values:
        """Values of the sites at which the MDP's means are their posterior means."""
        raise NotImplementedError

    def log_marginal(self, prior: Evaluation, data: Statistics) -> Array:
        """The log likelihood with these sites integrated out, up to a constant."""
        raise NotImplementedError
