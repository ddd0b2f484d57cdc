"""Simulation-based calibration inside the PSRL loop.

If the true MDP comes from the prior, then given the history it is distributed like a posterior
draw (Lemma 1 of Osband, Russo and Van Roy 2013). So its rank among such draws is uniform.
"""

import functools
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import stats

from bayes_rl.agents.psrl import PSRL
from bayes_rl.core.statistics import Statistics
from bayes_rl.experiments.run import result_of, runs_in
from bayes_rl.experiments.studies.next_draws import next_draws
from bayes_rl.experiments.studies.trial import Protocol, warned_of
from bayes_rl.experiments.studies.worlds import TrueMDPs
from bayes_rl.model.analysis import Model, analyse
from bayes_rl.model.blocks import score_terms
from bayes_rl.planning.finite import finite_action_values
from bayes_rl.planning.tables import tables_of
from bayes_rl.posterior.health import FOR_MODES
from bayes_rl.results.plots import plot_ranks
from bayes_rl.runner.request import Request, checked_request
from bayes_rl.sampling.settings import SamplerSettings
from bayes_rl.support.arguments import number, whole_number
from bayes_rl.support.compiling import compiled
from bayes_rl.support.generator import as_key, key_bits
from bayes_rl.support.runtime import in_float64, map_on_cores, to_numpy
from bayes_rl.tracing.evaluation import Values
from bayes_rl.tracing.execution import Prior

_DRAWS = 9  # that the truth is ranked among
_POOL = 32  # in a population. A cohort's own has more, which would only take longer.
_ENTRIES_A_SITE = 24
_STREAM = 5


@dataclass(frozen=True)
class Calibration:
    """The outcome of `calibrate`.

    Attributes:
        passed: whether no test rejected uniform ranks at `significance`, after correction.
        table: a row for each quantity and checkpoint, worst first: `p_value` is corrected for all
            the tests, and `pattern` says which way the ranks lean.
        ranks: by quantity and episode, the rank of the truth in each run.
        warnings: from the sampler during the runs.
    """

    passed: bool
    significance: float
    table: pd.DataFrame
    ranks: dict[tuple[str, int], np.ndarray]
    warnings: list[str]

    def plot(self, path: str | Path | None = None) -> Any:
        """Rank histograms of the nine least uniform quantities, on a figure that it returns."""
        worst = self.table.drop_duplicates("quantity").head(9)
        panels = {
            f"{name}, episode {episode}": self.ranks[name, episode]
            for name, episode in zip(worst["quantity"], worst["episode"], strict=True)
        }
        return plot_ranks(panels, _DRAWS + 1, self._verdict, path)

    @property
    def _verdict(self) -> str:
        return f"Calibration {'passed' if self.passed else 'FAILED'}"

    def __bool__(self) -> bool:
        """So that `assert calibrate(prior)` can fail."""
        return self.passed

    def __repr__(self) -> str:
        n_runs, worst = len(next(iter(self.ranks.values()))), self.table.iloc[0]
        lines = [
            f"{self._verdict}: {self.table['quantity'].nunique()} quantities at "
            f"{self.table['episode'].nunique()} checkpoints in {n_runs} runs. Smallest corrected "
            f"p-value {worst['p_value']:.2g}, against a threshold of {self.significance:g}."
        ]
        for row in self.table[self.table["p_value"] < self.significance].head(8).itertuples():
            lines.append(f"  {row.quantity} at episode {row.episode}: {row.pattern}")
        if not self.passed:
            lines.append(f"Try more moves and warm-up, or a higher target acceptance. {FOR_MODES}")
        return "\n".join(lines)


@in_float64
def calibrate(
    prior: Prior,
    *,
    horizon: int = 20,
    episodes: int = 30,
    seeds: int = 200,
    seed: int = 0,
    method: str = "auto",
    settings: SamplerSettings | None = None,
    significance: float = 0.01,
    units: int = 3,
) -> Calibration:
    """Test whether PSRL's draws under `prior` follow the posterior.

    Each seed draws a true MDP from the prior and runs PSRL in it. At three checkpoints the truth
    is ranked among the sampler's next draws: by entries of each site, by the likelihood of the
    data, and by optimal value (with features, the best mean reward in a start state).

    Args:
        significance: the chance that a correct sampler fails.
        units: for a prior that returns a `Population`, how many each seed has. They are run as in
            `simulate_study`, and both the shared sites and their own are ranked.
    """
    significance = number("significance", significance, "(0, 1)")
    seeds, units = whole_number("seeds", seeds, least=20), whole_number("units", units)
    model, horizon = analyse(prior, method), whole_number("horizon", horizon)
    if not model.prior.sites:
        raise ValueError("The prior has no latent sites, so there is nothing to calibrate.")
    agent = PSRL(prior, method=method, settings=settings)
    request = checked_request(
        agent, (None, episodes, horizon), (seeds, seed), list(model.prior.sites), 1
    )
    checkpoints = sorted({-(-request.n_units // share) for share in (15, 4, 1)})
    if model.levels is None:
        found, warnings = _in_runs(prior, model, request, checkpoints)
    else:
        world = TrueMDPs(prior, units, request.seed)
        protocol = Protocol(
            world,
            agent,
            model.fields,
            units,
            request.n_steps,
            horizon,
            seed=request.seed,
            most_plans=_POOL,
        )
        found, warnings = _in_studies(protocol, model, seeds, checkpoints)
    rng = np.random.default_rng(key_bits(seed, _STREAM))
    ranks = {
        (name, episode): _rank_of_first(quantity, rng)
        for episode, quantities in zip(checkpoints, found, strict=True)
        for name, quantity in quantities.items()
    }
    table = _test_uniformity(ranks, rng)
    passed = bool(table["p_value"].min() >= significance)
    return Calibration(passed, significance, table, ranks, warnings)


def _in_runs(prior: Prior, model: Model, request: Request, checkpoints: list[int]) -> Any:
    """At each checkpoint, quantities `[run, draw]` with the truth first; and the warnings."""
    (runs, truths), found = runs_in(prior, replace(request, measures_regret=False)), []
    for episode in checkpoints:
        list(runs.rounds(episode))
        draws = runs.further_draws(_DRAWS)
        values = {n: np.concatenate([truths[n][:, None], draws[n]], axis=1) for n in truths}
        statistics = jax.tree.map(lambda *each: np.stack(each), *runs.statistics())
        summaries = to_numpy(_summaries(model, request.horizon, values, statistics))
        found.append(_entries(values) | summaries)
    return found, result_of(runs, truths).warnings


def _in_studies(protocol: Protocol, model: Any, seeds: int, checkpoints: list[int]) -> Any:
    """The same for a population. Its summaries are sums over the units."""
    rounds, found = [episode * (protocol.horizon or 1) for episode in checkpoints], []
    runs = map_on_cores(lambda run: list(next_draws(protocol, run, rounds, _DRAWS)), range(seeds))
    for each in zip(*runs, strict=True):
        values, statistics = jax.tree.map(lambda *x: np.concatenate(x), *(e[:2] for e in each))
        summaries = _summaries(model, protocol.horizon, values, statistics)
        values, summaries = jax.tree.map(
            lambda x: np.reshape(x, (seeds, -1, *x.shape[1:])), (values, to_numpy(summaries))
        )
        shared, own = model.levels.split(values)
        values = {n: x[:, 0] for n, x in shared.items()} | {
            n: x.swapaxes(1, 2) for n, x in own.items()
        }
        found.append(_entries(values) | {name: x.sum(1) for name, x in summaries.items()})
    return found, warned_of([run[-1][2] for run in runs])


def _entries(values: Values) -> dict[str, np.ndarray]:
    """Evenly spaced entries of each site, `[run, draw]`."""
    chosen = {}
    for name, array in values.items():
        shape, flat = array.shape[2:], array.reshape(*array.shape[:2], -1)
        for entry in np.unique(np.linspace(0, flat.shape[-1] - 1, _ENTRIES_A_SITE).astype(int)):
            index = [int(i) for i in np.unravel_index(entry, shape)] if shape else ""
            chosen[f"{name}{index}"] = flat[..., entry]
    return chosen


@functools.partial(compiled, static_argnums=(0, 1))
def _summaries(model: Model, horizon: int, values: Values, data: Statistics) -> dict[str, Array]:
    """A sampler that ignores the data has uniform ranks in every site, but not in likelihood."""
    terms = model.terms_with([])

    def of_draw(values: Values, data: Statistics) -> dict[str, Array]:
        at = model.prior.evaluate_at(values)
        fit = {"log likelihood": score_terms(terms, at, data).strict}
        if model.fields is not None:
            state, keys = at.mdp.first_state(as_key(key_bits(0))), as_key(key_bits(1))
            moves = jax.vmap(at.mdp.simulate, (None, None, 0))(
                keys, state, jnp.arange(model.n_actions)
            )
            return fit | {"best mean reward": moves.mean_reward.max()}
        optimal = finite_action_values(tables_of(at.mdp), horizon)[0].max(-1)
        return fit | {"optimal value": jnp.dot(at.mdp.initial, optimal)}

    return jax.lax.map(lambda run: jax.vmap(of_draw, (0, None))(*run), (values, data))


def _rank_of_first(quantity: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Ties, which discrete sites are full of, are broken at random."""
    truth, draws = quantity[:, :1], quantity[:, 1:]
    return (draws < truth).sum(1) + rng.integers((draws == truth).sum(1) + 1)


def _test_uniformity(
    ranks: dict[tuple[str, int], np.ndarray], rng: np.random.Generator
) -> pd.DataFrame:
    """Three tests of each set of ranks, with Bonferroni's correction over them all."""
    rows = []
    for (name, episode), rank in ranks.items():
        # With jitter the ranks are exactly uniform on (0, 1), so these tests are exact too.
        uniform = (rank + rng.random(len(rank))) / (_DRAWS + 1)
        z, n = stats.norm.ppf(uniform), len(rank)
        patterns = {
            "draws are too low": 2 * stats.norm.sf(z.sum() / np.sqrt(n)),
            "draws are too high": 2 * stats.norm.cdf(z.sum() / np.sqrt(n)),
            "draws are too concentrated": 2 * stats.chi2.sf((z**2).sum(), n),
            "draws are too spread out": 2 * stats.chi2.cdf((z**2).sum(), n),
            "ranks are not uniform": stats.kstest(uniform, "uniform").pvalue,
        }
        pattern = min(patterns, key=lambda name: patterns[name])
        rows.append((name, episode, patterns[pattern], pattern))
    table = pd.DataFrame(rows, columns=["quantity", "episode", "p_value", "pattern"])
    table = table.sort_values("p_value", ignore_index=True)
    return table.assign(p_value=np.minimum(3 * len(table) * table["p_value"], 1.0))
