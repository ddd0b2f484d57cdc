"""Triangular factors and solves, for a stack of matrices on the first axis.

LAPACK takes one matrix at a time, at microseconds a call. Narrow ones are instead done side by
side, by Householder reflections that leave the factor's zeros alone.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

_NARROW = 16


def with_rows(root: Array, rows: Array) -> Array:
    """Upper triangular R with R'R = root' root + rows' rows, where `root` is such a factor."""
    if (width := rows.shape[-1]) > _NARROW:
        return jnp.linalg.qr(jnp.concatenate([root, rows], axis=1), mode="r")
    old, left, new = root.transpose(1, 2, 0), rows.transpose(1, 2, 0), []
    for j in range(width):
        top, products = old[j, j:], _products(left)
        square = top[0] ** 2 + products[0]
        norm = jnp.sqrt(jnp.where(square > 1e-290, square, jnp.inf))
        row = (top[0] * top + products) * (1 / norm)
        left = left[:, 1:] - (top + row)[1:] * (1 / (norm + top[0])) * left[:, :1]
        new.append(jnp.pad(row, [(j, 0), (0, 0)]))
    return jnp.stack(new).transpose(2, 0, 1) if new else root


def _products(rows: Array) -> Array:
    """Of the first column with each. A short sum is three times as fast when it is written out."""
    if 0 < len(rows) <= 2 * _NARROW:
        return functools.reduce(jnp.add, (row * row[0] for row in jnp.unstack(rows)))
    return (rows * rows[:, :1]).sum(0)


def solved(factor: Array, sides: Array) -> Array:
    """x with `factor @ x = sides`, which is `[matrix, row, side]`."""
    if (width := factor.shape[-1]) >= _NARROW:
        return solve_triangular(factor, sides)
    columns, left, found = factor.T, sides.T, list[Array]()
    for j in reversed(range(width)):
        found.insert(0, left[:, j] / columns[j, j])
        left = left[:, :j] - found[0][:, None] * columns[j, :j]
    return jnp.stack(found).transpose(2, 0, 1) if found else sides


@jax.custom_jvp
def log_determinant(matrix: Array, factor: Array) -> Array:
    """Summed over the stack, of a factor of I + matrix' matrix. Only `matrix` has a derivative."""
    return jnp.log(jnp.abs(jnp.diagonal(factor, axis1=1, axis2=2))).sum()


@log_determinant.defjvp
def _slope(inputs: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    # Differentiating the factorisation itself costs several times as much.
    matrix, factor = inputs
    inverse = solved(factor, jnp.broadcast_to(jnp.eye(factor.shape[-1]), factor.shape))
    return log_determinant(*inputs), (matrix @ inverse @ inverse.mT * changes[0]).sum()
