"""Three offers, whose returns depend on four measurements of each customer. Sampled exactly.

Each offer has a linear regression of its own, with the normal-inverse-gamma prior.

Told: returns are linear in the measurements, and weights are of the order of the noise.
Not told: the weights, or how noisy each offer is.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import bayes_rl as brl

HORIZON = 1
N_OFFERS, N_MEASUREMENTS = 3, 4


def bandit(weights: jnp.ndarray, noise: jnp.ndarray) -> brl.GenerativeMDP:
    def step(state: dict, offer: int) -> tuple:
        mean = weights[offer] @ jnp.append(state["customer"], 1.0)
        return {}, numpyro.sample("reward", dist.Normal(mean, noise[offer]))

    customer = dist.Normal().expand([N_MEASUREMENTS])
    return brl.GenerativeMDP(step, initial={"customer": customer}, actions=N_OFFERS)


def prior() -> brl.GenerativeMDP:
    with numpyro.plate("action", N_OFFERS):
        noise = jnp.sqrt(numpyro.sample("variance", dist.InverseGamma(3.0, 2.0)))
        spread = jnp.outer(noise, jnp.ones(N_MEASUREMENTS + 1))
        weights = numpyro.sample("weights", dist.Normal(0.0, spread).to_event(1))
    return bandit(weights, noise)


def environment() -> brl.GenerativeMDP:
    weights = np.array([[0, 0, 0, 0, 0.5], [0.8, -0.4, 0, 0.1, 0.2], [-0.5, 0, 0.6, 0.1, 0]])
    return bandit(jnp.asarray(weights), jnp.array([0.5, 1.0, 1.5]))
