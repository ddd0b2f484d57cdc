"""A prior frozen into a JAX program. Nothing after this point calls the user's function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from bayes_rl.core.mdp import MDP
from bayes_rl.core.mdp_fields import no_mean_message
from bayes_rl.core.rewards import base_distribution, is_noisy, mean_rewards, reward_shape
from bayes_rl.support.errors import PriorError
from bayes_rl.support.generator import as_key
from bayes_rl.tracing.dataflow import Flows, output_flows, site_flows
from bayes_rl.tracing.digest import Shapes
from bayes_rl.tracing.execution import Message, Prior, execute, is_latent

Values = dict[str, Any]

# The parameters that conjugate updates and log-space densities read, by exact class.
_PARAMETERS = {
    dist.Dirichlet: ("concentration",),
    dist.Beta: ("concentration1", "concentration0"),
    dist.Gamma: ("concentration", "rate"),
    dist.InverseGamma: ("concentration", "rate"),
    dist.Normal: ("loc", "scale"),
    dist.BernoulliProbs: ("probs",),
    dist.Poisson: ("rate",),
}


@dataclass(frozen=True)
class Site:
    """A latent site."""

    shape: tuple[int, ...]
    family: type  # under any expand, to_event or plate
    is_discrete: bool
    is_simplex: bool
    is_plain: bool  # its density is its family's, not scaled
    plates: tuple[str | None, ...]  # for each axis


class Evaluation(NamedTuple):
    """What the prior computes from given values of its latent sites."""

    mdp: MDP
    mean_rewards: Any
    reward_parameters: dict[str, Any]
    log_density: dict[str, Any]  # of each latent and observed site
    support: dict[str, Any]  # of each latent site
    observed_support: dict[str, Any]
    parameters: dict[str, dict[str, Any]]  # of each latent site, if _PARAMETERS knows its family
    inputs: dict[str, list[Any]]  # every array that a site's density reads, bar a latent value
    valid: dict[str, Any]  # whether each constrained parameter is in range
    deterministic: dict[str, Any]


class TracedPrior:
    """A prior as a pure function of its sites, with proofs of what depends on what.

    Attributes:
        sites: the latent sites, parents first.
        shapes, flows: an `Evaluation` that holds each array's shape, or its `Flows`.
    """

    def __init__(self, prior: Prior, site_shapes: Shapes) -> None:
        self.sites: dict[str, Site] = {}
        self.observed: list[str] = []
        self.site_shapes, self.has_discrete_rewards = site_shapes, False

        def evaluate(values: Values) -> Evaluation:
            key = as_key(np.zeros(2, np.uint32))
            mdp, sites = execute(prior, lambda site: values[site["name"]], key, values)
            sampled = {name: site for name, site in sites.items() if site["type"] == "sample"}
            self.sites = {n: _describe(n, s) for n, s in sampled.items() if is_latent(s)}
            self.observed = [name for name in sampled if name not in self.sites]
            self.has_discrete_rewards = is_noisy(mdp.rewards) and mdp.rewards.support.is_discrete
            return _evaluation(mdp, sites, sampled)

        jaxpr, self.shapes = jax.make_jaxpr(evaluate, return_shape=True)(site_shapes)
        self.evaluate: Callable[[Values], Evaluation] = frozen(jaxpr, self.shapes)
        flows = output_flows(jaxpr.jaxpr, [site_flows(name) for name in sorted(site_shapes)])
        self.flows: Evaluation = jax.tree.unflatten(jax.tree.structure(self.shapes), flows)
        self.n_states, self.n_actions = self.shapes.mdp.allowed.shape
        rewards = self.shapes.mdp.rewards
        self.reward_family = type(base_distribution(rewards)) if is_noisy(rewards) else None
        self.reward_shape = reward_shape(rewards)

    def evaluate_at(self, values: Values) -> Evaluation:
        """`evaluate`, with ones for the sites that are not given."""
        ones = {n: jnp.ones(s.shape, s.dtype) for n, s in self.site_shapes.items()}
        return self.evaluate(ones | values)

    def parents(self, name: str) -> set[str]:
        """The latent sites that the density of a latent or observed site reads."""
        flows = self.flows.log_density[name], self.flows.inputs[name], self.flows.support.get(name)
        return sites_in(flows) - {name}


def sites_in(flows: Any) -> set[str]:
    """Every site that some array in a tree of `Flows` depends on."""
    return {site for leaf in jax.tree.leaves(flows) if isinstance(leaf, Flows) for site in leaf}


def frozen(jaxpr: ClosedJaxpr, outputs: Any) -> Callable[..., Any]:
    """The traced function, with its own copy of every array that the user could still change."""
    constants = [np.array(c) if isinstance(c, np.ndarray) else c for c in jaxpr.consts]
    run = jaxpr_as_fun(jaxpr.replace(consts=constants))
    structure = jax.tree.structure(outputs)
    return lambda *arguments: jax.tree.unflatten(structure, run(*jax.tree.leaves(arguments)))


def _describe(name: str, site: Message) -> Site:
    distribution, shape = site["fn"], jnp.shape(site["value"])
    base = base_distribution(distribution)
    if base.support.is_discrete and base.event_shape:
        raise PriorError(
            f"Site '{name}' is a {type(base).__name__}, whose entries cannot be sampled one at a "
            "time. Build it from Categorical sites instead."
        )
    if type(base) is dist.Delta:
        raise PriorError(f"Site '{name}' is a Delta. Use numpyro.deterministic for a fixed value.")
    plates: list[str | None] = [None] * len(shape)
    for frame in site["cond_indep_stack"]:
        if frame.dim is not None:
            plates[frame.dim - distribution.event_dim] = frame.name
    is_plain = site["scale"] is None and not site.get("_control_flow_done")
    is_simplex = isinstance(base.support, type(dist.constraints.simplex))
    return Site(shape, type(base), base.support.is_discrete, is_simplex, is_plain, tuple(plates))


def _evaluation(mdp: MDP, sites: dict[str, Message], sampled: dict[str, Message]) -> Evaluation:
    latent = {name: site for name, site in sampled.items() if is_latent(site)}
    valid = {}
    for name, site in sampled.items():
        valid.update(_validity(f"site '{name}'", site["fn"]))
    if is_noisy(mdp.rewards):
        valid.update(_validity("the reward distribution", mdp.rewards))
    try:
        mean = mean_rewards(mdp.rewards)
    except NotImplementedError:
        raise PriorError(no_mean_message(mdp.rewards)) from None
    return Evaluation(
        mdp=mdp,
        mean_rewards=mean,
        reward_parameters=_parameters(mdp.rewards, reward_shape(mdp.rewards)),
        log_density={name: _log_density(site) for name, site in sampled.items()},
        support={name: site["fn"].support for name, site in latent.items()},
        observed_support={n: s["fn"].support for n, s in sampled.items() if n not in latent},
        parameters={n: _parameters(s["fn"], jnp.shape(s["value"])) for n, s in latent.items()},
        inputs={
            name: jax.tree.leaves((s["fn"], s["scale"], None if name in latent else s["value"]))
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
    if type(base) is dist.Dirichlet:
        return found  # left compact, since [S, A, S] may not fit in memory
    return {name: jnp.broadcast_to(value, shape) for name, value in found.items()}


def _validity(owner: str, distribution: dist.Distribution) -> dict[str, Array]:
    base = base_distribution(distribution)
    return {
        f"{name} of {owner} must be {_in_words(constraint)}": jnp.all(constraint.check(value))
        for name, constraint in base.arg_constraints.items()
        if (value := getattr(base, name, None)) is not None
        and not dist.constraints.is_dependent(constraint)
        and not isinstance(base, dist.Unit)
    }


def _in_words(constraint: Any) -> str:
    constraint = getattr(constraint, "base_constraint", constraint)
    words = {
        "positive": dist.constraints.positive,
        "a finite number": dist.constraints.real,
        "between 0 and 1": dist.constraints.unit_interval,
        "probabilities that sum to 1": dist.constraints.simplex,
    }
    kind = type(constraint).__name__.strip("_")
    return next((text for text, known in words.items() if constraint is known), f"in its {kind}")
