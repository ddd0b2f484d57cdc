"""The behaviour in a log, which may depend on the step."""

import numpy as np

from bayes_rl.core.transitions import Transitions
from bayes_rl.planning.criterion import Criterion

_CLEAR = 3.0  # nats of leave-one-out log likelihood
_NEGLIGIBLE = 1e-3  # of the value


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
