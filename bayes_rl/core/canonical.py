"""An order for a log's states, actions and steps that depends only on what happened.

Random numbers that are dealt out in this order fall on the same steps however the log is sorted or
labelled, and whatever the units of its rewards. It is found by colour refinement (Weisfeiler and
Leman 1968). Where that cannot tell two states apart, the order of their labels stands.
"""

from typing import NamedTuple

import numpy as np

from bayes_rl.core.starts import places_in, stages_in
from bayes_rl.core.transitions import Transitions

_MOST_ROUNDS = 12
_ROUNDING = 1e-9  # of the rewards' range


class Ranks(NamedTuple):
    """The place of each in the order."""

    state: np.ndarray
    action: np.ndarray
    step: np.ndarray


def canonical_ranks(data: Transitions) -> Ranks:
    place = places_in(data)
    ended = np.zeros(len(data), int) if data.terminated is None else data.terminated
    own = _hashed(ended, _reward_ranks(data), 0 * ended if place is None else place)
    states, actions = np.zeros(data.n_states, np.uint64), np.zeros(data.n_actions, np.uint64)
    n_colours = 0
    for _ in range(_MOST_ROUNDS):
        steps = _hashed(own, states[data.state], actions[data.action], states[data.next_state])
        leaving, entering = (_sums(c, steps, len(states)) for c in (data.state, data.next_state))
        states, actions = _hashed(leaving, entering), _sums(data.action, steps, len(actions))
        before, n_colours = n_colours, len(np.unique(states)) + len(np.unique(actions))
        if n_colours in (before, len(states) + len(actions)):
            break
    state, action = _ranks(states), _ranks(actions)
    steps = _hashed(own, state[data.state], action[data.action], state[data.next_state])
    return Ranks(state, action, _ranks(steps))


def _reward_ranks(data: Transitions) -> np.ndarray:
    """Within each stage and among the steps that end it, whose rewards may be shifted apart."""
    if data.reward is None:
        return np.zeros(len(data), int)
    stage = stages_in(data)
    group = np.zeros(len(data), int) if stage is None else 2 * stage[data.state] + data.terminated
    order, ranks = np.lexsort((data.reward, group)), np.zeros(len(data), int)
    is_new = np.diff(data.reward[order]) > _ROUNDING * np.ptp(data.reward)
    ranks[order[1:]] = np.cumsum(is_new | (np.diff(group[order]) > 0))
    return ranks


def _hashed(*columns: np.ndarray) -> np.ndarray:
    """By SplitMix64's mixing function."""
    mixed = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        mixed += column.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            mixed = (mixed ^ mixed >> np.uint64(shift)) * np.uint64(factor)
    return mixed


def _sums(group: np.ndarray, hashes: np.ndarray, size: int) -> np.ndarray:
    sums = np.zeros(size, np.uint64)
    np.add.at(sums, group, hashes)
    return sums


def _ranks(colours: np.ndarray) -> np.ndarray:
    ranks = np.empty(len(colours), int)
    ranks[np.argsort(colours, kind="stable")] = np.arange(len(colours))
    return ranks
