"""Two treatments in turn, and one outcome at the end. The weights are exact; the noise is by NUTS.

The first treatment acts only through the symptoms that the second is then chosen by.

Told: both stages are linear, with effects that depend on symptoms and age.
Not told: any weight, or the noise.
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import bayes_rl as brl

HORIZON = 2


def patient(response: jnp.ndarray, outcome: jnp.ndarray, noise: jnp.ndarray) -> brl.GenerativeMDP:
    def step(state: dict, treatment: int) -> tuple:
        x = jnp.array([1.0, state["symptoms"], (state["age"] - 50) / 15])
        is_last = state["stage"] == 1
        # Nothing is measured after the last stage, and nothing is earned before it.
        after = dist.Normal(response[treatment] @ x, noise[0]).mask(~is_last)
        earned = dist.Normal(is_last * outcome[treatment] @ x, noise[1]).mask(is_last)
        symptoms, reward = numpyro.sample("symptoms", after), numpyro.sample("reward", earned)
        return {"stage": state["stage"] + 1, "symptoms": symptoms}, reward, is_last

    initial = {"stage": 0, "symptoms": dist.Normal(0.0, 1.0), "age": dist.Uniform(25.0, 75.0)}
    return brl.GenerativeMDP(step, initial=initial, actions=2, bounds={"stage": (0, 1)})


def prior() -> brl.GenerativeMDP:
    weights = dist.Normal(0.0, 1.0).expand([2, 3])
    noise = numpyro.sample("noise", dist.LogNormal(-0.5, 0.5).expand([2]))
    return patient(numpyro.sample("response", weights), numpyro.sample("outcome", weights), noise)


def environment() -> brl.GenerativeMDP:
    response = jnp.array([[0.0, 0.8, 0.1], [-0.5, 0.4, 0.6]])
    outcome = jnp.array([[0.0, -1.0, 0.0], [-0.3, -0.4, -0.2]])
    return patient(response, outcome, jnp.array([0.5, 0.7]))
