"""Each pair's one-step value, shrunk toward what its action and the logger's habits predict."""

import numpy as np

from bayes_rl.estimation.frequencies import Frequencies, Groups
from bayes_rl.estimation.noise import noise_in

_SWEEPS = 3
_SLOPE_PRECISION = 4.0  # of its prior. Values are in standard deviations of one step.
_LEAST_VARIANCE = 1e-3


class Regression:
    """A Fay-Herriot (1979) model with a mean for each state, a random effect for each action, a
    slope on the log of how often the logger took the pair, and a random effect for each pair.

    Each call goes on fitting from where the last stopped, as values change little between calls.

    Args:
        counts: the logger's, `[step, S, A]`.
        by_state: whether each state has a scale of its own, as where few are near a reward.
            If not, no pair is shrunk by more than its standard error.
    """

    def __init__(self, model: Frequencies, counts: np.ndarray, by_state: bool) -> None:
        self._model, self._counts, self._borrowed = model, counts, 0.2 if by_state else 1e6
        self._by_state = by_state
        self._tried = np.flatnonzero(model.tries)
        self._states, self._actions = map(
            Groups, np.divmod(self._tried, model.shape[1]), model.shape
        )
        self._effects, self._among_pairs, self._among_actions = np.zeros(model.shape[1]), 0.1, 0.1

    def estimates(self, ahead: np.ndarray, step: int) -> np.ndarray:
        """The posterior mean and standard deviation, `[2, S, A]`. Untried pairs have NaN."""
        model, tried, state = self._model, self._tried, self._states.index
        targets = model.targets(ahead)
        squares = model.states.total(model.states.centred(targets) ** 2)
        usual = max(squares.sum() / len(targets), 1e-18 * targets.var(), 1e-300)
        scale = (
            (squares + self._borrowed * usual) / (model.states.degrees + self._borrowed)
        ) ** 0.5
        standard = model.states.centred(targets) / scale[model.states.index]
        noise = noise_in(model, standard, is_wary=False)
        # No action counts as quieter than the average, since its rare losses may be yet to come.
        borrowed = np.maximum(noise.by_action, noise.by_action[model.pairs.index].mean())
        variance = (
            noise.blend(model.pairs, standard, borrowed)[tried] / model.pairs.count[tried] + 1e-9
        )
        counts, overall = self._counts[min(step, len(self._counts) - 1)], self._counts[-1]
        habit = np.log1p(counts + overall / np.maximum(overall.sum(-1, keepdims=True), 1))
        observed = model.pairs.mean(standard)[tried]
        for _ in range(_SWEEPS):
            residual = self._sweep(observed, habit.ravel()[tried], variance)
        trust = self._among_pairs / (self._among_pairs + variance)
        # A pair may be unlike all the rest, so shrinkage is limited (Efron and Morris 1972).
        most = np.inf if self._by_state else variance**0.5
        shrunk = observed - np.clip((1 - trust) * residual, -most, most)
        found = np.full((2, model.tries.size), np.nan)
        found[:, tried] = scale[state] * [shrunk, (trust * variance) ** 0.5]
        found[0, tried] += model.states.mean(targets)[state]
        return found.reshape(2, *model.shape)

    def _sweep(self, observed: np.ndarray, habit: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """One round of backfitting, and of Fisher scoring for the variances. Returns residuals."""
        states, actions, weight = self._states, self._actions, 1 / (variance + self._among_pairs)
        share = weight / states.total(weight)[states.index]

        def centred(values: np.ndarray) -> np.ndarray:
            return values - states.total(share * values)[states.index]

        habit, information = centred(habit), actions.total(weight)
        slope = (weight * habit) @ centred(observed - self._effects[actions.index])
        left = observed - habit * slope / (weight @ habit**2 + _SLOPE_PRECISION)
        score = actions.total(weight * centred(left - self._effects[actions.index]))
        precision = information + 1 / self._among_actions
        self._effects = (score + information * self._effects) / precision
        n_fitted = max((information / precision).sum() - 1, 0.5)
        self._among_actions = max(self._effects @ self._effects / n_fitted, _LEAST_VARIANCE)
        residual = centred(left - self._effects[actions.index])
        free = weight * (1 - share)
        now = self._among_pairs
        change = ((weight * residual) ** 2 - free).sum() / max(free @ free, 1e-300)
        self._among_pairs = float(np.clip(now + change, max(now / 5, _LEAST_VARIANCE), 5 * now))
        return residual
