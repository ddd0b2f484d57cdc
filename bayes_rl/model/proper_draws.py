"""Checks of a prior that need its values: made on its draws, since tracing sees only shapes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.core import mdp_fields
from bayes_rl.core.mdp import (
    checked,
    probabilities_of,
    replace_unchecked,
    sparse_unchecked,
    successors_of,
)
from bayes_rl.model.likelihood import uses_rewards
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.errors import PriorError
from bayes_rl.tracing.evaluation import Evaluation
from bayes_rl.tracing.traced_prior import TracedPrior, sites_in


def is_valid(prior: TracedPrior, at: Evaluation, *, everything: bool = True) -> Array:
    """Whether a draw is a proper MDP. `explain_invalid` says why not.

    Without `everything`, parts that are constant, and so were checked once, are skipped.
    """
    mdp, flows = at.mdp, prior.flows
    if prior.fields is not None:
        return jnp.array(
            [ok for rule, ok in at.valid.items() if everything or flows.valid[rule]], bool
        ).all()
    verdicts = [jnp.isfinite(at.mean_rewards).all() if everything or flows.mean_rewards else True]
    verdicts += [ok for rule, ok in at.valid.items() if everything or flows.valid[rule]]
    if everything or sites_in([flows.mdp.terminal, flows.mdp.allowed]):
        verdicts.append((mdp.allowed.any(-1) | mdp.terminal).all())
    if everything or flows.mdp.initial:
        verdicts.append(_are_distributions(mdp.initial, False))
    if (everything or sites_in(flows.mdp.transitions)) and not is_one_dirichlet(prior):
        unused = mdp.terminal[:, None] | ~mdp.allowed
        verdicts.append(_are_distributions(probabilities_of(mdp.transitions), unused))
    successors = successors_of(mdp.transitions)
    if successors is not None and (everything or successors_of(flows.mdp.transitions)):
        verdicts.append(((successors >= 0) & (successors < prior.n_states)).all())
    return jnp.array(verdicts).all()


def is_one_dirichlet(prior: TracedPrior) -> bool:
    """Whether the transitions are a simplex-valued site itself, and so need no checking."""
    if prior.fields is not None:
        return False
    width = probabilities_of(prior.shapes.mdp.transitions).shape[-1]
    return any(
        flow.is_site and prior.sites[name].is_simplex and prior.sites[name].shape[-1] == width
        for name, flow in probabilities_of(prior.flows.mdp.transitions).items()
    )


def _are_distributions(rows: Array, unused: Any) -> Array:
    total = rows.sum(-1)
    sums_to_one = (jnp.abs(total - 1) <= mdp_fields.ROW_SUM_TOLERANCE) | (unused & (total == 0))
    return sums_to_one.all() & (rows >= -mdp_fields.NEGATIVE_TOLERANCE).all()


def essentials(prior: TracedPrior, at: Evaluation) -> Evaluation:
    """What error messages read. A large prior's dense transitions must not be built for them."""
    mdp = at.mdp
    if is_one_dirichlet(prior) and successors_of(mdp.transitions) is None:
        shape = (*mdp.allowed.shape, 1)
        mdp = replace_unchecked(
            mdp, transitions=sparse_unchecked(jnp.zeros(shape, int), jnp.ones(shape))
        )
    return at._replace(mdp=mdp, inputs={}, parameters={}, deterministic={})


def explain_invalid(at: Evaluation, values: dict[str, np.ndarray]) -> PriorError:
    """The error for a draw that `is_valid` refused."""
    scalars = ", ".join(f"{name} = {v:.4g}" for name, v in values.items() if np.ndim(v) == 0)
    draw = f"At a value that the prior allows{f' ({scalars})' if scalars else ''}"
    for rule, holds in at.valid.items():
        if not holds:
            return PriorError(f"{draw}, a parameter is out of range: the {rule}.")
    try:
        checked(replace_unchecked(at.mdp, rewards=at.mean_rewards))
    except ValueError as error:
        message = str(error).replace("rewards[", "the mean of rewards[")
        return PriorError(f"{draw}, {message}")
    return PriorError(f"{draw}, the MDP is not valid.")


def unpaid_reward(prior: TracedPrior) -> str | None:
    """As for a known MDP. At the placeholders, all the pairs that one site sets pay alike."""
    ends = sites_in(prior.flows.mdp.terminal)
    # A state that only may be terminal is paid whenever it is not.
    if ends and ends.isdisjoint(sites_in(prior.flows.mean_rewards)):
        return None

    def tables() -> Any:
        at = prior.evaluate_at({})
        return jnp.nan_to_num(at.mean_rewards), at.mdp.terminal, at.mdp.allowed

    return mdp_fields.unpaid_reward(*computed_once(tables))


def check_rewards_can_be_learned(prior: TracedPrior) -> None:
    if uses_rewards(prior):
        return
    mdp, has_fields = prior.flows.mdp, prior.fields is not None
    informed = sites_in(
        prior.observable if has_fields else [mdp.transitions, mdp.initial, mdp.terminal]
    )
    rewards = prior.step_flows.computed["reward"] if has_fields else mdp.rewards
    way = (
        'numpyro.sample("reward", dist.Normal(mean, 0.5))'
        if has_fields
        else "MDP(transitions, dist.Normal(mean, 0.5))"
    )
    informed = informed.union(*(prior.parents(name) for name in prior.observed))
    informed = set(prior.with_ancestors(informed))
    for name in prior.sites:
        if name in rewards and name not in informed:
            raise PriorError(
                f"Site '{name}' sets rewards, but no observation can inform it: a reward that is "
                "computed is noise-free, so it has no likelihood. Give rewards a distribution, "
                f"as in {way}."
            )
