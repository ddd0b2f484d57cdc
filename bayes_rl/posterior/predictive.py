"""What one draw makes of each logged step. `Draws.map` takes these over all the draws."""

import jax
import jax.numpy as jnp
from jax import Array

from bayes_rl.core.mdp import probabilities_of, successors_of
from bayes_rl.core.rewards.cells import is_noisy, reward_cell, reward_log_prob, sample_rewards
from bayes_rl.core.statistics import Statistics
from bayes_rl.core.steps import Steps
from bayes_rl.sampling.sampler import Draw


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


def step_log_likelihood(key: Array, draw: Draw, data: Statistics, steps: Steps) -> Array:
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
