"""Sampling discrete sites: all at once where they can be enumerated, else one entry at a time."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from bayes_rl.model.blocks import Block, Point, Score, Scorer
from bayes_rl.tracing.traced_prior import sites_in

# The most joint values to enumerate: once a draw, and inside every step of a continuous kernel.
ENUMERATION_LIMIT = 4096
MARGINAL_LIMIT = 128
# A site with more values than this, or with no bound, is sampled within a moving window.
_WIDEST_RANGE = 1024
_WINDOW = 32
_BATCH = 128


class DiscreteSites:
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

    def marginal(self, score: Scorer) -> Scorer:
        """`score` as continuous kernels should see it."""
        if self.joint is None:
            return score

        def summed(point: Point) -> Score:
            scores = _scores(score, point, jnp.asarray(self.joint))
            return Score(jax.nn.logsumexp(_log_weights(scores)), scores.conflicts.min())

        return summed

    def move(self, key: Array, score: Scorer, point: Point) -> Point:
        if self.joint is not None:
            return _choose(key, score, point, jnp.asarray(self.joint))
        width = int(np.where(self.is_windowed, _WINDOW, self.n_values).max())

        def update(entry: Array, point: Point) -> Point:
            place_key, choice_key = jax.random.split(jax.random.fold_in(key, entry))
            # A window of random stride, placed at random around the value, is equally likely
            # from every value in it. Drawing within it therefore keeps the posterior.
            offset, doublings = jax.random.randint(place_key, (2,), 0, jnp.array([width, 12]))
            stride = jnp.where(doublings < 6, 1, 4 ** (doublings - 5))
            window = point.gibbs[entry] + stride * (jnp.arange(width) - offset)
            whole_range = jnp.asarray(self.lowest)[entry] + jnp.arange(width)
            values = jnp.where(jnp.asarray(self.is_windowed)[entry], window, whole_range)
            candidates = jnp.tile(point.gibbs, (width, 1)).at[:, entry].set(values)
            return _choose(choice_key, score, point, candidates)

        return jax.lax.fori_loop(0, len(self.lowest), update, point)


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


def _scores(score: Scorer, point: Point, candidates: Array) -> Score:
    def of(candidate: Array) -> Score:
        return score(point._replace(gibbs=candidate))

    if len(candidates) <= _BATCH:
        return jax.vmap(of)(candidates)
    return jax.lax.map(of, candidates, batch_size=_BATCH)


def _log_weights(scores: Score) -> Array:
    """Only the candidates with the fewest conflicts count: normally, those with none."""
    fewest = scores.conflicts.min()
    return jnp.where(scores.conflicts == fewest, scores.log_density, -jnp.inf)


def _choose(key: Array, score: Scorer, point: Point, candidates: Array) -> Point:
    choice = jax.random.categorical(key, _log_weights(_scores(score, point, candidates)))
    return point._replace(gibbs=candidates[choice])
