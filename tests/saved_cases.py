"""What the saved fixtures hold. `python tests/saved_cases.py FOLDER` writes a new version's."""

import json
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from structured_priors import PRIORS, regression, similar_arms

import bayes_rl as brl

HORIZON, N_STEPS = 5, 63  # so that a learner is saved in mid-episode


class Tally(brl.Agent):
    """An agent with a state of its own, which the statistics could not give back."""

    def init(self, task, key):
        return {"recent": jnp.zeros((task.n_states, task.n_actions))}

    def update(self, task, state, steps):
        paid = jnp.where(steps.taken, steps.reward, 0.0)
        return {"recent": (0.9 * state["recent"]).at[steps.state, steps.action].add(paid)}

    def plan(self, task, state, statistics, key):
        return state, brl.Plan(state["recent"] + 1 / (1 + statistics.visits))


# By name: the prior of the world that it acts in, and the agent.
LEARNERS = {name: (prior, brl.PSRL(prior)) for name, prior in PRIORS.items()} | {
    "boss": (regression, brl.BOSS(regression, n_draws=2, known_after=4)),
    "own_agent": (regression, Tally()),
}
SWEEP = {
    "environments": {"arms": similar_arms},
    "agents": [brl.PSRL(similar_arms), brl.UCRL2()],
    "horizon": HORIZON,
    "episodes": 6,
    "seeds": 4,
    "block_size": 2,
}


def act_in(prior, learner, n_steps):
    """The steps taken in one MDP from `prior`: state, action, reward, next state, first."""
    env, steps = brl.envs.to_gymnasium(brl.sample_mdp(prior, seed=1)), []
    state, _ = env.reset(seed=learner.n_steps)
    for _ in range(n_steps):
        is_first = learner.n_steps % HORIZON == 0
        state = env.reset()[0] if is_first else state
        action = learner.act(state)
        reached, reward, *_ = env.step(action)
        learner.observe(state, action, reward, reached)
        steps.append([state, action, reward, reached, is_first])
        state = reached
    return steps


def write(folder):
    expected = {"learners": {}, "results": {}}
    for part in expected:
        (folder / part).mkdir(parents=True)
    for name, (prior, agent) in LEARNERS.items():
        world = brl.sample_mdp(prior, seed=1)
        sizes = {"n_states": world.n_states, "n_actions": world.n_actions}
        learner = brl.Learner(agent, horizon=HORIZON, **sizes)
        steps = act_in(prior, learner, N_STEPS)
        learner.save(folder / "learners" / f"{name}.learner")
        expected["learners"][name] = {"steps": steps, "policy": learner.policy.tolist()}
        if name in PRIORS:
            result = brl.run(world, agent, horizon=HORIZON, episodes=8, seeds=2)
            result.save(folder / "results" / f"{name}.result")
            expected["results"][name] = np.stack([result.regret, result.reward]).tolist()
    outcome = brl.sweep(**SWEEP, store=folder / "sweep")
    expected["sweep"] = {cell[1]: r.total_regret.tolist() for cell, r in outcome.results.items()}
    (folder / "contents.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
