"""`Result`: what came of running an agent over several seeds."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_rl.agents.base import Agent, Task, check_is_agent
from bayes_rl.agents.bayesian import BayesianAgent, fields_of
from bayes_rl.core.experience import statistics_of, termination_of, widest_row
from bayes_rl.core.generative.statistics import steps_in
from bayes_rl.core.slots import rounded_up
from bayes_rl.core.steps import filled
from bayes_rl.core.summarise import summarise_features
from bayes_rl.model.saved_prior import check_same_prior, record_of
from bayes_rl.posterior.fitting import sample_posterior
from bayes_rl.posterior.posterior import Posterior
from bayes_rl.results.plots import Curve, plot_curves
from bayes_rl.results.theory import regret_bound
from bayes_rl.sampling.sampler import Sampler
from bayes_rl.sampling.settings import SamplerSettings
from bayes_rl.storage.entries import read_result, write_result
from bayes_rl.storage.records import ResultRecord
from bayes_rl.support.arguments import whole_number
from bayes_rl.support.phrases import counted
from bayes_rl.support.runtime import to_numpy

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

    def __init__(self, record: ResultRecord, sampler: Sampler | None = None) -> None:
        self._record, self._sampler = record, sampler
        self._curves, self._health = record.curves, record.health
        self.agent_name, self.horizon, self.steps = record.agent_name, record.horizon, record.steps
        self.n_states, self.n_actions = record.sizes
        self.n_episodes, self.draws, self.truths = record.n_episodes, record.draws, record.truths
        self.why_regret_is_unknown, self.warnings = record.why_regret_is_unknown, record.warnings

    @property
    def has_features(self) -> bool:
        """Whether states had features, in which case `n_states` is 1."""
        return isinstance(self._record.experiences[0], np.ndarray)

    @property
    def regret(self) -> Any:
        """Cumulative regret `[seed, point]`, computed from the true MDP; else None."""
        return self._curves.get("regret")

    @property
    def regret_error(self) -> np.ndarray | None:
        """The standard error `[seed, point]` of `regret`. It is 0 unless the true MDP has features
        and cannot be solved exactly. Regret is then simulated, against the planner's policy.
        """
        return (
            None
            if self.regret is None
            else np.sqrt(self._curves.get("regret_variance", 0 * self.regret))
        )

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
        """The sampler's `acceptance`, `divergences`, `movement`, `moves`, `n_steps`, `step_size`
        and `stranded`, each `[seed, episode]`. Empty if no MCMC was needed.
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
        if self._sampler is None and self._record.prior is not None:
            raise ValueError("A posterior needs the prior again: Result.load(path, agent).")
        if self._sampler is None:
            raise ValueError(f"{self.agent_name} has no prior, so it has no posterior.")
        n_runs = len(self._record.experiences)
        if whole_number("i", i, least=-n_runs) >= n_runs:
            raise ValueError(f"There is no run {i}: they are numbered from 0 to {n_runs - 1}.")
        sampler, seen = self._sampler.for_fit(settings), self._record.experiences[int(i)]
        if sampler.model.fields is not None:
            steps = to_numpy(filled(steps_in(seen)))
            statistics = summarise_features(sampler.model.layout(), steps)
            return sample_posterior(sampler, statistics, (chains, draws), seed, steps=steps)
        layout = sampler.model.layout(termination_of(seen), rounded_up(widest_row(seen)))
        return sample_posterior(sampler, statistics_of(seen, layout), (chains, draws), seed)

    def plot(self, path: str | Path | None = None, *, ax: Any = None, bound: bool = False) -> Any:
        """Mean regret over time with a 95% band, on Matplotlib axes that it returns.

        Args:
            path: save the figure there.
            bound: add `regret_bound`, on logarithmic axes.
        """
        return plot_results({self.agent_name: self}, path, ax, bound)

    @property
    def _regret_in_words(self) -> str:
        if self.regret is None:
            return f"unknown: {self.why_regret_is_unknown}"
        if (variance := self._curves.get("regret_variance")) is None:
            return mean_and_error(self.total_regret)
        error = np.sqrt(variance[:, -1].sum()) / len(variance)
        return f"{mean_and_error(self.total_regret)} (simulated, to within {error:.2g})"

    def save(self, path: str | Path) -> None:
        """Write the result, atomically."""
        record = self._record._replace(
            agent_name=self.agent_name,
            draws=self.draws,
            truths=self.truths,
            warnings=self.warnings,
            prior=record_of(self._sampler.model) if self._sampler else self._record.prior,
        )
        write_result(path, record)

    @staticmethod
    def load(path: str | Path, agent: Agent | None = None) -> "Result":
        """A saved result. Only `posterior` needs the `agent`, for its prior."""
        record = read_result(path)
        return Result(record, sampler_for(record, agent))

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


def sampler_for(record: ResultRecord, agent: Agent | None) -> Sampler | None:
    """The agent's, once its prior is seen to be the one that was saved."""
    if agent is not None:
        check_is_agent(agent)
    if not isinstance(agent, BayesianAgent) or record.prior is None:
        return None
    sampler = agent.prepare(
        Task(np.ones(record.sizes, bool), record.horizon, fields=fields_of(agent))
    ).sampler
    check_same_prior(sampler.model, record.prior)
    return sampler


def headline(result: Result) -> Curve:
    """The curve that a run is judged by."""
    is_known = result.regret is not None
    return Curve(
        "regret" if is_known else "reward",
        result.steps,
        result.regret if is_known else result.reward,
    )


def plot_results(
    results: Mapping[str, Result], path: str | Path | None, ax: Any, bound: bool
) -> Any:
    """Results of one experiment: the same environment, horizon and length."""
    first, heights = next(iter(results.values())), None
    if bound:
        if first.horizon is None or first.has_features:
            raise ValueError("The bound is for runs with a horizon, whose states are labels.")
        heights = regret_bound(first.n_states, first.n_actions, first.horizon, first.steps)
    return plot_curves({name: headline(r) for name, r in results.items()}, path, ax, heights)
