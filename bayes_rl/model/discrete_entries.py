"""The values that a block's discrete sites can take."""

import itertools
import math

import numpy as np
import numpyro.distributions as dist

from bayes_rl.model.blocks import Block
from bayes_rl.tracing.traced_prior import sites_in

# The most joint values to enumerate: once a draw, and inside every step of a continuous kernel.
ENUMERATION_LIMIT = 4096
MARGINAL_LIMIT = 128
# A site with more values than this, or with no bound, is sampled within a moving window.
_WIDEST_RANGE = 1024


class DiscreteEntries:
    """The discrete entries of a block.

    Attributes:
        joint: every combination of their values `[combination, entry]`, if there are few enough.
            Continuous kernels then see the sum over it, so a discrete choice cannot trap them.
    """

    def __init__(self, block: Block, supports: dict[str, dist.constraints.Constraint]) -> None:
        ranges = [
            _range(
                supports[name], block.shapes[name], bool(sites_in(block.prior.flows.support[name]))
            )
            for name, method in block.methods.items()
            if method == "gibbs"
        ]
        self.lowest, self.n_values = np.concatenate([np.zeros((2, 0), int), *ranges], axis=1)
        is_bounded = bool((self.n_values > 0).all())
        limit = MARGINAL_LIMIT if block.sizes.nuts + block.sizes.mh else ENUMERATION_LIMIT
        self.joint = None
        if len(self.lowest) and is_bounded and math.prod(self.n_values.tolist()) <= limit:
            self.joint = self.lowest + np.array(list(itertools.product(*map(range, self.n_values))))
        self.is_windowed = (self.n_values == 0) | (self.n_values > _WIDEST_RANGE)


def _range(support: dist.constraints.Constraint, shape: tuple[int, ...], moves: bool) -> np.ndarray:
    """The lowest value and the number of values of each entry; 0 values where that is unknown."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if isinstance(support, type(dist.constraints.boolean)):
        lowest, n_values = 0, 2
    elif isinstance(support, dist.constraints.integer_interval) and not moves:
        lowest, n_values = support.lower_bound, support.upper_bound - support.lower_bound + 1
    else:
        lowest, n_values = 0, 0
    return np.stack([np.broadcast_to(x, shape).ravel() for x in (lowest, n_values)]).astype(int)
