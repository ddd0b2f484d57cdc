"""A prior, analysed: how each site is sampled, and which statistics its likelihood reads."""

import copy
import dataclasses
import functools
import math
from collections.abc import Collection
from typing import Any, NamedTuple, Self

import jax

from bayes_rl.conjugate.pairs import find_conjugate_parts
from bayes_rl.conjugate.part import ConjugatePart
from bayes_rl.conjugate.pooling import Pool, find_pool
from bayes_rl.conjugate.sparse_dirichlet import find_sparse_dirichlet, with_even_rows
from bayes_rl.core.generative.fields import Fields
from bayes_rl.core.mdp import probabilities_of, successors_of
from bayes_rl.core.statistics import Layout, Termination, empty_statistics
from bayes_rl.model import proper_draws
from bayes_rl.model.blocks import Block, Point, split_into_blocks
from bayes_rl.model.discrete_entries import DiscreteEntries
from bayes_rl.model.first_draws import checked_prior_draws
from bayes_rl.model.likelihood import Term, TermKind, likelihood_terms, reward_reader, uses_rewards
from bayes_rl.model.smoothness import why_not_smooth
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.errors import PriorError
from bayes_rl.tracing.evaluation import Evaluation, Values
from bayes_rl.tracing.execution import Prior
from bayes_rl.tracing.plates import plates_of
from bayes_rl.tracing.simulation import Simulator
from bayes_rl.tracing.traced_prior import TracedPrior, sites_in


class FreeBlock(NamedTuple):
    block: Block
    starts: Point  # draws from the prior, along a leading axis
    discrete: DiscreteEntries


class Model:
    """All that inference needs to know of a prior.

    Attributes:
        outline: the digest of the prior's `Outline`.
        plates: by site, the name of the plate on each axis, or None.
        methods, reasons: how each site is sampled, and why.
        parts: the conjugate sites. They are integrated out of `terms`.
        blocks: the other sites, in independent groups, each with what a chain over it needs.
        pool: the Dirichlet sites among those that are sampled through table counts.
        sparse: how to draw the transitions without `[S, A, S]`, if that is possible.
        successors, terminal, allowed: the MDP's, or None where some site moves them.
        unpaid_reward: a warning, if the prior gives a terminal state a reward of its own.
        levels: for a population, its `Levels`. The model itself is that of a single unit.
    """

    levels: Any = None

    def __init__(self, prior: Prior, traced: TracedPrior, method: str, outline: str | None) -> None:
        self.prior, self.outline, self.plates = traced, outline, plates_of(prior, traced)
        self.n_states, self.n_actions = traced.n_states, traced.n_actions
        self.fields = traced.fields
        proper_draws.check_rewards_can_be_learned(traced)
        self._analyse(prior, method)

    def _analyse(self, prior: Prior, method: str) -> None:
        traced = self.prior
        self._require_memory_for(traced.shapes.mdp.rewards, "Its rewards")
        self.successors, self.terminal, self.allowed, supports = self._constants()
        self.parts, self.reasons = (
            self.conjugate_parts(traced.sites) if method == "auto" else ([], {})
        )
        integrated = [site for part in self.parts for site in part.sites]
        free = [name for name in traced.sites if name not in integrated]
        self.sparse = find_sparse_dirichlet(traced, self.parts, supports)
        self.parts = with_even_rows(self.parts, self.sparse)
        rows = probabilities_of(traced.shapes.mdp.transitions)
        if self.sparse is not None:
            rows = jax.ShapeDtypeStruct((*rows.shape[:2], self.sparse.n_atoms), rows.dtype)
        self._require_memory_for(rows, "Its transitions")
        self.simulator = Simulator(prior, traced, free) if free else None
        self.reader = reward_reader(traced)
        dense = [p for p in self.parts if self.sparse is None or p.site != self.sparse.site]
        empty = empty_statistics(self.layout())
        self.prior_draws = draws = checked_prior_draws(traced, self.simulator, dense, empty)
        may_end = self.terminal is None or self.terminal.any()
        self.unpaid_reward = proper_draws.unpaid_reward(traced) if may_end else None
        self.pool = pool = self._pool(draws)
        pooled = () if pool is None else pool.parents
        self.terms = likelihood_terms(traced, self.parts, self.successors)
        # The tables take the place of the marginals of the rows in a pool.
        self.terms = [term for term in self.terms if term.sites.isdisjoint(pooled)]
        self.choose_methods(free, method, supports)

    def choose_methods(self, free: list[str], method: str, supports: dict[str, Any]) -> None:
        traced, draws, pool = self.prior, self.prior_draws, self.pool
        pooled = () if pool is None else pool.parents
        chosen = {n: self.choose_method(n, method, draws) for n in free if n not in pooled}
        self.methods = (
            dict.fromkeys(traced.sites, "conjugate") | chosen | dict.fromkeys(pooled, "gibbs")
        )
        self.reasons |= dict.fromkeys(
            pooled,
            "Dirichlet rows are drawn about it, so it is drawn exactly given their table counts",
        )
        self.blocks = []
        for block in split_into_blocks(traced, chosen, self.terms, pool):
            starts = computed_once(jax.vmap(block.point), draws)
            self.blocks.append(FreeBlock(block, starts, DiscreteEntries(block, supports)))

    def _require_memory_for(self, shapes: Any, what: str) -> None:
        n_bytes = 64 * sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(shapes))
        require_memory(
            n_bytes,
            f"This prior has {self.n_states:,} states and {self.n_actions:,} actions. {what}",
            "Use SparseTransitions and rewards by pair, or bin the states.",
        )

    def _constants(self) -> tuple[Any, Any, Any, dict[str, Any]]:
        traced = self.prior

        def read(at: Evaluation) -> list[Any]:
            return [successors_of(at.mdp.transitions), at.mdp.terminal, at.mdp.allowed]

        def constants() -> Any:
            at = traced.evaluate_at({})
            return read(at), {n: at.support[n] for n, s in traced.sites.items() if s.is_discrete}

        arrays, supports = computed_once(constants)
        pairs = zip(arrays, read(traced.flows), strict=True)
        successors, terminal, allowed = (None if flows else array for array, flows in pairs)
        return successors, terminal, allowed, supports

    def _pool(self, draws: Values) -> Pool | None:
        if (pool := find_pool(self.prior, self.parts)) is None:
            return None
        weights = {name: draws[name] for name in pool.weights}
        negative = (
            functools.partial(jax.lax.map, pool.has_negative_share)
            if weights
            else pool.has_negative_share
        )
        return None if computed_once(negative, weights).any() else pool

    def choose_method(self, name: str, forced: str, draws: Values) -> str:
        if self.prior.sites[name].is_discrete:
            self.reasons[name] = "it is discrete"
            return "gibbs"
        if forced == "mh":
            self.reasons[name] = 'method="mh" was asked for'
            return "mh"
        roughness = why_not_smooth(self.prior, name, draws)
        if forced == "nuts":
            if roughness is not None and "differentiate" in roughness:
                raise PriorError(f"NUTS cannot sample '{name}': {roughness}. Use method=\"auto\".")
            self.reasons[name] = 'method="nuts" was asked for'
            return "nuts"
        self.reasons[name] = roughness or self.reasons[name]
        return "mh" if roughness else "nuts"

    def conjugate_parts(self, among: Collection[str]) -> tuple[list[ConjugatePart], dict[str, str]]:
        """Given all other sites; and for each of these sites, why it is in one or not."""
        return find_conjugate_parts(self.prior, self.successors, among)

    def terms_with(self, parts: list[ConjugatePart]) -> list[Term]:
        """Of the likelihood, with these parts integrated out. Theirs come first, in order."""
        return likelihood_terms(self.prior, parts, self.successors)

    def discrete_supports(self) -> dict[str, Any]:
        names = [name for name, site in self.prior.sites.items() if site.is_discrete]
        return computed_once(lambda: {n: self.prior.evaluate_at({}).support[n] for n in names})

    def with_parts(
        self,
        parts: list[ConjugatePart],
        reasons: dict[str, str],
        names: list[str],
        how: tuple[str, Values],
    ) -> Self:
        """A model of the sites in `names` alone. `how` is the method, and draws from the prior."""
        model = copy.copy(self)
        model.parts, model.reasons, model.terms = parts, dict(reasons), self.terms_with(parts)
        model.pool, model.sparse, model.levels, model.prior_draws = None, None, None, how[1]
        free = [name for name in names if not any(name in part.sites for part in parts)]
        model.choose_methods(free, how[0], self.discrete_supports())
        return model

    def given(self, values: Values) -> Self:
        """With these values, which may be traced, for the sites that it does not sample."""
        model, prior = copy.copy(self), copy.copy(self.prior)
        model.prior, model.blocks, prior.known = prior, [], values
        for free in self.blocks:
            model.blocks.append(free._replace(block=copy.copy(free.block)))
            model.blocks[-1].block.prior = prior
        return model

    def layout(self, termination: Termination = "never", most_successors: int | None = 1) -> Any:
        """`most_successors` is how many any one pair will be seen to have; None if unknown."""
        traced, reader = self.prior, self.reader
        if self.terminal is None and termination == "never":
            termination = "by_state"
        n_slots = most_successors or self.n_states
        layout = Layout(
            self.n_states,
            self.n_actions,
            successors=self.successors,
            open_slots=n_slots if self.sparse and self.sparse.is_worthwhile(n_slots) else 0,
            rewards_by_transition=len(traced.reward_shape) == 3,
            keeps_raw_rewards=traced.reward_family is not None and reader is None,
            counts_starts=bool(traced.flows.mdp.initial),
            termination=termination,
        )
        if reader is None:
            return layout
        return dataclasses.replace(
            layout,
            reward_is_possible=reader.is_possible if reader.rules_some_out else None,
            in_family_units=reader.in_family_units,
            reward_features=reader.features,
        )

    @property
    def needs_rewards(self) -> bool:
        """Whether some site is learned from rewards and from nothing else."""
        mdp = self.prior.flows.mdp
        return uses_rewards(self.prior) and bool(sites_in(mdp.rewards) - sites_in(mdp.transitions))

    @property
    def may_refuse_data(self) -> bool:
        """Whether a step that has its place in the statistics can still be impossible."""
        settled = {TermKind.MARGINAL, TermKind.TERMINAL, TermKind.ALLOWED}
        is_open = self.terminal is not None and not self.terminal.any()
        is_open &= self.allowed is not None and bool(self.allowed.all())
        return not is_open or any(term.kind not in settled for term in self.terms)

    @property
    def site_names(self) -> list[str]:
        """The latent sites, then the deterministic ones."""
        return [*self.prior.sites, *self.prior.shapes.deterministic]

    def check_fits(
        self, n_states: int, n_actions: int, other: str, fields: Fields | None = None
    ) -> None:
        if (self.fields is None) != (fields is None):
            ours, theirs = ("labels", "features") if self.fields is None else ("features", "labels")
            kind = "a GenerativeMDP" if self.fields is None else "an MDP"
            raise PriorError(
                f"The prior's states have {ours}, but those of {other} have {theirs}. Use a prior "
                f"that returns {kind}."
            )
        if self.fields is not None and self.n_actions != n_actions:
            raise PriorError(
                f"The prior has {self.n_actions} actions, but {other} has {n_actions}."
            )
        if (self.n_states, self.n_actions) != (n_states, n_actions):
            raise PriorError(
                f"The prior has {self.n_states} states and {self.n_actions} actions, but {other} "
                f"has {n_states} states and {n_actions} actions."
            )
