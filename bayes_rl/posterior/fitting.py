"""`fit`: the posterior of a prior given logged steps."""

from dataclasses import replace
from typing import Any, NamedTuple

from bayes_rl.core.labels import NO_LABELS, Labels
from bayes_rl.core.populations.statistics import by_unit
from bayes_rl.core.slots import most_successors
from bayes_rl.core.steps import Steps, filled
from bayes_rl.core.summarise import feature_steps, summarise, summarise_features, termination_in
from bayes_rl.core.transitions import Transitions, check_is_log
from bayes_rl.model.analysis import analyse
from bayes_rl.model.data_use import as_used, warn_of_rewards_on_edges, warn_of_unused_rewards
from bayes_rl.model.generative.analysed import GenerativeModel
from bayes_rl.model.matching import labels_for, with_actions_placed, with_end_placed
from bayes_rl.model.populations.replicated import population_of
from bayes_rl.posterior.fresh_chains import fresh_draws
from bayes_rl.posterior.generative.source import source_of
from bayes_rl.posterior.pooled.fitting import pooled_source, suits
from bayes_rl.posterior.populations.source import PopulationSource
from bayes_rl.posterior.posterior import Posterior
from bayes_rl.posterior.source import Source
from bayes_rl.priors.design import with_step
from bayes_rl.sampling.populations.samplers import PopulationSampler
from bayes_rl.sampling.sampler import Sampler
from bayes_rl.sampling.settings import SamplerSettings, checked_settings
from bayes_rl.support.errors import PriorError, SamplerWarning, warn
from bayes_rl.support.runtime import in_float64
from bayes_rl.tracing.execution import Prior


def fit(
    prior: Prior,
    data: Transitions,
    *,
    method: str = "auto",
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    settings: SamplerSettings | None = None,
) -> Posterior:
    """Draws from the posterior over MDPs.

    Args:
        prior: a NumPyro model without arguments that returns an `MDP` or a `GenerativeMDP`.
        data: the logged steps.
        method: "auto", or "nuts" or "mh" to force MCMC on every continuous site.
        draws: how many to keep from each chain.

    Warns with `SamplerWarning` if the chains diverge or disagree.
    """
    source, problems = source_for(prior, data, Sampling(method, chains, draws, settings), seed)
    for problem in (of_sites := source.site_problems()):
        warn(problem, SamplerWarning)
    return Posterior(source, problems + of_sites)


class Sampling(NamedTuple):
    """`fit`'s arguments. None is as many as suit the log."""

    method: str = "auto"
    chains: int | None = None
    draws: int | None = None
    settings: SamplerSettings | None = None


@in_float64
def source_for(
    prior: Any, data: Transitions, sampling: Sampling, seed: int
) -> tuple[Source, list[str]]:
    """Draws, and what is wrong with them."""
    check_is_log(data)
    method, chains, draws, settings = sampling
    if not data.features and suits(prior, data, method, settings):
        source, problems = pooled_source(prior, data, (chains, draws), seed)
        for problem in problems:
            warn(problem, SamplerWarning)
        return source, problems
    model = analyse(prior, method)
    data = with_end_placed(model, with_actions_placed(model, data))
    stepped = with_step(data, model.fields.names if model.fields else ())
    labels = labels_for(model, stepped, getattr(prior, "action_labels", ()))
    data = as_used(model, data)
    if data.reward is not None and len(data):
        warn_of_unused_rewards(model)
    steps, doubts = None, []
    statistics: Any
    layout: Any
    if isinstance(model, GenerativeModel):
        statistics = summarise_features(
            layout := model.layout(), steps := feature_steps(model.layout().fields, stepped)
        )
        doubts = model.faults.warn_of([statistics], labels)
    else:
        width = most_successors(data, model.n_states, model.n_actions) if model.sparse else None
        layout = (model.levels.unit if model.levels else model).layout(termination_in(data), width)
        statistics = summarise(layout, data)
    if data.reward is not None and not statistics.stray[0]:
        warn_of_rewards_on_edges(model, data)
    sampler = Sampler(model, checked_settings(settings))
    size = 4 if chains is None else chains, 1000 if draws is None else draws
    if model.levels is not None:
        units = unit_labels_of(data)
        own = filled(data) if steps is None else steps
        statistics = by_unit(layout, statistics, own._replace(unit=own.unit.clip(0)), len(units))
        sampler = PopulationSampler(population_of(model.levels, len(units)), sampler.settings)
        drawn, problems = fresh_draws(sampler, statistics, size, seed, labels)
        return PopulationSource(replace(drawn, data=data, steps=steps), units), doubts + problems
    drawn, problems = fresh_draws(sampler, statistics, size, seed, labels)
    return source_of(replace(drawn, data=data, steps=steps)), doubts + problems


def unit_labels_of(data: Transitions) -> list[Any]:
    if data.unit is None and len(data):
        raise PriorError(
            "The prior gives each unit sites of its own, but the log does not say who took each "
            "step. Name that column with read_transitions(..., unit=) or --unit."
        )
    return data.unit_labels or list(range(1 + int(data.unit.max() if len(data) else 0)))


def sample_posterior(
    sampler: Sampler,
    statistics: Any,
    size: tuple[int, int],
    seed: int,
    labels: Labels = NO_LABELS,
    steps: Steps | None = None,
    **also_known: Any,
) -> Posterior:
    """`size` is the numbers of chains and of draws in each. Keywords go into the `Situation`."""
    draws, problems = fresh_draws(sampler, statistics, size, seed, labels)
    source = source_of(replace(draws, steps=steps))
    source.situation = source.situation._replace(**also_known)
    return Posterior(source, problems)
