"""A prior frozen into a JAX program. Nothing after this point calls the user's function."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.extend.core import ClosedJaxpr

from bayes_rl.core.generative.fields import Fields
from bayes_rl.core.generative.frozen import FrozenMDP, Stepped
from bayes_rl.core.mdp import MDP
from bayes_rl.core.rewards.affine import family_of, transform_of
from bayes_rl.core.rewards.cells import is_noisy, reward_shape
from bayes_rl.core.rewards.distributions import (
    CATEGORICAL,
    base_distribution,
    from_fixed_order,
    in_fixed_order,
    is_numpyros,
)
from bayes_rl.core.rewards.families import FAMILIES, MOST_CATEGORIES
from bayes_rl.core.rewards.frozen import skeleton_of
from bayes_rl.support.errors import PriorError
from bayes_rl.support.generator import as_key
from bayes_rl.support.jaxprs.callbacks import has_wide_callback, with_narrow_callbacks
from bayes_rl.support.jaxprs.program import Program, trace, with_numbers_apart
from bayes_rl.tracing.dataflow import Flows, output_flows, site_flows
from bayes_rl.tracing.evaluation import Evaluation, Values, evaluation_of
from bayes_rl.tracing.execution import (
    IN_UNIT,
    Message,
    Prior,
    execute,
    is_in_control_flow,
    is_latent,
)
from bayes_rl.tracing.outline import Outline, outline_of

NORMAL_SPREADS = {
    dist.Normal: "scale",
    dist.LogNormal: "scale",
    dist.MultivariateNormal: "scale_tril",
}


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


class TracedPrior:
    """A prior as a pure function of its sites, with proofs of what depends on what.

    Attributes:
        sites: the latent sites, parents first.
        shapes, flows: an `Evaluation` that holds each array's shape, or its `Flows`.
        fields: those of a state, or None if states are labels. With fields, `n_states` is 1.
        unit_sites: in a population, the sites of any kind that each unit has for itself.
    """

    fields: Fields | None
    unit_sites: set[str]
    n_units: int | None = None  # if a unit's sites have an axis of units
    known: Values | None = None  # values that take the place of placeholders

    def __init__(self, prior: Prior, outline: Outline | None = None) -> None:
        outline = outline or outline_of(prior)
        self.sites: dict[str, Site] = {}
        self.observed: list[str] = []
        self.site_shapes, self.has_discrete_rewards = outline.site_shapes, False
        self.reward_skeleton: Any = None

        def evaluate(values: Values) -> Any:
            key = as_key(np.zeros(2, np.uint32))
            mdp, sites = execute(prior, lambda site: values[site["name"]], key, values)
            sampled = {name: site for name, site in sites.items() if site["type"] == "sample"}
            self.sites = {n: _describe(n, s) for n, s in sampled.items() if is_latent(s)}
            self.unit_sites = {name for name, site in sites.items() if IN_UNIT in site}
            self.observed = [name for name in sampled if name not in self.sites]
            if isinstance(mdp, MDP) and is_noisy(mdp.rewards):
                self.has_discrete_rewards = family_of(mdp.rewards).support.is_discrete
                self.reward_skeleton = skeleton_of(mdp.rewards)
            return in_fixed_order(evaluation_of(mdp, sites, sampled))

        # Not kept, or the user's own traces would find JAX's 64-bit copies of their arrays.
        jaxpr, outputs = trace(evaluate, self.site_shapes)
        self.has_wide_callback = has_wide_callback(jaxpr)
        self.program = freeze(jaxpr, outputs)
        self.shapes: Evaluation = from_fixed_order(outputs)
        mdp, self.fields = self.shapes.mdp, None
        if isinstance(mdp, FrozenMDP):
            self.fields, self.n_states, self.n_actions = mdp.fields, 1, mdp.n_actions
        else:
            self.n_states, self.n_actions = mdp.allowed.shape
            self.reward_shape = reward_shape(mdp.rewards)

    @functools.cached_property
    def reward_family(self) -> type | None:
        """The class that the rewards are summarised for, if they are noisy. A transform or a number
        of trials that some site sets leaves nothing fixed to summarise them by.
        """
        if self.fields is not None or not is_noisy(rewards := self.flows.mdp.rewards):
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
            *([sorted(self.unit_sites)] if self.unit_sites else []),
        ]

    @functools.cached_property
    def flows(self) -> Evaluation:
        flows = output_flows(self.program.code.jaxpr, [site_flows(n) for n in sorted(self.sites)])
        return from_fixed_order(jax.tree.unflatten(self.program.code.outputs, flows))

    @functools.cached_property
    def step_flows(self) -> Stepped:
        """With features, how a step depends on the sites, whatever its state and action."""
        return self.through_step(self.flows.mdp.step.constants)

    def through_step(self, of_constants: list[Flows]) -> Stepped:
        code = self.shapes.mdp.step.code
        inputs = of_constants + [Flows()] * (len(code.jaxpr.invars) - len(of_constants))
        return from_fixed_order(jax.tree.unflatten(code.outputs, output_flows(code.jaxpr, inputs)))

    @functools.cached_property
    def observable(self) -> dict[str, Any]:
        """The flows into each part of the MDP that has a likelihood, by its name in messages."""
        if self.fields is not None:
            sites, masks = self.step_flows[:2]
            return {observed_label(name): (sites[name], masks[name]) for name in sites}
        mdp = self.flows.mdp
        return {
            "transitions": mdp.transitions,
            "rewards": mdp.rewards,
            "the start distribution": mdp.initial,
            "terminal states": mdp.terminal,
            "allowed actions": mdp.allowed,
        }

    @functools.cached_property
    def normal_observations(self) -> dict[str, dict[str, Any]]:
        """Of those that are normal, the flows into "loc" and into all else."""
        if self.fields is None:
            is_normal = self.reward_family is dist.Normal
            return {"rewards": self.flows.reward_parameters} if is_normal else {}
        found, (sites, masks) = {}, self.step_flows[:2]
        for name, outer in sites.items():
            spread = NORMAL_SPREADS.get(type(base := family_of(outer)))
            # A mask or a transform that some site moves adds terms that no regression has.
            if spread is not None and not sites_in([masks[name], transform_of(outer)]):
                found[observed_label(name)] = {"loc": base.loc, "scale": getattr(base, spread)}
        return found

    def evaluate(self, values: Values) -> Evaluation:
        return from_fixed_order(self.program(values))._replace(values=values)

    def evaluate_at(self, values: Values) -> Evaluation:
        """`evaluate`, with placeholders for the sites that are not given."""
        return self.evaluate(self.placeholders() | values)

    def placeholders(self) -> Values:
        """Ones; but for chances, even ones, so that neither a chance nor one minus it is zero."""

        def value(site: Site) -> float:
            is_row = site.family is dist.Dirichlet
            return 1 / site.shape[-1] if is_row else 0.5 if site.family is dist.Beta else 1

        return {
            n: jnp.full(s.shape, value(self.sites[n]), s.dtype) for n, s in self.site_shapes.items()
        } | (self.known or {})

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


def observed_label(name: str) -> str:
    return f"the observed '{name}'"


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
