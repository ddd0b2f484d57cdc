"""`Result`: what came of running an agent over several seeds."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_rl.agents.base import Agent
from bayes_rl.core.statistics import Statistics
from bayes_rl.model.saved_prior import Signature
from bayes_rl.posterior.fitting import sample_posterior
from bayes_rl.posterior.posterior import Posterior
from bayes_rl.runner.recorder import stack_runs
from bayes_rl.sampling.sampler import Sampler
from bayes_rl.sampling.settings import SamplerSettings
from bayes_rl.support.arguments import whole_number
from bayes_rl.support.phrases import counted

if TYPE_CHECKING:
    import xarray as xr


def mean_and_error(values: np.ndarray) -> str:
    if len(values) == 1:
        return f"{values[0]:,.1f}"
    error = values.std(ddof=1) / np.sqrt(len(values))
    decimals = int(np.clip(1 - np.floor(np.log10(error)), 0, 6)) if error > 0 else 1
    return f"{values.mean():,.{decimals}f} ± {error:,.{decimals}f}"


class Result:
    """The curves, draws and diagnostics of a `run`.

    Attributes:
        steps: `[point]`, the step at which each point of the curves was taken.
        n_episodes: `[seed]`, how many plans each run made.
        draws: for each recorded site, the draws acted on: `[seed, episode, ...]`. Without
            resets, runs with fewer episodes are padded with NaN.
        truths: for each recorded site, its value in the true MDP, if that came from a prior.
        why_regret_is_unknown: for a Gymnasium environment with no usable table; else None.
        warnings: what was wrong with the run, if anything.
    """

    def __init__(
        self,
        *,
        agent_name: str,
        horizon: int | None,
        steps: np.ndarray,
        curves: dict[str, np.ndarray],
        n_episodes: np.ndarray,
        draws: dict[str, np.ndarray],
        truths: dict[str, np.ndarray],
        health: dict[str, np.ndarray],
        statistics: list[Statistics],
        sampler: Sampler | None,
    ) -> None:
        self.agent_name, self.horizon, self.steps = agent_name, horizon, steps
        self.n_episodes, self.draws, self.truths = n_episodes, draws, truths
        self._curves, self._health = curves, health
        self._statistics, self._sampler = statistics, sampler
        self._signature: Signature | None = None  # of the prior, if this came from a file
        self.why_regret_is_unknown: str | None = None
        self.warnings: list[str] = []

    @property
    def regret(self) -> Any:
        """Cumulative regret `[seed, point]`, computed exactly from the true MDP; else None."""
        return self._curves.get("regret")

    @property
    def reward(self) -> np.ndarray:
        """Cumulative reward received, `[seed, point]`."""
        return self._curves["reward"]

    @property
    def estimated_regret(self) -> np.ndarray | None:
        """Cumulative value promised by PSRL's draws, less reward received: `[seed, point]`.

        It needs no true MDP, and its expectation under the prior is the regret's.
        """
        return self._curves.get("estimated_regret")

    @property
    def total_regret(self) -> Any:
        """`[seed]`, or None if regret is unknown."""
        return None if self.regret is None else self.regret[:, -1]

    @property
    def total_reward(self) -> np.ndarray:
        """`[seed]`."""
        return self.reward[:, -1]

    @property
    def dataset(self) -> "xr.Dataset":
        """The curves, each `[seed, step]`."""
        import xarray as xr

        curves = {name: (("seed", "step"), curve) for name, curve in self._curves.items()}
        return xr.Dataset(curves, {"seed": np.arange(len(self.reward)), "step": self.steps})

    @property
    def diagnostics(self) -> "xr.Dataset":
        """The sampler's `acceptance`, `divergences`, `movement`, `moves`, `n_steps` and
        `step_size`, each `[seed, episode]`. Empty if no MCMC was needed.
        """
        import xarray as xr

        dataset = xr.Dataset({name: (("seed", "episode"), x) for name, x in self._health.items()})
        return dataset.assign_coords({axis: np.arange(n) for axis, n in dataset.sizes.items()})

    def posterior(
        self,
        i: int = 0,
        *,
        draws: int = 1000,
        chains: int = 4,
        seed: int = 0,
        settings: SamplerSettings | None = None,
    ) -> Posterior:
        """The posterior at the end of run `i`, from fresh chains."""
        if self._sampler is None and self._signature is not None:
            raise ValueError("A posterior needs the prior again: Result.load(path, agent).")
        if self._sampler is None:
            raise ValueError(f"{self.agent_name} has no prior, so it has no posterior.")
        n_runs = len(self._statistics)
        if whole_number("i", i, least=-n_runs) >= n_runs:
            raise ValueError(f"There is no run {i}: they are numbered from 0 to {n_runs - 1}.")
        sampler = self._sampler.for_fit(settings)
        return sample_posterior(sampler, self._statistics[int(i)], (chains, draws), seed)

    def plot(self, path: str | Path | None = None, *, ax: Any = None, bound: bool = False) -> Any:
        """Mean regret over time with a 95% band, on Matplotlib axes that it returns.

        Args:
            path: save the figure there.
            bound: add `regret_bound`, on logarithmic axes.
        """
        from bayes_rl.results.plots import plot_results

        return plot_results({self.agent_name: self}, path, ax, bound)

    @property
    def _headline(self) -> tuple[str, np.ndarray]:
        """The curve that the run is judged by, and its name."""
        return ("reward", self.reward) if self.regret is None else ("regret", self.regret)

    @property
    def _regret_in_words(self) -> str:
        if self.regret is None:
            return f"unknown: {self.why_regret_is_unknown}"
        return mean_and_error(self.total_regret)

    def save(self, path: str | Path) -> None:
        """Write the result, atomically."""
        from bayes_rl.results import record

        record.save(self, path)

    @staticmethod
    def load(path: str | Path, agent: Agent | None = None) -> "Result":
        """A saved result. Only `posterior` needs the `agent`, for its prior."""
        from bayes_rl.results import record

        return record.load(path, agent)

    def summary(self) -> str:
        """The totals with their standard errors, and the sampler's health, as text."""
        n_seeds = len(self.reward)
        steps, seeds = counted(self.steps[-1], "step"), counted(n_seeds, "seed")
        resets = f"horizon {self.horizon}" if self.horizon else "no resets"
        spread = " (mean ± standard error)" if n_seeds > 1 else ""
        lines = [
            f"{self.agent_name}, {steps}, {resets}, {seeds}{spread}",
            f"total regret  {self._regret_in_words}",
            f"total reward  {mean_and_error(self.total_reward)}",
        ]
        if self._health and np.isfinite(self._health["movement"]).any():
            lines.append(
                f"sampler       acceptance {np.nanmean(self._health['acceptance']):.2f}, "
                f"{counted(np.nansum(self._health['divergences']), 'divergence')}, "
                f"movement {np.nanmean(self._health['movement']):.2f}"
            )
        return "\n".join(lines)

    def __repr__(self) -> str:
        size = f"{counted(len(self.reward), 'seed')} x {counted(self.steps[-1], 'step')}"
        return f"Result({self.agent_name}, {size}, regret {self._regret_in_words})"


def joined(parts: Sequence[Result]) -> Result:
    """Results of one experiment on successive seeds, as one."""
    first, starts = parts[0], np.cumsum([0, *(len(part.reward) for part in parts)])

    def stacked(groups: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        shared = [name for name in groups[0] if all(name in group for group in groups)]
        return {name: stack_runs([group[name] for group in groups]) for name in shared}

    result = Result(
        agent_name=first.agent_name,
        horizon=first.horizon,
        steps=first.steps,
        curves=stacked([part._curves for part in parts]),
        n_episodes=np.concatenate([part.n_episodes for part in parts]),
        draws=stacked([part.draws for part in parts]),
        truths=stacked([part.truths for part in parts]),
        health=stacked([part._health for part in parts]),
        statistics=[statistics for part in parts for statistics in part._statistics],
        sampler=first._sampler,
    )
    result.why_regret_is_unknown = next(
        filter(None, (p.why_regret_is_unknown for p in parts)), None
    )
    result.warnings = [
        f"Counting seeds from {start}: {problem}"
        for start, part in zip(starts, parts, strict=False)
        for problem in part.warnings
    ]
    return result
