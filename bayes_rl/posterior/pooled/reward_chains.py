"""Gibbs sweeps over the pooled rewards' effects and spreads, with the pairs' own integrated out.

Each spread moves with its effects and the centre integrated out too, so it has no funnel to enter.
"""

from typing import NamedTuple

import numpy as np

from bayes_rl.posterior.pooled.walk import Kept, Walk, totals
from bayes_rl.priors.pooling import Pooled
from bayes_rl.priors.reward_pattern import RewardPattern


class Paid(NamedTuple):
    """Rewards less what arriving pays, by flat pair."""

    mean: np.ndarray
    weight: np.ndarray  # the count over the relative variance
    squares: float  # within pairs, each over its relative variance
    degrees: int


def paid_of(pattern: RewardPattern, pair: np.ndarray, rest: np.ndarray) -> Paid:
    relative = pattern.relative_variance.ravel()
    count = np.bincount(pair, minlength=len(relative))
    mean = pattern.mean + np.bincount(pair, rest - pattern.mean, len(relative)) / np.maximum(
        count, 1
    )
    squares = ((rest - mean[pair]) ** 2 / relative[pair]).sum()
    return Paid(mean, count / relative, squares, len(pair) - int(np.count_nonzero(count)))


class RewardChains:
    def __init__(self, prior: Pooled, paid: Paid, n_chains: int, rng: np.random.Generator) -> None:
        assert prior.pattern is not None
        pattern = self._pattern = prior.pattern
        self._paid, self._rng, seen = paid, rng, np.flatnonzero(paid.weight)
        self._mean, self._weight = paid.mean[seen] - pattern.mean, paid.weight[seen]
        self._levels = dict(zip(("state", "action"), np.divmod(seen, prior.n_actions), strict=True))
        sizes = {"state": prior.n_states, "action": prior.n_actions}
        self._effects = {name: np.zeros((n_chains, size)) for name, size in sizes.items()}
        self._centre = np.zeros((n_chains, 1))  # from the prior's mean

        def near(value: float) -> np.ndarray:
            return value * np.exp(0.5 * rng.standard_normal((n_chains, 1)))

        def half_cauchy(x: np.ndarray) -> np.ndarray:
            return x - np.log1p((np.exp(x) / pattern.spread) ** 2)

        variance = (paid.squares + pattern.variance) / (paid.degrees + 1)
        first = np.sqrt(variance + np.mean(self._mean**2 if len(seen) else 0)) / 2
        self._spreads = {name: Walk(near(first), half_cauchy) for name in (*sizes, "pair")}
        self._precision = Walk(near(1 / variance), lambda x: (x - pattern.variance * np.exp(x)) / 2)

    def start_at(self, kept: Kept) -> None:
        for name, walk in self._spreads.items():
            walk.start_at(kept[f"{name}_spread"])
        self._precision.start_at(kept["noise_precision"])
        self._effects = {name: e + kept[f"{name}_effect"] for name, e in self._effects.items()}

    def sweep(self, tunes: bool) -> dict[str, np.ndarray]:
        paid, pair_spread, precision = self._paid, self._spreads["pair"], self._precision
        variance = pair_spread.value**2 + 1 / (precision.value * self._weight)
        for name in self._levels:
            self._update_effects(name, 1 / variance, tunes)
        squares = (self._unexplained() - self._centre) ** 2

        def evidence(spread: np.ndarray, noise: np.ndarray) -> np.ndarray:
            variance = spread**2 + 1 / (noise * self._weight)
            within = paid.degrees * np.log(noise) - paid.squares * noise
            return (within[:, 0] - (np.log(variance) + squares / variance).sum(-1)) / 2

        pair_spread.move(self._rng, lambda spread: evidence(spread, precision.value), tunes)
        precision.move(self._rng, lambda noise: evidence(pair_spread.value, noise), tunes)
        return {
            **{f"{name}_spread": walk.value[:, 0] for name, walk in self._spreads.items()},
            "noise_precision": precision.value[:, 0],
            "reward_centre": self._pattern.mean + self._centre[:, 0],
            **{f"{name}_effect": effects for name, effects in self._effects.items()},
        }

    def _unexplained(self, but_for: str | None = None) -> np.ndarray:
        others = (e[:, self._levels[name]] for name, e in self._effects.items() if name != but_for)
        return self._mean - sum(others)

    def _update_effects(self, name: str, weight: np.ndarray, tunes: bool) -> None:
        level, rng, size = self._levels[name], self._rng, self._effects[name].shape[1]
        information = totals(level, weight, size)
        total = totals(level, weight * self._unexplained(but_for=name), size)
        mean = total / np.where(information > 0, information, 1)

        def centre_given(spread: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            trust = information / (1 + information * spread**2)
            precision = trust.sum(-1, keepdims=True) + self._pattern.spread**-2
            return (trust * mean).sum(-1, keepdims=True) / precision, precision, trust

        def evidence(spread: np.ndarray) -> np.ndarray:
            centre, precision, trust = centre_given(spread)
            by_level = np.log1p(information * spread**2) + trust * (mean - centre) ** 2
            of_centre = np.log(precision) + (centre / self._pattern.spread) ** 2
            return -(by_level.sum(-1) + of_centre[:, 0]) / 2

        spread = self._spreads[name].move(rng, evidence, tunes)
        centre, precision, _ = centre_given(spread)
        self._centre = centre + rng.standard_normal(centre.shape) / np.sqrt(precision)
        precision = information + spread**-2
        noise = rng.standard_normal(precision.shape) / np.sqrt(precision)
        self._effects[name] = information * (mean - self._centre) / precision + noise


def pair_posterior(paid: Paid, kept: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance `[draw, pair]` of each pair's own reward, given draws of the rest."""
    effects = kept["state_effect"][:, :, None] + kept["action_effect"][:, None]
    expected = kept["reward_centre"][:, None] + effects.reshape(len(effects), -1)
    information = kept["noise_precision"][:, None] * paid.weight
    variance = 1 / (information + kept["pair_spread"][:, None] ** -2)
    return expected + information * variance * (paid.mean - expected), variance
