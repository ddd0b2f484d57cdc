"""Gymnasium's FrozenLake-v1, with one unknown slip and unknown holes.

Against a wall, a slip and the move that was meant can end in one cell. Only their sum is then seen,
so the slip goes to NUTS. The holes are sampled one at a time.

Told: the grid, the goal in the far corner, and that a slip goes to either side alike. Not told: how
often that happens, or where the holes are.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import bayes_rl as brl

HORIZON = 100
SIZE = 4
CELLS = np.arange(SIZE * SIZE)
ROW = np.clip(CELLS[:, None] // SIZE + [0, 1, 0, -1], 0, SIZE - 1)  # left, down, right, up
COLUMN = np.clip(CELLS[:, None] % SIZE + [-1, 0, 1, 0], 0, SIZE - 1)
MEANT = np.eye(len(CELLS))[ROW * SIZE + COLUMN]
SIDEWAYS = (np.roll(MEANT, 1, axis=1) + np.roll(MEANT, -1, axis=1)) / 2
PRIZE = np.broadcast_to(np.eye(len(CELLS))[-1], MEANT.shape)


def lake(slip: jnp.ndarray | float, holes: jnp.ndarray | np.ndarray) -> brl.MDP:
    """`holes` is for every cell but the start and the goal."""
    terminal = jnp.concatenate([np.array([False]), holes == 1, np.array([True])])
    return brl.MDP((1 - slip) * MEANT + slip * SIDEWAYS, PRIZE, terminal=terminal)


def prior() -> brl.MDP:
    slip = numpyro.sample("slip", dist.Beta(1.0, 1.0))
    return lake(slip, numpyro.sample("holes", dist.Bernoulli(0.2).expand([len(CELLS) - 2])))


def environment() -> brl.MDP:
    return lake(2 / 3, np.isin(CELLS[1:-1], [5, 7, 11, 12]))
