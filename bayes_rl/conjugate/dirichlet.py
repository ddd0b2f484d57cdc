"""Dirichlet sites whose entries are the chances of moves, or of the categories of a reward."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from bayes_rl.conjugate.algebra.counts import RowCounts, dirichlet_evidence, row_counts
from bayes_rl.conjugate.part import ConjugatePart, paid
from bayes_rl.conjugate.recognition import Copies, NotConjugateError, copies_in_rewards, copies_of
from bayes_rl.core.mdp import probabilities_of, successors_of
from bayes_rl.core.statistics import Statistics
from bayes_rl.support import variates
from bayes_rl.tracing.evaluation import Evaluation, Values
from bayes_rl.tracing.traced_prior import TracedPrior, sites_in


@dataclass(frozen=True, eq=False)
class DirichletRows(ConjugatePart):
    """Dirichlet rows, each the transitions of one pair or shared by several.

    Slots of a sparse row that name the same successor are seen only through their sum. The sums
    are Dirichlet as well, and how each divides among its slots stays as the prior had it.
    """

    # For each slot, the flat index of the first with its successor. None if none repeats.
    first_slot: np.ndarray | None = None

    family, sets, reason = dist.Dirichlet, "transitions", "Dirichlet transitions"

    @classmethod
    def recognised(
        cls, prior: TracedPrior, name: str, successors: np.ndarray | None
    ) -> ConjugatePart:
        transitions = prior.flows.mdp.transitions
        if sites_in(successors_of(transitions)):
            raise NotConjugateError("the successors are uncertain too")
        copies = copies_of(prior, name, probabilities_of(transitions)[name], None)
        first = None if successors is None else first_slots(successors)
        return cls(name, copies, None if first is None else _first_elements(copies, first.ravel()))

    def _concentration(self, prior: Evaluation) -> Array:
        return jnp.broadcast_to(prior.parameters[self.site]["concentration"], self.copies.shape)

    def _merged(self, slots: Array) -> Array:
        """The total for each successor, in its first slot."""
        if self.first_slot is None:
            return slots
        merged = jax.ops.segment_sum(slots.ravel(), self.first_slot.ravel(), slots.size)
        return merged.reshape(slots.shape)

    def _divided(self, merged: Array, shares: Array) -> Array:
        return (
            merged.ravel()[self.first_slot] * shares / self._merged(shares).ravel()[self.first_slot]
        )

    def counts(self, prior: Evaluation, data: Statistics) -> Array:
        """Shaped like the site."""
        return self.copies.total(data.counts)

    def _posterior(self, prior: Evaluation, data: Statistics) -> Array:
        return self._merged(self._concentration(prior)) + self.counts(prior, data)

    def draw(self, key: Array, prior: Evaluation, data: Statistics) -> Values:
        if self.first_slot is None:
            return {self.site: variates.dirichlet(key, self._posterior(prior, data))}
        sums_key, shares_key = jax.random.split(key)
        log_shares = variates.log_gamma(shares_key, self._concentration(prior))
        largest = jax.ops.segment_max(log_shares.ravel(), self.first_slot.ravel(), log_shares.size)
        merged = variates.dirichlet(sums_key, self._posterior(prior, data))
        return {self.site: self._divided(merged, jnp.exp(log_shares - largest[self.first_slot]))}

    def mean(self, prior: Evaluation, data: Statistics) -> Values:
        concentration = self._posterior(prior, data)
        mean = concentration / concentration.sum(-1, keepdims=True)
        if self.first_slot is not None:
            mean = self._divided(mean, self._concentration(prior))
        return {self.site: mean}

    def summary(self, prior: Evaluation, data: Statistics) -> RowCounts:
        return row_counts(self.counts(prior, data))

    def log_marginal(self, prior: Evaluation, data: RowCounts) -> Array:
        if self.first_slot is None:
            return dirichlet_evidence(prior.parameters[self.site]["concentration"], data)
        return dirichlet_evidence(self._merged(self._concentration(prior)), data)


class DirichletCategorical(DirichletRows):
    sets, reason = "rewards", "Dirichlet-categorical rewards"

    @classmethod
    def recognised(
        cls, prior: TracedPrior, name: str, successors: np.ndarray | None
    ) -> ConjugatePart:
        copies = copies_in_rewards(prior, name, dist.CategoricalProbs, "probs")
        if copies.source is not None and np.ptp(np.sign(copies.source + 1), axis=-1).any():
            raise NotConjugateError("it sets only some of a reward's categories")
        return cls(name, copies)

    def counts(self, prior: Evaluation, data: Statistics) -> Array:
        by_category = paid(prior, data).reward_count[..., None] * data.reward_features
        return self.copies.total(jnp.round(by_category).astype(int))

    @property
    def owned(self) -> Any:
        return super().owned if self.copies.source is None else super().owned.all(-1)


def _first_elements(copies: Copies, first_slot: np.ndarray) -> np.ndarray | None:
    """For each element of a site, the first element that shares its successor.

    The update holds if elements that share one are in one row of the site, and are used only there.
    """
    size, width = math.prod(copies.shape), copies.shape[-1]
    source = np.arange(size) if copies.source is None else copies.source.ravel()
    is_copy = source >= 0
    is_shared = (np.bincount(first_slot) > 1)[first_slot] & np.isin(first_slot, first_slot[is_copy])
    if not is_shared.any():
        return None
    own, first = source[is_shared], source[first_slot[is_shared]]
    n_uses = np.bincount(source[is_copy], minlength=size)
    if (own < 0).any() or (own // width != first // width).any() or (n_uses[own] > 1).any():
        raise NotConjugateError("a successor repeats in a row, so only a sum of entries is seen")
    firsts = np.arange(size)
    firsts[own] = first
    return firsts.reshape(copies.shape)


def first_slots(successors: np.ndarray) -> np.ndarray | None:
    """For each slot, the flat index of its row's first slot with the same successor."""
    n_states, n_actions, _ = successors.shape
    pair = np.arange(n_states * n_actions).reshape(n_states, n_actions, 1)
    moves = (pair * n_states + successors).ravel()
    _, first, move = np.unique(moves, return_index=True, return_inverse=True)
    return (
        None if len(first) == math.prod(successors.shape) else first[move].reshape(successors.shape)
    )
