"""An estimate's sampling distribution, as quantiles."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

_CHANCES = special.ndtr(np.linspace(-4, 4, 320))


class Spread(NamedTuple):
    value: Any
    error: Any  # the standard error
    degrees: float
    skew: float
    tails: np.ndarray  # [2]: what rewards beyond those seen may add below and above, in errors
    bias: Any  # [2, ...]: how far below and above pairs that were never tried could take it

    def quantile(self, chance: float) -> Any:
        t, side = abs(special.stdtrit(self.degrees, chance)), int(chance > 0.5)
        sign = 2 * side - 1
        # Johnson's (1978) correction for skew, used only to widen.
        reach = t + max(sign * self.skew, 0) * t**2 / 3 + self.tails[side] * t / 2
        return self.value + sign * (reach * self.error + self.bias[side])


class Estimate(NamedTuple):
    """Under each reading of the log. Its intervals hold under all, and its value is the first's."""

    spreads: list[Spread]
    null_chance: float = 0.0  # the p-value of a test that must pass before zero is left out

    @property
    def value(self) -> Any:
        return self.spreads[0].value

    def quantile(self, chance: float) -> Any:
        return (np.max if chance > 0.5 else np.min)([s.quantile(chance) for s in self.spreads], 0)

    def interval(self, level: float) -> np.ndarray:
        ends = np.stack([self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)], -1)
        if self.null_chance > (1 - level) / 2:
            return np.clip(ends, [-np.inf, 0], [0, np.inf])
        return ends

    def chance_above_zero(self) -> float:
        """The one-sided confidence at which the interval would just leave zero out."""
        is_above = np.array([self.quantile(chance) > 0 for chance in _CHANCES])
        chance = 1 - _CHANCES[is_above.argmax()] * (not is_above[0]) if is_above.any() else 0.0
        return float(min(chance, max(1 - self.null_chance, 0.5)))
