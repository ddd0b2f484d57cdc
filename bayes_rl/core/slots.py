"""Counts kept only for the successors that have been seen."""

import numpy as np

from bayes_rl.core.statistics import FREE_SLOT, Layout, Statistics
from bayes_rl.core.steps import NO_STATE
from bayes_rl.core.transitions import Transitions


def rounded_up(n_slots: int) -> int:
    """To a power of two, so that similar sizes share compiled code."""
    return 1 << max(n_slots - 1, 0).bit_length()


def distinct_moves(data: Transitions, n_states: int, n_actions: int) -> tuple[np.ndarray, ...]:
    """For each distinct move: its pair's flat index, its slot in that pair's row, and its end."""
    flat = (data.state * n_actions + data.action) * n_states + data.next_state
    moves = np.unique(flat[data.next_state != NO_STATE])
    pair, successor = np.divmod(moves, n_states)
    return pair, np.arange(len(pair)) - np.searchsorted(pair, pair), successor


def most_successors(data: Transitions, n_states: int, n_actions: int) -> int:
    return rounded_up(1 + int(distinct_moves(data, n_states, n_actions)[1].max(initial=0)))


def with_slots_for(statistics: Statistics, data: Transitions) -> Statistics:
    """Empty statistics, with a slot for every move in `data`."""
    successors = statistics.successors.copy()
    pair, slot, successor = distinct_moves(data, *successors.shape[:2])
    successors.reshape(-1, successors.shape[-1])[pair, slot] = successor
    return statistics._replace(successors=successors)


def widened(statistics: Statistics, layout: Layout) -> Statistics:
    """Statistics with open slots, moved to a layout with more of them or with dense counts."""
    old = np.asarray(statistics.successors)
    state, action, slot = np.nonzero(old != FREE_SLOT)
    target = slot if layout.open_slots else old[state, action, slot]

    def moved(table: np.ndarray, fill: int = 0) -> np.ndarray:
        new = np.full(layout.count_shape, fill, table.dtype)
        new[state, action, target] = np.asarray(table)[state, action, slot]
        return new

    return statistics._replace(
        counts=moved(statistics.counts),
        successors=moved(old, FREE_SLOT) if layout.open_slots else None,
        endings=None if statistics.endings is None else moved(statistics.endings),
    )
