"""Strens's Chain, where one unknown number sets every transition. It is drawn exactly.

Told: where each action is meant to lead, that a slip does the other action, and all the rewards.
Not told: how often a slip happens.
"""

import numpy as np
import numpyro
import numpyro.distributions as dist

import bayes_rl as brl

HORIZON = 20
FORWARD, BACK = np.eye(5)[[1, 2, 3, 4, 4]], np.eye(5)[[0, 0, 0, 0, 0]]
MEANT, SLIPPED = np.stack([FORWARD, BACK], axis=1), np.stack([BACK, FORWARD], axis=1)


def prior() -> brl.MDP:
    slip = numpyro.sample("slip", dist.Beta(1.0, 1.0))
    return brl.MDP((1 - slip) * MEANT + slip * SLIPPED, environment().rewards)


def environment() -> brl.MDP:
    return brl.envs.chain()
