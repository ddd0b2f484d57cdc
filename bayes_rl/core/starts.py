"""Where a log's episodes begin, and how far into its episode each step is."""

import numpy as np

from bayes_rl.core.transitions import Transitions

# Past this, a long walk through states that never recur would make a stage of every step.
_MOST_STAGES = 50


def start_counts(data: Transitions, n_states: int) -> np.ndarray | None:
    """How many episodes began in each state, or None if the log does not show it."""
    if (first := _firsts(data)) is not None:
        return np.bincount(data.state[first], minlength=n_states)
    if data.terminated is None or not data.terminated.any():
        return None
    # In any order, a state is left more often than it is entered only if episodes begin there.
    arrivals = np.bincount(data.next_state[~data.terminated], minlength=n_states)
    return np.maximum(np.bincount(data.state, minlength=n_states) - arrivals, 0)


def _firsts(data: Transitions) -> np.ndarray | None:
    """The steps that begin an episode: as marked, or as the order of the rows shows."""
    if data.first is not None and data.first.any():
        return data.first
    if not len(data):
        return None
    goes_on = np.ones(len(data), bool) if data.terminated is None else ~data.terminated
    state, next_state = _as_indices(data)
    follows = goes_on[:-1] & (next_state[:-1] == state[1:])
    departures = np.bincount(state, minlength=next_state.max() + 1)
    by_chance = departures[next_state[goes_on]].sum() / len(data)
    is_in_order = follows.sum() >= (goes_on[:-1].sum() + by_chance) / 2
    return np.r_[True, ~follows] if is_in_order else None


def _as_indices(data: Transitions) -> tuple[np.ndarray, np.ndarray]:
    """States and next states. Features are compared in the numbers that have next values."""
    if not data.features:
        return data.state, data.next_state
    now, after = (np.column_stack(list(x.values())) for x in (data.state, data.next_state))
    if not (is_known := ~np.isnan(after).all(axis=0)).any():
        return np.arange(len(data)), np.full(len(data), len(data))
    _, index = np.unique(np.r_[now, after][:, is_known], axis=0, return_inverse=True)
    return index.ravel()[: len(data)], index.ravel()[len(data) :]


def places_in(data: Transitions) -> np.ndarray | None:
    """Each step's place in its episode, or None if the log does not show it."""
    if data.step is not None:
        return data.step
    if (first := _firsts(data)) is None or not first[0]:
        return None
    state, next_state = _as_indices(data)
    if (~first[1:] & (next_state[:-1] != state[1:])).any():
        return None
    rows = np.arange(len(data))
    return rows - np.maximum.accumulate(rows * first)


def stages_in(data: Transitions) -> np.ndarray | None:
    """Each state's stage, from 0, if every episode goes through stages in turn and then ends.

    That is so of a wide log, and of any in which each state has its own place in the episode.
    """
    if data.terminated is None or not len(data) or data.features:
        return None
    stage = np.zeros(data.n_states, int)
    if data.terminated.all():
        return stage
    if (place := places_in(data)) is None or place.max() >= _MOST_STAGES:
        return None
    goes_on, reached = ~data.terminated, data.next_state[~data.terminated]
    stage[reached], stage[data.state] = place[goes_on] + 1, place
    is_ordered = (stage[data.state] == place).all() and (stage[reached] == place[goes_on] + 1).all()
    return stage if is_ordered and stage.max() == place.max() else None
