"""Continuous rewards on an edge of their support, where rounding or underflow can put them.

Such a reward is read as lying inside by as little as rounding could have hidden. The distance
changes no posterior, unless a site sets the power at which the density meets that edge.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

_SINGLE, _DOUBLE = np.finfo(np.float32), np.finfo(np.float64)
# How far past an edge a reward may lie: for its size; whatever its size; and however large.
_RELATIVE_SLACK, _LEAST_SLACK, _MOST_SLACK = 2 * float(_SINGLE.eps), 1e-15, 0.05
# By side, NumPyro's names for the parameter that is one more than that power.
_SHAPES = {1: ("concentration1", "concentration"), -1: ("concentration0",)}
# Their densities vanish faster than any power, so they never underflow to zero.
FLAT_AT_ZERO = (dist.LogNormal, dist.InverseGamma)


class Edge(NamedTuple):
    """`shift` is that of an affine transform, in the family's units. It coarsens the rounding."""

    at: Any
    side: int  # 1 if the support lies above it, -1 if below

    def holds(self, value: Any, shift: Any) -> Any:
        """Plain arithmetic, so that a learner can call it on numbers."""
        past = self.side * (self.at - value)
        slack = _RELATIVE_SLACK * (abs(self.at) + abs(shift)) + _LEAST_SLACK
        return (past > -float(_DOUBLE.tiny)) & (past <= slack) & (past <= _MOST_SLACK)

    def shape_in(self, family: Any) -> Any:
        """The parameter of `family` that sets its density's power here, or None."""
        return next((vars(family)[n] for n in _SHAPES[self.side] if n in vars(family)), None)


def edges_of(support: Any) -> tuple[Edge, ...]:
    if support.is_discrete:
        return ()
    bounds = {1: getattr(support, "lower_bound", None), -1: getattr(support, "upper_bound", None)}
    return tuple(Edge(at, side) for side, at in bounds.items() if at is not None)


def moved_inside(value: Any, edges: Sequence[Edge], shift: Any, underflows: bool = True) -> Any:
    for edge in edges:
        spacing = float(_DOUBLE.eps) * (abs(edge.at) + abs(shift))
        depth = jnp.maximum(abs(value - edge.at), spacing + underflows * float(_SINGLE.tiny))
        inside = jax.lax.stop_gradient(edge.at + edge.side * depth)
        value = jnp.where(edge.holds(value, shift), inside, value)
    return value
