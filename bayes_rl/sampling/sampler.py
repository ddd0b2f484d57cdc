"""Drawing one MDP from the posterior: MCMC for the sites that need it, then the exact parts."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayes_rl.core.mdp import MDP, probabilities_of, replace_unchecked, with_probabilities
from bayes_rl.core.statistics import Statistics
from bayes_rl.model import proper_draws
from bayes_rl.model.analysis import Model
from bayes_rl.model.blocks import score_terms
from bayes_rl.model.likelihood import TermKind
from bayes_rl.sampling.chain import IN_A_RUN, BlockKernel, Chain, Health, Orders, Target
from bayes_rl.sampling.rescue import RESCUE_TRIES, rescue
from bayes_rl.sampling.settings import SamplerSettings, checked_settings
from bayes_rl.tracing.evaluation import Values


class SamplerState(NamedTuple):
    chains: list[Chain]
    tuned_visits: Any  # the visits at the last warm-up, [S, A]; -1 before the first
    is_struggling: Any


class Draw(NamedTuple):
    """One draw from the posterior."""

    values: Values  # of the latent and deterministic sites
    mdp: Any
    is_valid: Any  # it is a proper MDP
    is_possible: Any  # it could have produced the data


@dataclass(frozen=True)
class Sampler:
    """Pure functions of a model, to be called in compiled code."""

    model: Model
    settings: SamplerSettings

    @property
    def kernels(self) -> list[BlockKernel]:
        return [BlockKernel(*block) for block in self.model.blocks]

    def init(self, key: Array) -> SamplerState | None:
        if not (kernels := self.kernels):
            return None
        keys = jax.random.split(key, len(kernels))
        chains = [kernel.start(key) for kernel, key in zip(kernels, keys, strict=True)]
        never = jnp.full((self.model.n_states, self.model.n_actions), -1)
        return SamplerState(chains, never, jnp.array(False))

    def next_draw(
        self, key: Array, state: SamplerState | None, data: Statistics
    ) -> tuple[SamplerState | None, Draw, Health | None]:
        """The next draw of a run, in which `data` have grown since the last one."""
        if state is None:
            return None, self.complete(key, {}, data), None
        chain_key, exact_key = jax.random.split(key)
        is_due = state.tuned_visits.min() < 0
        if self.settings.adapt:
            is_shielded = all(free.block.is_shielded for free in self.model.blocks)
            has_outgrown = _has_doubled if is_shielded else _has_outgrown
            is_due |= has_outgrown(data.visits, state.tuned_visits) | state.is_struggling
        chains, health = self.advance(
            chain_key, state.chains, self.targets(data), Orders(IN_A_RUN, is_due)
        )
        is_struggling = (health.acceptance < 0.05) | (health.depth_limited >= health.moves)
        # A warm-up that did not help is not repeated until there are new data to warm up on.
        tuned_visits = jnp.where(is_due, data.visits, state.tuned_visits)
        is_struggling &= data.visits.sum() >= 1.02 * tuned_visits.sum() + 1
        draw = self.complete(exact_key, self.free_values(chains), data)
        draw = draw._replace(is_possible=draw.is_possible & (health.conflicts == 0))
        return SamplerState(chains, tuned_visits, is_struggling), draw, health

    def targets(self, data: Statistics) -> list[Target]:
        return [kernel.target(data) for kernel in self.kernels]

    def advance(
        self, key: Array, chains: list[Chain], targets: list[Target], orders: Orders
    ) -> tuple[list[Chain], Health]:
        """Every block's chain moved on, and their health taken together."""
        moved = [
            kernel.advance(jax.random.fold_in(key, i), chain, targets[i], self.settings, orders)
            for i, (kernel, chain) in enumerate(zip(self.kernels, chains, strict=True))
        ]
        each = jax.tree.map(lambda *figures: jnp.stack(figures), *(health for _, health in moved))
        health = jax.tree.map(jnp.sum, each)._replace(
            moves=each.moves.max(),
            trajectories=each.trajectories,
            acceptance=jnp.nanmin(each.acceptance),
            movement=jnp.nanmin(each.movement),
            step_size=jnp.nanmin(each.step_size),
        )
        return [chain for chain, _ in moved], health

    def free_values(self, chains: list[Chain]) -> Values:
        pairs = zip(self.kernels, chains, strict=True)
        return {n: v for kernel, chain in pairs for n, v in kernel.values(chain).items()}

    def complete(self, key: Array, free: Values, data: Statistics) -> Draw:
        """The draw with these values of the non-conjugate sites, and any other site afresh."""
        given, values = self.model.prior.evaluate_at(free), dict(free)
        model, rows = self.model, None
        for part, part_key in zip(
            model.parts, jax.random.split(key, len(model.parts)), strict=True
        ):
            if part.site in free:
                continue
            if model.sparse and part.site == model.sparse.site and data.successors is not None:
                rows = model.sparse.draw(part_key, given, data)
                # The compiler drops this dense copy unless something asks for the site's value.
                values[part.site] = rows.to_dense().reshape(part.copies.shape)
            else:
                values.update(part.draw(part_key, given, data))
        draw = self._draw_at(values, data)
        return (
            draw
            if rows is None
            else draw._replace(mdp=replace_unchecked(draw.mdp, transitions=rows))
        )

    def conditional_mean(self, key: Array, free: Values, data: Statistics) -> Draw:
        """The mean MDP given these values of the non-conjugate sites, and a draw of any conjugate
        one whose mean would not give it.
        """
        given, values = self.model.prior.evaluate_at(free), dict(free)
        for number, part in enumerate(self.model.parts):
            own_key = jax.random.fold_in(key, number)
            values |= (
                part.mean(given, data) if part.has_exact_mean else part.draw(own_key, given, data)
            )
        return self._draw_at(values, data)

    def admits(self, data: Statistics) -> Array:
        """Whether the data agree with the parts of the prior that no site moves."""
        terms = [t for t in self.model.terms if not t.sites and t.kind is not TermKind.MARGINAL]
        conflicts = score_terms(terms, self.model.prior.evaluate_at({}), data).conflicts
        return (conflicts == 0) & (data.stray[0] == 0)

    def can_explain(self, key: Array, state: SamplerState | None, data: Statistics) -> Array:
        """Whether some value of the sites makes the data possible, as far as a search can tell."""
        verdict = self.admits(data)
        for kernel, chain in zip(self.kernels, state.chains if state else [], strict=True):
            score = kernel.discrete.marginal(kernel.block.scorer(data))
            tries = jnp.where(verdict & (not kernel.is_exact), RESCUE_TRIES, 1)
            verdict &= ~rescue(key, score, chain.point, kernel.starts, tries)[2]
        return verdict

    def for_fit(self, settings: SamplerSettings | None) -> "Sampler":
        """With `settings`; or else a run's own, less the two whose scale differs in a fit."""
        own = replace(self.settings, moves=None, warmup=None)
        return replace(self, settings=own if settings is None else checked_settings(settings))

    def _draw_at(self, values: Values, data: Statistics) -> Draw:
        model = self.model
        at = model.prior.evaluate_at(values)
        is_valid = proper_draws.is_valid(model.prior, at, everything=False)
        is_exact = model.fields is not None or proper_draws.is_one_dirichlet(model.prior)
        mdp = at.mdp if is_exact else _rescaled(at.mdp)
        return Draw(values | at.deterministic, mdp, is_valid, self.admits(data))


def _has_doubled(visits: Array, tuned: Array) -> Array:
    """Whether the steps have, or the pairs that have any."""
    return (visits.sum() > 2 * tuned.sum()) | ((visits > 0).sum() > 2 * (tuned > 0).sum())


def _has_outgrown(visits: Array, tuned: Array) -> Array:
    """Whether the posterior may have narrowed enough to need tuning again.

    It has when the data have doubled, or one pair's have grown fourfold. With many pairs the
    latter is true at almost every draw, so it also waits for a twentieth more data.
    """
    total, tuned_total = visits.sum(), tuned.sum()
    pair_has = (visits > 4 * tuned).any() & (total > 1.05 * tuned_total)
    return pair_has | (total > 2 * tuned_total)


def _rescaled(mdp: MDP) -> MDP:
    """Rows made to sum to 1 exactly, as the constructor does for concrete ones."""
    rows = jnp.maximum(probabilities_of(mdp.transitions), 0.0)
    total = rows.sum(-1, keepdims=True)
    rows = rows / jnp.where(total > 0, total, 1.0)
    return replace_unchecked(mdp, transitions=with_probabilities(mdp.transitions, rows))
