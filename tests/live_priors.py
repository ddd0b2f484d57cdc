"""Small priors with features, and steps for them."""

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
