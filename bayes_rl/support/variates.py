"""Gamma, Beta and Dirichlet draws for whole arrays at once.

`jax.random.gamma` runs a rejection loop for each element and dominated the time of a run. This
is the same method (Marsaglia and Tsang 2000) with one loop for the whole array.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from bayes_rl.support.generator import mix

_SMALLEST = float(jnp.finfo(jnp.float64).tiny)


def gamma(key: PRNGKeyArray, shape: Float[Array, "*size"]) -> Float[Array, "*size"]:
    """Gamma(shape, rate 1), never exactly zero."""
    core, log_shrink = _gamma_factors(key, shape)
    return jnp.maximum(core * jnp.exp(log_shrink), _SMALLEST)


def dirichlet(key: PRNGKeyArray, concentration: Float[Array, "*size"]) -> Float[Array, "*size"]:
    """Dirichlet rows on the last axis. A concentration of zero gives a probability of zero."""
    core, log_shrink = _gamma_factors(key, concentration)
    # At small concentration a whole row of gamma draws can underflow, but not its ratios.
    weights = core * jnp.exp(log_shrink - log_shrink.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


def beta(
    key: PRNGKeyArray, successes: Float[Array, "*size"], failures: Float[Array, "*size"]
) -> Float[Array, "*size"]:
    return dirichlet(key, jnp.stack([successes, failures], axis=-1))[..., 0]


def normal(key: PRNGKeyArray, size: tuple[int, ...]) -> Float[Array, "..."]:
    return _normal(jax.random.bits(key, size, jnp.uint32)).astype(float)


def log_gamma(key: PRNGKeyArray, shape: Float[Array, "*size"]) -> Float[Array, "*size"]:
    core, log_shrink = _gamma_factors(key, shape)
    return jnp.log(core) + log_shrink


def _gamma_factors(key: Array, shape: Array) -> tuple[Array, Array]:
    """A gamma draw as `core * exp(log_shrink)`, by Gamma(a) = Gamma(a + 1) * U^(1/a) for a < 1.

    The noise is float32, which is fast. It is scaled in float64, so that large shapes keep it.
    """
    is_small, streams = shape < 1, jax.random.bits(key, shape.shape, jnp.uint64)
    centre = jnp.where(is_small, shape + 1, shape) - 1 / 3
    offset, log_uniforms = _noise(streams, centre.astype(jnp.float32))
    return centre * (1 + offset.astype(float)) ** 3, jnp.where(is_small, log_uniforms / shape, 0.0)


@jax.custom_batching.custom_vmap
def _noise(streams: Array, centre: Array) -> tuple[Array, Array]:
    """Each element's first accepted proposal, and the log of a uniform draw."""
    size, streams, centre = streams.shape, streams.ravel(), centre.ravel()
    spread = jax.lax.rsqrt(9 * centre)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        round_number, offset = carry
        bits = mix(streams, round_number)
        proposal = _normal(bits.astype(jnp.uint32)) * spread
        uniform = ((bits >> 40).astype(jnp.int32) + 1).astype(jnp.float32) * 2.0**-24
        accepted = (jnp.log(uniform) < 3 * centre * _log_ratio(proposal)) & (proposal > -1)
        return round_number + 1, jnp.where(jnp.isnan(offset) & accepted, proposal, offset)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        # The limit matters only for NaN shapes, which would otherwise never finish.
        return jnp.isnan(carry[1]).any() & (carry[0] < 32)

    _, offset = jax.lax.while_loop(
        unfinished, attempt, (jnp.uint64(0), jnp.full_like(centre, jnp.nan))
    )
    return offset.reshape(size), log_uniform(streams.astype(jnp.uint32)).reshape(size)


@_noise.def_vmap
def _noise_for_many(n_runs: int, is_batched: list[bool], *arrays: Array) -> Any:
    """Every element has its own stream, so many runs are just one longer, flat array."""
    return _noise(*jnp.broadcast_arrays(*arrays)), (True, True)


def _log_ratio(y: Array) -> Array:
    """log(1 + y) - y + y^2/2 - y^3/3, by its series where the terms would cancel."""
    series = -(y**4) * (1 / 4 - y * (1 / 5 - y * (1 / 6 - y * (1 / 7 - y / 8))))
    return jnp.where(jnp.abs(y) < 0.1, series, jnp.log(1 + y) - y * (1 - y * (1 / 2 - y / 3)))


def _normal(bits: Array) -> Array:
    # Uniform on (-1, 1), with neither end.
    uniform = ((bits >> 8).astype(jnp.int32).astype(jnp.float32) - (2**23 - 0.5)) * 2.0**-23
    return 2**0.5 * jax.lax.erf_inv(uniform)


def log_uniform(bits: Array) -> Array:
    """The log of a uniform draw, finely resolved near zero, where small shapes need it."""
    below_one = jnp.minimum((bits.astype(jnp.float32) + 0.5) * 2.0**-32, 1 - 2.0**-24)
    return jnp.log1p(-below_one)
