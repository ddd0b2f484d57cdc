"""A prior frozen into a JAX program. Nothing after this point calls the user's function."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.extend.core import ClosedJaxpr
from numpyro.distributions.util import lazy_property

from bayes_rl.core.affine_rewards import AffineRewards, family_of
from bayes_rl.core.distributions import (
    CATEGORICAL,
    base_distribution,
    from_fixed_order,
    in_fixed_order,
    is_numpyros,
)
from bayes_rl.core.frozen_rewards import frozen, skeleton_of
from bayes_rl.core.mdp import MDP, replace_unchecked
from bayes_rl.core.mdp_fields import no_mean_message
from bayes_rl.core.reward_families import FAMILIES, MOST_CATEGORIES
from bayes_rl.core.rewards import is_noisy, mean_rewards, reward_shape
from bayes_rl.support.errors import PriorError
from bayes_rl.support.generator import as_key
from bayes_rl.support.jaxprs.callbacks import has_wide_callback, with_narrow_callbacks
from bayes_rl.support.jaxprs.program import Program, trace, with_numbers_apart
from bayes_rl.tracing.dataflow import Flows, output_flows, site_flows
from bayes_rl.tracing.execution import Message, Prior, execute, is_in_control_flow, is_latent

Values = dict[str, Any]
Shapes = dict[str, jax.ShapeDtypeStruct]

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


@dataclass(frozen=True)
class Site:
    """A latent site."""

    shape: tuple[int, ...]
    family: type  # under any expand, to_event or plate
    is_discrete: bool
    is_simplex: bool
    is_numpyros: bool  # it has no class of the user's in it
    is_plain: bool  # its density is its family's, not scaled
    plates: tuple[str | None, ...]  # for each axis

    @property
    def description(self) -> str:
        return f"{self!r} from {self.family.__module__}"


class Evaluation(NamedTuple):
    """What the prior computes from given values of its latent sites."""

    mdp: MDP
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


class TracedPrior:
    """A prior as a pure function of its sites, with proofs of what depends on what.

    Attributes:
        sites: the latent sites, parents first.
        shapes, flows: an `Evaluation` that holds each array's shape, or its `Flows`.
    """

    def __init__(self, prior: Prior) -> None:
        self.sites: dict[str, Site] = {}
        self.observed: list[str] = []
        self.site_shapes, self.has_discrete_rewards = _site_shapes(prior), False
        self.reward_skeleton: Any = None

        def evaluate(values: Values) -> Any:
            key = as_key(np.zeros(2, np.uint32))
            mdp, sites = execute(prior, lambda site: values[site["name"]], key, values)
            sampled = {name: site for name, site in sites.items() if site["type"] == "sample"}
            self.sites = {n: _describe(n, s) for n, s in sampled.items() if is_latent(s)}
            self.observed = [name for name in sampled if name not in self.sites]
            if is_noisy(mdp.rewards):
                self.has_discrete_rewards = family_of(mdp.rewards).support.is_discrete
                self.reward_skeleton = skeleton_of(mdp.rewards)
            return in_fixed_order(_evaluation(mdp, sites, sampled))

        # Not kept, or the user's own traces would find JAX's 64-bit copies of their arrays.
        jaxpr, outputs = trace(evaluate, self.site_shapes)
        self.has_wide_callback = has_wide_callback(jaxpr)
        self.program = freeze(jaxpr, outputs)
        self.shapes: Evaluation = from_fixed_order(outputs)
        self.n_states, self.n_actions = self.shapes.mdp.allowed.shape
        self.reward_shape = reward_shape(self.shapes.mdp.rewards)

    @functools.cached_property
    def reward_family(self) -> type | None:
        """The class that the rewards are summarised for, if they are noisy. A transform or a number
        of trials that some site sets leaves nothing fixed to summarise them by.
        """
        if not is_noisy(rewards := self.flows.mdp.rewards):
            return None
        outer, family = base_distribution(rewards), family_of(rewards)
        moving = [outer.loc, outer.scale] if family is not outer else []
        if sites_in([*moving, self.flows.reward_parameters.get("total_count")]):
            return dist.Distribution
        is_wide = type(family) in CATEGORICAL and self.n_categories > MOST_CATEGORIES
        return dist.Distribution if is_wide else type(family)

    @property
    def n_categories(self) -> int:
        family = family_of(self.shapes.mdp.rewards)
        return getattr(family, FAMILIES[type(family)].by_category or "").shape[-1]

    @property
    def contents(self) -> list[Any]:
        """All that it is, for a digest. The function's identity would not do: two calls of a ready
        prior give different functions that mean the same, and one function means something new
        once a global that it reads has changed.
        """
        sites = [(name, site.description) for name, site in self.sites.items()]
        return [
            self.program.code.jaxpr,
            self.program.constants,
            self.program.code.outputs,
            sites,
            self.observed,
        ]

    @functools.cached_property
    def flows(self) -> Evaluation:
        flows = output_flows(self.program.code.jaxpr, [site_flows(n) for n in sorted(self.sites)])
        return from_fixed_order(jax.tree.unflatten(self.program.code.outputs, flows))

    def evaluate(self, values: Values) -> Evaluation:
        return from_fixed_order(self.program(values))._replace(values=values)

    def evaluate_at(self, values: Values) -> Evaluation:
        """`evaluate`, with placeholders for the sites that are not given."""
        return self.evaluate(self.placeholders() | values)

    def placeholders(self) -> Values:
        """Ones; but halves for a Beta site, so that neither it nor one minus it is zero."""
        return {
            name: jnp.full(s.shape, 0.5 if self.sites[name].family is dist.Beta else 1, s.dtype)
            for name, s in self.site_shapes.items()
        }

    def parents(self, name: str) -> set[str]:
        """The latent sites that the density of a latent or observed site reads."""
        flows = self.flows.log_density[name], self.flows.inputs[name], self.flows.support.get(name)
        return sites_in(flows) - {name}

    def with_ancestors(self, names: set[str]) -> list[str]:
        found = set(names)
        for name in reversed(self.sites):
            if name in found:
                found |= self.parents(name)
        return [name for name in self.sites if name in found]


def sites_in(flows: Any) -> set[str]:
    """Every site that some array in a tree of `Flows` depends on."""
    return {site for leaf in jax.tree.leaves(flows) if isinstance(leaf, Flows) for site in leaf}


def freeze(jaxpr: ClosedJaxpr, outputs: Any) -> Program:
    if not all(hasattr(constant, "__array__") for constant in jaxpr.consts):
        raise PriorError(
            "The prior uses a JAX ref that was made outside it, so what it computes could change "
            "at any time. Read the ref before, and give the prior the array."
        )
    return with_numbers_apart(with_narrow_callbacks(jaxpr), outputs)


def _site_shapes(prior: Prior) -> Shapes:
    shapes: Shapes = {}

    def dtype_of(site: Message) -> np.dtype:
        return np.dtype(int if site["fn"].support.is_discrete else float)

    def placeholder(site: Message) -> Array:
        shape = (*site["kwargs"]["sample_shape"], *site["fn"].shape())
        # The barrier keeps even a scalar from being known, as it will not be later.
        return jax.lax.optimization_barrier(jnp.zeros(shape, dtype_of(site)))

    def outline(bits: Array) -> None:
        for name, site in execute(prior, placeholder, as_key(bits))[1].items():
            if is_latent(site):
                shapes[name] = jax.ShapeDtypeStruct(site["value"].shape, dtype_of(site))

    trace(outline, np.zeros(2, np.uint32))
    return shapes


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
    is_plain = site["scale"] is None and not is_in_control_flow(site)
    is_simplex = isinstance(base.support, type(dist.constraints.simplex))
    kinds = base.support.is_discrete, is_simplex, is_numpyros(base), is_plain
    return Site(shape, type(base), *kinds, tuple(plates))


def _evaluation(mdp: MDP, sites: dict[str, Message], sampled: dict[str, Message]) -> Evaluation:
    latent = {name: site for name, site in sampled.items() if is_latent(site)}
    valid = {}
    for name, site in sampled.items():
        valid.update(_validity(f"site '{name}'", site["fn"]))
    if is_noisy(mdp.rewards):
        valid.update(_validity("the reward distribution", family_of(mdp.rewards)))
    try:
        mdp = replace_unchecked(mdp, rewards=frozen(mdp.rewards))
        mean = mean_rewards(mdp.rewards)
    except NotImplementedError:
        raise PriorError(no_mean_message(mdp.rewards)) from None
    return Evaluation(
        mdp=mdp,
        mean_rewards=mean,
        reward_bounds=_reward_bounds(mdp.rewards),
        reward_parameters=_reward_parameters(mdp.rewards),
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


def _reward_bounds(rewards: Any) -> Any:
    if not is_noisy(rewards):
        return None
    outer, support = base_distribution(rewards), family_of(rewards).support
    is_moved = type(outer) is AffineRewards and support is not dist.constraints.real
    return support, (outer.loc, outer.scale) if is_moved else None


def _reward_parameters(rewards: Any) -> dict[str, Array]:
    return _parameters(family_of(rewards), reward_shape(rewards))


def _validity(owner: str, distribution: dist.Distribution) -> dict[str, Array]:
    base = base_distribution(distribution)
    return {
        f"{name} of {owner} must be {_in_words(constraint)}": jnp.all(constraint.check(value))
        for name, constraint in base.arg_constraints.items()
        if (value := _given(base, name)) is not None
        and not dist.constraints.is_dependent(constraint)
        and not isinstance(base, dist.Unit)
    }


def _given(distribution: dist.Distribution, name: str) -> Any:
    """A parameter, unless NumPyro would have to compute it, as it does a precision matrix."""
    is_computed = isinstance(getattr(type(distribution), name, None), lazy_property)
    return None if is_computed else getattr(distribution, name, None)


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
