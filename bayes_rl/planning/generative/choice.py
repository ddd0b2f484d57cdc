"""Choosing the planner for an MDP with features."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from bayes_rl.core.generative.frozen import FrozenMDP
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.generative.grid import MOST_POINTS, MOST_REAL_AXES, GridPlanner
from bayes_rl.planning.generative.listing import MOST_STATES, Listing, ListPlanner, reachable
from bayes_rl.planning.generative.policy import (
    LOOKAHEAD_NODES,
    Planner,
    Policy,
    extent_of,
    random_paths,
)
from bayes_rl.planning.generative.quadrature import Quadrature
from bayes_rl.planning.generative.rollouts import RolloutPlanner
from bayes_rl.support.compiling import compiled, computed_once
from bayes_rl.support.errors import TooLargeError
from bayes_rl.support.generator import as_key, key_bits
from bayes_rl.support.runtime import in_float64, to_numpy

_STARTS_TRIED = 8
_MOST_GRID_WORK = 2**33


@in_float64
def planner_for(examples: FrozenMDP, criterion: Criterion) -> Planner:
    """One for all MDPs like these, which are stacked: a prior's draws, or one that is known."""
    mdp = jax.tree.map(lambda leaf: leaf[0], examples)
    myopic = Planner(mdp, criterion)
    steered = any(o.reads_action for o in mdp.signature.behind({"terminated", *myopic.moving}))
    # If an episode can end, its rewards to come are still the same whatever is done.
    if criterion.horizon == 1 or criterion.factor == 0 or not steered:
        return myopic
    rule = Quadrature(mdp, myopic.moving, LOOKAHEAD_NODES)
    if rule.is_exact and (planner := _by_listing(mdp, rule, myopic)) is not None:
        return planner
    is_whole, limits = mdp.fields.is_whole & myopic.is_moving, mdp.limits()
    n_real = int(myopic.is_moving.sum() - is_whole.sum())
    if not myopic.moving or n_real > MOST_REAL_AXES:
        return RolloutPlanner(mdp, criterion)
    sizes = np.floor(limits[1]) - np.ceil(limits[0]) + 1
    if np.prod(given := np.where(is_whole & ~np.isnan(sizes), sizes, 1)) > MOST_POINTS:
        raise TooLargeError(
            f"The bounds of whole-numbered fields need a grid of {np.prod(given):,.0f} points, "
            f"with {given.max():,.0f} for {mdp.fields.number_names[given.argmax()]!r} alone, and "
            f"the limit is {MOST_POINTS:,}. Narrow those bounds or leave them out; or start the "
            "field at a number like 0.0, so that it is real and can be interpolated."
        )
    if (is_whole & np.isnan(sizes)).any():
        spans = computed_once(
            functools.partial(jax.lax.map, functools.partial(_span, myopic)), examples
        ).max(0)
        needed = np.where(mdp.fields.is_flag, 2, np.ceil(1.25 * spans) + 1)
        sizes = np.where(np.isnan(sizes), needed, sizes)
    sizes = np.where(is_whole, sizes, 1)
    if np.prod(sizes) <= MOST_POINTS:
        grid = GridPlanner(mdp, criterion, sizes.astype(int))
        if grid.work <= _MOST_GRID_WORK:
            return grid
    return RolloutPlanner(mdp, criterion)


def optimal_policy(mdp: FrozenMDP, criterion: Criterion) -> Policy:
    """Not yet solved for any state."""
    planner = planner_for(jax.tree.map(lambda leaf: leaf[None], mdp), criterion)
    return computed_once(lambda: Policy.of(planner, mdp, as_key(key_bits(0))))


def _span(planner: Planner, mdp: FrozenMDP) -> Array:
    def from_start(key: Array) -> Any:
        start = mdp.first_state(jax.random.fold_in(key, 0)), 0
        return random_paths(
            mdp, start, 32, planner.reach, jax.random.fold_in(key, 1), planner.criterion.horizon
        )

    low, high = extent_of(
        jax.vmap(from_start)(jax.random.split(as_key(key_bits(0)), _STARTS_TRIED))
    )
    return high - low


def listed_from(
    mdp: FrozenMDP, rule: Quadrature, mask: np.ndarray, roots: Any, horizon: int | None
) -> Listing | None:
    """None if there are too many states."""
    listing = to_numpy(_reachable(rule, tuple(mask.tolist()), horizon, mdp, roots))
    return listing if listing.count <= MOST_STATES else None


@functools.partial(compiled, static_argnums=(0, 1, 2))
def _reachable(
    rule: Quadrature, mask: tuple[bool, ...], horizon: int | None, mdp: FrozenMDP, roots: Array
) -> Listing:
    return reachable(mdp, rule, np.array(mask, bool), (roots, 0), (horizon, 2 * MOST_STATES))


def _by_listing(mdp: FrozenMDP, rule: Quadrature, myopic: Planner) -> Planner | None:
    criterion, mask = myopic.criterion, myopic.is_relevant
    if mdp.starts is not None:
        usual = listed_from(mdp, rule, mask, mdp.starts[0], criterion.horizon)
        if usual is not None:
            return ListPlanner(mdp, criterion, int(usual.count), usual)
    keys, counts = lambda: jax.random.split(as_key(key_bits(0)), _STARTS_TRIED), []
    for start in computed_once(lambda: jax.vmap(mdp.first_state)(keys())):
        if (listing := listed_from(mdp, rule, mask, start[None], criterion.horizon)) is None:
            return None
        counts.append(int(listing.count))
    return ListPlanner(mdp, criterion, max(counts), None)
