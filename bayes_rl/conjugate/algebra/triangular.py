"""Triangular factors and solves, for a stack of matrices on the first axis.

LAPACK takes one matrix at a time, at microseconds a call. Narrow ones are instead done side by
side, by modified Gram-Schmidt. Its factor is as good as Householder's (Björck and Paige 1992).
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

_NARROW = 16


def triangular_factor(rows: Array) -> Array:
    """Upper triangular R with R'R = rows' rows. There must be no fewer rows than columns."""
    width = rows.shape[-1]
    if width > _NARROW:
        return jnp.linalg.qr(rows, mode="r")

    def eliminate(columns: Array, j: Array) -> tuple[Array, Array]:
        products = (columns * columns[j]).sum(1) * (jnp.arange(width) >= j)[:, None]
        inverse = jax.lax.rsqrt(jnp.where(products[j] > 1e-290, products[j], jnp.inf))
        return columns - (products * inverse**2)[:, None] * columns[j], products * inverse

    return jax.lax.scan(eliminate, rows.T, jnp.arange(width))[1].transpose(2, 0, 1)


def solved(factor: Array, sides: Array) -> Array:
    """x with `factor @ x = sides`, which is `[matrix, row, side]`."""
    width = factor.shape[-1]
    if width >= _NARROW:
        return solve_triangular(factor, sides)
    if not width:
        return sides
    columns = factor.T

    def substitute(left: Array, j: Array) -> tuple[Array, Array]:
        found = left[:, j] / columns[j, j]
        return left - found[:, None] * columns[j], found

    return jax.lax.scan(substitute, sides.T, jnp.arange(width), reverse=True)[1].transpose(2, 0, 1)
