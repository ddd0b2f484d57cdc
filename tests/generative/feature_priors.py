"""Small priors with features, and logs for them, that tests share."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from exact import site
from numpyro import sample

import bayes_rl as brl

START = {"x": dist.Uniform(0.5, 2.0), "k": dist.Categorical(np.ones(2) / 2)}


def paying(reward, actions=2):
    """One step, whose reward has the distribution `reward(x, k, action)`."""

    def step(state, action):
        return {}, sample("reward", reward(state["x"], state["k"], action))

    return brl.GenerativeMDP(step, initial=START, actions=actions)


def contexts(n, seed=0):
    """A generator, and `x`, `k` and the action for each of `n` steps."""
    rng = np.random.default_rng(seed)
    return rng, rng.uniform(0.5, 2, n), rng.integers(2, size=n), rng.integers(2, size=n)


def paid(x, k, action, reward):
    return brl.Transitions({"x": x, "k": k}, action, reward, None)


def line():
    """A regression for each action, with known noise."""
    w = site("w", dist.Normal(0.0, 1.0), 2, 2)
    return paying(lambda x, k, a: dist.Normal(w[a] @ jnp.array([1.0, x]), 0.5))


def normal_posterior(design, target, covariance, mean=0.0):
    """Mean and covariance of the weights, for rows that have been divided by their noise."""
    precision = np.linalg.inv(covariance)
    after = np.linalg.inv(precision + design.T @ design)
    return after @ (precision @ (mean + np.zeros(len(after))) + design.T @ target), after


def fitted(prior, log, methods, **keywords):
    """The draws, once the sites are known to have these methods."""
    posterior = brl.fit(prior, log, **{"chains": 2, "draws": 1000} | keywords)
    assert posterior.methods == methods
    return posterior.samples
