"""The two levels of a population: which sites are shared, and how each level is sampled.

Given the shared sites, units are independent. So a unit's conjugate sites are integrated out and
its discrete ones summed over, unit by unit, and MCMC moves only what is left.
"""

import copy
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.conjugate.generative.mixed import MixedRegression
from bayes_rl.conjugate.generative.regression import Regression
from bayes_rl.conjugate.part import ConjugatePart
from bayes_rl.model.analysed import Model
from bayes_rl.model.blocks import Block, Point
from bayes_rl.model.discrete_entries import ENUMERATION_LIMIT, DiscreteEntries
from bayes_rl.model.likelihood import Term
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.errors import PriorError
from bayes_rl.support.generator import as_key, key_bits
from bayes_rl.tracing.evaluation import Values
from bayes_rl.tracing.execution import Prior
from bayes_rl.tracing.simulation import Simulator


class Levels:
    """Attributes:
    one: the model of a population of one unit, which is also what a single learner uses.
    unit: the model of one unit's own sites, given the shared ones.
    shared_parts: conjugate sites that need only the statistics of all units together.
    mixed: a regression with shared sites, if it can be integrated out across units.
    classes: a unit's discrete sites, with every combination of their values on a first axis.
    free: the sites that MCMC moves, shared or not.
    newcomer: draws all of a unit's sites, given the shared ones.
    """

    def __init__(self, prior: Prior, one: Model, method: str) -> None:
        self.one, self.method, traced = one, method, one.prior
        self.own = [name for name in traced.sites if name in traced.unit_sites]
        self.shared = [name for name in traced.sites if name not in self.own]
        if observed := [name for name in traced.observed if name in traced.unit_sites]:
            raise PriorError(
                f"The unit's site '{observed[0]}' is a factor or has obs=, which would count once "
                "for each unit that arrives. Move it out of unit, or restrict a site's support."
            )
        self.newcomer = Simulator(prior, traced, self.own, given=self.shared)
        self.simulator = Simulator(prior, traced, list(traced.sites))
        size = sum(math.prod(site.shape) for site in traced.sites.values())
        count = int(np.clip(2e7 // size, 16, 256))
        self.draws = computed_once(
            lambda: jax.lax.map(self.simulator.draw, jax.random.split(as_key(key_bits(0)), count))
        )
        parts, reasons = one.conjugate_parts(self.own) if method == "auto" else ([], {})
        self.unit = one.with_parts(parts, reasons, self.own, (method, self.draws))
        self.classes = self._classes()
        self.shared_parts, self.mixed, self.reasons = (
            self._shared_parts() if method == "auto" else ([], None, {})
        )
        self.reasons |= {name: self.unit.reasons[name] for name in self.own}
        exact = [*parts, *self.shared_parts, *filter(None, [self.mixed])]
        taken = {*self.classes, *(site for part in exact for site in part.sites)}
        self.free = [name for name in traced.sites if name not in taken]

    def _classes(self) -> Values:
        traced = self.one.prior
        if not (names := [name for name in self.own if traced.sites[name].is_discrete]):
            return {}
        block = Block(traced, dict.fromkeys(names, "gibbs"), [], None)
        if (joint := DiscreteEntries(block, self.one.discrete_supports()).joint) is None:
            raise PriorError(
                f"A unit's discrete sites are summed, so {', '.join(map(repr, names))} must "
                f"have at most {ENUMERATION_LIMIT:,} values in all, within fixed bounds."
            )
        return computed_once(jax.vmap(lambda row: block.values(Point(None, None, row))), joint)

    def _shared_parts(self) -> tuple[list[ConjugatePart], MixedRegression | None, dict[str, str]]:
        traced, (parts, reasons) = self.one.prior, self.one.conjugate_parts(self.one.prior.sites)
        in_units = {
            s for part in self.unit.parts if isinstance(part, Regression) for s in part.sites
        }
        kept, mixed = [], None
        for part in parts:
            own, reads = traced.unit_sites.intersection(part.sites), part.reads(traced)
            if not own and traced.unit_sites.isdisjoint(reads):
                kept.append(part)
            elif (
                isinstance(part, Regression)
                and own == in_units
                and len(own) < len(part.sites)
                and reads.isdisjoint(self.classes)
            ):
                mixed = MixedRegression.of(part)
            else:
                reasons |= dict.fromkeys(
                    part.sites, "its update would depend on the units' own sites"
                )
        return kept, mixed, reasons

    @functools.cached_property
    def terms(self) -> tuple[list[Term], list[Term]]:
        """Of the likelihood of one unit: those that only shared sites bear on, and the rest."""
        own = [p for p in self.unit.parts if self.mixed is None or not isinstance(p, Regression)]
        parts = [*self.shared_parts, *own, *filter(None, [self.mixed])]
        terms, n_shared = self.one.terms_with(parts), len(self.shared_parts)
        others = terms[len(parts) :]
        is_own = [not term.sites.isdisjoint(self.own) for term in others]
        return (
            terms[:n_shared]
            + [term for term, flag in zip(others, is_own, strict=True) if not flag],
            terms[n_shared : n_shared + len(own)]
            + [term for term, flag in zip(others, is_own, strict=True) if flag],
        )

    @functools.cached_property
    def by_class(self) -> list[str]:
        """The unit's sites whose densities are inside the sum over its classes."""
        parents = self.one.prior.parents
        return [
            *self.classes,
            *(n for n in self.free if n in self.own and parents(n) & self.classes.keys()),
        ]

    def class_weights(self, values: Values, terms: list[Term], summaries: list[Any]) -> Array:
        """For one unit, the log density of each class together with these terms."""

        def weight(choice: Values) -> Array:
            at = self.one.prior.evaluate_at(values | choice)
            cells = [term.cells(at, own).sum() for term, own in zip(terms, summaries, strict=True)]
            total = jnp.array([*cells, *(at.log_density[name] for name in self.by_class)]).sum()
            return jnp.where(jnp.isnan(total), -jnp.inf, total)

        return jax.vmap(weight)(self.classes)

    def split(self, values: Values) -> tuple[Values, Values]:
        """Those of shared sites, and those of the units' own."""
        own = {name: value for name, value in values.items() if name in self.one.prior.unit_sites}
        return {name: value for name, value in values.items() if name not in own}, own

    @functools.cached_property
    def without_updates(self) -> Model:
        """For draws in which every site of one unit already has its value."""
        model = copy.copy(self.unit)
        model.parts, model.terms = [], self.one.terms_with([])
        return model
