"""Small priors of the kinds that users bring. Saved fixtures rest on them, so they never change."""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import bayes_rl as brl


def arms(rewards):
    return brl.MDP(np.ones((1, rewards.batch_shape[1], 1)), rewards)


def gaussian_process():
    points = np.array(list(itertools.product(range(3), repeat=2)))
    kernel = np.exp(-((points[:, None] - points) ** 2).sum(-1) / 8) + 1e-3 * np.eye(9)
    mean = numpyro.sample("mean", dist.MultivariateNormal(jnp.zeros(9), kernel))
    return arms(dist.Normal(mean[None], 0.5))


def regression():
    features = np.cos(np.arange(24.0) ** 2).reshape(4, 2, 3)
    weights = numpyro.sample("weights", dist.Normal(0.0, 1.0).expand([3]))
    noise = numpyro.sample("noise", dist.HalfNormal(1.0))
    return brl.MDP(np.full((4, 2, 4), 1 / 4), dist.Normal(features @ weights, noise))


def machines_in_a_ring(n=3):
    up = np.array(list(itertools.product([0, 1], repeat=n)))
    chance = numpyro.sample("chance", dist.Beta(1.0, 1.0).expand([n, 2, 2]))
    unaided = chance[np.arange(n), up, np.roll(up, 1, axis=1)]
    is_up = jnp.where(np.eye(n + 1, n, dtype=bool), 0.95, unaided[:, None])[:, :, None]
    transitions = jnp.where(up == 1, is_up, 1 - is_up).prod(-1)
    return brl.MDP(transitions, np.repeat(up.mean(1, keepdims=True), n + 1, axis=1))


def similar_arms():
    typical = numpyro.sample("typical", dist.Beta(2.0, 4.0))
    strength = numpyro.sample("strength", dist.LogNormal(2.0, 1.0))
    belief = dist.Beta(typical * strength, (1 - typical) * strength)
    return arms(dist.Bernoulli(numpyro.sample("rate", belief.expand([1, 12]))))


def similar_rows():
    moves = brl.priors.hierarchical_dirichlet_transitions(6, 2)
    return brl.MDP(moves(), np.linspace(0, 1, 12).reshape(6, 2))


def funnel():
    spread = numpyro.sample("spread", dist.HalfCauchy(1.0))
    mean = numpyro.sample("mean", dist.StudentT(30.0, 0.0, spread).expand([1, 4]))
    return arms(dist.Normal(mean, 10.0))


def successes_in_five():
    chance = numpyro.sample("chance", dist.Beta(2.0, 2.0).expand([1, 3]))
    return arms(dist.Binomial(5, chance))


def waiting_times():
    return arms(dist.Exponential(numpyro.sample("rate", dist.Gamma(3.0, 2.0).expand([1, 3]))))


def unknown_start_and_goal():
    start = numpyro.sample("start", dist.Dirichlet(jnp.ones(3)))
    goal = numpyro.sample("goal", dist.Categorical(jnp.ones(3) / 3))
    mean = jnp.where(np.arange(3)[:, None] == goal, 1.0, np.zeros((3, 2)))
    return brl.MDP(np.full((3, 2, 3), 1 / 3), dist.Normal(mean, 1.0), initial=start)


many_states = brl.priors.dirichlet_normal_gamma(90, 2, shape=3.0, rate=3.0)

PRIORS = {
    "gaussian_process": gaussian_process,
    "regression": regression,
    "machines_in_a_ring": machines_in_a_ring,
    "similar_arms": similar_arms,
    "similar_rows": similar_rows,
    "funnel": funnel,
    "successes_in_five": successes_in_five,
    "waiting_times": waiting_times,
    "unknown_start_and_goal": unknown_start_and_goal,
    "many_states": many_states,
}
