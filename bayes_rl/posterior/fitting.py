"""`fit`: the posterior of a prior given logged steps."""

from dataclasses import replace

from bayes_rl.core.labels import NO_LABELS, Labels
from bayes_rl.core.slots import most_successors
from bayes_rl.core.statistics import Statistics
from bayes_rl.core.summarise import summarise, termination_in
from bayes_rl.core.transitions import Transitions
from bayes_rl.model.analysis import analyse
from bayes_rl.model.data_use import as_used, warn_of_unused_rewards
from bayes_rl.model.matching import labels_for
from bayes_rl.posterior.fresh_chains import fresh_draws
from bayes_rl.posterior.posterior import Posterior
from bayes_rl.sampling.sampler import Sampler
from bayes_rl.sampling.settings import SamplerSettings, checked_settings
from bayes_rl.support.phrases import kind_of
from bayes_rl.support.runtime import in_float64
from bayes_rl.tracing.execution import Prior


@in_float64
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
        prior: a NumPyro model without arguments that returns an `MDP`.
        data: the logged steps.
        method: "auto", or "nuts" or "mh" to force MCMC on every continuous site.
        draws: how many to keep from each chain.

    Warns with `SamplerWarning` if the chains diverge or disagree.
    """
    if not isinstance(data, Transitions):
        raise ValueError(
            f"data must be a bayes_rl.Transitions, not {kind_of(data)}. "
            "read_transitions makes one from a file or a data frame."
        )
    model = analyse(prior, method)
    labels, data = labels_for(model, data), as_used(model, data)
    if data.reward is not None and len(data):
        warn_of_unused_rewards(model)
    width = most_successors(data, model.n_states, model.n_actions) if model.sparse else None
    statistics = summarise(model.layout(termination_in(data), width), data)
    sampler = Sampler(model, checked_settings(settings))
    return sample_posterior(sampler, statistics, (chains, draws), seed, labels, data)


def sample_posterior(
    sampler: Sampler,
    statistics: Statistics,
    size: tuple[int, int],
    seed: int,
    labels: Labels = NO_LABELS,
    data: Transitions | None = None,
) -> Posterior:
    """`size` is the numbers of chains and of draws in each."""
    draws, problems = fresh_draws(sampler, statistics, size, seed, labels)
    return Posterior(replace(draws, data=data), problems)
