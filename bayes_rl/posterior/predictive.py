"""What one draw makes of each logged step. `by_step` takes these over all the draws."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.core.mdp import probabilities_of, successors_of
from bayes_rl.core.populations.statistics import rows_in
from bayes_rl.core.rewards.cells import is_noisy, reward_cell, reward_log_prob, sample_rewards
from bayes_rl.core.statistics import Statistics
from bayes_rl.core.steps import Steps
from bayes_rl.sampling.draws import DrawFunction, Draws
from bayes_rl.sampling.sampler import Draw, Sampler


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


def by_step(draws: Draws, function: DrawFunction, steps: Any, unit: Any) -> Any:
    """`draws.by_chain(function, steps)`, with each step of a population under its unit's MDP."""
    if draws.model.prior.n_units is None:
        return draws.by_chain(function, steps)
    # Steps go in rows of the mean length, each of one unit, so that padding at most doubles them.
    order, counts = np.argsort(unit, kind="stable"), np.bincount(unit, minlength=1)
    length = 1 + len(unit) // len(counts)
    n_rows, places = -(-counts // length), np.zeros(len(unit), int)
    padding = length * n_rows - counts
    places[order] = np.arange(len(unit)) + np.repeat(padding.cumsum() - padding, counts)
    rows = np.zeros((n_rows.sum(), length), int)
    rows.ravel()[places] = np.arange(len(unit))
    sampler = Sampler(draws.model.levels.without_updates, draws.sampler.settings)
    layout = np.repeat(np.arange(len(counts)), n_rows), rows_in(steps, rows), places
    return draws.by_chain(_InOwnMDP(sampler, function), layout)


@dataclass(frozen=True)
class _InOwnMDP:
    sampler: Sampler
    function: DrawFunction

    def __call__(self, key: Array, draw: Draw, data: Any, layout: Any) -> Any:
        (owners, rows, places), traced = layout, self.sampler.model.prior

        def of_row(key: Array, unit: Array, steps: Any) -> Any:
            values = {
                n: draw.values[n][unit if n in traced.unit_sites else ...] for n in traced.sites
            }
            own = self.sampler.complete(key, values, data.total)
            return self.function(key, own, data.total, steps)

        found = jax.vmap(of_row)(jax.random.split(key, len(owners)), owners, rows)
        return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[places], found)
