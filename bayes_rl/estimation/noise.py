"""How noisy each pair's steps are, and how heavy their tails."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_rl.estimation.frequencies import Frequencies, Groups, Shrinkage

_MOST_SHRINKAGE, _LEAST_WORTH, _MOST_WORTH = 10.0, 2.0, 100.0  # steps
_HEAVIEST_TAIL = 0.8


class Noise(NamedTuple):
    """A pair that has not yet met a rare loss is not therefore quiet. So it borrows the variance
    of its action elsewhere, or of its state, by credibility weighting (Bühlmann 1967).
    """

    by_action: np.ndarray  # these two are by flat pair
    borrowed: np.ndarray  # the larger of that and its state's
    worth: float  # of the borrowed variance, in steps

    def blend(self, pairs: Groups, values: np.ndarray, borrowed: np.ndarray) -> np.ndarray:
        """The variance of one of a pair's `values`."""
        squares = pairs.total(pairs.centred(values) ** 2)
        return (squares + self.worth * borrowed) / (pairs.degrees + self.worth)

    def variance(self, pairs: Groups, values: np.ndarray, borrowed: np.ndarray) -> np.ndarray:
        """For an interval: the same, but never less than they show themselves."""
        own = pairs.total(pairs.centred(values) ** 2) / np.maximum(pairs.degrees, 1)
        return np.maximum(self.blend(pairs, values, borrowed), own)


def noise_in(model: Frequencies, targets: np.ndarray, is_wary: bool = True) -> Noise:
    """A few steps may all repeat by luck. So if `is_wary`, no variance is less than one more step
    would make it, if that step were as far off as a state's steps are from one another.
    """
    pairs, count = model.pairs, model.pairs.count[model.pairs.index]
    if not pairs.degrees.any():
        return Noise(every := np.full(len(pairs.count), targets.var()), every, _LEAST_WORTH)
    each = pairs.centred(targets) ** 2
    squares, degrees = (x.reshape(model.shape) for x in (pairs.total(each), pairs.degrees))
    overall = max(squares.sum() / degrees.sum(), 1e-18 * targets.var(), 1e-300)

    def pooled(axis: int, worth: float) -> np.ndarray:
        top, bottom = (x.sum(axis, keepdims=True) for x in (squares, degrees))
        return np.broadcast_to((top + worth * overall) / (bottom + worth), model.shape).ravel()

    # How much squared deviations vary within pairs and between them, by the method of moments.
    by_action, is_repeated = pooled(0, _LEAST_WORTH), count > 1
    ratio = (each * count / np.maximum(count - 1, 1) / by_action[pairs.index])[is_repeated]
    repeated, total = Groups(pairs.index[is_repeated], len(by_action)), max(ratio.var(), 2.0)
    excess = pairs.degrees @ (repeated.mean(ratio) - 1) ** 2 - np.count_nonzero(degrees) * total
    between = np.clip(excess / degrees.sum(), total / _MOST_WORTH, total)
    worth = max((total - between) / between, _LEAST_WORTH)
    by_action = np.maximum(
        by_action, is_wary * model.states.centred(targets).var() / (degrees.sum() + 1)
    )
    return Noise(by_action, np.maximum(by_action, pooled(1, worth)), worth)


def shrinkage_for(model: Frequencies, values: np.ndarray) -> Shrinkage:
    """The ratios of the variance within groups to that between them, by the method of moments."""
    pairs, states, noise = model.pairs, model.states, noise_in(model, values, is_wary=False)
    within = noise.variance(pairs, values, noise.borrowed)
    by_state = (pairs.count * within).reshape(model.shape).sum(1) / np.maximum(states.count, 1)
    share = pairs.count / np.maximum(np.repeat(states.count, model.shape[1]), 1)
    among_pairs = pairs.count @ pairs.mean(states.centred(values)) ** 2
    among_pairs -= (within * (1 - share))[pairs.count > 0].sum()
    among_states = model.stages.centred(
        states.mean(values)[states.index]
    ).var() - by_state.sum() / len(values)
    between = (among_pairs / max(pairs.count @ (1 - share), 1), among_states)
    least = 1e-12 * model.stages.centred(values).var()
    ratios = (w / max(b, least, 1e-300) for w, b in zip((within, by_state), between, strict=True))
    return Shrinkage(*(np.minimum(ratio, _MOST_SHRINKAGE) for ratio in ratios))


def tail_index(pairs: Groups, rewards: np.ndarray, signs: np.ndarray) -> float:
    """The shape of a generalised Pareto distribution fitted to the largest of the rewards'
    deviations times `signs`, by probability weighted moments (Hosking and Wallis 1987). It is 0
    unless they are heavier than exponential, and 0 if the most extreme reward has repeated.
    """
    values, rewards = (signs * pairs.centred(rewards))[signs != 0], rewards[signs != 0]
    n_tail = int(min(len(values) / 5, 3 * len(values) ** 0.5))
    if n_tail < 5 or np.count_nonzero(rewards == rewards[values.argmax()]) > 1:
        return 0.0
    top = np.sort(values)[-n_tail - 1 :]
    excess, survival = top[1:] - top[0], 1 - (np.arange(n_tail) + 0.65) / n_tail
    mean, weighted = excess.mean(), (excess * survival).mean()
    if mean <= 1e-9 * np.ptp(values):
        return 0.0
    return float(np.clip(2 - mean / (mean - 2 * weighted), 0, _HEAVIEST_TAIL))


def chance_if_actions_are_alike(model: Frequencies, targets: np.ndarray) -> float:
    """The p-value of no difference between a state's actions: the smaller of Welch's analyses of
    variance by pair and by action, doubled.

    It weighs each step alike, so it holds also where the logger learned from its own luck.
    """
    tried, noise = np.flatnonzero(model.tries), noise_in(model, targets)
    variance = noise.blend(model.pairs, targets, noise.by_action)[tried]
    weight = model.pairs.count[tried] / (
        variance + 1e-26 * targets @ targets / len(targets) + 1e-290
    )
    mean = model.pairs.mean(targets)[tried]
    states, actions = map(Groups, np.divmod(tried, model.shape[1]), model.shape)
    share = weight / states.total(weight)[states.index]
    score = weight * (mean - states.total(share * mean)[states.index])
    information = actions.total(weight * (1 - share))
    by_action = actions.total(score)[information > 0] ** 2 / information[information > 0]
    tests = (
        ((score**2 / weight).sum(), states.degrees.sum()),
        (by_action.sum() * (1 - 1 / max(len(by_action), 1)), len(by_action) - 1),
    )
    within = max(model.pairs.degrees.sum(), 1)
    chances = [special.fdtrc(n, within, squares / n) for squares, n in tests if n > 0]
    return min(2 * min(chances, default=1.0), 1.0)
