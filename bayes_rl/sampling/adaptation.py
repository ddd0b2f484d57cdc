"""Tuning a kernel's step size and the shape of its steps.

NumPyro's adapter starts afresh on a fixed schedule, and shrinks variances toward 1e-3, far above
a posterior's after many steps. Here each window corrects the shape that the last one left, so a
short warm-up can follow a posterior as it narrows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.hmc_util import dual_averaging

from bayes_rl.support.runtime import either

# Up to this many coordinates, steps follow the posterior's correlations as well as its scales.
DENSE_LIMIT = 100
# Windows end at these fractions of a warm-up; the rest of it settles the step size.
_WINDOW_ENDS = (0.07, 0.15, 0.3, 0.5, 0.85)
_SHORTEST_WINDOW = 10
_TRACKING_GAIN = 0.4
_MEMORY = 40  # draws

_start_averaging, _update_averaging = dual_averaging()


class Recent(NamedTuple):
    """Running averages over a run's last few dozen draws, by coordinate."""

    n_draws: Any
    mean: Any
    variance: Any
    squared_jump: Any  # of one move


class Tuning(NamedTuple):
    step_size: Any
    shape: Any  # takes unit steps to the posterior's size: a matrix, or its diagonal
    spread: Any  # each coordinate's standard deviation in the last window
    slowness: Any  # 1 / (1 - r), for the lag-1 correlation r of the slowest coordinate
    recent: Recent


class _Scatter(NamedTuple):
    """Welford's running mean and sum of squared deviations, as a matrix or its diagonal."""

    mean: Array
    squares: Array

    def add(self, count: Array, sample: Array) -> "_Scatter":
        before = sample - self.mean
        mean = self.mean + before / count
        product = jnp.outer if self.squares.ndim == 2 else jnp.multiply
        return _Scatter(mean, self.squares + product(before, sample - mean))


class Window(NamedTuple):
    n_draws: Array
    positions: _Scatter
    gradients: _Scatter
    last: Array
    squared_jumps: Array
    averaging: Any


def first_tuning(spread: Array) -> Tuning:
    shape = jnp.diag(spread) if len(spread) <= DENSE_LIMIT else spread
    recent = Recent(jnp.zeros(()), *[jnp.zeros_like(spread)] * 3)
    return Tuning(
        jnp.asarray(0.5 / len(spread) ** 0.25, float), shape, spread, jnp.ones(()), recent
    )


def stretch(shape: Array, unit_step: Array) -> Array:
    # Written as a product and a sum, it is fused with the gradient, which is then redone by row.
    return shape @ unit_step if shape.ndim == 2 else shape * unit_step


def open_window(tuning: Tuning) -> Window:
    empty = _Scatter(jnp.zeros_like(tuning.spread), jnp.zeros_like(tuning.shape))
    averaging = _start_averaging(jnp.log(2 * tuning.step_size))
    return Window(jnp.zeros(()), empty, empty, empty.mean, empty.mean, averaging)


def adapt(
    tuning: Tuning,
    window: Window,
    sample: tuple[Array, Array | None],
    shortfall: Array,
    progress: tuple[Array, Array],
) -> tuple[Tuning, Window]:
    """Learn from one warm-up move.

    Args:
        sample: the position, and the gradient with respect to a unit step if there is one.
        shortfall: the target acceptance minus the move's.
        progress: the number of this move, from 1, and the length of the warm-up.
    """
    (position, gradient), (move, length) = sample, progress
    count = window.n_draws + 1
    averaging = _update_averaging(shortfall, window.averaging)
    gradients = window.gradients if gradient is None else window.gradients.add(count, gradient)
    jumps = window.squared_jumps + jnp.where(count > 1, (position - window.last) ** 2, 0.0)
    positions = window.positions.add(count, position)
    window = Window(count, positions, gradients, position, jumps, averaging)
    closes = (move == jnp.round(jnp.array(_WINDOW_ENDS) * length)).any() & (
        count >= _SHORTEST_WINDOW
    )
    latest, averaged = averaging[:2]
    log_step = jnp.clip(jnp.where(closes | (move == length), averaged, latest), -50.0, 5.0)
    tuning = tuning._replace(step_size=jnp.exp(log_step))

    def close() -> tuple[Tuning, Window]:
        reshaped = _reshaped(tuning, window, has_gradients=gradient is not None)
        return reshaped, open_window(reshaped)

    return jax.lax.cond(closes, close, lambda: (tuning, window))


def opens_early_window(progress: tuple[Array, Array]) -> Array:
    """Whether a move is the first of a window that leaves time to tune again after a change."""
    move, length = progress
    return (move - 1 == jnp.round(jnp.array((0.0, *_WINDOW_ENDS[:3])) * length)).any()


def track(tuning: Tuning, shortfall: Array, position: Array, squared_jump: Array) -> Tuning:
    """Learn from one draw, since data that arrive between warm-ups change the target."""
    old = tuning.recent
    rate, deviation = 1 / jnp.minimum(old.n_draws + 1, _MEMORY), position - old.mean
    recent = Recent(
        old.n_draws + 1,
        old.mean + rate * deviation,
        (1 - rate) * (old.variance + rate * deviation**2),
        old.squared_jump + rate * (squared_jump - old.squared_jump),
    )
    step_size = tuning.step_size * jnp.exp(-_TRACKING_GAIN * shortfall)
    return tuning._replace(step_size=step_size, recent=recent)


def slowness(tuning: Tuning) -> Array:
    """The worse of two estimates. A short warm-up misses slow mixing that recent draws show."""
    recent = tuning.recent
    # Early in a run most of the draws' variance is the posterior itself moving.
    variance = jnp.minimum(recent.variance, 3 * tuning.spread**2)
    return jnp.fmax(tuning.slowness, jnp.nanmax(2 * variance / recent.squared_jump))


def _diagonal(array: Array) -> Array:
    return jnp.diagonal(array) if array.ndim == 2 else array


def _reshaped(tuning: Tuning, window: Window, *, has_gradients: bool) -> Tuning:
    """For a normal target the gradients' covariance is the inverse of the positions'. Their
    geometric mean finds it from far fewer draws than the positions alone would.
    """
    shape, is_dense = tuning.shape, tuning.shape.ndim == 2
    positions = window.positions.squares / (window.n_draws - 1)
    gradients = window.gradients.squares / (window.n_draws - 1)
    spread = jnp.sqrt(_diagonal(positions))
    if is_dense:
        inverse = jnp.linalg.inv(shape)
        positions = inverse @ positions @ inverse.T
    else:
        positions /= shape**2
    variance = _diagonal(positions)
    scale = (variance / _diagonal(gradients)) ** 0.25 if has_gradients else jnp.sqrt(variance)
    shape = shape * scale
    if is_dense:
        # The fewer the draws, the more the correction is drawn toward none at all.
        doubt = len(scale) / (len(scale) + window.n_draws * (2.0 if has_gradients else 0.5))

        def shrunk(covariance: Array) -> Array:
            size = jnp.diagonal(covariance)
            return (1 - doubt) * covariance + doubt * jnp.diag(size)

        covariance = shrunk(positions / jnp.outer(scale, scale))
        if has_gradients:
            root = _power(shrunk(gradients * jnp.outer(scale, scale)), 0.5)
            inverse_root = jnp.linalg.inv(root)
            covariance = inverse_root @ _power(root @ covariance @ root, 0.5) @ inverse_root
        shape = shape @ _power(covariance, 0.5)
    # The step size that suited the old shape's tightest direction now suits a unit one.
    step_size = jnp.clip(tuning.step_size / scale.min(), 1e-3, first_tuning(spread).step_size * 2)
    # A chain that did not move in this window has shown nothing about the shape.
    is_usable = jnp.isfinite(shape).all() & (scale > 0).all()
    seen = (2 * _diagonal(window.positions.squares) / window.squared_jumps).max()
    # A short window cannot show slow mixing, so it has little say.
    weight = window.n_draws / (window.n_draws + 50)
    blended = weight * seen + (1 - weight) * tuning.slowness
    new = Tuning(step_size, shape, spread, blended, tuning.recent)
    return either(is_usable, new, tuning)


def _power(symmetric: Array, exponent: float) -> Array:
    eigenvalues, vectors = jnp.linalg.eigh(symmetric)
    return (vectors * eigenvalues**exponent) @ vectors.T
