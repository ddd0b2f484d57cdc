"""What every exact update has in common."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from bayes_rl.core.statistics import Statistics
from bayes_rl.tracing.traced_prior import Evaluation, Values


@dataclass(frozen=True, eq=False)
class Copies:
    """Which element of a site each cell of a table copies."""

    shape: tuple[int, ...]  # of the site
    source: np.ndarray | None = None  # flat site index by cell, -1 for none; None if one to one

    def total(self, cells: Array) -> Array:
        """For each element of the site, the sum over the cells that copy it."""
        if self.source is None:
            return cells.reshape(self.shape)
        size = int(np.prod(self.shape))
        return jax.ops.segment_sum(cells.ravel(), self.source.ravel(), size).reshape(self.shape)

    def spread(self, elements: Array, cell_shape: tuple[int, ...]) -> Array:
        if self.source is None:
            return elements.reshape(cell_shape)
        return elements.ravel()[self.source]


@dataclass(frozen=True, eq=False)
class ConjugatePart:
    """Sites whose posterior, given their parents, has a closed form.

    Each method takes the prior evaluated at the parents' values, with these sites set to one.
    """

    site: str
    copies: Copies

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
