"""Two checks that a log is like a Markov process that does not change with time."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_rl.estimation.frequencies import Frequencies, Groups
from bayes_rl.support.phrases import counted

_CLEAR_ERRORS, _CLEAR_CHANCE = 4.0, 1e-4
_ROUNDING = 1e-8  # of the value
_LONGEST_LAG = 4


class Misfit(NamedTuple):
    observed: float  # the log's mean return, with the frequencies used only past its episodes
    gap: float  # about how far off the frequencies' values may be
    cause: str

    def __str__(self) -> str:
        return f"The model does not fit, so no gain is claimed. {self.cause}"


def misfit_of(model: Frequencies, logger: np.ndarray, place: np.ndarray | None) -> Misfit | None:
    """First a CUSUM test of the logged behaviour's temporal-difference errors, summed up to each
    step. Over a whole episode they add up to its return less its value.
    """
    if place is None or not (n_episodes := np.count_nonzero(place == 0)):
        return None
    data, values, criterion = model.data, np.array(model.values(logger)), model.criterion
    row, rounding = np.minimum(place, len(values) - 2), _ROUNDING * np.abs(values).max()
    errors = model.targets(values, row + 1) - values[row, data.state]
    weight = criterion.factor**place * (place < (criterion.horizon or np.inf)) / n_episodes
    # Steps that have not yet met a rare loss all err alike, so their state's variance counts too.
    usual = model.states.mean(errors**2)[data.state]
    gaps, *variances = (
        np.bincount(place, each).cumsum()
        for each in (weight * errors, (weight * errors) ** 2, weight**2 * usual)
    )
    observed = values[0, data.state[place == 0]].mean() + gaps[-1]
    if (is_clear := np.abs(gaps) > _CLEAR_ERRORS * np.maximum(*variances) ** 0.5 + rounding).any():
        worst = int(np.argmax(np.abs(gaps) * is_clear))
        way_out = "Outcomes may depend on the step. If so, add it to the state."
        if data.terminated is not None and data.terminated[place == place.max()].all():
            way_out += " If a time limit is marked as an end, mark it as truncated instead."
        found = f"the log's own returns differ by {abs(gaps[worst]):.3g} from the model's"
        cause = f"Over the first {counted(worst + 1, 'step')}, {found}. {way_out}"
        return Misfit(observed, abs(gaps[worst]), cause)
    residuals = model.pairs.centred(model.targets(values[1]))
    for lag in range(
        1, 1 + min(model.stage.max() or 1, _LONGEST_LAG, (criterion.horizon or 2) - 1)
    ):
        if (effect := _effect_of_earlier_action(model, residuals, place, lag)) > rounding:
            cause = (
                f"Outcomes depend on the action taken {counted(lag, 'step')} earlier, beyond what "
                "the state shows of it. Add earlier actions to the state."
            )
            return Misfit(observed, effect, cause)
    return None


def _effect_of_earlier_action(
    model: Frequencies, residuals: np.ndarray, place: np.ndarray, lag: int
) -> float:
    """Its root mean square; or 0, unless a chi-square test by action or by pair shows it."""
    data = model.data
    episode = np.cumsum(place == 0) if data.episode is None else data.episode
    order = np.lexsort((place, episode))
    is_linked = (episode[order[lag:]] == episode[order[:-lag]]) & (
        place[order[lag:]] == place[order[:-lag]] + lag
    )
    earlier, later = order[:-lag][is_linked], order[lag:][is_linked]
    states = Groups(data.state[earlier], model.shape[0])
    centred = states.centred(residuals[later])
    usual = model.pairs.mean(residuals**2)[model.pairs.index[later]]
    for index, n_fixed in ((data.action, 1), (model.pairs.index, np.count_nonzero(states.count))):
        groups = Groups(index[earlier], 0)
        total = groups.total(centred)
        variance = np.maximum(groups.total(centred**2), groups.total(usual))
        squares = (total**2 / np.maximum(variance, 1e-300)).sum()
        degrees = np.count_nonzero(groups.count) - n_fixed
        if degrees > 0 and special.chdtrc(degrees, squares) < _CLEAR_CHANCE:
            return float(np.sqrt(total @ groups.mean(centred) / len(later)))
    return 0.0
