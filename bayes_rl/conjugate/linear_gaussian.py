"""Normal sites that reach the mean of normal rewards through an affine map.

Each is written as its mean plus a root of its covariance times standard normal unknowns. That holds
also where one site's mean is affine in others, and has no funnel as a scale goes to zero.
"""

import itertools
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.flatten_util import ravel_pytree

from bayes_rl.conjugate.algebra.least_squares import (
    Groups,
    Problem,
    Unknowns,
    log_evidence,
    posterior_draw,
)
from bayes_rl.conjugate.part import ConjugatePart, paid
from bayes_rl.conjugate.recognition import Copies, NotConjugateError, uses_of
from bayes_rl.core.statistics import Statistics
from bayes_rl.support import variates
from bayes_rl.support.jaxprs.indexing import linearized
from bayes_rl.tracing.dataflow import Flows
from bayes_rl.tracing.evaluation import Evaluation, Values
from bayes_rl.tracing.sources import single_sources
from bayes_rl.tracing.traced_prior import TracedPrior, sites_in

_GAUSSIAN = (
    dist.Normal,
    dist.MultivariateNormal,
    dist.LowRankMultivariateNormal,
    dist.GaussianRandomWalk,
)
_FEW_UNKNOWNS = 16  # a dense solve takes no longer than one with structure
# Past this many numbers in the dense part of the map, MCMC's gradients are the cheaper way.
_LARGEST_MAP = 2**26

# Standard normal unknowns, by site and by which of its sets they are: a low-rank site has two.
Key = tuple[str, int]


def gaussian_sites(prior: TracedPrior, among: Collection[str]) -> tuple[list[str], dict[str, str]]:
    """The sites that are jointly normal given all others; and why each other normal site is not."""
    if not (observed := prior.normal_observations.values()):
        return [], {}
    names = [
        n for n, s in prior.sites.items() if n in among and s.family in _GAUSSIAN and s.is_plain
    ]
    reasons: dict[str, str] = {}
    while True:
        refused = {name: why for name in names if (why := _why_not(prior, name, names))}
        # Of sites that multiply one another, the smallest is left to MCMC.
        rivals = [name for name in names if _partners(prior, name, names)]
        if not refused and rivals:
            name = min(rivals, key=lambda name: math.prod(prior.sites[name].shape))
            refused[name] = f"it is multiplied by '{min(_partners(prior, name, names))}'"
        if not refused:
            return names if any(each["loc"].keys() & names for each in observed) else [], reasons
        names, reasons = [name for name in names if name not in refused], reasons | refused


def _means(prior: TracedPrior, names: list[str]) -> dict[str, Flows]:
    means = {f"site '{n}'": prior.flows.parameters[n].get("loc", Flows()) for n in names}
    return means | {use: flows["loc"] for use, flows in prior.normal_observations.items()}


def _why_not(prior: TracedPrior, name: str, names: list[str]) -> str | None:
    means, uses = _means(prior, names), uses_of(prior, name)
    spreads = {f"site '{n}'": prior.flows.parameters[n] for n in names}
    spreads |= prior.normal_observations
    for use in uses:
        if use not in means:
            return f"{use} depends on it" if use.startswith("site") else f"it sets {use}"
        if name in sites_in([flows for key, flows in spreads[use].items() if key != "loc"]):
            return f"it sets the spread of {use}"
        if name not in means[use] or not means[use][name].affine:
            return f"the mean of {use} is not affine in it"
    return (
        None
        if uses or prior.parents(name) & set(names)
        else "the MDP does not use it, so it keeps its prior"
    )


def _partners(prior: TracedPrior, name: str, names: list[str]) -> set[str]:
    flows = [mean[name] for mean in _means(prior, names).values() if name in mean]
    return set().union(*(flow.partners for flow in flows)) & set(names)


@dataclass(frozen=True, eq=False, kw_only=True)
class JointlyNormal(ConjugatePart):
    """Normal sites, as a linear function of standard normal unknowns."""

    prior: TracedPrior
    names: tuple[str, ...]

    @property
    def sites(self) -> tuple[str, ...]:
        return self.names

    @property
    def shapes(self) -> dict[Key, tuple[int, ...]]:
        shapes = {(name, 0): self.prior.sites[name].shape for name in self.names}
        for name in self.names:
            if factor := self.prior.shapes.parameters[name].get("cov_factor"):
                shapes[name, 1] = (*shapes[name, 0][:-1], factor.shape[-1])
        return shapes

    def values_at(self, unknowns: dict[Key, Array], given: Values) -> Values:
        """The sites' values. Unknowns that are not given are zero."""
        values, at = dict[str, Any](), self.prior.evaluate_at(given)
        for name in self.names:
            own = at.parameters[name]
            is_child = self.prior.parents(name) & values.keys()
            mean = self.prior.evaluate_at(given | values).parameters[name] if is_child else own
            values[name] = jnp.broadcast_to(mean.get("loc", 0.0), self.shapes[name, 0])
            for (site, which), unit in unknowns.items():
                if site == name:
                    values[name] += _stretched(self.prior.sites[name].family, own, which, unit)
        return values


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearGaussian(JointlyNormal):
    """Unknowns are `own` if no two cells share one, and `grouped` if each cell has at most one."""

    own: dict[Key, np.ndarray] = field(default_factory=dict)  # by cell, its unknown, or -1
    grouped: dict[Key, np.ndarray] = field(default_factory=dict)  # at most one

    sets, reason = "rewards", "linear-Gaussian: the mean of normal rewards is affine in it"

    @classmethod
    def of(cls, prior: TracedPrior, names: list[str]) -> "LinearGaussian":
        part = cls(names[0], Copies(()), prior=prior, names=tuple(names))
        sizes = {key: math.prod(shape) for key, shape in part.shapes.items()}
        for key in sorted(sizes, key=lambda key: -sizes[key]):
            if sizes[key] <= _FEW_UNKNOWNS or (sources := part.sources_of(key)) is None:
                continue
            if np.bincount(sources[sources >= 0], minlength=1).max() <= 1:
                part.own[key] = sources
            elif not part.grouped:
                part.grouped[key] = sources
        n_dense = sum(sizes[key] for key in part.dense_keys)
        if n_dense * math.prod(prior.reward_shape) > _LARGEST_MAP:
            raise NotConjugateError(
                f"an exact update would need a dense map from {n_dense:,} unknowns to every reward"
            )
        return part

    @property
    def dense_keys(self) -> list[Key]:
        return [key for key in self.shapes if key not in self.own and key not in self.grouped]

    def reads(self, prior: TracedPrior) -> set[str]:
        return super().reads(prior) | sites_in(prior.flows.reward_parameters) - set(self.names)

    def sources_of(self, key: Key) -> np.ndarray | None:
        def mean(unknowns: Array, given: Values) -> Array:
            return self._mean_rewards({key: unknowns}, given)

        return single_sources(mean, self.shapes[key], self.prior.site_shapes)

    def _mean_rewards(self, unknowns: dict[Key, Array], given: Values) -> Array:
        at = self.prior.evaluate_at(given | self.values_at(unknowns, given))
        return at.reward_parameters["loc"].ravel()

    def _problem(self, prior: Evaluation, data: Statistics) -> Problem:
        zeros = {key: jnp.zeros(shape) for key, shape in self.shapes.items()}
        offset, linear = linearized(lambda u: self._mean_rewards(u, prior.values), zeros)
        flat, unravel = ravel_pytree({key: zeros[key] for key in self.dense_keys})

        def of_dense(vector: Array) -> Array:
            return linear(zeros | unravel(vector))

        def coefficients(key: Key) -> Array:
            return linear(zeros | {key: jnp.ones(self.shapes[key])})

        jacobian = jax.jacrev if flat.size > offset.size else jax.jacfwd
        groups = [
            Groups(np.maximum(sources, 0), coefficients(key), math.prod(self.shapes[key]))
            for key, sources in self.grouped.items()
        ]
        return Problem(
            root_weight=(
                jnp.sqrt(1.0 * data.reward_count) / prior.reward_parameters["scale"]
            ).ravel(),
            target=data.reward_mean.ravel() - offset,
            own=list(map(coefficients, self.own)),
            groups=groups[0] if groups else None,
            dense=jacobian(of_dense)(flat) if flat.size else jnp.zeros((offset.size, 0)),
        )

    def _given(self, noise: Callable[..., Array], prior: Evaluation, data: Statistics) -> Values:
        found: Unknowns = posterior_draw(self._problem(prior, paid(prior, data)), noise)
        dense = {key: jnp.zeros(self.shapes[key]) for key in self.dense_keys}
        unknowns = ravel_pytree(dense)[1](found.dense) if dense else {}
        unknowns |= {key: found.groups.reshape(self.shapes[key]) for key in self.grouped}
        for (key, sources), by_cell in zip(self.own.items(), found.own, strict=True):
            # An unknown that no cell has keeps its prior.
            every, cells = noise((math.prod(self.shapes[key]),)), np.flatnonzero(sources >= 0)
            unknowns[key] = every.at[sources[cells]].set(by_cell[cells]).reshape(self.shapes[key])
        return self.values_at(unknowns, prior.values)

    def draw(self, key: Array, prior: Evaluation, data: Statistics) -> Values:
        keys = (jax.random.fold_in(key, number) for number in itertools.count())
        return self._given(lambda shape: variates.normal(next(keys), shape), prior, data)

    def mean(self, prior: Evaluation, data: Statistics) -> Values:
        return self._given(jnp.zeros, prior, data)

    def log_marginal(self, prior: Evaluation, data: Statistics) -> Array:
        data, noise = paid(prior, data), prior.reward_parameters["scale"]
        within = data.reward_count * jnp.log(noise) + 0.5 * data.reward_squares / noise**2
        return log_evidence(self._problem(prior, data)) - within.sum()


def _stretched(family: type, parameters: dict[str, Array], which: int, unit: Array) -> Array:
    """A root of the site's covariance, times standard normal unknowns."""
    if family is dist.Normal:
        return parameters["scale"] * unit
    if family is dist.GaussianRandomWalk:
        return parameters["scale"][..., None] * unit.cumsum(-1)
    if family is dist.LowRankMultivariateNormal and which == 0:
        return jnp.sqrt(parameters["cov_diag"]) * unit
    root = parameters["scale_tril" if family is dist.MultivariateNormal else "cov_factor"]
    return jnp.einsum("...ij,...j->...i", root, unit)
