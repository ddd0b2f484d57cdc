"""A simulator whose randomness depends only on the step, so that any process can carry it on."""

import numpy as np
from exact import model_file

import bayes_rl as brl

RIVER = brl.envs.river_swim()


def agent_for(kind):
    return {
        "conjugate": lambda: brl.PSRL(brl.priors.dirichlet_normal_gamma(6, 2)),
        "nuts": lambda: brl.PSRL(model_file("tied_river_swim")),
        "exploring": lambda: brl.Greedy(brl.priors.dirichlet_normal_gamma(6, 2), 0.3),
    }[kind]()


def swim(learner, state, n_steps):
    """The actions taken, and the state reached."""
    actions = []
    for step in range(learner.n_steps, learner.n_steps + n_steps):
        state = 0 if learner.horizon and step % learner.horizon == 0 else state
        action, rng = learner.act(state), np.random.default_rng(step)
        reached = int(rng.choice(6, p=RIVER.transitions[state, action]))
        learner.observe(state, action, RIVER.rewards[state, action] + 0.1 * rng.normal(), reached)
        actions.append(action)
        state = reached
    return actions, state
