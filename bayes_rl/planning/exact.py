"""Policy iteration without a horizon, by linear algebra in SciPy.

Nothing here waits for iterates to converge, so periodic chains, several recurrent classes and
discounts near 1 need no special care (Puterman 1994, sections 6.4 and 9.2).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csgraph, linalg

from bayes_rl.core.mdp import probabilities_of, successors_of
from bayes_rl.planning.criterion import EndlessError
from bayes_rl.planning.stationary import PATIENT
from bayes_rl.planning.tables import Tables

# A switch of action must gain more than rounding error, or iteration could cycle.
_IMPROVEMENT = 1e-13
# Above this size an LU factorisation can fill in badly, so a Krylov solver gets the first try.
_DIRECT_SIZE = 1500


class Stationary(NamedTuple):
    """An MDP with transitions as a sparse matrix `[S * A, S]`. End states loop on themselves."""

    moves: sparse.csr_array
    rewards: np.ndarray

    def expected_next(self, values: np.ndarray) -> np.ndarray:
        return (self.moves @ values).reshape(self.rewards.shape)

    def under(self, weights: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """The Markov chain and rewards of the policy with action probabilities `weights`."""
        state, action = np.nonzero(weights)
        pair = state * weights.shape[1] + action
        shape = len(weights), weights.size
        mixing = sparse.csr_array((weights[state, action], (state, pair)), shape=shape)
        return mixing @ self.moves, mixing @ self.rewards.ravel()

    def following(self, policy: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        return self.under(np.eye(self.rewards.shape[1])[policy])


def stationary(tables: Tables) -> Stationary:
    probabilities = np.asarray(probabilities_of(tables.transitions))
    n_states, n_actions, width = probabilities.shape
    rows = probabilities.reshape(-1, width)
    pair, slot = np.nonzero(rows)
    successors = successors_of(tables.transitions)
    target = slot if successors is None else np.asarray(successors).reshape(-1, width)[pair, slot]
    ended = np.flatnonzero(~rows.any(-1))
    entries = (
        np.r_[rows[pair, slot], np.ones(len(ended))],
        (np.r_[pair, ended], np.r_[target, ended // n_actions]),
    )
    moves = sparse.csr_array(entries, shape=(n_states * n_actions, n_states))
    return Stationary(moves, np.asarray(tables.rewards))


def discounted_values(chain: sparse.csr_array, rewards: np.ndarray, discount: float) -> np.ndarray:
    return _solver(sparse.eye_array(len(rewards)) - discount * chain)(rewards)


def total_values(chain: sparse.csr_array, rewards: np.ndarray) -> np.ndarray:
    """Sums of rewards without a discount, which exist if no recurrent state pays."""
    if (is_endless := ~_components(chain)[1] & (rewards != 0)).any():
        raise EndlessError(int(is_endless.argmax()))
    return gain_and_bias(chain, rewards)[1]


def _components(chain: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each state's communicating class, and whether that can be left."""
    _, component = csgraph.connected_components(chain, connection="strong")
    source, target = chain.nonzero()
    return component, np.isin(component, component[source[component[source] != component[target]]])


def gain_and_bias(chain: sparse.csr_array, rewards: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Average reward from each state, and the total excess over it."""
    component, is_transient = _components(chain)
    # Summing the exits, instead of taking 1 - stay, keeps a tiny chance of leaving exact.
    exits = chain - sparse.diags_array(chain.diagonal())
    generator = (sparse.diags_array(exits.sum(1)) - exits).tocsr()
    gain, bias = np.zeros(len(rewards)), np.zeros(len(rewards))

    # In each closed class the first state's bias is pinned to 0, and its column holds the gain.
    closed = np.flatnonzero(~is_transient)
    _, firsts, label = np.unique(component[closed], return_index=True, return_inverse=True)
    rows, pinned = np.arange(len(closed)), firsts[label]
    gain_columns = sparse.csr_array((np.ones(len(rows)), (rows, pinned)), shape=(len(rows),) * 2)
    unpinned = sparse.diags_array((rows != pinned).astype(float))
    solve_closed = _solver(generator[closed][:, closed] @ unpinned + gain_columns)
    solution = solve_closed(rewards[closed])
    gain[closed], relative = solution[pinned], unpinned @ solution
    # The gain of a reward vector is its stationary mean, which is what centres the bias.
    bias[closed] = relative - solve_closed(relative)[pinned]

    if len(passing := np.flatnonzero(is_transient)):
        solve_passing, onward = _solver(generator[passing][:, passing]), chain[passing][:, closed]
        # Solving for the excess over one class's gain is exact where all classes have that gain.
        level = gain[closed].max()
        gain[passing] = level + solve_passing(onward @ (gain[closed] - level))
        bias[passing] = solve_passing(rewards[passing] - gain[passing] + onward @ bias[closed])
    return gain, bias


def best_discounted(mdp: Stationary, discount: float) -> tuple[np.ndarray, np.ndarray]:
    """An optimal policy and its values."""
    policy, tried = mdp.rewards.argmax(-1), set()
    while True:
        tried.add(policy.tobytes())
        values = discounted_values(*mdp.following(policy), discount)
        one_step = action_values = mdp.rewards + discount * mdp.expected_next(values)
        if _improved(policy, action_values).tobytes() in tried:
            return policy, values
        # One improvement carries news of a reward one state along a chain; sweeps carry it far.
        for _ in range(min(2 ** len(tried), 1024) - 2):
            action_values = mdp.rewards + discount * mdp.expected_next(action_values.max(-1))
        ahead = _improved(policy, action_values)
        policy = _improved(policy, one_step) if ahead.tobytes() in tried else ahead


def best_total(mdp: Stationary) -> tuple[np.ndarray, np.ndarray]:
    """A policy with the best sum of rewards, and its values.

    Without a discount, waiting for nothing ties with going on to a reward. So this starts from a
    patient agent's policy, which does not wait, and switches only for a true gain.
    """
    policy = best_discounted(mdp, PATIENT)[0]
    try:
        values = total_values(*mdp.following(policy))
    except EndlessError:  # a tiny cost for ever may have seemed better than a large one once
        policy = best_average(mdp)[0]
        values = total_values(*mdp.following(policy))
    while True:
        action_values = mdp.rewards + mdp.expected_next(values)
        gains = action_values.max(-1) > values + _IMPROVEMENT * np.abs(values).max()
        better = np.where(gains, action_values.argmax(-1), policy)
        if not gains.any() or (new := total_values(*mdp.following(better))).sum() <= values.sum():
            return policy, values
        policy, values = better, new


def best_average(mdp: Stationary) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A gain-optimal policy, with its gain and bias."""
    # A poor policy can take 10^100 steps to leave a region, and its bias is then all rounding
    # error. Discounting cannot overflow that way, and nearly always finds the answer itself.
    policy, tried = best_discounted(mdp, PATIENT)[0], set()
    while True:
        tried.add(policy.tobytes())
        gain, bias = gain_and_bias(*mdp.following(policy))
        next_gain = np.where(np.isfinite(mdp.rewards), mdp.expected_next(gain), -np.inf)
        slack = 10 * _IMPROVEMENT * np.abs(gain).max()
        keeps_gain = next_gain >= next_gain.max(-1, keepdims=True) - slack
        action_values = np.where(keeps_gain, mdp.rewards + mdp.expected_next(bias), -np.inf)
        better = _improved(policy, action_values)
        # Gain comes first: bias is comparable only among policies that cannot improve on it.
        loses_gain = ~keeps_gain[np.arange(len(policy)), policy]
        if loses_gain.any():
            better = np.where(loses_gain, better, policy)
        if better.tobytes() in tried:
            return policy, gain, bias
        policy = better


def _improved(policy: np.ndarray, action_values: np.ndarray) -> np.ndarray:
    best = action_values.max(-1)
    current = action_values[np.arange(len(policy)), policy]
    return np.where(current < best - _IMPROVEMENT * np.abs(best), action_values.argmax(-1), policy)


def _solver(matrix: sparse.sparray) -> Callable[[np.ndarray], np.ndarray]:
    matrix = sparse.csc_array(matrix)
    if matrix.shape[0] <= _DIRECT_SIZE:
        return linalg.splu(matrix).solve

    def solve(target: np.ndarray) -> np.ndarray:
        solution, failed = linalg.gmres(matrix, target, rtol=1e-11, restart=100, maxiter=3)
        return linalg.splu(matrix).solve(target) if failed else solution

    return solve
