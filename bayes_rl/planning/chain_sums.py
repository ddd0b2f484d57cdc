"""Discounted sums along several Markov chains at once."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import linalg

from bayes_rl.planning.criterion import EndlessError
from bayes_rl.planning.moves import Moves, SparseMoves

_DIRECT_STATES, _DENSE_STATES = 120, 1500
_MOST_ITERATIONS = 150
_LEAST_CHANCE = 1e-12  # of ending. Below this, it cannot be told from the rounding of a row.


def discounted_sum(
    chain: Moves, discount: float, each_step: np.ndarray, *, forward: bool = False
) -> np.ndarray:
    """The values of rewards `each_step` `[mdp, state]`; or `forward`, the visits from a start.

    One chain may be given several rows of rewards.
    """

    def left_side(x: np.ndarray) -> np.ndarray:
        moved = chain.arrivals(x) if forward else chain.expected_next(x)[..., 0]
        return x - discount * moved

    n_states = each_step.shape[1]
    if n_states > _DIRECT_STATES and (found := _by_iteration(left_side, each_step)) is not None:
        return found
    if isinstance(chain, SparseMoves) and (
        n_states > _DENSE_STATES or (n_states > _DIRECT_STATES and not chain.mix.nnz)
    ):
        # Shared rows become unknowns of their own, since multiplying them out fills the matrix.
        own, relayed = (sparse.eye_array(size) for size in chain.mix.shape)
        blocks = [[own - discount * chain.own, -discount * chain.mix], [-chain.shared, relayed]]
        factors = linalg.splu(sparse.block_array(blocks, format="csc"))
        target = np.pad(each_step.reshape(-1, own.shape[0]), ((0, 0), (0, relayed.shape[0])))
        solution = factors.solve(target.T, "T" if forward else "N")
        return solution[: own.shape[0]].T.reshape(each_step.shape)
    matrix = np.eye(n_states) - discount * chain.to_dense()[:, :, 0]
    targets = each_step.reshape(len(matrix), -1, n_states).mT
    return np.linalg.solve(matrix.mT if forward else matrix, targets).mT.reshape(each_step.shape)


def total_sum(chain: Moves, each_step: np.ndarray) -> np.ndarray:
    """Values without a discount. Every path must end, or come to where nothing more is paid."""
    may_pay = _leads_to(chain, each_step != 0, 0.0)
    chain = chain.under(1.0 * may_pay[..., None])
    ends = chain.expected_next(np.ones(each_step.shape))[..., 0] < 1 - _LEAST_CHANCE
    if not (can_end := _leads_to(chain, ends, _LEAST_CHANCE)).all():
        raise EndlessError(int((~can_end).any(0).argmax()))
    return discounted_sum(chain, 1.0, each_step)


def _leads_to(chain: Moves, goal: np.ndarray, least: float) -> np.ndarray:
    """The states with a path to `goal` `[mdp, state]`, by steps with over the `least` chance."""
    while ((wider := goal | (chain.expected_next(1.0 * goal)[..., 0] > least)) != goal).any():
        goal = wider
    return goal


def _by_iteration(
    left_side: Callable[[np.ndarray], np.ndarray], target: np.ndarray
) -> np.ndarray | None:
    """BiCGSTAB (van der Vorst 1992), or None if some chain mixes too slowly for it.

    SciPy's solves one system a call, and its overhead would then be most of the time.
    """

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.einsum("ms,ms->m", a, b)[:, None]

    def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return np.divide(top, bottom, out=np.zeros_like(top), where=is_open & (bottom != 0))

    def is_large(residual: np.ndarray, slack: float = 1.0) -> np.ndarray:
        return ~(
            dot(residual, residual) <= slack * (1e-20 * dot(target, target) + 1e-28 * dot(x, x))
        )

    # The usual shadow, the target itself, breaks down where few states pay.
    shadow = np.broadcast_to(np.random.default_rng(0).random(target.shape[1]), target.shape)
    x, residual, direction = np.zeros(target.shape), target, target
    overlap = dot(shadow, residual)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ITERATIONS):
            if not (is_open := is_large(residual)).any():
                return None if is_large(target - left_side(x), 1e4).any() else x
            pushed = left_side(direction)
            step = ratio(overlap, dot(shadow, pushed))
            rest = residual - step * pushed
            pushed_rest = left_side(rest)
            smoothing = ratio(dot(pushed_rest, rest), dot(pushed_rest, pushed_rest))
            x, residual = x + step * direction + smoothing * rest, rest - smoothing * pushed_rest
            overlap, before = dot(shadow, residual), overlap
            turn = ratio(overlap * step, before * smoothing)
            direction = residual + turn * (direction - smoothing * pushed)
    return None
