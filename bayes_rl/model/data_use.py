"""Which sites each part of a log informs, and saying so when one goes unused."""

import copy

from bayes_rl.core.transitions import Transitions, starts_after
from bayes_rl.model.analysis import Model
from bayes_rl.model.likelihood import uses_rewards
from bayes_rl.support.errors import LogWarning, warn
from bayes_rl.tracing.traced_prior import TracedPrior, sites_in

UNUSED_REWARDS = (
    "Rewards are an array that continuous sites set, so they are read as expected rewards, and the "
    "rewards observed are not used."
)


def informed_sites(prior: TracedPrior) -> dict[str, list[str]]:
    """By part of a log, the sites that it bears on: directly, or through their children."""
    mdp = prior.flows.mdp
    read = {
        "next states": mdp.transitions,
        "rewards": mdp.rewards if uses_rewards(prior) else None,
        "start states": mdp.initial,
        "ends of episodes": mdp.terminal,
        "actions taken": mdp.allowed,
    }
    return {part: prior.with_ancestors(sites_in(flows)) for part, flows in read.items()}


def warn_of_unused_rewards(model: Model) -> None:
    if not uses_rewards(model.prior):
        warn(
            f"{UNUSED_REWARDS} To learn from them, give rewards a distribution, as in "
            "MDP(transitions, dist.Normal(mean, 0.5)).",
            LogWarning,
        )


def as_used(model: Model, data: Transitions) -> Transitions:
    """`data`, with its start states marked where the prior needs them and they can be told."""
    if not model.prior.flows.mdp.initial or data.first is not None or not len(data):
        return data
    marked = copy.copy(data)
    if data.terminated is not None:
        marked.first = starts_after(data.terminated, data.state, data.next_state)
    if marked.first is None:
        warn(
            "The prior is unsure where episodes begin, but the log's start states are not used, "
            "since it does not show which they are. Give it an episode column; or keep its steps "
            "in order and mark every end as terminated or truncated; or pass "
            "Transitions(..., first=).",
            LogWarning,
        )
    return marked
