"""A Gymnasium environment's published table, `unwrapped.P`, as an `MDP`."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import wrappers
from scipy import sparse

from bayes_rl.core.mdp import MDP, SparseTransitions
from bayes_rl.envs.mdp_env import MDPEnv
from bayes_rl.envs.spaces import Numbering
from bayes_rl.support.errors import silenced

_ONLOOKERS = (
    wrappers.TimeLimit,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
    wrappers.HumanRendering,
)
_DENSE_ENTRIES = 20_000_000


def layers(env: gymnasium.Env) -> list[gymnasium.Wrapper]:
    return [env, *layers(env.env)] if isinstance(env, gymnasium.Wrapper) else []


def time_limit(env: gymnasium.Env) -> int | None:
    limits = (w for w in layers(env) if isinstance(w, wrappers.TimeLimit))
    # The wrapper shows its limit only through a spec, which not every environment has.
    return min((w._max_episode_steps for w in limits), default=None)  # noqa: SLF001


def why_no_table(env: gymnasium.Env) -> str | None:
    """Why `unwrapped.P` cannot be taken for the environment's dynamics, or None if it can."""
    if not isinstance(env.unwrapped, MDPEnv) and not hasattr(env.unwrapped, "P"):
        return "the environment does not publish its table as unwrapped.P"
    for layer in (type(wrapper) for wrapper in layers(env)):
        passes_through = (
            layer.step is gymnasium.Wrapper.step and layer.reset is gymnasium.Wrapper.reset
        )
        if layer not in _ONLOOKERS and not passes_through:
            return f"the wrapper {layer.__name__} may change what the table says"
    inner: Any = env.unwrapped
    if getattr(inner, "fickle_passenger", False) and getattr(inner, "fickle_probability", 1):
        return (
            "with fickle_passenger the destination can change on the way, which the table leaves "
            "out"
        )
    return None


def why_table_is_doubtful(env: gymnasium.Env) -> str | None:
    """Why `step` may not be the one that the table was written for, or None."""
    for layer in [*layers(env), env.unwrapped]:
        step = vars(layer).get("step")
        if step is not None and getattr(step, "__func__", None) is not type(layer).step:
            name = type(layer).__name__
            return f"the step of this {name} was replaced, and may not follow the table"
    kind = type(env.unwrapped)
    for base in kind.__mro__:
        has_own_table = base is MDPEnv or base.__module__.startswith("gymnasium.envs.")
        if has_own_table and vars(base).get("step", kind.step) is not kind.step:
            return (
                f"{kind.__name__} overrides the step of {base.__name__}, and may not follow the "
                "table"
            )
    return None


def mdp_in(env: gymnasium.Env, initial: Any) -> MDP:
    if (reason := why_no_table(env)) is not None:
        raise ValueError(f"There is no MDP to read: {reason}.")
    inner: Any = env.unwrapped
    if isinstance(inner, MDPEnv) and initial is None:
        return inner.mdp
    states, actions = (
        Numbering(env.observation_space, "observation"),
        Numbering(env.action_space, "action"),
    )
    initial = getattr(inner, "initial_state_distrib", None) if initial is None else initial
    if initial is None:
        raise ValueError("The environment has no initial_state_distrib. Pass initial=.")
    initial = np.asarray(initial, float)
    pair, chance, reached, reward, ends = outcomes_in(inner.P, states, actions)
    allowed = np.ones((states.size, actions.size), bool)
    if callable(getattr(inner, "action_mask", None)):
        allowed[:] = [
            actions.mask(inner.action_mask(states.element(s))) for s in range(states.size)
        ]

    is_live = _reachable(initial, pair[~ends] // actions.size, reached[~ends])
    terminal = np.isin(np.arange(states.size), reached[ends]) & ~is_live
    if (ends & is_live[reached]).any():
        reached = np.where(ends & is_live[reached], states.size, reached)
        terminal, initial = np.r_[terminal, True], np.r_[initial, 0.0]
        allowed = np.r_[allowed, np.ones((1, actions.size), bool)]
    transitions, rewards = _tables(allowed.shape, (pair, reached), chance, reward)
    with silenced(UserWarning):  # tables list rewards for steps from terminal states too
        return MDP(transitions, rewards, initial=initial, terminal=terminal, allowed=allowed)


def outcomes_in(table: Any, states: Numbering, actions: Numbering) -> tuple[np.ndarray, ...]:
    """Columns with a row for each possible outcome, in order of pair."""
    rows = []
    for state, action in np.ndindex(states.size, actions.size):
        keys = [n.element(i) for n, i in ((states, state), (actions, action))]
        try:
            first, second = (tuple(k.tolist()) if isinstance(k, np.ndarray) else k for k in keys)
            rows += [
                (state * actions.size + action, chance, states.index(reached), reward, bool(ends))
                for chance, reached, reward, ends in table[first][second]
                if chance > 0
            ]
        except (LookupError, TypeError, ValueError) as error:
            raise ValueError(
                f"unwrapped.P[{keys[0]}][{keys[1]}] is not a list of (probability, next state, "
                f"reward, terminated): {error!r}."
            ) from None
    return tuple(np.array(column) for column in zip(*rows, strict=True))


def _reachable(initial: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    graph = sparse.csr_array((np.ones(len(source)), (source, target)), shape=(len(initial),) * 2)
    distance = sparse.csgraph.dijkstra(graph, indices=np.flatnonzero(initial), min_only=True)
    return np.isfinite(distance)


def _tables(
    shape: tuple[int, ...],
    moves: tuple[np.ndarray, np.ndarray],
    chance: np.ndarray,
    reward: np.ndarray,
) -> tuple[Any, np.ndarray]:
    (n_states, n_actions), (pair, reached) = shape, moves
    slot = np.arange(len(pair)) - np.searchsorted(pair, pair)
    successors, chances, earned = np.zeros((3, n_states, n_actions, slot.max() + 1))
    at = (*np.divmod(pair, n_actions), slot)
    successors[at], chances[at], earned[at] = reached, chance, chance * reward
    transitions = SparseTransitions(successors, chances)
    if n_states**2 * n_actions > _DENSE_ENTRIES:
        return transitions, earned.sum(-1)
    rows = transitions.to_dense()
    if (reward == reward[np.searchsorted(pair, pair)]).all():
        by_pair = np.zeros(shape)
        by_pair[at[:2]] = reward
        return rows, by_pair
    return rows, SparseTransitions(successors, earned).to_dense() / np.where(rows > 0, rows, 1)
