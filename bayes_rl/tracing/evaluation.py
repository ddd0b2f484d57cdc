"""What is read off one call of a prior: its MDP, and its sites' densities and parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from bayes_rl.core.generative.freezing import freeze_mdp
from bayes_rl.core.generative.mdp import GenerativeMDP
from bayes_rl.core.mdp import replace_unchecked
from bayes_rl.core.mdp_fields import no_mean_message
from bayes_rl.core.rewards.affine import family_of
from bayes_rl.core.rewards.cells import bounds_of, is_noisy, mean_rewards, reward_shape
from bayes_rl.core.rewards.distributions import base_distribution, in_fixed_order, validity
from bayes_rl.core.rewards.frozen import frozen
from bayes_rl.support.errors import PriorError
from bayes_rl.tracing.execution import Message, is_latent

Values = dict[str, Any]

# A log-normal site is one too, since it is moved in logs.
LOCATION_SCALE = (
    dist.Normal,
    dist.StudentT,
    dist.Cauchy,
    dist.Laplace,
    dist.Logistic,
    dist.Gumbel,
    dist.SoftLaplace,
    dist.LogNormal,
)
# The parameters that conjugate updates and log-space densities read, by exact class.
_PARAMETERS = {
    dist.Dirichlet: ("concentration",),
    dist.Beta: ("concentration1", "concentration0"),
    dist.Gamma: ("concentration", "rate"),
    dist.InverseGamma: ("concentration", "rate"),
    dist.BernoulliProbs: ("probs",),
    dist.Poisson: ("rate",),
    dist.Exponential: ("rate",),
    dist.GeometricProbs: ("probs",),
    dist.BinomialProbs: ("probs", "total_count"),
    dist.BinomialLogits: ("total_count",),
    dist.CategoricalProbs: ("probs",),
    dist.MultivariateNormal: ("loc", "scale_tril"),
    dist.LowRankMultivariateNormal: ("loc", "cov_factor", "cov_diag"),
    dist.GaussianRandomWalk: ("scale",),
    **dict.fromkeys(LOCATION_SCALE, ("loc", "scale")),
}
# Left as they were given: [S, A, S] may not fit in memory, and what all arms share is one number.
_COMPACT = (
    dist.Dirichlet,
    dist.Beta,
    dist.MultivariateNormal,
    dist.LowRankMultivariateNormal,
    dist.GaussianRandomWalk,
)


class Evaluation(NamedTuple):
    """What the prior computes from given values of its latent sites."""

    mdp: Any  # an MDP; or a FrozenMDP, for which nothing here describes the rewards
    mean_rewards: Any
    reward_parameters: dict[str, Any]
    log_density: dict[str, Any]  # of each latent and observed site
    support: dict[str, Any]  # of each latent site
    observed_support: dict[str, Any]
    reward_bounds: Any  # all that the support of the rewards depends on
    parameters: dict[str, dict[str, Any]]  # of each latent site, if _PARAMETERS knows its family
    inputs: dict[str, list[Any]]  # every array that a site's density reads, bar a latent value
    valid: dict[str, Any]  # whether each constrained parameter is in range
    deterministic: dict[str, Any]
    values: Any = None  # of the latent sites that it was given


def evaluation_of(mdp: Any, sites: dict[str, Message], sampled: dict[str, Message]) -> Evaluation:
    latent = {name: site for name, site in sampled.items() if is_latent(site)}
    valid = {}
    for name, site in sampled.items():
        valid.update(validity(f"site '{name}'", site["fn"]))
    rewards = mean = None
    if isinstance(mdp, GenerativeMDP):
        mdp = freeze_mdp(mdp)
    else:
        if is_noisy(mdp.rewards):
            valid.update(validity("the reward distribution", family_of(mdp.rewards)))
        try:
            mdp = replace_unchecked(mdp, rewards=(rewards := frozen(mdp.rewards)))
            mean = mean_rewards(rewards)
        except NotImplementedError:
            raise PriorError(no_mean_message(mdp.rewards)) from None
    return Evaluation(
        mdp=mdp,
        mean_rewards=mean,
        reward_bounds=bounds_of(rewards),
        reward_parameters={} if rewards is None else _reward_parameters(rewards),
        log_density={name: _log_density(site) for name, site in sampled.items()},
        support={name: site["fn"].support for name, site in latent.items()},
        observed_support={n: s["fn"].support for n, s in sampled.items() if n not in latent},
        parameters={n: _parameters(s["fn"], jnp.shape(s["value"])) for n, s in latent.items()},
        inputs={
            name: jax.tree.leaves(
                (in_fixed_order(s["fn"]), s["scale"], None if name in latent else s["value"])
            )
            for name, s in sampled.items()
        },
        valid=valid,
        deterministic={n: s["value"] for n, s in sites.items() if s["type"] == "deterministic"},
    )


def _log_density(site: Message) -> Array:
    distribution, value = site["fn"], site["value"]
    log_density = distribution.log_prob(value)
    # NumPyro checks the support only while validation is on, and masked entries are exempt.
    if not isinstance(base_distribution(distribution), dist.Unit | dist.MaskedDistribution):
        log_density = jnp.where(distribution.support.check(value), log_density, -jnp.inf)
    return jnp.sum(log_density if site["scale"] is None else site["scale"] * log_density)


def _parameters(distribution: Any, shape: tuple[int, ...]) -> dict[str, Array]:
    base = base_distribution(distribution)
    found = {n: jnp.asarray(getattr(base, n), float) for n in _PARAMETERS.get(type(base), ())}
    if type(base) in _COMPACT:
        return found
    if type(base) is dist.CategoricalProbs:
        shape = (*shape, found["probs"].shape[-1])
    return {name: jnp.broadcast_to(value, shape) for name, value in found.items()}


def _reward_parameters(rewards: Any) -> dict[str, Array]:
    return _parameters(family_of(rewards), reward_shape(rewards))
