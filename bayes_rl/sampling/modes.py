"""Finding a posterior's separate modes, and jumping between them.

Restarts from the prior each settle in a mode, and learn its shape as the robust adaptive
Metropolis of Vihola (2012) does. A jump carries a point from its mode's shape to another's, and is
corrected by Metropolis-Hastings. So a poor search costs mixing, and never biases a draw.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.model.blocks import Point, Scorer
from bayes_rl.support.runtime import either

# Past this, random walks take too long to settle, and a jump is seldom accepted.
MOST_COORDINATES = 12
_RESTARTS, _CARRIED_OVER = 16, 6
_FRESH_PICKS = 16  # half the restarts begin at the best of this many draws from the prior
_ACCEPTANCE = 0.3
_NEGLIGIBLE = 20.0  # log mass below the largest
_JUMPS = 16

LogDensity = Callable[[Array], Array]


class Modes(NamedTuple):
    """Each field has a row for each restart."""

    centre: Any
    shape: Any  # takes unit steps to the mode's size
    inverse: Any
    log_volume: Any
    log_mass: Any  # roughly; minus infinity for a repeat, or one not worth a jump


def no_modes(size: int) -> Modes:
    identity = jnp.broadcast_to(jnp.eye(size), (_RESTARTS, size, size))
    nothing = jnp.full(_RESTARTS, -jnp.inf, float)
    return Modes(jnp.zeros((_RESTARTS, size)), identity, identity, jnp.zeros(_RESTARTS), nothing)


def find_modes(
    key: Array, log_density: LogDensity, position: Array, known: Modes, starts: np.ndarray
) -> tuple[Modes, Array]:
    """From the chain's `position`, the largest modes already `known`, and the prior's `starts`.

    The chain goes on from where its own restart ended, which is returned too: a jump from far
    outside every mode could land anywhere.
    """
    size, restart = len(position), jnp.arange(_RESTARTS)
    low, high = np.quantile(starts, [0.25, 0.75], axis=0)
    first_shape = np.diag(np.where(high > low, high - low, 1.0) / (2 * np.sqrt(size)))
    order = jnp.append(nearest_mode(known, position), jnp.argsort(-known.log_mass))[:_RESTARTS]
    is_carried = (restart < _CARRIED_OVER) & (known.log_mass[order] > -jnp.inf)
    n_steps = _FRESH_PICKS + size * (64 + 3 * size)
    n_averaged = n_steps // 4

    def step(number: Array, carry: Any) -> Any:
        points, heights, shapes, sums = carry
        noise = jax.random.uniform(
            jax.random.fold_in(key, number), (_RESTARTS, size + 1), jnp.float32, 1e-7
        )
        uniform, unit = (
            noise[:, 0].astype(float),
            jax.lax.erf_inv(2 * noise[:, 1:] - 1).astype(float) * 2**0.5,
        )
        stride = (shapes * unit[:, None]).sum(-1)
        is_fresh = ~is_carried & (restart > 0) & (number < jnp.where(restart % 2, _FRESH_PICKS, 1))
        picks = jnp.asarray(starts)[(uniform * (len(starts) - 1)).astype(int)]
        proposals = jnp.where(is_fresh[:, None], picks, points + stride * (number > 0))
        proposed = jax.vmap(log_density)(proposals)
        # A restart that is outside the posterior wanders until it finds the way in.
        chance = jnp.where(heights > -jnp.inf, jnp.exp(jnp.minimum(proposed - heights, 0.0)), 1.0)
        is_taken = jnp.where(is_fresh, proposed >= heights, uniform < chance)
        is_late = number >= n_steps - n_averaged
        gain = jnp.where(is_fresh | (heights == -jnp.inf), 0.0, jnp.where(is_late, 0.1, 0.4))
        growth = jnp.expm1(gain * (chance - _ACCEPTANCE)) / (unit**2).sum(-1)
        shapes += growth[:, None, None] * stride[:, :, None] * unit[:, None]
        # By one direction at a time, shrinking from the prior's size would leave the shape warped.
        shapes *= jnp.exp(0.5 * gain * (chance - _ACCEPTANCE))[:, None, None]
        points, heights = (
            jnp.where(is_taken[:, None], proposals, points),
            jnp.where(is_taken, proposed, heights),
        )
        return points, heights, shapes, sums + jnp.where(is_late, jnp.c_[points, heights], 0.0)

    start = (
        jnp.where(restart[:, None] == 0, position, known.centre[order]),
        jnp.full(_RESTARTS, -jnp.inf, float),
        jnp.where(is_carried[:, None, None], known.shape[order], first_shape),
        jnp.zeros((_RESTARTS, size + 1)),
    )
    points, _, shapes, sums = jax.lax.fori_loop(0, n_steps, step, start)
    inverse, log_volume = jax.vmap(_inverted)(shapes)
    means = sums / n_averaged
    return _distinct(
        Modes(means[:, :-1], shapes, inverse, log_volume, means[:, -1] + log_volume)
    ), points[0]


def _inverted(matrix: Array) -> tuple[Array, Array]:
    """The inverse and the log of the determinant's size, from one factorisation."""
    factors = jax.scipy.linalg.lu_factor(matrix)
    inverse = jax.scipy.linalg.lu_solve(factors, jnp.eye(len(matrix)))
    return inverse, jnp.log(jnp.abs(jnp.diagonal(factors[0]))).sum()


def _squared_distances(modes: Modes, position: Array) -> Array:
    return ((modes.inverse * (position - modes.centre)[:, None]).sum(-1) ** 2).sum(-1)


def nearest_mode(modes: Modes, position: Array) -> Array:
    return jnp.where(
        modes.log_mass > -jnp.inf, _squared_distances(modes, position), jnp.inf
    ).argmin()


def _distinct(modes: Modes) -> Modes:
    mass = jnp.where(jnp.isfinite(modes.log_mass), modes.log_mass, -jnp.inf)
    distances = jax.vmap(lambda centre: _squared_distances(modes, centre))(modes.centre)
    is_same = jnp.minimum(distances, distances.T) < (1.5 + 0.4 * modes.centre.shape[1]) ** 2
    is_best = jnp.where(is_same, mass, -jnp.inf).argmax(-1) == jnp.arange(_RESTARTS)
    # The chain's own mode stays however small it is, or there would be no way out of it.
    is_kept = is_best & ((mass > mass.max() - _NEGLIGIBLE) | is_same[0])
    return modes._replace(log_mass=jnp.where(is_kept, mass, -jnp.inf))


def jump(key: Array, log_density: LogDensity, position: Array, modes: Modes) -> tuple[Array, Array]:
    """The position after some jumps, and whether it is stranded: another mode seems to hold as
    much as its own, and no jump to one came near to being accepted.
    """
    is_mode = modes.log_mass > -jnp.inf
    # The masses are rough and grow stale, so even a small mode is tried now and then.
    log_weights = jnp.where(
        is_mode, jnp.fmax(modes.log_mass - modes.log_mass.max(), -3.0), -jnp.inf
    )
    cumulative, correction = jnp.exp(log_weights).cumsum(), modes.log_volume - log_weights

    def chosen(uniform: Array) -> Array:
        return (cumulative <= uniform * cumulative[-1]).sum()

    def attempt(number: Array, carry: Any) -> Any:
        position, height, own, best_chance = carry
        noise = jax.random.uniform(jax.random.fold_in(key, number), (5,))
        other, is_whole = chosen(noise[0]), number % 2 == 1
        # Mirror images are a common kind of second mode, and a lopsided one must be turned round.
        unit = jnp.where(noise[1] < 0.5, 1, -1) * (
            modes.inverse[own] @ (position - modes.centre[own])
        )
        carried = modes.centre[other] + modes.shape[other] @ unit
        # Coordinates that each have two modes have more between them than restarts can find.
        is_flipped = (jnp.arange(len(position)) == (noise[3] * len(position)).astype(int)) & (
            number > 0
        )
        mirrored = modes.centre[other] + modes.centre[chosen(noise[4])] - position
        proposal = jnp.where(is_whole, carried, jnp.where(is_flipped, mirrored, position))
        proposed, reached = log_density(proposal), nearest_mode(modes, proposal)
        # A whole jump can be undone only if it lands nearest to the mode that it was meant for.
        undoing = jnp.where(reached == other, correction[other] - correction[own], -jnp.inf)
        chance = jnp.exp(jnp.minimum(proposed - height + jnp.where(is_whole, undoing, 0.0), 0.0))
        is_taken = (number == 0) | (noise[2] < chance)
        best_chance = jnp.fmax(best_chance, jnp.where((number > 0) & (reached != own), chance, 0.0))
        return *either(
            is_taken, (proposal, proposed, reached), (position, height, own)
        ), best_chance

    # The first attempt only scores the start, so that the density is compiled once.
    start = position, jnp.zeros(()), jnp.zeros((), int), jnp.zeros(())
    n_tries = jnp.where(is_mode.sum() > 1, 1 + _JUMPS, 0)
    position, _, own, best_chance = jax.lax.fori_loop(0, n_tries, attempt, start)
    has_rival = (modes.log_mass > modes.log_mass[own] - 1).sum() > 1
    return position, (n_tries > 0) & has_rival & (best_chance < 0.01)


def continuous_part(point: Point) -> Array:
    return jnp.concatenate([point.nuts, point.mh], axis=-1)


def between_modes(
    key: Array, score: Scorer, point: Point, known: Modes, starts: Point, must_search: Array
) -> tuple[Point, Modes, Array]:
    """A search if one is due, and then `jump`, for a block's continuous sites."""
    search_key, jump_key = jax.random.split(key)

    def at(position: Array) -> Point:
        return point._replace(nuts=position[: len(point.nuts)], mh=position[len(point.nuts) :])

    def log_density(position: Array) -> Array:
        return score(at(position)).strict

    position, draws = continuous_part(point), np.concatenate([starts.nuts, starts.mh], axis=-1)
    modes, position = jax.lax.cond(
        must_search,
        lambda: find_modes(search_key, log_density, position, known, draws),
        lambda: (known, position),
    )
    position, is_stranded = jump(jump_key, log_density, position, modes)
    return at(position), modes, is_stranded
