"""The behaviour in a log, which may depend on the step, and whether its returns fit the model."""

from typing import NamedTuple

import numpy as np

from bayes_rl.core.transitions import Transitions
from bayes_rl.estimation.frequencies import Frequencies
from bayes_rl.planning.criterion import Criterion
from bayes_rl.support.phrases import counted

_CLEAR = 3.0  # nats of leave-one-out log likelihood
_CLEAR_ERRORS = 4.0
_NEGLIGIBLE, _ROUNDING = 1e-3, 1e-8  # of the value


def logged_counts(
    data: Transitions, place: np.ndarray | None, criterion: Criterion, shape: tuple[int, ...]
) -> np.ndarray:
    """How often each action was taken in each state, `[step, S, A]`. The last table is for all
    steps together, and is the only one unless the step clearly helps to predict the action.
    """
    pair, size = data.state * shape[1] + data.action, shape[0] * shape[1]
    overall = np.bincount(pair, minlength=size).reshape(1, *shape)
    if place is None or not _depends_on_step(data, place):
        return overall
    reach = criterion.horizon or np.log(_NEGLIGIBLE) / np.log(min(criterion.factor, 1 - 1e-9))
    n_steps = int(min(place.max() + 1, max(reach, 1)))
    by_step = np.bincount((place * size + pair)[place < n_steps], minlength=n_steps * size)
    return np.r_[by_step.reshape(-1, *shape), overall]


def logged_policy(counts: np.ndarray) -> np.ndarray:
    """Each action as often as it was taken: at that step, or else at any, or else all alike."""
    counts = np.where(counts.any(-1, keepdims=True), counts, counts[-1])
    counts = counts + ~counts.any(-1, keepdims=True)
    return counts / counts.sum(-1, keepdims=True)


def _depends_on_step(data: Transitions, place: np.ndarray) -> bool:
    def others_alike(key: np.ndarray) -> np.ndarray:
        _, group, count = np.unique(key, return_inverse=True, return_counts=True)
        return count[group] - 1.0

    state, timed = data.state, place * data.n_states + data.state
    n_state, n_timed = others_alike(state), others_alike(timed)
    n_pair, n_both = (others_alike(key * data.n_actions + data.action) for key in (state, timed))
    # A small smoothing constant keeps the test from merely sharpening a deterministic logger.
    plain = (n_pair + 1e-3) / (n_state + 1e-3 * data.n_actions)
    gains = (
        np.log((n_both + strength * plain) / (n_timed + strength) / plain).sum()
        for strength in 4.0 ** np.arange(-1, 6)
    )
    return max(gains) > _CLEAR


def share_of_new_starts(data: Transitions, place: np.ndarray | None) -> float:
    """The chance that an episode begins in a state that the log never met. It is about the share
    of episodes that began in a state that no other met (Good 1953), and one more is counted.
    """
    if place is None or not (np.bincount(data.state[place == 0]) == 1).any():
        return 0.0
    episode = np.cumsum(place == 0) if data.episode is None else data.episode
    n_meeting = np.bincount(np.unique(episode * data.n_states + data.state) % data.n_states)
    is_alone = n_meeting[data.state[place == 0]] == 1
    return (is_alone.sum() + 1) / (len(is_alone) + 1) if len(is_alone) > 1 else 0.0


class Misfit(NamedTuple):
    """The returns in a log, where they contradict its observed frequencies."""

    observed: float  # the value of the logged behaviour, with the frequencies used only past them
    n_steps: int  # by which the two are furthest apart
    largest_gap: float

    def __str__(self) -> str:
        return (
            f"The model does not fit: over the first {counted(self.n_steps, 'step')}, the log's "
            f"own returns differ by {self.largest_gap:.3g} from those of a Markov model of it, so "
            "no gain is claimed. Outcomes may depend on the step or on the past. Add what they "
            "depend on to the state."
        )


def misfit_of(model: Frequencies, logger: np.ndarray, place: np.ndarray | None) -> Misfit | None:
    """A CUSUM test of the logged behaviour's temporal-difference errors, summed up to each step.

    Over a whole episode they add up to its return less its value.
    """
    if place is None or not (n_episodes := np.count_nonzero(place == 0)):
        return None
    data, values = model.data, np.array(model.values(logger))
    row = np.minimum(place, len(values) - 2)
    errors = model.targets(values, row + 1) - values[row, data.state]
    weight = (
        model.criterion.factor**place * (place < (model.criterion.horizon or np.inf)) / n_episodes
    )
    # Steps that have not yet met a rare loss all err alike, so their state's variance counts too.
    usual = model.states.mean(errors**2)[data.state]
    gaps, *variances = (
        np.bincount(place, each).cumsum()
        for each in (weight * errors, (weight * errors) ** 2, weight**2 * usual)
    )
    allowed = _CLEAR_ERRORS * np.maximum(*variances) ** 0.5 + _ROUNDING * np.abs(values).max()
    if not (is_clear := np.abs(gaps) > allowed).any():
        return None
    worst, fitted = np.argmax(np.abs(gaps) * is_clear), values[0, data.state[place == 0]].mean()
    return Misfit(fitted + gaps[-1], int(worst) + 1, abs(gaps[worst]))
