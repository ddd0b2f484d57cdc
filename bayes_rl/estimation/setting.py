"""What a log shows of how its episodes end, and so over which steps a policy is valued."""

import copy
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_rl.core.canonical import Ranks, canonical_ranks
from bayes_rl.core.starts import places_in, stages_in
from bayes_rl.core.transitions import Transitions
from bayes_rl.planning.criterion import Criterion
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.phrases import counted

DEFAULT_DISCOUNT = 0.95
NO_END = "No episode of this log ends, so give a horizon or a discount below 1."
_UNLIKELY = 0.01


class Setting(NamedTuple):
    data: Transitions  # with every label listed, and without the marks of a time limit
    asked: Criterion
    criterion: Criterion  # the same, cut off where every episode has ended
    stage: np.ndarray | None
    ranks: Ranks
    may_end: np.ndarray  # [S]: never left, so that it may be an end that nobody marked
    # [step, S]: how far beyond all known values a state may lie that the log never goes on from.
    margin: np.ndarray

    def as_asked(self, policy: np.ndarray) -> np.ndarray:
        """From actions `[step, S]`: one rule if there is no horizon, or if states have stages."""
        if self.stage is not None:
            return policy[np.minimum(self.stage, len(policy) - 1), np.arange(len(self.stage))][None]
        return policy if self.asked.horizon else policy[:1]


def setting_of(data: Transitions, asked: Criterion) -> Setting:
    data = copy.copy(data)
    # Without labels, a part of the log that missed the last state would have fewer states.
    data.state_labels = data.state_labels or list(range(data.n_states))
    data.action_labels = data.action_labels or list(range(data.n_actions))
    asked = with_default(asked, data)
    check_horizon(asked.horizon, data.n_states, data.n_actions)
    if not len(data):
        return Setting(
            data,
            asked,
            asked,
            None,
            Ranks(*np.zeros((3, 0), int)),
            np.zeros(0, bool),
            np.zeros((1, 1)),
        )
    if asked.is_total and (data.terminated is None or not data.terminated.any()):
        raise ValueError(NO_END)
    ranks, stage, place = canonical_ranks(data), stages_in(data), places_in(data)
    length = None if stage is None else int(stage.max()) + 1
    if stage is None and place is not None and _is_time_limit(data, place):
        data, length = _without_time_limit(data, ranks), int(place.max()) + 1
    horizon = asked.horizon if length is None else min(asked.horizon or length, length)
    criterion, never_left = Criterion(horizon, asked.discount), _never_left(data, place)
    steps_left = (
        np.cumsum(criterion.factor ** np.arange(horizon))[::-1] if horizon else criterion.n_steps
    )
    # Beyond a time limit may lie states unlike any seen, with rewards off by their whole range.
    n_off = np.where(never_left.stop_early, np.ones_like(steps_left), steps_left)
    margin = (0.0 if data.reward is None else np.ptp(data.reward)) * np.outer(
        n_off, never_left.states
    )
    return Setting(
        data, asked, criterion, stage, ranks, never_left.states & never_left.may_end, margin
    )


def with_default(asked: Criterion, data: Transitions) -> Criterion:
    discount = 1.0 if data.reading.layout == "wide" else DEFAULT_DISCOUNT
    return Criterion(None, discount) if asked == Criterion(None, None) else asked


def check_horizon(horizon: int | None, n_states: int, n_actions: int) -> None:
    way_out = "Give a shorter horizon, or a discount such as 1 - 1 / horizon in its place."
    n_bytes = (horizon or 1) * (2000 + n_states * (600 + 64 * n_actions))
    require_memory(n_bytes, f"A policy for {counted(horizon or 1, 'step')}", way_out)


def _is_time_limit(data: Transitions, place: np.ndarray) -> bool:
    """Whether episodes are marked as ended at one step, whatever their state, and at no other."""
    is_last = place == place.max()
    if is_last.sum() < 5 or data.terminated is None or (data.terminated != is_last).any():
        return False
    return bool(np.isin(data.state[is_last], data.state[~is_last]).mean() > 0.5)


def _without_time_limit(data: Transitions, ranks: Ranks) -> Transitions:
    """Where a last step led does not matter to its episode. If that was not logged, it is taken
    from another step of the same pair (hot-deck imputation), or else is the state itself.
    """
    free, pair = copy.copy(data), data.state * data.n_actions + data.action
    free.terminated, free.next_state = np.zeros(len(data), bool), data.next_state.copy()
    if len(np.unique(data.next_state[data.terminated])) == 1:
        order = np.lexsort((ranks.step, data.terminated, pair))
        first = np.searchsorted(pair[order], pair[order])
        n_known = np.bincount(pair, ~data.terminated).astype(int)[pair[order]]
        donor = order[first + (np.arange(len(order)) - first) % np.maximum(n_known, 1)]
        free.next_state[order] = np.where(n_known, data.next_state[donor], data.state[order])
    return free


class _NeverLeft(NamedTuple):
    states: np.ndarray
    stop_early: bool  # episodes stop there before the longest is over
    may_end: bool  # no time limit is seen to cut off other states in the same way


def _never_left(data: Transitions, place: np.ndarray | None) -> _NeverLeft:
    """The states that were never left, if more steps enter them than chance would explain.

    An episode that is cut off at random stops in a new state about as often as a step leaves a
    state that was seen only once (Good 1953). Such a state is much like the others.
    """
    departures = np.bincount(data.state, minlength=data.n_states)
    goes_on = np.ones(len(data), bool) if data.terminated is None else ~data.terminated
    is_new = goes_on & (departures[data.next_state] == 0)

    def is_odd(among: np.ndarray) -> bool:
        n_new, share = (is_new & among).sum(), (1 + (departures == 1).sum()) / len(data)
        n_cut = len(data) if place is None else among.sum() - np.count_nonzero(place)
        return n_new > 1 and special.pdtrc(n_new - 1, max(n_cut, n_new) * share) < _UNLIKELY

    at_limit = goes_on & (place is not None and place == place.max())
    stop_early = is_odd(goes_on & ~at_limit)
    is_entered = np.bincount(data.next_state[is_new], minlength=data.n_states) > 0
    may_end = (stop_early or not (at_limit & ~is_new).any()) and not data.reading.lists_ends
    return _NeverLeft(is_entered & (stop_early or is_odd(goes_on)), stop_early, may_end)
