"""What an MDP with features makes of one observed step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bayes_rl.core.generative.frozen import FrozenMDP
from bayes_rl.core.rewards.affine import family_of, in_base_units, transform_of
from bayes_rl.core.rewards.distributions import checked_log_prob
from bayes_rl.core.steps import Steps


class Observation(NamedTuple):
    """One site at one step. Entries that do not count hold a harmless value."""

    distribution: Any
    value: Any
    counts: Any  # shaped like the batch: false if it is masked, or was not recorded

    def log_density(self) -> Array:
        return jnp.where(self.counts, checked_log_prob(self.distribution, self.value), 0.0).sum()

    def in_family_units(self) -> "Observation":
        """With any shift and multiple taken off."""
        if (transform := transform_of(self.distribution)) is None:
            return self._replace(distribution=family_of(self.distribution))
        base = family_of(self.distribution)
        value, _ = in_base_units(self.value, *transform, base.support.is_discrete)
        return Observation(base, value, self.counts & (transform[1] != 0))


class Observed(NamedTuple):
    sites: dict[str, Observation]
    computed: dict[str, Any]
    recorded: dict[str, Any]  # the step's own outcomes, with NaN for those that it lacks
    is_determined: dict[str, Any]  # by output, whether every site that it reads was recorded


def observed(mdp: FrozenMDP, step: Steps) -> Observed:
    recorded = mdp.outcomes(step.next_state, step.reward, step.terminated)
    # A NaN would reach the gradient, even from an entry that does not count.
    fillers = mdp.outcomes(step.state, 0.0, 0.0)
    filled = {n: jnp.where(jnp.isnan(x), fillers[n], x) for n, x in recorded.items()}
    at, sites, is_determined = mdp.at(step.state, step.action, filled), {}, {}
    for output in mdp.signature.outputs:
        name, read = output.name, [jnp.isnan(recorded[n]).any() for n in output.sites]
        is_determined[name] = ~jnp.array(read, bool).any()
        if (distribution := at.sites.get(name)) is not None:
            event = tuple(range(-distribution.event_dim, 0))
            counts = at.masks[name] & ~jnp.isnan(recorded[name]).any(event)
            harmless = distribution.support.feasible_like(filled[name])
            value = jnp.where(jnp.expand_dims(counts, event), filled[name], harmless)
            sites[name] = Observation(distribution, value, counts)
    return Observed(sites, at.computed, recorded, is_determined)


def log_likelihood(mdp: FrozenMDP, step: Steps) -> Array:
    return sum((site.log_density() for site in observed(mdp, step).sites.values()), jnp.zeros(()))
