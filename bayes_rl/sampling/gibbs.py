"""Sampling discrete sites: all at once where they can be enumerated, else one entry at a time."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.model.blocks import Point, Score, Scorer
from bayes_rl.model.discrete_entries import DiscreteEntries

_WINDOW = 32
_BATCH = 128


@dataclass(frozen=True)
class Gibbs:
    entries: DiscreteEntries

    def marginal(self, score: Scorer) -> Scorer:
        """`score` as continuous kernels should see it."""
        if self.entries.joint is None:
            return score

        def summed(point: Point) -> Score:
            scores = _scores(score, point, jnp.asarray(self.entries.joint))
            return Score(jax.nn.logsumexp(_log_weights(scores)), scores.conflicts.min())

        return summed

    def move(self, key: Array, score: Scorer, point: Point) -> Point:
        if self.entries.joint is not None:
            return _choose(key, score, point, jnp.asarray(self.entries.joint))
        width = int(np.where(self.entries.is_windowed, _WINDOW, self.entries.n_values).max())

        def update(entry: Array, point: Point) -> Point:
            place_key, choice_key = jax.random.split(jax.random.fold_in(key, entry))
            # A window of random stride, placed at random around the value, is equally likely
            # from every value in it. Drawing within it therefore keeps the posterior.
            offset, doublings = jax.random.randint(place_key, (2,), 0, jnp.array([width, 12]))
            stride = jnp.where(doublings < 6, 1, 4 ** (doublings - 5))
            window = point.gibbs[entry] + stride * (jnp.arange(width) - offset)
            whole_range = jnp.asarray(self.entries.lowest)[entry] + jnp.arange(width)
            values = jnp.where(jnp.asarray(self.entries.is_windowed)[entry], window, whole_range)
            candidates = jnp.tile(point.gibbs, (width, 1)).at[:, entry].set(values)
            return _choose(choice_key, score, point, candidates)

        return jax.lax.fori_loop(0, len(self.entries.lowest), update, point)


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
