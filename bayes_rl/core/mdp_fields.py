"""The conversions and checks behind `MDP`. Concrete values become float64 NumPy arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from bayes_rl.core.rewards.affine import as_affine
from bayes_rl.core.rewards.cells import Rewards, is_noisy, reward_shape
from bayes_rl.core.rewards.distributions import base_distribution, mean_of
from bayes_rl.support.arguments import first_true, place
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.errors import warn

# Admits float32 arithmetic and probabilities typed to four decimals.
ROW_SUM_TOLERANCE = 2e-4
# 1 - a - b can come out just below zero.
NEGATIVE_TOLERANCE = 1e-7


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_array(name: str, value: Any, kind: type) -> Any:
    if isinstance(value, dist.Distribution):
        raise ValueError(
            f"{name} must be an array, not a distribution. "
            f'Draw it first: {name} = numpyro.sample("{name}", ...).'
        )
    if hasattr(value, "toarray"):
        raise ValueError(f"{name} is one sparse matrix. Give a list of them, one for each action.")
    if is_traced(value):
        return jnp.asarray(value, kind)
    require_memory(24 * getattr(value, "size", 0), name, "Use SparseTransitions.")
    try:
        array = np.array(value, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if kind is float:
        return array
    wrong = (
        (array != 0) & (array != 1)
        if kind is bool
        else (array != np.floor(array)) | (np.abs(array) > 2**53)
    )
    if (index := first_true(wrong)) is not None:
        wanted = "True or False (a mask, not a list of indices)" if kind is bool else "an integer"
        raise ValueError(f"{place(name, index)} is {array[index]:g}, but must be {wanted}.")
    return array.astype(kind)


def as_rewards(rewards: Rewards, transitions: tuple[int, ...]) -> Rewards:
    if not is_noisy(rewards):
        return as_array("rewards", rewards, float)
    base = base_distribution(rewards)
    if base.event_shape:
        raise ValueError(f"A reward is one number, but {type(base).__name__} draws several.")
    if type(base) is dist.Delta:
        shape = _broadcast_shape(rewards.shape(), transitions)
        return as_array("rewards", base.expand(shape).mean, float)
    return as_affine(base).expand(_broadcast_shape(rewards.shape(), transitions))


def _broadcast_shape(shape: tuple[int, ...], transitions: tuple[int, ...]) -> tuple[int, ...]:
    """That of the pairs or of the transitions, if `shape` broadcasts to it."""
    wanted = transitions[: max(len(shape), 2)]
    sizes = zip(shape[::-1], wanted[::-1], strict=False)
    if len(transitions) != 3 or len(shape) > 3 or any(n not in (1, m) for n, m in sizes):
        return shape
    if len(shape) == 1 and shape[0] == wanted[0] > 1:
        warn(
            f"The rewards' distribution has {shape[0]} entries, which are taken to be by action. "
            "There are as many states, so give it the shape [1, A] or [S, 1] to say which.",
            UserWarning,
        )
    return wanted


def optional(name: str, value: Any, default: np.ndarray) -> Any:
    if value is None:
        return default
    array = as_array(name, value, bool if default.dtype == bool else float)
    if array.shape != default.shape:
        each = "state and action" if default.ndim == 2 else "state"
        raise ValueError(
            f"{name} has shape {list(array.shape)}, but needs one entry for each {each}: "
            f"{list(default.shape)}."
        )
    return array


def check_shapes(transitions: tuple[int, ...], rewards: tuple[int, ...]) -> tuple[int, int]:
    """The numbers of states and actions."""
    if len(transitions) != 3 or transitions[0] != transitions[2] or 0 in transitions:
        action_first = len(transitions) == 3 and transitions[1] == transitions[2] != 0
        hint = " This looks like [A, S, S]: use transitions.swapaxes(0, 1)." if action_first else ""
        raise ValueError(
            f"transitions has shape {list(transitions)}, but must be [S, A, S]: "
            f"state, action, next state.{hint}"
        )
    pair = transitions[0], transitions[1]
    if rewards not in (pair, transitions):
        hint = ""
        if rewards[1::-1] == pair:
            hint = " Its first two axes look swapped: the state comes first."
        elif len(rewards) < 2:
            hint = " Broadcast it to that shape: [:, None] makes an axis of states."
        raise ValueError(
            f"rewards has shape {list(rewards)}, but must be [S, A] = {list(pair)} or "
            f"[S, A, S] = {list(transitions)}.{hint}"
        )
    return pair


def check_successors(successors: np.ndarray) -> None:
    n_states = len(successors)
    if (index := first_true((successors < 0) | (successors >= n_states))) is not None:
        raise ValueError(
            f"{place('successors', index)} is {successors[index]}, "
            f"but states run from 0 to {n_states - 1}."
        )


def as_distributions(name: str, rows: np.ndarray, unused: Any = False) -> np.ndarray:
    """`rows` rescaled to sum to 1 exactly, since a discount near 1 magnifies any shortfall."""
    if (index := first_true(~np.isfinite(rows) | (rows < -NEGATIVE_TOLERANCE))) is not None:
        raise ValueError(f"{place(name, index)} is {rows[index]:g}, which is not a probability.")
    rows = np.maximum(rows, 0.0)
    total = rows.sum(-1)
    empty = unused & (total == 0)
    if (index := first_true((np.abs(total - 1) > ROW_SUM_TOLERANCE) & ~empty)) is not None:
        advice = "Each [state, action] row must be a distribution." if index else ""
        if rows.ndim == 3 and np.allclose(rows.sum(0), 1):
            advice += " The first axis sums to 1, but the next state belongs on the last."
        raise ValueError(f"{place(name, index)} sums to {total[index]:g}, not 1. {advice}".strip())
    rows /= np.where(empty, 1.0, total)[..., None]
    return rows


def check_some_action(allowed: np.ndarray, terminal: np.ndarray) -> None:
    if (index := first_true(~allowed.any(-1) & ~terminal)) is not None:
        raise ValueError(
            f"{place('allowed', index)} allows no action. Allow one, or make the state terminal."
        )


def checked_mean(rewards: Rewards) -> Any:
    try:
        mean = mean_of(rewards) if is_noisy(rewards) else rewards
    except NotImplementedError:
        raise ValueError(no_mean_message(rewards)) from None
    if not is_traced(mean) and (index := first_true(~np.isfinite(mean))) is not None:
        name = "The mean of rewards" if is_noisy(rewards) else "rewards"
        raise ValueError(
            f"{place(name, index)} is {np.asarray(mean)[index]:g}. Planning needs finite means."
        )
    return mean if is_traced(mean) else np.broadcast_to(mean, reward_shape(rewards))


def unpaid_reward(mean: Any, terminal: np.ndarray, allowed: np.ndarray) -> str | None:
    """A warning, if a terminal state has a reward of its own.

    One that most other states have too, such as the cost of a step, was not meant for that state.
    """
    if terminal.all() or not terminal.any():
        return None
    mean = np.asarray(mean)
    is_offered = allowed[terminal] | ~allowed[terminal].any(-1, keepdims=True)
    is_unpaid = ((mean[terminal] != 0).T & is_offered.T).T
    if is_unpaid.any():
        usual = np.median(mean[~terminal], axis=0)
        is_unpaid &= (mean[terminal] != usual) | ((mean[~terminal] == usual).mean(0) <= 0.5)
    if (index := first_true(is_unpaid)) is None:
        return None
    index = (int(np.flatnonzero(terminal)[index[0]]), *index[1:])
    return (
        f"{place('rewards', index)} is never paid: state {index[0]} is terminal, so the episode "
        "ends on entering it. To pay for arriving there, put the reward on the moves into it, as "
        f"rewards[:, :, {index[0]}] of shape [S, A, S]. Otherwise set it to 0."
    )


def no_mean_message(rewards: Rewards) -> str:
    return (
        f"Planning needs the mean reward, but {type(base_distribution(rewards)).__name__} does "
        "not define one. Use another distribution, or a subclass with a `mean` property."
    )
