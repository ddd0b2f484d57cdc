"""Planning without a horizon, inside compiled code. `exact` is the reference for it.

Value iteration goes first, since it finishes a fast-mixing MDP in a few sweeps. Policy iteration
takes over where it does not, if the MDP is small enough for dense linear algebra.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bayes_rl.core.mdp import probabilities_of, successors_of
from bayes_rl.planning.tables import Tables, backup, is_best

# Stands for average reward. It keeps every system of equations solvable, whatever the chain's
# classes and periods, and is wrong only for an MDP that takes millions of steps to mix.
PATIENT = 1 - 1e-7

_DIRECT_STATES = 1500
_FIRST_SWEEPS, _MOST_SWEEPS = 50, 20_000
_TOLERANCE = 1e-7  # relative to the largest reward


def stationary_action_values(tables: Tables, discount: Any) -> tuple[Array, Array]:
    """Optimal discounted action values `[S, A]`, and whether they converged."""
    values, has_converged = _iterate(tables, discount, lambda q: q.max(-1))
    if len(values) <= _DIRECT_STATES:
        values, has_converged = _improve_policy(tables, discount, values, has_converged)
    return backup(tables, values, discount), has_converged


def stationary_policy_values(tables: Tables, weights: Array, discount: Any) -> tuple[Array, Array]:
    """Discounted values `[S]` of action probabilities `[S, A]`, and whether they converged."""
    values, has_converged = _iterate(tables, discount, lambda q: _average(weights, q))
    if len(values) > _DIRECT_STATES:
        return values, has_converged
    solved = jax.lax.cond(has_converged, lambda: values, lambda: _solve(tables, weights, discount))
    return solved, jnp.array(True)


def _average(weights: Array, action_values: Array) -> Array:
    return jnp.where(weights > 0, weights * action_values, 0.0).sum(-1)


def _iterate(
    tables: Tables, discount: Any, choose: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Value iteration. It stops once every state changes alike, which fixes all the rest."""
    n_states = len(tables.rewards)
    is_allowed = tables.rewards > -jnp.inf
    tolerance = _TOLERANCE * jnp.abs(jnp.where(is_allowed, tables.rewards, 0.0)).max()
    may_end = (is_allowed & (probabilities_of(tables.transitions).sum(-1) < 1 - 1e-12)).any()
    # Keeping a little of the old values stops a periodic chain from oscillating for ever.
    share = jnp.where(discount > 0.9, 0.9, 1.0)

    def sweep(carry: Any) -> Any:
        count, values, _, _ = carry
        change = choose(backup(tables, values, discount)) - values
        # The end of an episode is one more state, whose value never changes.
        low = jnp.where(may_end, jnp.minimum(change.min(), 0.0), change.min())
        high = jnp.where(may_end, jnp.maximum(change.max(), 0.0), change.max())
        to_come = jnp.where(may_end, 0.0, (low + high) / 2 * discount / (1 - discount))
        slack = jnp.where(may_end, 1e-2, 1.0) * tolerance
        return count + 1, values + share * change, values + change + to_come, high - low <= slack

    # Where the table is larger than one policy's matrix, solving costs only a few sweeps.
    is_wide = probabilities_of(tables.transitions).size >= 2 * n_states**2
    first_sweeps = _FIRST_SWEEPS // 3 if is_wide else _FIRST_SWEEPS
    limit = first_sweeps if n_states <= _DIRECT_STATES else _MOST_SWEEPS
    start = jnp.zeros((), int), jnp.zeros(n_states), jnp.zeros(n_states), jnp.array(False)
    _, _, estimate, has_converged = jax.lax.while_loop(
        lambda carry: ~carry[3] & (carry[0] < limit), sweep, start
    )
    return estimate, has_converged


def _improve_policy(
    tables: Tables, discount: Any, values: Array, has_converged: Array
) -> tuple[Array, Array]:
    n_states, n_actions = tables.rewards.shape

    def improve(carry: Any) -> Any:
        count, policy, _, _ = carry
        values = _solve(tables, jax.nn.one_hot(policy, n_actions), discount)
        action_values = backup(tables, values, discount)
        keeps = is_best(action_values)[jnp.arange(n_states), policy]
        return count + 1, jnp.where(keeps, policy, action_values.argmax(-1)), values, keeps.all()

    start = jnp.zeros((), int), backup(tables, values, discount).argmax(-1), values, has_converged
    _, _, values, has_converged = jax.lax.while_loop(
        lambda carry: ~carry[3] & (carry[0] < 50 + 2 * n_states), improve, start
    )
    return values, has_converged


def _solve(tables: Tables, weights: Array, discount: Any) -> Array:
    n_states, successors = len(weights), successors_of(tables.transitions)
    moves = weights[..., None] * probabilities_of(tables.transitions)
    if successors is None:
        chain = moves.sum(1)
    else:
        state = jnp.arange(n_states)[:, None, None]
        chain = jnp.zeros((n_states, n_states)).at[state, successors].add(moves)
    return jnp.linalg.solve(jnp.eye(n_states) - discount * chain, _average(weights, tables.rewards))
