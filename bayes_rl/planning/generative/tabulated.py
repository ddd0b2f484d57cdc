"""Planners that turn an MDP with features into tables, for the planners of tables to solve."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bayes_rl.core.generative.frozen import FrozenMDP
from bayes_rl.core.mdp import sparse_unchecked
from bayes_rl.planning.finite import finite_values
from bayes_rl.planning.generative.policy import Planner, Policy
from bayes_rl.planning.generative.quadrature import Outcomes, Quadrature
from bayes_rl.planning.stationary import stationary_action_values
from bayes_rl.planning.tables import Tables

_AT_ONCE = 2**16  # outcomes


def outcomes_from(rule: Quadrature, mdp: FrozenMDP, states: Array, then: Any = lambda x: x) -> Any:
    """`then` of the outcomes `[action, node]` of each state."""

    def of_state(state: Array) -> Any:
        return then(jax.vmap(lambda a: rule.outcomes(mdp, state, a))(jnp.arange(mdp.n_actions)))

    n_batches = -(-len(states) * mdp.n_actions * len(rule) // _AT_ONCE)
    if n_batches == 1:
        return jax.vmap(of_state)(states)
    # A short last batch would be compiled apart.
    size = -(-len(states) // n_batches)
    padded = jnp.pad(states, [(0, n_batches * size - len(states)), (0, 0)], mode="edge")
    found = jax.lax.map(jax.vmap(of_state), padded.reshape(n_batches, size, -1))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(states)], found)


class Tabulated(Planner):
    def locate(self, space: Any, states: Array) -> tuple[Array, Array]:
        """The table's states that each of `states` is spread over, and their shares."""
        raise NotImplementedError

    def tables(self, space: Any, after: Outcomes) -> Tables:
        """From the outcomes `[state, action, node]` of the table's states."""
        index, share = self.locate(space, after.next_state)
        chance = jnp.nan_to_num(share * (after.chance * after.goes_on)[..., None])
        rewards, shape = (after.chance * after.reward).sum(-1), (*index.shape[:2], -1)
        # A table may have states that cannot occur, and for which the step is not defined.
        worst = jnp.min(rewards, where=jnp.isfinite(rewards), initial=0.0)
        rows = sparse_unchecked(index.reshape(shape).astype(jnp.int32), chance.reshape(shape))
        return Tables(rows, jnp.where(jnp.isfinite(rewards), rewards, worst))

    def optimal_values(self, tables: Tables) -> tuple[Array, Array]:
        """`[H + 1, S]`, or `[1, S]` without a horizon; and whether they converged."""
        horizon, factor = self.criterion.horizon, self.criterion.factor
        if horizon is not None:
            return finite_values(tables, horizon, factor), jnp.array(True)
        action_values, has_converged = stationary_action_values(tables, factor)
        return action_values.max(-1)[None], has_converged

    def values(self, policy: Policy, states: Array, step: Any) -> Array:
        index, share = self.locate(policy.solved.space, states)
        values = policy.solved.values
        return jnp.nan_to_num(share * values[jnp.minimum(step, len(values) - 1), index]).sum(-1)
