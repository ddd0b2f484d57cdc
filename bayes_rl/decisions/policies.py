"""What the posterior says about a policy that it is given."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_rl.decisions.beliefs import Beliefs
from bayes_rl.decisions.recommendation import Recommendation
from bayes_rl.model.matching import policy_indices
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.solve import check_criterion, policy_weights
from bayes_rl.planning.stack import Stack
from bayes_rl.support.errors import PlanningWarning, warn


def criterion_for(policies: Sequence[Any], horizon: Any, discount: Any) -> Criterion:
    """The one given, or else the one that the recommendations among `policies` were made for."""
    made_for = {(p.horizon, p.discount) for p in policies if isinstance(p, Recommendation)}
    if horizon is not None or discount is not None or not made_for:
        return Criterion(*check_criterion(horizon, discount, may_be_total=True))
    if len(made_for) > 1:
        raise ValueError(
            "These recommendations were made for different horizons or discounts. Give the one "
            "to compare them by."
        )
    return Criterion(*made_for.pop())


def warn_of_endless_criterion(beliefs: Beliefs, criterion: Criterion) -> None:
    if criterion == Criterion(None, None) and beliefs.situation.can_end:
        warn(
            "Episodes can end, and the average reward of a policy that ends them is 0. Give a "
            "horizon or a discount.",
            PlanningWarning,
        )


def policy_values(beliefs: Beliefs, policy: Any, criterion: Criterion, n_draws: int) -> np.ndarray:
    known = beliefs.situation
    policy = policy_indices(getattr(policy, "policy", policy), known.labels, known.terminal)
    weights = policy_weights(policy, known.allowed, known.terminal, criterion.horizon)
    weights = weights if criterion.horizon else weights[None]
    warn_of_endless_criterion(beliefs, criterion)

    def values(stack: Stack) -> np.ndarray:
        worth = stack.first_step(criterion, weights)[1]
        breaches = ~np.broadcast_to(stack.allowed, stack.rewards.shape) & weights.any(0)
        if not breaches.any():
            return worth
        # Where the prior is unsure what is allowed, a draw may forbid what the policy does.
        chance = Stack(stack.moves, 1.0 * breaches, stops=stack.stops).first_step(
            criterion, weights
        )
        return np.where(chance[1] > 1e-12, -np.inf, worth)

    return np.concatenate(list(beliefs.map(values, n_draws)))


def is_better(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Policies that agree wherever they go differ by the planner's rounding alone."""
    return ours - theirs > 1e-6 * np.maximum(np.abs(ours), np.abs(theirs))
