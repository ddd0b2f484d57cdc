"""Beta and Dirichlet sites whose entries multiply to give each transition's probability.

These are the factored MDPs of Osband and Van Roy (2014). A move counts once for each factor.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.conjugate.algebra.counts import over_seen, seen_in
from bayes_rl.conjugate.beta import BetaPart
from bayes_rl.conjugate.dirichlet import DirichletRows, first_slots
from bayes_rl.conjugate.part import ConjugatePart
from bayes_rl.conjugate.recognition import Copies, NotConjugateError
from bayes_rl.core.mdp import probabilities_of, successors_of
from bayes_rl.core.statistics import Statistics
from bayes_rl.support.compiling import computed_once
from bayes_rl.tracing.evaluation import Evaluation
from bayes_rl.tracing.following import follow_prior
from bayes_rl.tracing.products import NO_FACTOR, Product, ProductRule, settled
from bayes_rl.tracing.traced_prior import TracedPrior, sites_in


@dataclass(frozen=True, eq=False)
class Factors:
    """The entries of one site in each stored probability. `ProductRule` explains the codes."""

    codes: Array  # [factor, flat cell]
    n_entries: int
    is_multilinear: bool  # no probability has two factors from one draw

    def counts(self, moves: Array) -> Array:
        """For each entry, its power in the likelihood."""

        def add(totals: Array, places: Array, is_real: Array) -> Array:
            codes = self.codes[:, places].astype(int)
            power, entry = jnp.divmod(codes, self.n_entries)
            return totals.at[entry].add(
                (codes >= 0) * (power + 1) * jnp.ravel(moves)[places] * is_real
            )

        return over_seen(seen_in(moves), add, jnp.zeros(self.n_entries, int))


def _factors(
    prior: TracedPrior,
    name: str,
    successors: np.ndarray | None,
    complements: np.ndarray,
    draw_of: np.ndarray,
) -> Factors:
    """`draw_of` says for each entry which independent draw it is a part of."""
    if sites_in(successors_of(prior.flows.mdp.transitions)):
        raise NotConjugateError("the successors are uncertain too")
    rule, first = ProductRule(complements), None if successors is None else first_slots(successors)

    def codes() -> Array | None:
        site = {name: rule.of_site(prior.sites[name].shape)}
        product = follow_prior(prior, {}, site, rule)(
            lambda at: probabilities_of(at.mdp.transitions)
        ).about
        if not isinstance(product, Product):
            return None
        found = settled(product if first is None else rule.by_successor(product, first))
        return found.reshape(len(found), -1).astype(np.int16 if rule.n_entries < 256 else np.int64)

    found = computed_once(codes)
    if found is None or found.min() < NO_FACTOR:
        raise NotConjugateError(
            "transitions are computed from it, and not as products of its entries"
        )
    table = found[[row.max() >= 0 for row in found]].astype(
        np.min_scalar_type(-2 - int(found.max()))
    )
    is_multilinear = found.max() < rule.n_entries
    if is_multilinear and len(table) > 1:
        draws = [
            np.isin(
                np.arange(draw_of.max() + 1), draw_of[np.flatnonzero(np.bincount(row[row >= 0]))]
            )
            for row in table
        ]
        is_multilinear = np.sum(draws, axis=0).max() <= 1
    return Factors(jax.device_put(table), rule.n_entries, bool(is_multilinear))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Factored(ConjugatePart):
    factors: Factors

    sets = "transitions"

    @property
    def owned(self) -> Any:
        """None: the constants stay with the other transitions, where a zero rules a move out."""
        return np.False_

    @property
    def has_exact_mean(self) -> bool:
        return self.factors.is_multilinear


@dataclass(frozen=True, eq=False, kw_only=True)
class BetaFactors(_Factored, BetaPart):
    """The entries are the site's elements, and then one minus each."""

    reason = "each transition is a constant times a product of its entries, or of one minus them"

    @classmethod
    def recognised(
        cls, prior: TracedPrior, name: str, successors: np.ndarray | None
    ) -> ConjugatePart:
        shape = prior.sites[name].shape
        entry, size = np.arange(2 * math.prod(shape)), math.prod(shape)
        factors = _factors(prior, name, successors, np.roll(entry, size), entry % size)
        return cls(name, Copies(shape), factors=factors)

    def trials(self, prior: Evaluation, data: Statistics) -> tuple[Array, Array]:
        counts = self.factors.counts(data.counts).reshape(2, *self.copies.shape)
        return counts[0], counts[1]


@dataclass(frozen=True, eq=False, kw_only=True)
class DirichletFactors(_Factored, DirichletRows):
    reason = "each transition is a constant times a product of its entries"

    @classmethod
    def recognised(
        cls, prior: TracedPrior, name: str, successors: np.ndarray | None
    ) -> ConjugatePart:
        shape = prior.sites[name].shape
        entry = np.arange(math.prod(shape))
        complements = entry ^ 1 if shape[-1] == 2 else np.full(len(entry), -1)
        return cls(
            name,
            Copies(shape),
            factors=_factors(prior, name, successors, complements, entry // shape[-1]),
        )

    def counts(self, prior: Evaluation, data: Statistics) -> Array:
        return self.factors.counts(data.counts).reshape(self.copies.shape)
