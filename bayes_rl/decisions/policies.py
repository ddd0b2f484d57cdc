"""What the posterior says about policies."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.core.statistics import Statistics
from bayes_rl.decisions import optima
from bayes_rl.decisions.recommendation import Recommendation
from bayes_rl.model.matching import policy_indices
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.solve import check_criterion, policy_weights
from bayes_rl.planning.tables import is_best
from bayes_rl.planning.termination import seen_terminal
from bayes_rl.sampling.draws import Draws
from bayes_rl.sampling.sampler import Draw
from bayes_rl.support.arguments import number, whole_number
from bayes_rl.support.errors import PlanningWarning, warn

# By default a large problem uses only as many draws as have this many probabilities in all.
_ENTRIES_IN_ALL = 25 * 10**7
_FEWEST_DRAWS = 200


def n_draws_to_use(posterior: Draws, draws: int | None) -> int:
    affordable = max(_ENTRIES_IN_ALL // posterior.entries_a_draw, _FEWEST_DRAWS)
    wanted = affordable if draws is None else whole_number("draws", draws)
    return min(wanted, posterior.total)


def criterion_for(policies: Sequence[Any], horizon: Any, discount: Any) -> Criterion:
    """The one given, or else the one that the recommendations among `policies` were made for."""
    made_for = {(p.horizon, p.discount) for p in policies if isinstance(p, Recommendation)}
    if horizon is not None or discount is not None or not made_for:
        return Criterion(*check_criterion(horizon, discount))
    if len(made_for) > 1:
        raise ValueError(
            "These recommendations were made for different horizons or discounts. Give the one "
            "to compare them by."
        )
    return Criterion(*made_for.pop())


def _terminal(posterior: Draws) -> np.ndarray:
    known, seen = posterior.model.terminal, np.asarray(seen_terminal(posterior.statistics))
    return seen if known is None else seen | known


def policy_values(posterior: Draws, policy: Any, criterion: Criterion, n_draws: int) -> np.ndarray:
    model = posterior.model
    allowed = (
        np.ones((model.n_states, model.n_actions), bool) if model.allowed is None else model.allowed
    )
    terminal = _terminal(posterior)
    policy = policy_indices(getattr(policy, "policy", policy), posterior.labels, terminal)
    weights = policy_weights(policy, allowed, terminal, criterion.horizon)
    endings = posterior.statistics.arrivals
    if criterion == Criterion(None, None) and (
        terminal.any() or (endings is not None and endings[:, 1].any())
    ):
        warn(
            "Episodes can end, and the average reward of a policy that ends them is 0. Give a "
            "horizon or a discount.",
            PlanningWarning,
        )
    argument = criterion, weights if criterion.horizon else weights[None]
    values, has_converged = posterior.map(_policy_values, argument, n_draws)
    optima.warn_unless_converged(has_converged)
    return values


def recommend(
    posterior: Draws, criterion: Criterion, level: float, n_draws: int, warnings: list[str]
) -> Recommendation:
    level = number("level", level, "(0, 1)")
    # A policy valued on the draws that chose it is credited with their luck, in every state.
    action_values, chances, convergence = posterior.redrawn().map(
        _optimum, criterion, n_draws, averaged=True
    )
    optima.warn_unless_converged(np.arange(n_draws) < round(convergence * n_draws))
    policy = action_values.argmax(-1) if criterion.horizon else action_values[0].argmax(-1)
    values = policy_values(posterior, policy, criterion, n_draws)
    return Recommendation(
        policy=policy,
        action_values=action_values[0],
        probability_optimal=chances,
        values=values.mean(0),
        interval=np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0).T,
        visits=np.array(posterior.statistics.visits),
        terminal=_terminal(posterior),
        level=level,
        horizon=criterion.horizon,
        discount=criterion.discount,
        n_draws=n_draws,
        warnings=list(warnings),
        state_labels=list(posterior.labels.states or range(len(chances))),
        action_labels=list(posterior.labels.actions or range(chances.shape[1])),
    )


def _optimum(key: Array, draw: Draw, data: Statistics, criterion: Criterion) -> Any:
    action_values, has_converged = criterion.action_values(optima.tables_for(key, draw, data))
    is_optimal = is_best(action_values[0])
    return (
        action_values,
        is_optimal / is_optimal.sum(-1, keepdims=True),
        jnp.asarray(has_converged, float),
    )


def _policy_values(
    key: Array, draw: Draw, data: Statistics, argument: tuple[Criterion, Array]
) -> Any:
    criterion, weights = argument
    return criterion.policy_values(optima.tables_for(key, draw, data), weights)
