"""Gymnasium's MountainCar-v0, whose dynamics are a Gaussian process. Sampled exactly.

    bayes-rl run MountainCar-v0 --prior models/mountain_car.py --episodes 15

Told: the reward, the goal, the range of each observation, and that a step's change is smooth.
Not told: any physics, not even that velocity moves the car.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import bayes_rl as brl

HORIZON = 200
BOUNDS = {"position": (-1.2, 0.6), "velocity": (-0.07, 0.07)}
USUAL_CHANGE = np.array([0.04, 0.003])
SIGNAL_TO_NOISE = 30.0


def car(change: Callable, noise: jnp.ndarray) -> brl.GenerativeMDP:
    def step(state: dict, push: int) -> tuple:
        now = jnp.array([state["position"], state["velocity"]])
        mean = now + change(now, push)
        after = {n: numpyro.sample(n, dist.Normal(mean[i], noise[i])) for i, n in enumerate(BOUNDS)}
        return after, -1.0, after["position"] >= 0.5

    valley = {"position": dist.Uniform(-0.6, -0.4), "velocity": 0.0}
    return brl.GenerativeMDP(step, initial=valley, actions=3, bounds=BOUNDS)


def prior() -> brl.GenerativeMDP:
    usual = (USUAL_CHANGE / SIGNAL_TO_NOISE) ** 2
    noise = jnp.sqrt(numpyro.sample("variance", dist.InverseGamma(2.0, usual)))
    change = brl.priors.fourier_features(
        "weights", [0.5, 0.1, 3.0], outputs=2, scale=SIGNAL_TO_NOISE * noise
    )
    return car(change, noise)


def environment() -> brl.GenerativeMDP:
    def change(now: jnp.ndarray, push: int) -> jnp.ndarray:
        gain = 0.001 * (push - 1) - 0.0025 * jnp.cos(3 * now[0])
        return jnp.array([now[1] + gain, gain])

    return car(change, np.array([1e-4, 1e-5]))
