"""A prompt helps now, and tires the person for later. The effects are exact; the rest is by NUTS.

A prompt always does some good at once, so an agent that looks one step ahead sends them all.

Told: the form of the reward and of fatigue, and their noise.
Not told: what a prompt adds, what fatigue takes away, or how fast it fades.
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import bayes_rl as brl

HORIZON = 20


def person(effects: jnp.ndarray, persistence: float) -> brl.GenerativeMDP:
    def step(state: dict, prompt: int) -> tuple:
        tired = state["fatigue"]
        mean = effects @ jnp.array([1.0, prompt, tired, prompt * tired])
        reward = numpyro.sample("reward", dist.Normal(mean, 1.0))
        fatigue = numpyro.sample("fatigue", dist.Normal(persistence * tired + prompt, 0.1))
        return {"fatigue": fatigue}, reward

    return brl.GenerativeMDP(step, initial={"fatigue": 0.0}, actions=2)


def prior() -> brl.GenerativeMDP:
    effects = numpyro.sample("effects", dist.Normal(0.0, jnp.array([1.0, 1.0, 0.5, 0.5])))
    return person(effects, numpyro.sample("persistence", dist.Beta(4.0, 2.0)))


def environment() -> brl.GenerativeMDP:
    return person(jnp.array([0.5, 1.5, -0.2, -0.3]), 0.75)
