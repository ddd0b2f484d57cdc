"""`compare`: several agents on the same true MDPs."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_rl.agents.base import Agent, check_is_agent
from bayes_rl.experiments.run import run
from bayes_rl.results.result import Result, headline, plot_results


def describe(totals: np.ndarray) -> dict[str, float]:
    """Quartiles stand beside the mean because regret can have very heavy tails."""
    error = totals.std(ddof=1) / np.sqrt(len(totals)) if len(totals) > 1 else np.nan
    lower, median, upper = np.quantile(totals, [0.25, 0.5, 0.75])
    return {
        "mean": totals.mean(),
        "standard_error": error,
        "median": median,
        "lower_quartile": lower,
        "upper_quartile": upper,
    }


class Comparison:
    """The outcome of `compare`.

    Attributes:
        results: each agent's `Result`, by name.
    """

    def __init__(self, results: Mapping[str, Result]) -> None:
        self.results = dict(results)

    @property
    def dataset(self) -> xr.Dataset:
        """Cumulative `regret` and `reward`, each `[agent, seed, step]`."""
        each = [result.dataset for result in self.results.values()]
        return xr.concat(each, pd.Index(list(self.results), name="agent"), data_vars="all")

    @property
    def table(self) -> pd.DataFrame:
        """Total regret by agent (total reward, where regret is unknown)."""
        rows = {
            name: describe(headline(result).values[:, -1]) for name, result in self.results.items()
        }
        quantity = headline(next(iter(self.results.values()))).quantity
        return pd.DataFrame(rows).T.rename_axis(index="agent", columns=f"total {quantity}")

    def plot(self, path: str | Path | None = None, *, ax: Any = None, bound: bool = False) -> Any:
        """As `Result.plot`, with a curve for each agent."""
        return plot_results(self.results, path, ax, bound)

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:,.1f}".format)


def compare(env: Any, agents: Sequence[Agent] | Mapping[str, Agent], **keywords: Any) -> Comparison:
    """Run each agent as `run(env, agent, **keywords)`. Seed i has one true MDP for them all.

    Args:
        agents: a list, or a mapping from the names to show.
    """
    return Comparison(
        {name: run(env, agent, **keywords) for name, agent in named_agents(agents).items()}
    )


def named_agents(agents: Sequence[Agent] | Mapping[str, Agent]) -> Mapping[str, Agent]:
    if not isinstance(agents, Sequence | Mapping) or not agents:
        raise ValueError("agents must be a list of agents, or a mapping from names to agents.")
    for agent in agents.values() if isinstance(agents, Mapping) else agents:
        check_is_agent(agent)
    if not isinstance(agents, Mapping):
        names = [agent.name for agent in agents]
        numbered = (
            f"{n} {names[: i + 1].count(n)}" if names.count(n) > 1 else n
            for i, n in enumerate(names)
        )
        agents = dict(zip(numbered, agents, strict=True))
    return agents
