"""Tables that come as a matrix for each action, sparse or dense, as pymdptoolbox has them."""

import math
import sys
from typing import Any

import numpy as np

from bayes_rl.core.mdp_fields import as_array, is_traced
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.errors import warn

_DENSE_ENTRIES = 20_000_000


def is_by_action(value: Any) -> bool:
    return _is_listed(value) and any(map(_is_sparse, value))


def _is_listed(value: Any) -> bool:
    is_of_objects = isinstance(value, np.ndarray) and value.dtype.hasobject and value.ndim == 1
    return is_of_objects or isinstance(value, list | tuple)


def _is_sparse(value: Any) -> bool:
    # SciPy is slow to import, and whoever has such a matrix has imported it.
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def state_first(name: str, value: Any, pairs: tuple[int, ...] | None = None) -> Any:
    """A list with an array for each action, as one table. Anything else keeps its order.

    `pairs` is `[S, A]`, if the transitions have shown it. Nested lists of numbers spell out one
    array, so only a list of arrays can be by action.
    """
    if not (_is_listed(value) and len(value) and all(getattr(v, "ndim", 0) for v in value)):
        return value
    table = as_array(name, [v.toarray() if _is_sparse(v) else v for v in value], float)
    swapped = table.swapaxes(0, 1)
    if swapped.shape[:2] != (pairs or (table.shape[-1], len(table))):
        return table
    if swapped.shape != table.shape or is_by_action(value) or isinstance(value, np.ndarray):
        return swapped
    if len(table) > 1 and (is_traced(table) or not np.array_equal(table, swapped)):
        module = "jnp" if is_traced(table) else "np"
        warn(
            f"{name} is a list of {len(table)} arrays, and there are as many states as actions, so "
            "it could hold one for each state or one for each action. It is read by state. Say "
            f"which: {module}.stack({name}, axis=1) if it is by action, or axis=0 if by state.",
            UserWarning,
        )
    return table


def _stacked(name: str, matrices: Any) -> Any:
    """One matrix `[S * A, S]`, with a row for each pair."""
    from scipy import sparse

    shapes = [np.shape(matrix) for matrix in matrices]
    for action, shape in enumerate(shapes):
        if len(shape) != 2 or shape != (shapes[0][0],) * 2:
            raise ValueError(
                f"{name}[{action}] has shape {list(shape)}, but every action's matrix must be "
                "[S, S], for one S: state, next state."
            )
    rows = sparse.vstack([sparse.csr_array(m, dtype=float) for m in matrices], "csr")
    rows = rows[np.arange(rows.shape[0]).reshape(len(shapes), -1).T.ravel()]
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return rows


def slots_by_action(matrices: Any) -> tuple[np.ndarray, np.ndarray]:
    """Successors and their probabilities, each `[S, A, K]`."""
    rows = _stacked("transitions", matrices)
    lengths = np.diff(rows.indptr)
    shape = rows.shape[1], len(matrices), max(int(lengths.max()), 1)
    require_memory(64 * math.prod(shape), "Rows as wide as the widest", "Use fewer states.")
    is_filled = (np.arange(shape[2]) < lengths[:, None]).reshape(shape)
    successors, probabilities = np.zeros(shape, int), np.zeros(shape)
    successors[is_filled], probabilities[is_filled] = rows.indices, rows.data
    # Padding repeats a successor, so that it names no move that the row does not have.
    return np.where(is_filled, successors, successors[..., :1]), probabilities


def rewards_by_action(rewards: Any, successors: np.ndarray, probabilities: np.ndarray) -> Any:
    """Rewards that go with such transitions: by transition; or past a size at which that would not
    fit, each pair's expected reward. Any that are not a matrix for each action stay as they are.
    """
    if _is_sparse(rewards):
        return rewards.toarray()
    n_states, n_actions, _ = successors.shape
    is_table = getattr(rewards, "shape", None) == (n_actions, n_states, n_states)
    if is_table and n_states == n_actions > 1:
        raise ValueError(
            "rewards could be [A, S, S], like the transitions, or [S, A, S]. Give a list with a "
            "matrix [S, S] for each action."
        )
    is_listed = _is_listed(rewards) and len(rewards) > 0 and np.ndim(rewards[0]) == 2
    if not (is_table or (is_listed and np.shape(rewards[0]) == (n_states, n_states))):
        return rewards
    rows = _stacked("rewards", rewards)
    shape = rows.shape[1], len(rewards)
    if successors.shape[:2] != shape or math.prod(rows.shape) <= _DENSE_ENTRIES:
        return rows.toarray().reshape(*shape, -1)
    pair = np.repeat(np.arange(rows.shape[0]), successors.shape[-1])
    return (probabilities * rows[pair, successors.ravel()].reshape(successors.shape)).sum(-1)
