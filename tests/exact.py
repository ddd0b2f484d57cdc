"""Exact answers and Monte Carlo tolerances that the tests share."""

import contextlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.diagnostics import effective_sample_size

import bayes_rl as brl
from bayes_rl.support.python_files import load_function

ROOT = Path(__file__).parents[1]
# The suite makes about a thousand comparisons, so a chance failure has odds of about 1 in 100.
SIGMAS = 4.5


def assert_mean(draws, expected):
    """`draws` are [chain, draw, ...], and may be correlated within a chain."""
    draws = np.asarray(draws, float)
    total = draws.shape[0] * draws.shape[1]
    size = np.clip(np.nan_to_num(effective_sample_size(draws), nan=total), 1, total)
    assert size.min() > total / 50, "too few effective draws for the comparison to mean much"
    error = draws.std((0, 1)) / np.sqrt(size)
    np.testing.assert_array_less(np.abs(draws.mean((0, 1)) - expected), SIGMAS * error + 1e-13)


def assert_moments(draws, mean, sd):
    assert_mean(draws, mean)
    assert_mean(((draws - mean) / sd) ** 2, 1.0)


def assert_sample_mean(values, expected):
    """For independent values, along the first axis."""
    error = np.std(values, axis=0, ddof=1) / np.sqrt(len(values))
    np.testing.assert_array_less(np.abs(np.mean(values, axis=0) - expected), SIGMAS * error + 1e-13)


def moments(values, log_density):
    """Mean and standard deviation by quadrature on a grid, or by enumeration."""
    weights = np.exp(log_density - log_density.max())
    weights /= weights.sum()
    mean = (weights * values).sum()
    return mean, np.sqrt((weights * (values - mean) ** 2).sum())


def midpoints(low, high, n=2000):
    return low + (np.arange(n) + 0.5) * (high - low) / n


def log_of(counts, reward=0.0):
    """A log with the given counts [S, A, S]."""
    counts = np.asarray(counts)
    state, action, next_state = (
        np.repeat(i.ravel(), counts.ravel()) for i in np.indices(counts.shape)
    )
    rewards = None if reward is None else np.broadcast_to(reward, state.shape)
    return brl.Transitions(state, action, rewards, next_state)


def bandit_log(*rewards_by_action):
    action = np.concatenate([[a] * len(r) for a, r in enumerate(rewards_by_action)]).astype(int)
    return brl.Transitions(0 * action, action, np.concatenate(rewards_by_action), 0 * action)


def bandit(rewards):
    """One state, with an action for each column of `rewards`."""
    n_actions = (rewards.batch_shape if hasattr(rewards, "batch_shape") else rewards.shape)[1]
    return brl.MDP(np.ones((1, n_actions, 1)), rewards)


def coin(p):
    """Two states and one action, which from either leads to state 1 with probability `p`."""
    row = jnp.stack([1 - p, p])
    return brl.MDP(jnp.broadcast_to(row, (2, 1, 2)), np.zeros((2, 1)))


def coin_log(tails, heads):
    return log_of([[[tails, heads]], [[0, 0]]])


def site(name, distribution, *shape):
    return numpyro.sample(name, distribution.expand(shape).to_event(len(shape)))


def random_mdp(seed, n_states=4, n_actions=2, **keywords):
    rng = np.random.default_rng(seed)
    transitions = rng.dirichlet(np.ones(n_states), (n_states, n_actions))
    return brl.MDP(transitions, rng.random((n_states, n_actions)), **keywords)


def model_file(name, function="prior"):
    return load_function(f"{ROOT / 'models' / name}.py:{function}", function)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program that JAX compiles."""
    seen = []

    def listener(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
