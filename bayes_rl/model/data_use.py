"""Which sites each part of a log informs, and saying so when one goes unused."""

import copy
from typing import Any

import jax.numpy as jnp

from bayes_rl.core.rewards.affine import AffineRewards, base_shift, family_of
from bayes_rl.core.rewards.cells import reward_cell
from bayes_rl.core.rewards.distributions import base_distribution, is_plain_family
from bayes_rl.core.rewards.edges import FLAT_AT_ZERO, Edge, edges_of
from bayes_rl.core.transitions import Transitions, starts_after
from bayes_rl.model.analysis import Model
from bayes_rl.model.likelihood import uses_rewards
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.errors import LogWarning, warn
from bayes_rl.support.phrases import counted
from bayes_rl.tracing.traced_prior import TracedPrior, sites_in

UNUSED_REWARDS = (
    "Rewards are computed from continuous sites, without noise, so they are read as expected "
    "rewards, and the rewards observed are not used."
)


def informed_sites(prior: TracedPrior) -> dict[str, list[str]]:
    """By part of a log, the sites that it bears on: directly, or through their children."""
    mdp = prior.flows.mdp
    if prior.fields is not None:
        return {n: prior.with_ancestors(sites_in(d)) for n, d in prior.step_flows.sites.items()}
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
            + (
                'numpyro.sample("reward", ...).'
                if model.fields
                else "MDP(transitions, dist.Normal(mean, 0.5))."
            ),
            LogWarning,
        )


def warn_of_rewards_on_edges(model: Model, data: Transitions) -> None:
    """If the posterior depends on how near to the edge of their support they truly lay."""
    traced = model.prior
    if traced.reward_family is None or sites_in(traced.flows.reward_bounds):
        return
    flows = family_of(traced.flows.mdp.rewards)
    is_flat = type(flows) in FLAT_AT_ZERO
    by_side = {s: sites_in(flows if is_flat else Edge(None, s).shape_in(flows)) for s in (1, -1)}
    if not any(by_side.values()) or not is_plain_family(flows):
        return

    def count_by_side(cell: Any, reward: Any) -> dict[int, Any]:
        rewards = base_distribution(traced.evaluate_at({}).mdp.rewards)
        loc, scale = jnp.zeros(()), jnp.ones(())
        if type(rewards) is AffineRewards:
            tables = (
                jnp.broadcast_to(x, traced.reward_shape) for x in (rewards.loc, rewards.scale)
            )
            loc, scale = (table.ravel()[cell] for table in tables)
        value, shift = (reward - loc) / scale, base_shift(loc, scale)
        return {e.side: e.holds(value, shift).sum() for e in edges_of(family_of(rewards).support)}

    cell = reward_cell(traced.shapes.mdp.rewards, data.state, data.action, data.next_state)
    for side, count in computed_once(count_by_side, cell, data.reward).items():
        if count and by_side[side]:
            warn(
                f"The log has {counted(count, 'reward')} on an edge of the prior's support, taken "
                "to have been put there by floating-point rounding. That bears heavily on "
                f"{', '.join(map(repr, sorted(by_side[side])))}. If rewards were recorded more "
                "coarsely, move these inside by half of the last digit; if the edge is an outcome "
                "of its own, use a distribution with mass there.",
                LogWarning,
            )


def as_used(model: Model, data: Transitions) -> Transitions:
    """`data`, with its start states marked where the prior needs them and they can be told."""
    if (
        model.fields is not None
        or not model.prior.flows.mdp.initial
        or data.first is not None
        or not len(data)
    ):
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
