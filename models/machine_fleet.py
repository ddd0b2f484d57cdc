"""A fleet of machines, each with its own chance of failing when it is run hard.

Running hard pays 1, and running gently pays 0.6 without risk. A repair takes a step and costs 1.
Each machine's chance is integrated out, and NUTS moves the two sites that describe the fleet.

Told: the rewards, and that machines resemble one another.
Not told: the usual chance of failure, how alike the machines are, or any machine's own chance.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import bayes_rl as brl

HORIZON = 20
WORKING, BROKEN = 0, 1
GENTLE, HARD = 0, 1
REWARDS = np.array([[0.6, 1.0], [-1.0, -1.0]])


def machine(failure: jnp.ndarray | float) -> brl.MDP:
    moves = jnp.zeros((2, 2, 2)).at[..., WORKING].set(1.0)
    return brl.MDP(moves.at[WORKING, HARD].set(jnp.stack([1 - failure, failure])), REWARDS)


def prior() -> brl.Population:
    usual = numpyro.sample("usual", dist.Beta(3.0, 9.0))
    likeness = numpyro.sample("likeness", dist.LogNormal(2.0, 0.5))

    def unit() -> brl.MDP:
        failure = numpyro.sample("failure", dist.Beta(likeness * usual, likeness * (1 - usual)))
        return machine(failure)

    return brl.Population(unit)


def environment() -> brl.MDP:
    return machine(0.1)
