"""A prior, analysed: how each site is sampled, and which statistics its likelihood reads."""

import dataclasses
import functools
import math
import threading
from collections import OrderedDict
from typing import Any, NamedTuple

import jax

from bayes_rl.conjugate.pairs import find_conjugate_parts
from bayes_rl.conjugate.pooling import Pool, find_pool
from bayes_rl.conjugate.sparse_dirichlet import find_sparse_dirichlet, with_even_rows
from bayes_rl.core.mdp import probabilities_of, successors_of
from bayes_rl.core.statistics import Layout, Termination, empty_statistics
from bayes_rl.model import proper_draws
from bayes_rl.model.blocks import Block, Point, split_into_blocks
from bayes_rl.model.discrete_entries import DiscreteEntries
from bayes_rl.model.first_draws import checked_prior_draws
from bayes_rl.model.likelihood import TermKind, likelihood_terms, reward_reader, uses_rewards
from bayes_rl.model.plates import plates_of
from bayes_rl.model.smoothness import why_not_smooth
from bayes_rl.support.arguments import one_of
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.errors import PriorError, warn
from bayes_rl.support.jaxprs.digest import digest_of, look_alike
from bayes_rl.support.runtime import in_float64
from bayes_rl.tracing.evaluation import Evaluation, Values
from bayes_rl.tracing.execution import Prior, check_is_prior
from bayes_rl.tracing.outline import Outline, outline_of
from bayes_rl.tracing.simulation import Simulator
from bayes_rl.tracing.traced_prior import TracedPrior, sites_in

METHODS = ("auto", "nuts", "mh")
_CACHED_MODELS = 16
_models: OrderedDict[tuple[str | None, str], "Model"] = OrderedDict()
_lock = threading.RLock()


class FreeBlock(NamedTuple):
    block: Block
    starts: Point  # draws from the prior, along a leading axis
    discrete: DiscreteEntries


@in_float64
def analyse(prior: Prior, method: str = "auto") -> "Model":
    """The model of a prior. Priors that compute the same thing share one, and its compiled code."""
    one_of("method", method, METHODS)
    check_is_prior(prior)
    model = _model_of(prior, method)
    if model.unpaid_reward is not None:
        warn(model.unpaid_reward, UserWarning)
    return model


def _model_of(prior: Prior, method: str) -> "Model":
    outline = outline_of(prior)
    if (model := _known_by(outline, method)) is not None:
        return model
    traced = TracedPrior(prior, outline)
    key = digest_of(traced.contents), method
    with _lock:
        model = _models.pop(key, None)
        if model is None or not _draws_alike(model, prior):
            model = _new_model(prior, outline, traced, method)
        if key[0] is not None:
            _models[key] = model
        if len(_models) > _CACHED_MODELS:
            _models.popitem(last=False)
    return model


def _known_by(outline: Outline, method: str) -> "Model | None":
    with _lock:
        for key, model in _models.items():
            if outline.digest is not None and (model.outline, key[1]) == (outline.digest, method):
                _models.move_to_end(key)
                return model
    return None


def _new_model(prior: Prior, outline: Outline, traced: TracedPrior, method: str) -> "Model":
    again = outline_of(prior)
    if not look_alike(traced.contents, TracedPrior(prior, again).contents):
        # Noise from outside NumPyro would be frozen into the model, and never inferred.
        raise PriorError(
            "The prior computes something different each time it is called. Take all its "
            "randomness from numpyro.sample, not from numpy.random or random; draw any "
            "fixed random table outside it."
        )
    return Model(prior, traced, method, again.digest if again.digest == outline.digest else None)


def _draws_alike(model: "Model", prior: Prior) -> bool:
    """A user's own distribution may have the density of another, and yet be drawn otherwise."""
    if model.simulator is None or all(s.is_numpyros for s in model.prior.sites.values()):
        return True
    digest = digest_of(Simulator(prior, model.prior, model.simulator.names).contents)
    return digest is not None and digest == digest_of(model.simulator.contents)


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
    """

    def __init__(self, prior: Prior, traced: TracedPrior, method: str, outline: str | None) -> None:
        self.prior, self.outline, self.plates = traced, outline, plates_of(prior, traced)
        self.n_states, self.n_actions = traced.n_states, traced.n_actions
        proper_draws.check_rewards_can_be_learned(traced)
        self._require_memory_for(traced.shapes.mdp.rewards, "Its rewards")
        self.successors, self.terminal, self.allowed, supports = self._constants()
        self.parts, self.reasons = (
            find_conjugate_parts(traced, self.successors) if method == "auto" else ([], {})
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
        chosen = {n: self._choose_method(n, method, draws) for n in free if n not in pooled}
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

    def _choose_method(self, name: str, forced: str, draws: Values) -> str:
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

    def layout(self, termination: Termination = "never", most_successors: int | None = 1) -> Layout:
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

    def check_fits(self, n_states: int, n_actions: int, other: str) -> None:
        if (self.n_states, self.n_actions) != (n_states, n_actions):
            raise PriorError(
                f"The prior has {self.n_states} states and {self.n_actions} actions, but {other} "
                f"has {n_states} states and {n_actions} actions."
            )
