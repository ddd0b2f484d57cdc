"""Small priors with features, and steps for them.

`python tests/live_priors.py FOLDER STORE` writes their fixtures: the saved files, and a store.
"""

import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import bayes_rl as brl

WEIGHTS = np.array([[0.5, -0.5], [-0.3, 0.6], [0.1, 0.1]])


def linear():
    weights = numpyro.sample("weights", dist.Normal(0.0, 1.0).expand([3, 2]))

    def step(state, action):
        return {}, numpyro.sample("reward", dist.Normal(weights[action] @ state["x"], 1.0))

    return brl.GenerativeMDP(step, initial={"x": dist.Normal(0.0, 1.0).expand([2])}, actions=3)


def exact_weights(x, action, reward):
    """The posterior mean `[action, 2]` and covariance `[action, 2, 2]` under `linear`."""
    own = [(x[action == a], reward[action == a]) for a in range(3)]
    covariance = np.array([np.linalg.inv(np.eye(2) + rows.T @ rows) for rows, _ in own])
    return np.einsum("aij,aj->ai", covariance, [rows.T @ paid for rows, paid in own]), covariance


def clicks():
    slope = numpyro.sample("slope", dist.Normal(0.0, 1.0))

    def step(state, action):
        logits = slope * action * jnp.log(state["price"])
        return {}, numpyro.sample("reward", dist.Bernoulli(logits=logits))

    return brl.GenerativeMDP(step, initial={"price": dist.Uniform(0.5, 2.0)}, actions=2)


def tiring(cost=0.01):
    lift = numpyro.sample("lift", dist.Normal(jnp.array([1.0, -0.5]), 1.0))
    keeps = numpyro.sample("keeps", dist.Normal(0.5, 0.1))

    def step(state, action):
        gain = action * (lift[0] + lift[1] * state["fatigue"] - cost * state["time"])
        reward = numpyro.sample("reward", dist.Normal(gain, 1.0))
        fatigue = numpyro.sample("fatigue", dist.Normal(keeps * state["fatigue"] + action, 0.1))
        return {"fatigue": fatigue}, reward

    return brl.GenerativeMDP(step, initial={"fatigue": 0.0, "time": 8.0}, actions=2)


def invest(cost, gain):
    """Action 1 costs now, and pays in each later step."""

    def step(state, action):
        mean = gain * state["built"] - cost * action
        built = jnp.maximum(state["built"], action)
        return {"built": built}, numpyro.sample("reward", dist.Normal(mean, 1.0))

    return brl.GenerativeMDP(step, initial={"built": 0}, actions=2)


def unknown_gain():
    return invest(1.0, numpyro.sample("gain", dist.Normal(0.0, 1.0)))


def tire(learner, first, count):
    """Steps of `tiring` at horizon 4, which depend only on their number. Returns the actions."""
    actions = []
    for number in range(first, first + count):
        now, after = (n % 4 * np.random.default_rng(n).random() for n in (number, number + 1))
        state = {"fatigue": now, "time": 8.0 + number // 4}
        actions.append(action := learner.act(state))
        learner.observe(state, action, np.sin(number) + action * (1 - now), {"fatigue": after})
    return actions


def serve(cohort):
    """Every kind of row of `tiring` at horizon 2. Each decision is forced."""
    first = cohort.decide("ann", {"fatigue": 0.0, "time": 8.0}, ["prompt"]).id
    other = cohort.decide("bo", {"fatigue": 0.25, "time": 9.5}, ["rest"]).id
    cohort.report(cohort.decide("ann", {"fatigue": 1.1, "time": 8.0}, ["prompt"]).id, -0.5, None)
    cohort.report(first, 1.0, {"fatigue": 1.1})
    cohort.report(other, 0.2, {"fatigue": 0.1, "time": 9.5}, truncated=True)
    cohort.decide(3, {"fatigue": 0.0, "time": 7.0}, ["rest"])


def tiring_cohort(prior=tiring, **keywords):
    return brl.Cohort(brl.PSRL(prior), actions=["rest", "prompt"], horizon=2, **keywords)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    tire(made := brl.Learner(brl.PSRL(tiring), horizon=4), 0, 10)
    made.save(folder / "tiring.learner")
    brl.run(linear, brl.PSRL(linear), horizon=1, episodes=12, seeds=2).save(
        folder / "linear.result"
    )
    with tiring_cohort(store=sys.argv[2]) as served:
        serve(served)
