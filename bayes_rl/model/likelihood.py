"""The likelihood of the observed steps, as terms that each name the sites they read."""

from collections.abc import Callable, Iterable
from enum import Enum, auto
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.conjugate.dirichlet import first_slots
from bayes_rl.conjugate.part import ConjugatePart
from bayes_rl.core.mdp import dense, probabilities_of
from bayes_rl.core.rewards.affine import AffineRewards, family_of
from bayes_rl.core.rewards.cells import reward_log_prob
from bayes_rl.core.rewards.distributions import base_distribution
from bayes_rl.core.rewards.edges import FLAT_AT_ZERO, Edge, edges_of
from bayes_rl.core.rewards.families import (
    FAMILIES,
    Moments,
    RewardReader,
    family_statistics,
    times_log,
)
from bayes_rl.core.statistics import Statistics
from bayes_rl.support.compiling import computed_once
from bayes_rl.tracing.evaluation import Evaluation
from bayes_rl.tracing.traced_prior import TracedPrior, sites_in

# A noise-free reward may differ from the prior's by float32 rounding.
_REWARD_TOLERANCE = 1e-6
# From this shape on, a gamma or Beta has too little mass by an edge for any to round onto it.
_VANISHING_SHAPE = 2.0


class TermKind(Enum):
    """What a term of the likelihood scores."""

    MARGINAL = auto()  # the cells of a conjugate part, with its sites integrated out
    TRANSITION = auto()
    REWARD = auto()  # by sufficient statistics
    RAW_REWARD = auto()  # one by one
    NOISE_FREE_REWARD = auto()
    START = auto()
    TERMINAL = auto()
    ALLOWED = auto()
    SUMMARISED_SITE = auto()  # one that a step with features samples
    SITE_BY_STEP = auto()


class Term(NamedTuple):
    """Log likelihood by cell. Minus infinity or NaN marks an observation as impossible."""

    kind: TermKind
    sites: set[str]
    cells: Callable[[Evaluation, Any], Array]
    # What `cells` takes for data, made once for all of a chain's steps.
    summary: Callable[[Evaluation, Any], Any] = lambda prior, data: data
    site: str = ""  # with features, the observed site that it is of


def likelihood_terms(
    prior: TracedPrior, parts: list[ConjugatePart], successors: np.ndarray | None
) -> list[Term]:
    """Every term, with the sites in `parts` integrated out."""
    flows = prior.flows.mdp
    integrated = {site for part in parts for site in part.sites}
    moves = [part for part in parts if part.sets == "transitions"]
    payers = [part for part in parts if part not in moves]
    terms = [
        Term(TermKind.MARGINAL, part.reads(prior), part.log_marginal, part.summary)
        for part in parts
    ]
    if (unowned := _unowned(moves)) is not None:
        terms.append(_transition_term(sites_in(flows.transitions), unowned, successors))
    if (unowned := _unowned(payers)) is not None and uses_rewards(prior):
        terms.append(_reward_term(prior, unowned))
    if flows.initial:
        terms.append(Term(TermKind.START, set(flows.initial), _start_cells))
    terminal_cells = _uncertain_terminal_cells if flows.terminal else _known_terminal_cells
    terms.append(Term(TermKind.TERMINAL, set(flows.terminal), terminal_cells))
    terms.append(Term(TermKind.ALLOWED, set(flows.allowed), _allowed_cells))
    return [term._replace(sites=term.sites - integrated) for term in terms]


def uses_rewards(prior: TracedPrior) -> bool:
    """Whether observed rewards enter the likelihood.

    Noise-free rewards that vary continuously have no density. They are read as expected rewards.
    """
    if prior.fields is not None:
        return not prior.step_flows.computed.get("reward")
    setters = sites_in(prior.flows.mdp.rewards)
    return prior.reward_family is not None or all(prior.sites[s].is_discrete for s in setters)


def reward_reader(traced: TracedPrior) -> RewardReader | None:
    """None for rewards that are noise-free, or must be kept one by one."""
    family = FAMILIES.get(traced.reward_family)
    if family is None:
        return None
    is_transformed = type(base_distribution(traced.shapes.mdp.rewards)) is AffineRewards
    flows = family_of(traced.flows.mdp.rewards)
    edges = () if family.is_whole else edges_of(type(flows).support)

    def constants() -> Any:
        rewards = base_distribution(traced.evaluate_at({}).mdp.rewards)
        base, units = family_of(rewards), (rewards.loc, rewards.scale) if is_transformed else None

        def reaches(edge: Edge) -> Any:
            shape = edge.shape_in(base)
            is_open = shape is None or bool(edge.shape_in(flows)) or shape < _VANISHING_SHAPE
            is_shifted = units is not None and units[0] != 0
            return jnp.asarray(is_open & (type(base) not in FLAT_AT_ZERO) | is_shifted)

        return units, getattr(base, "total_count", None), tuple(map(reaches, edges))

    def by_cell(table: np.ndarray) -> np.ndarray:
        return (
            table.reshape(())
            if table.size == 1
            else np.broadcast_to(table, traced.reward_shape).ravel()
        )

    units, most, reaches = None, None, ()
    if is_transformed or edges or "total_count" in traced.shapes.reward_parameters:
        units, most, reaches = jax.tree.map(by_cell, computed_once(constants))
    most = np.array(traced.n_categories - 1) if family.by_category else most
    return RewardReader(family, units, most, edges, reaches)


def _unowned(parts: Iterable[ConjugatePart]) -> Any:
    """A mask of the cells that no part has integrated out, or None if there are none."""
    mask: Any = np.True_
    for part in parts:
        mask = mask & ~part.owned
    return mask if mask.any() else None


def _transition_term(sites: set[str], unowned: Any, successors: np.ndarray | None) -> Term:
    first = None if successors is None else first_slots(successors)

    def cells(prior: Evaluation, data: Statistics) -> Array:
        transitions = prior.mdp.transitions
        probabilities = dense(transitions) if successors is None else probabilities_of(transitions)
        if first is not None:
            merged = jnp.zeros(first.size).at[first].add(probabilities)
            probabilities = merged.reshape(first.shape)
        return _log_probability(data.counts * unowned, probabilities)

    return Term(TermKind.TRANSITION, sites, cells)


def _log_probability(counts: Array, probabilities: Array) -> Array:
    is_possible = probabilities > 0
    return jnp.where(
        is_possible | (counts == 0), times_log(counts * is_possible, probabilities), -jnp.inf
    )


def _reward_term(traced: TracedPrior, unowned: Any) -> Term:
    family = FAMILIES.get(traced.reward_family)

    def noise_free(prior: Evaluation, data: Statistics) -> Array:
        expected = prior.mdp.rewards
        squares = data.reward_squares + data.reward_count * (data.reward_mean - expected) ** 2
        slack = _REWARD_TOLERANCE * jnp.abs(expected) + 1e-9
        return _ruled_out(squares > data.reward_count * slack**2)

    def summarised(prior: Evaluation, data: Statistics) -> Array:
        assert family is not None
        data, base = family_statistics(prior.mdp.rewards, data), family_of(prior.mdp.rewards)
        count, features = data.reward_count * unowned, data.reward_features
        is_paid, variance = count > 0, data.reward_squares / jnp.maximum(count, 1)
        moments = Moments(
            data.reward_mean, variance, None if features is None else jnp.moveaxis(features, -1, 0)
        )
        # Unvisited cells get parameters that suit every family, so that no gradient is NaN.
        if (name := family.by_category) is not None:
            parameters = {name: jnp.where(is_paid[..., None], getattr(base, name), 0.5)}
        else:
            parameters = {
                n: jnp.where(is_paid, getattr(base, n), 0.5) for n in base.arg_constraints
            }
        return count * family.mean_log_density(SimpleNamespace(**parameters), moments)

    def raw(prior: Evaluation, data: Statistics) -> Array:
        assert data.raw_rewards is not None
        cell, value, size = data.raw_rewards
        is_kept = jnp.arange(len(value)) < size
        # Padding repeats a reward that is possible, since NaN would leak into the gradient.
        filler = jnp.where(size > 0, value[0], prior.mean_rewards.ravel()[0])
        cell, value = jnp.where(is_kept, cell, cell[0]), jnp.where(is_kept, value, filler)
        return jnp.where(is_kept, reward_log_prob(prior.mdp.rewards, cell, value), 0.0)

    sites = sites_in(traced.flows.mdp.rewards)
    if traced.reward_family is None:
        return Term(TermKind.NOISE_FREE_REWARD, sites, noise_free)
    if family is None:
        return Term(TermKind.RAW_REWARD, sites, raw)
    return Term(TermKind.REWARD, sites, summarised)


def _ruled_out(mask: Array) -> Array:
    return jnp.where(mask, -jnp.inf, 0.0)


def _start_cells(prior: Evaluation, data: Statistics) -> Array:
    return _log_probability(data.starts, prior.mdp.initial)


def _known_terminal_cells(prior: Evaluation, data: Statistics) -> Array:
    """A terminal state is never left. Terminations that the prior omits are learned apart."""
    return _ruled_out(prior.mdp.terminal & data.visits.any(-1))


def _uncertain_terminal_cells(prior: Evaluation, data: Statistics) -> Array:
    terminal = prior.mdp.terminal
    if data.arrivals is None:
        return _known_terminal_cells(prior, data)
    went_on = data.visits.any(-1) | (data.arrivals[:, 0] > 0)
    return _ruled_out(jnp.where(terminal, went_on, data.arrivals[:, 1] > 0))


def _allowed_cells(prior: Evaluation, data: Statistics) -> Array:
    return _ruled_out(~prior.mdp.allowed & (data.visits > 0))
