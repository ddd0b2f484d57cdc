"""`fit` for a pooled prior."""

import functools
from typing import Any

import numpy as np

from bayes_rl.core.canonical import Ranks, canonical_ranks
from bayes_rl.core.summarise import summarise, termination_in
from bayes_rl.core.transitions import Transitions
from bayes_rl.model.analysis import analyse
from bayes_rl.posterior.pooled.reward_chains import pair_posterior
from bayes_rl.posterior.pooled.sampling import (
    Seen,
    affordable_thinning,
    run_chains,
    seen_in,
    usual_size,
)
from bayes_rl.posterior.pooled.source import PooledSource
from bayes_rl.posterior.pooled.walk import Kept
from bayes_rl.posterior.source import Samples, Source
from bayes_rl.priors.pooling import Pooled
from bayes_rl.sampling.draws import Draws, evenly_spaced
from bayes_rl.sampling.sampler import Sampler
from bayes_rl.sampling.settings import SamplerSettings
from bayes_rl.support.arguments import whole_number
from bayes_rl.support.runtime import in_float64

_LARGEST_DISAGREEMENT = 0.25
_DRAWS_COMPARED = 50


def suits(prior: Any, data: Transitions, method: str, settings: SamplerSettings | None) -> bool:
    """Whether these chains apply. If not, the general sampler does, or says what is wrong."""
    return (
        type(prior) is Pooled
        and (method, settings) == ("auto", None)
        and len(data) > 0
        and (data.n_states, data.n_actions) == (prior.n_states, prior.n_actions)
        and (data.reward is not None or prior.pattern is None)
        and not prior.terminal[data.state].any()
        and prior.structure.reach[prior.structure.of_state[data.state], data.next_state].all()
    )


def pooled_source(
    prior: Pooled,
    data: Transitions,
    size: tuple[int | None, int | None],
    seed: int,
    ranks: Ranks | None = None,
    near: Kept | None = None,
) -> tuple[PooledSource, list[str]]:
    """Draws, and what is wrong with them. `size` is the chains and the draws, or None as usual."""
    seen, stream = seen_in(prior, data), [whole_number("seed", seed, least=0)]
    ranks = ranks or canonical_ranks(data)
    n_chains, n_draws = (
        usual if given is None else whole_number(name, given)
        for name, given, usual in zip(("chains", "draws"), size, usual_size(seen), strict=True)
    )
    kept = run_chains(prior, data, ranks, (n_chains, n_draws), [*stream, 0], near)
    traced = functools.partial(_as_draws, prior, data, seed)
    source = PooledSource(prior, data, seen, kept, stream, traced)
    # Whoever asks for a number of draws means to read the sites.
    thinning = 1 if near or size[1] is None else affordable_thinning(seen, n_draws)
    if thinning > 1 and source.site_problems():
        kept = run_chains(prior, data, ranks, (n_chains, n_draws), [*stream, 0], thinning=thinning)
        source = PooledSource(prior, data, seen, kept, stream, traced)
    return source, _problems(seen, kept)


def _problems(seen: Seen, kept: dict[str, np.ndarray]) -> list[str]:
    """Chains must agree on the pairs that were tried, to within the doubt about those.

    Advice rests on those. Single sites mix more slowly, and `site_problems` checks them.
    """
    n_chains, n_draws = kept["row_strength"].shape
    if n_chains < 2 or n_draws < _DRAWS_COMPARED // 2:
        return []
    visits = np.bincount(seen.moves.cells.row, seen.moves.times)
    trust = 1 / (1 + kept["row_strength"] / np.median(visits[visits > 0]))
    disagreement = {"rows": np.ptp(trust.mean(1))}
    if (paid := seen.paid) is not None:
        chosen, tried, each = evenly_spaced(n_draws, _DRAWS_COMPARED), paid.weight > 0, []
        for chain in range(n_chains):
            mean, variance = pair_posterior(paid, {n: v[chain, chosen] for n, v in kept.items()})
            each.append((mean.mean(0)[tried], (mean.var(0) + variance.mean(0))[tried]))
        means, variances = np.swapaxes(each, 0, 1)
        between = means.var(0, ddof=1)
        disagreement["rewards"] = np.mean(between / (between + variances.mean(0)))
    return [
        f"The chains disagree on how much {name} have in common. Give them more draws."
        for name, share in disagreement.items()
        if share > _LARGEST_DISAGREEMENT
    ]


@in_float64
def _as_draws(prior: Pooled, data: Transitions, seed: int, source: Source) -> Draws:
    model, samples = analyse(prior), Samples(source)
    statistics = summarise(model.layout(termination_in(data), None), data)
    free = {name: samples[name] for name in model.methods if name in samples}
    for stage, (suffix, states, reached) in enumerate(prior.blocks()):
        for name in ("overall_row", "state_rows", "action_rows", "transitions"):
            if name + suffix in model.methods:
                rows = samples[name]
                if prior.stages is not None:
                    rows = rows[:, :, states if source.axes(name).get("state") else stage]
                rows = np.maximum(rows[..., reached], 1e-200)
                free[name + suffix] = rows / rows.sum(-1, keepdims=True)
    keys = np.random.default_rng(seed).integers(2**32, size=(*source.size, 2), dtype=np.uint32)
    sampler = Sampler(model, SamplerSettings())
    return Draws(sampler, statistics, free, keys, None, source.situation.labels, data)
