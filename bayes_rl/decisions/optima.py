"""The best that can be done in one draw. `Draws.map` takes these functions over all of them."""

import jax
import numpy as np
from jax import Array

from bayes_rl.core.statistics import Statistics
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.tables import Tables, greedy, tables_of
from bayes_rl.planning.termination import with_learned_endings
from bayes_rl.sampling.sampler import Draw
from bayes_rl.support.errors import PlanningWarning, warn


def tables_for(key: Array, draw: Draw, data: Statistics) -> Tables:
    return with_learned_endings(jax.random.fold_in(key, 1), tables_of(draw.mdp), data)


def optimum(key: Array, draw: Draw, data: Statistics, criterion: Criterion) -> dict[str, Array]:
    """The draw's optimal values and actions at the first step."""
    action_values, has_converged = criterion.action_values(tables_for(key, draw, data))
    tie_key = jax.random.fold_in(key, 0)
    first = action_values[0]
    return {
        "value": first.max(-1),
        "action_value": first,
        "optimal_action": greedy(first, jax.random.uniform(tie_key, first.shape)),
        "has_converged": has_converged,
    }


def warn_unless_converged(has_converged: np.ndarray) -> None:
    if not has_converged.all():
        warn(
            f"Planning stopped at its limit of iterations in {(~has_converged).sum()} draws, so "
            "their values are approximate. Use a horizon or a smaller discount.",
            PlanningWarning,
        )
