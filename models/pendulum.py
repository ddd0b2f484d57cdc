"""Swinging up Gymnasium's Pendulum-v1, whose dynamics are a Gaussian process. Sampled exactly.

    bayes-rl run Pendulum-v1 --prior models/pendulum.py --episodes 10

Told: the reward, the range of each observation, and that a step's change is smooth and modest.
Not told: any physics, not even that speed moves the angle.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import bayes_rl as brl

HORIZON = 200
BOUNDS = {"cos": (-1.0, 1.0), "sin": (-1.0, 1.0), "speed": (-8.0, 8.0)}
USUAL_CHANGE = np.array([0.3, 0.3, 0.6])
SIGNAL_TO_NOISE = 30.0


def pendulum(mean_after: Callable, noise: jnp.ndarray) -> brl.GenerativeMDP:
    def step(state: dict, torque: float) -> tuple:
        angle, speed = jnp.arctan2(state["sin"], state["cos"]), state["speed"]
        mean = mean_after(angle, speed, torque)
        after = {n: numpyro.sample(n, dist.Normal(mean[i], noise[i])) for i, n in enumerate(BOUNDS)}
        return after, -(angle**2 + 0.1 * speed**2 + 0.001 * torque**2)

    hanging = {"cos": -1.0, "sin": dist.Normal(0.0, 0.1), "speed": dist.Uniform(-1.0, 1.0)}
    return brl.GenerativeMDP(step, initial=hanging, actions=np.linspace(-2, 2, 5), bounds=BOUNDS)


def prior() -> brl.GenerativeMDP:
    usual = (USUAL_CHANGE / SIGNAL_TO_NOISE) ** 2
    noise = jnp.sqrt(numpyro.sample("variance", dist.InverseGamma(2.0, usual)))
    change = brl.priors.fourier_features(
        "weights", [1.5, 1.5, 10.0, 4.0], outputs=3, scale=SIGNAL_TO_NOISE * noise
    )

    def mean_after(angle: float, speed: float, torque: float) -> jnp.ndarray:
        now = jnp.array([jnp.cos(angle), jnp.sin(angle), speed])
        return now + change(now, torque)

    return pendulum(mean_after, noise)


def environment() -> brl.GenerativeMDP:
    def mean_after(angle: float, speed: float, torque: float) -> jnp.ndarray:
        speed = jnp.clip(speed + 0.75 * jnp.sin(angle) + 0.15 * torque, -8, 8)
        return jnp.array([jnp.cos(angle + 0.05 * speed), jnp.sin(angle + 0.05 * speed), speed])

    return pendulum(mean_after, np.full(3, 0.001))
