"""The standard exploration problems."""

import numpy as np

from bayes_rl.core.mdp import MDP, SparseTransitions
from bayes_rl.support.arguments import whole_number
from bayes_rl.support.capacity import require_memory

_DENSE_STATES = 2000


def river_swim(n_states: int = 6) -> MDP:
    """States in a row. Left (action 0) is sure and pays 0.005 at the near bank; right (action 1)
    fights a current and pays 1 at the far bank. Transitions are sparse above 2,000 states.
    """
    n_states = whole_number("n_states", n_states, least=2)
    require_memory(400 * n_states, "This river", "Use fewer states.")
    neighbours = np.clip(np.arange(n_states)[:, None] + [-1, 0, 1], 0, n_states - 1)
    probabilities = np.tile([[1.0, 0.0, 0.0], [0.05, 0.6, 0.35]], (n_states, 1, 1))
    probabilities[0, 1], probabilities[-1, 1] = (0.0, 0.4, 0.6), (0.4, 0.6, 0.0)
    rewards = np.zeros((n_states, 2))
    rewards[0, 0], rewards[-1, 1] = 0.005, 1.0
    moves = SparseTransitions(np.stack([neighbours, neighbours], axis=1), probabilities)
    return MDP(moves if n_states > _DENSE_STATES else moves.to_dense(), rewards)


def chain() -> MDP:
    """Strens's (2000) five states. Action 0 moves forward and action 1 returns to the start, but
    one time in five the other happens. Reaching the start pays 2, staying at the end pays 10.
    """
    forward, back = np.eye(5)[[1, 2, 3, 4, 4]], np.eye(5)[[0, 0, 0, 0, 0]]
    transitions = np.stack([0.8 * forward + 0.2 * back, 0.2 * forward + 0.8 * back], axis=1)
    rewards = np.zeros((5, 2, 5))
    rewards[:, :, 0], rewards[4, :, 4] = 2.0, 10.0
    return MDP(transitions, rewards)


def deep_sea(size: int, *, seed: int = 0) -> MDP:
    """bsuite's grid, to be run with `horizon=size`. Each step goes down a row, and left or right.

    Right costs 0.01 / size, and pays 1 in the bottom right cell. `seed` fixes which action means
    right in each cell. State `row * size + column` is a cell; the last state is terminal.
    Transitions are sparse above 2,000 states.
    """
    size = whole_number("size", size)
    n_cells = size * size
    require_memory(200 * n_cells, "This grid", "Use a smaller size.")
    row, column = np.divmod(np.arange(n_cells + 1)[:, None], size)
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    goes_right = rng.integers(2, size=(n_cells + 1, 1)) == np.arange(2)
    next_column = np.clip(column + np.where(goes_right, 1, -1), 0, size - 1)
    successors = np.minimum((row + 1) * size + next_column, n_cells)[..., None]
    rewards = goes_right * ((row * size + column == n_cells - 1) - 0.01 / size) * (row < size)
    moves = SparseTransitions(successors, np.ones(successors.shape))
    transitions = moves if n_cells >= _DENSE_STATES else moves.to_dense()
    return MDP(transitions, rewards, terminal=row[:, 0] == size)
