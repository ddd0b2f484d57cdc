"""Telling when a chain's draws should not be trusted, and what to change."""

from collections.abc import Callable, Mapping

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from bayes_rl.sampling.chain import Health
from bayes_rl.sampling.settings import SamplerSettings
from bayes_rl.support.phrases import counted

_WINDOW, _SHORTEST_WINDOW = 25, 15  # episodes
_LEAST_MOVEMENT = 0.25  # about a correlation of 0.75 between one draw and the next
_BURST_OF_DIVERGENCES = 0.2
_DIVERGENCES_IN_A_RUN = 0.01
_STRANDED = 0.9  # the share of draws
_MOST_ENTRIES = 2000
_LARGEST_R_HAT = 1.05

_DEFAULTS = SamplerSettings()

FOR_MODES = (
    "If the posterior has separate modes, a chain may stay in one: tell them apart with a discrete "
    "site, or rule out all but one."
)


def _stranded(where: str) -> str:
    return (
        f"Restarts found separate modes that the sampler could not jump between {where}, so draws "
        f"may come from only one of them. {FOR_MODES}"
    )


def _for_divergences(settings: SamplerSettings) -> str:
    advice = "Write hierarchical sites as mean + spread * offset, or narrow a very wide prior."
    if settings.target_acceptance < 0.99:
        return (
            f"{advice} Failing that, raise the target acceptance "
            "(SamplerSettings(target_acceptance=0.99), or --target-acceptance 0.99)."
        )
    return advice


def _for_slow_mixing(settings: SamplerSettings) -> str:
    moves, warmup = max(20, 4 * (settings.moves or 0)), max(2000, 2 * (settings.warmup or 0))
    advice = (
        f"Give the sampler more moves and warm-up (SamplerSettings(moves={moves}, "
        f"warmup={warmup}), or --moves and --warmup), or remove sites that the data cannot tell "
        "apart."
    )
    if settings.max_tree_depth < _DEFAULTS.max_tree_depth:
        advice += f" max_tree_depth={settings.max_tree_depth} may also be cutting moves short."
    return advice


def run_problems(
    health: dict[str, np.ndarray], settings: SamplerSettings = _DEFAULTS, first: int | None = None
) -> list[str]:
    """What went wrong in a run. Arrays are `[seed, episode]`, NaN where there was no episode.

    A learner has no seeds, and gives the number of the `first` episode.
    """
    movement, divergences, moves = (health[n] for n in ("movement", "divergences", "moves"))
    problems = []
    is_stuck = _in_window(movement, lambda mean: mean < _LEAST_MOVEMENT)
    if is_stuck.any():
        problems.append(
            f"The sampler barely moved {_where(is_stuck, first)}, so those episodes did not get "
            f"fresh draws from the posterior. {_for_slow_mixing(settings)}"
        )
    rate = np.nansum(divergences) / np.nansum(moves)
    is_burst = _in_window(divergences / moves, lambda mean: mean > _BURST_OF_DIVERGENCES)
    diverged = (divergences > 0) & (True if rate > _DIVERGENCES_IN_A_RUN else is_burst)
    if diverged.any():
        problems.append(
            f"NUTS diverged {_where(diverged, first)} ({rate:.1%} of all moves), so draws may "
            f"miss part of the posterior. {_for_divergences(settings)}"
        )
    is_stranded = _in_window(health.get("stranded", 0 * movement), lambda mean: mean > _STRANDED)
    if is_stranded.any():
        problems.append(_stranded(_where(is_stranded, first)))
    cause = "" if settings.adapt else " But first remove adapt=False, which freezes the tuning."
    return [problem + cause for problem in problems]


def _in_window(figures: np.ndarray, is_bad: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The episodes inside some window whose mean figure is bad."""
    flagged = np.zeros(figures.shape, bool)
    for seed, row in enumerate(figures):
        episodes = np.flatnonzero(np.isfinite(row))
        if len(episodes) >= _SHORTEST_WINDOW:
            window = np.ones(min(_WINDOW, len(episodes)))
            bad = is_bad(np.convolve(row[episodes], window / len(window), "valid"))
            flagged[seed, episodes] = np.convolve(bad, window) > 0
    return flagged


def _where(flagged: np.ndarray, first: int | None) -> str:
    worst = int(flagged.sum(-1).argmax())
    episodes = np.flatnonzero(flagged[worst]) + (first or 0)
    runs = np.split(episodes, np.flatnonzero(np.diff(episodes) > 1) + 1)
    spans = [f"{run[0]}" if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs]
    listed = ", ".join(spans[:5]) + (f" and {sum(map(len, runs[5:]))} more" if runs[5:] else "")
    n_others = int(flagged.any(-1).sum()) - 1
    others = f", and in {n_others} other seed{'s' * (n_others > 1)}" if n_others else ""
    return f"in episodes {listed}" + (f" of seed {worst}{others}" if first is None else "")


def fit_problems(
    samples: dict[str, np.ndarray], health: Health, settings: SamplerSettings
) -> list[str]:
    """What went wrong in a fit, given the samples of the sites that MCMC moved."""
    problems = []
    n_diverged, n_draws = int(health.divergences.sum()), health.divergences.size
    # A chain that keeps out of a funnel's neck is biased, yet diverges only a handful of times.
    if n_diverged:
        problems.append(
            f"NUTS diverged {counted(n_diverged, 'time')} in {counted(n_draws, 'draw')}, so they "
            f"may miss part of the posterior. {_for_divergences(settings)}"
        )
    if (n_stranded := (health.stranded.mean(1) > _STRANDED).sum()) and health.stranded.shape[
        1
    ] >= _WINDOW:
        problems.append(_stranded(f"in {counted(n_stranded, 'chain')}"))
    return problems + unconverged(samples, f"{_for_slow_mixing(settings)} {FOR_MODES}")


def unconverged(samples: Mapping[str, np.ndarray], advice: str) -> list[str]:
    """A warning that names the sites whose R-hat or effective sample size marks failure, if any."""
    slow = []
    for name, draws in samples.items():
        (r_hat, size), (n_chains, n_draws) = convergence(draws), draws.shape[:2]
        if r_hat > _LARGEST_R_HAT + 10 / n_draws or size < min(100, n_chains * n_draws / 20):
            slow.append(f"'{name}' (R-hat {r_hat:.2f}, {size:.0f} effective draws)")
    return [f"The chains have not converged for {', '.join(slow)}. {advice}"] if slow else []


def convergence(draws: np.ndarray) -> tuple[float, float]:
    """The worst R-hat and effective sample size over a site's entries, from their ranks."""
    from scipy.stats import rankdata

    n_chains, n_draws = draws.shape[:2]
    entries = draws.reshape(n_chains * n_draws, -1)
    # Ranking every entry of a large site takes longer than sampling it did.
    entries = entries[:, :: -(-entries.shape[1] // _MOST_ENTRIES)]
    varying = entries[:, np.ptp(entries, axis=0) > 0]
    if n_draws < 8 or varying.size == 0:
        # A discrete site may be known for certain, as is the probability of the only outcome.
        # Any other that never moves is stuck.
        is_stuck = n_draws >= 8 and draws.dtype.kind == "f" and not (draws == 1).all()
        return (np.inf, 1.0) if is_stuck else (1.0, float(len(entries)))
    ranks = rankdata(varying, axis=0).reshape(n_chains, n_draws, -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat, size = np.nanmax(split_gelman_rubin(ranks)), effective_sample_size(ranks)
    # A negative estimate comes from draws that alternate, which is better than independent.
    return float(r_hat), float(np.where(size > 0, size, len(entries)).min())
