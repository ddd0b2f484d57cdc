"""Standard normal unknowns, seen through a linear map and normal noise.

The map has three parts, each eliminated in turn at its own cost: effects that belong to one cell,
one set of effects that each belong to a group of cells, and a dense remainder. Factorisations are
QR, since the normal equations lose everything under a vague prior and many steps.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular


class Groups(NamedTuple):
    member_of: Any  # for each cell
    coefficient: Any  # zero for a cell in no group
    size: int


class Problem(NamedTuple):
    """`root_weight * (target - map(unknowns))` is standard normal. The first axis is the cell."""

    root_weight: Any
    target: Any
    own: list[Any]  # the coefficients of effects that no two cells share
    groups: Groups | None
    dense: Any  # [cell, unknown]


class Unknowns(NamedTuple):
    own: list[Any]  # by cell
    groups: Any
    dense: Any


def log_evidence(problem: Problem) -> Array:
    """Up to terms in the weights alone: the log of the mean of exp(-squares / 2) over the prior."""
    rows, log_factor = _dense_rows(problem)
    return log_factor + _dense_evidence(rows[:, :-1], rows[:, -1])


def posterior_draw(problem: Problem, noise: Callable[[tuple[int, ...]], Array]) -> Unknowns:
    """`noise` gives standard normal arrays; or zeros, for the posterior mean."""
    rows, _ = _dense_rows(problem)
    dense = _dense_draw(rows[:, :-1], rows[:, -1], noise)
    left, shared = problem.target - problem.dense @ dense, None
    if (groups := problem.groups) is not None:
        weighted = _thinned(problem.root_weight, problem.own) ** 2 * groups.coefficient
        precision = 1 + _by_group(groups, weighted * groups.coefficient)
        shared = (
            _by_group(groups, weighted * left) + noise(precision.shape) * precision**0.5
        ) / precision
        left -= groups.coefficient * shared[groups.member_of]
    own = []
    for i, coefficient in enumerate(problem.own):
        weighted = _thinned(problem.root_weight, problem.own[i + 1 :]) ** 2 * coefficient
        precision = 1 + weighted * coefficient
        own.append((weighted * left + noise(precision.shape) * precision**0.5) / precision)
        left -= coefficient * own[-1]
    return Unknowns(own, shared, dense)


def _thinned(root_weight: Array, own: Sequence[Array]) -> Array:
    """A cell's own effects, integrated out, are more noise."""
    return root_weight * jax.lax.rsqrt(1 + root_weight**2 * sum(c**2 for c in own))


def _by_group(groups: Groups, cells: Array) -> Array:
    return jax.ops.segment_sum(cells, groups.member_of, groups.size)


def _dense_rows(problem: Problem) -> tuple[Array, Array]:
    """Rows of unit weight, the map and then the target, with all else integrated out of them."""
    root = _thinned(problem.root_weight, problem.own)
    log_factor = -0.5 * jnp.log1p(problem.root_weight**2 * sum(c**2 for c in problem.own)).sum()
    rows = root[:, None] * jnp.c_[problem.dense, problem.target]
    if (groups := problem.groups) is None:
        return rows, log_factor
    # Each group's rows split into a part along its effect, which the prior blurs, and the rest.
    along = root * groups.coefficient
    precision = _by_group(groups, along**2)
    blur = jnp.sqrt(1 + precision)
    shrink = _by_group(groups, along[:, None] * rows) / (blur * (1 + blur))[:, None]
    return rows - along[:, None] * shrink[groups.member_of], log_factor - 0.5 * jnp.log1p(
        precision
    ).sum()


def _factor(matrix: Array) -> Array:
    """R, where R'R is the identity plus matrix' matrix."""
    return jnp.linalg.qr(jnp.concatenate([matrix, jnp.eye(matrix.shape[1])]), mode="r")


def _solved(factor: Array, side: Array) -> Array:
    return solve_triangular(factor, solve_triangular(factor, side, trans=1))


def _is_wide(matrix: Array) -> bool:
    """With more unknowns than rows, the work is done among the rows."""
    return matrix.shape[1] > matrix.shape[0]


def _fit(matrix: Array, target: Array) -> tuple[Array, Array]:
    """The triangular factor, and the posterior mean."""
    if _is_wide(matrix):
        factor = _factor(matrix.T)
        return factor, matrix.T @ _solved(factor, target)
    both = _factor(jnp.c_[matrix, target])
    return both[:-1, :-1], solve_triangular(both[:-1, :-1], both[:-1, -1])


def _dense_draw(matrix: Array, target: Array, noise: Callable[[tuple[int, ...]], Array]) -> Array:
    if not matrix.shape[1]:
        return jnp.zeros(0)
    from_prior = noise(matrix.shape[1:])
    if _is_wide(matrix):  # a draw from the prior, corrected by data that it might have given
        return from_prior + _fit(matrix, target - matrix @ from_prior - noise(target.shape))[1]
    factor, mean = _fit(matrix, target)
    return mean + solve_triangular(factor, from_prior)


def _dense_evidence(matrix: Array, target: Array) -> Array:
    return _evidence(matrix, target) if matrix.shape[1] else -0.5 * (target**2).sum()


def _evidence_at(matrix: Array, target: Array, factor: Array, mean: Array) -> Array:
    squares = ((target - matrix @ mean) ** 2).sum() + (mean**2).sum()
    return -0.5 * squares - jnp.log(jnp.abs(jnp.diagonal(factor))).sum()


@jax.custom_jvp
def _evidence(matrix: Array, target: Array) -> Array:
    return _evidence_at(matrix, target, *_fit(matrix, target))


@_evidence.defjvp
def _evidence_slope(inputs: Any, changes: Any) -> tuple[Array, Array]:
    # Differentiating the factorisation itself costs several times as much.
    (matrix, target), (factor, mean) = inputs, _fit(*inputs)
    residual = target - matrix @ mean
    pulled = _solved(factor, matrix) if _is_wide(matrix) else _solved(factor, matrix.T).T
    slope = ((jnp.outer(residual, mean) - pulled) * changes[0]).sum() - residual @ changes[1]
    return _evidence_at(matrix, target, factor, mean), slope
