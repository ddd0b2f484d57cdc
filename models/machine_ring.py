"""Machines in a ring, where one that is down tends to bring down the next. Drawn exactly.

Each transition is a product of one chance for each machine, so the library counts the factors, and
four machines with 80 rows of transitions have only 16 unknowns. The last action does nothing; each
other one restarts a machine.

Told: a machine's next state depends only on itself and its neighbour, a restart works 19 times in
20, and a step pays the share that are up. Not told: any other chance.
"""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import bayes_rl as brl

HORIZON = 10
N_MACHINES = 4


def ring(chance: jnp.ndarray | np.ndarray) -> brl.MDP:
    """`chance` of being up next: by machine, whether it is up, and whether its neighbour is."""
    n = len(chance)
    up = np.array(list(itertools.product([0, 1], repeat=n)))
    unaided = chance[np.arange(n), up, np.roll(up, 1, axis=1)]
    is_up = jnp.where(np.eye(n + 1, n, dtype=bool), 0.95, unaided[:, None])[:, :, None]
    transitions = jnp.where(up == 1, is_up, 1 - is_up).prod(-1)
    return brl.MDP(transitions, np.repeat(up.mean(1, keepdims=True), n + 1, axis=1))


def prior(n_machines: int = N_MACHINES) -> brl.MDP:
    return ring(numpyro.sample("chance", dist.Beta(1.0, 1.0).expand([n_machines, 2, 2])))


def environment() -> brl.MDP:
    sturdiness = np.array([1.0, 0.6, 0.95, 0.8])[:, None, None]
    return ring(sturdiness * np.array([[0.02, 0.05], [0.6, 0.95]]))
