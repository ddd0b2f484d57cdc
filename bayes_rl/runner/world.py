"""A true MDP, prepared for simulation in compiled code."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.core.mdp import (
    MDP,
    probabilities_of,
    replace_unchecked,
    sparse_unchecked,
    successors_of,
)
from bayes_rl.core.rewards.cells import reward_cell, sample_rewards
from bayes_rl.core.slots import rounded_up
from bayes_rl.core.steps import Steps, filled
from bayes_rl.planning.tables import Tables, tables_of

# Below this many states, dense rows are faster than looking successors up.
_SPARSE_FROM = 32


class World(NamedTuple):
    mdp: MDP
    tables: Tables
    cumulative: Any  # of each row of transition probabilities


def world_of(mdp: MDP) -> World:
    return World(mdp, tables_of(mdp), _cumulative(probabilities_of(mdp.transitions)))


def _cumulative(probabilities: Array) -> Array:
    cumulative = jnp.cumsum(probabilities, axis=-1)
    # Ending on exactly 1 keeps a uniform draw from falling past the last possible outcome.
    return jnp.where(cumulative[..., -1:] > 0, cumulative / cumulative[..., -1:], 1.0)


def compacted(mdp: MDP) -> MDP:
    """`mdp` with sparse transitions, if it is large and most of its moves are impossible."""
    if successors_of(mdp.transitions) is not None or mdp.n_states < _SPARSE_FROM:
        return mdp
    rows = np.asarray(mdp.transitions).reshape(-1, mdp.n_states)
    pair, successor = np.nonzero(rows)
    slot = np.arange(len(pair)) - np.searchsorted(pair, pair)
    width = rounded_up(1 + int(slot.max(initial=0)))
    if width > mdp.n_states // 2:
        return mdp
    successors, probabilities = np.zeros((len(rows), width), np.int32), np.zeros((len(rows), width))
    successors[pair, slot], probabilities[pair, slot] = successor, rows[pair, successor]
    shape = mdp.n_states, mdp.n_actions, width
    sparse = sparse_unchecked(successors.reshape(shape), probabilities.reshape(shape))
    return replace_unchecked(mdp, transitions=sparse)


def start_state(world: World, uniform: Array) -> Array:
    return (_cumulative(world.mdp.initial) <= uniform).sum()


def roll_out(
    key: Array, world: World, policy: Array, state: Array | None, exploration: tuple[float, Array]
) -> Steps:
    """One step for each row of `policy`, from `state` or else from the start distribution.

    `exploration` is the chance of a random action, and the mask of those to choose from.
    """
    mdp, (epsilon, choices) = world.mdp, exploration
    move_key, reward_key = jax.random.split(key)
    noise = jax.random.uniform(move_key, (1 + len(policy), 3 if epsilon else 1))
    is_first = (jnp.arange(len(policy)) == 0) & (state is None)
    successors = successors_of(mdp.transitions)

    def step(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Any]:
        actions, uniform = inputs
        action = actions[state]
        if epsilon:
            random_action = (_cumulative(choices[state].astype(float)) <= uniform[2]).sum()
            action = jnp.where(uniform[1] < epsilon, random_action, action)
        slot = (world.cumulative[state, action] <= uniform[0]).sum()
        reached = slot if successors is None else successors[state, action, slot].astype(int)
        return jnp.where(mdp.terminal[state], state, reached), (state, action, reached)

    state = start_state(world, noise[0, 0]) if state is None else state
    _, (states, actions, next_states) = jax.lax.scan(step, state, (policy, noise[1:]))
    cell = reward_cell(mdp.rewards, states, actions, next_states)
    taken = ~mdp.terminal[states]
    rewards = jnp.where(taken, sample_rewards(reward_key, mdp.rewards, cell), 0.0)
    ends, number = mdp.terminal[next_states], np.arange(len(policy))
    return filled(Steps(states, actions, rewards, next_states, ends, is_first, taken, step=number))
