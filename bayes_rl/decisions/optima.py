"""Quantities computed from one draw, for `Posterior` to map over all of them.

Each takes a random key, the draw, the statistics, and an argument of its own.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.core.mdp import probabilities_of, successors_of
from bayes_rl.core.rewards import is_noisy, reward_cell, reward_log_prob, sample_rewards
from bayes_rl.core.statistics import Statistics, Steps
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


def replicate(key: Array, draw: Draw, data: Statistics, steps: Steps) -> dict[str, Array]:
    """A new next state and reward for the state and action of each step."""
    move_key, reward_key = jax.random.split(key)
    transitions, pair = draw.mdp.transitions, (steps.state, steps.action)
    cumulative = probabilities_of(transitions).cumsum(-1)[pair]
    uniform = jax.random.uniform(move_key, (len(cumulative), 1))
    reached = (cumulative / cumulative[:, -1:] <= uniform).sum(-1)
    if (successors := successors_of(transitions)) is not None:
        reached = successors[*pair, reached]
    cell = reward_cell(draw.mdp.rewards, *pair, reached)
    return {"next_state": reached, "reward": sample_rewards(reward_key, draw.mdp.rewards, cell)}


def log_likelihood(key: Array, draw: Draw, data: Statistics, steps: Steps) -> Array:
    """Of each step's next state and reward, given its state and action."""
    mdp, pair = draw.mdp, (steps.state, steps.action)
    probabilities, successors = probabilities_of(mdp.transitions), successors_of(mdp.transitions)
    if successors is None:
        chance = probabilities[*pair, steps.next_state]
    else:
        chance = (probabilities[pair] * (successors[pair] == steps.next_state[:, None])).sum(-1)
    if not is_noisy(mdp.rewards) or steps.reward is None:
        return jnp.log(chance)
    cell = reward_cell(mdp.rewards, *pair, steps.next_state)
    return jnp.log(chance) + reward_log_prob(mdp.rewards, cell, steps.reward)


def warn_unless_converged(has_converged: np.ndarray) -> None:
    if not has_converged.all():
        warn(
            f"Planning stopped at its limit of iterations in {(~has_converged).sum()} draws, so "
            "their values are approximate. Use a horizon or a smaller discount.",
            PlanningWarning,
        )
