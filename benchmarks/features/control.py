"""PSRL on Gymnasium's classic control, with the reward known and the dynamics not.

Usage: python benchmarks/features/control.py [SEEDS [FIRST_SEED [ENVIRONMENT ...]]]
"""

import sys
import time
from pathlib import Path

import gymnasium
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import bayes_rl as brl
from bayes_rl.support.python_files import load_function

MODELS = Path(__file__).parents[2] / "models"
SIGNAL_TO_NOISE = 30.0


def noise_for(usual_change: list[float]) -> jnp.ndarray:
    usual = (np.array(usual_change) / SIGNAL_TO_NOISE) ** 2
    return jnp.sqrt(numpyro.sample("variance", dist.InverseGamma(2.0, usual)))


def cart_pole() -> brl.GenerativeMDP:
    """Each change is linear in the state and the push."""
    limits, noise = np.array([2.4, 2.0, 0.21, 2.0]), noise_for([0.05, 0.2, 0.05, 0.2])
    spread = SIGNAL_TO_NOISE * jnp.outer(noise, jnp.ones(5))
    weights = numpyro.sample("weights", dist.Normal(0.0, spread))

    def step(state: dict, push: int) -> tuple:
        mean = state["x"] + weights @ jnp.append(state["x"] / limits, 2 * push - 1)
        x = numpyro.sample("x", dist.Normal(mean, noise))
        return {"x": x}, 1.0, (jnp.abs(x[0]) > 2.4) | (jnp.abs(x[2]) > np.radians(12))

    start = dist.Uniform(-0.05, 0.05).expand([4])
    return brl.GenerativeMDP(step, initial={"x": start}, actions=2, bounds={"x": (-limits, limits)})


def acrobot() -> brl.GenerativeMDP:
    """Six numbers change: the cosine and sine of two angles, and their speeds."""
    noise = noise_for([0.5, 0.5, 0.5, 0.5, 1.0, 2.0])
    lengths = [2.0, 2.0, 2.0, 2.0, 8.0, 12.0, 6.0]
    change = brl.priors.fourier_features(
        "weights", lengths, outputs=6, scale=SIGNAL_TO_NOISE * noise
    )

    def step(state: dict, torque: int) -> tuple:
        radii = jnp.hypot(state["x"][0:4:2], state["x"][1:4:2])
        now = state["x"] / jnp.append(jnp.repeat(radii, 2), jnp.ones(2))
        x = numpyro.sample("x", dist.Normal(now + change(now, torque), noise))
        first, second = jnp.arctan2(x[1], x[0]), jnp.arctan2(x[3], x[2])
        is_up = -jnp.cos(first) - jnp.cos(first + second) > 1
        return {"x": x}, is_up - 1.0, is_up

    return brl.GenerativeMDP(step, initial={"x": [1.0, 0, 1, 0, 0, 0]}, actions=3)


# The prior, the horizon, and the first and last episode that are averaged.
PROBLEMS = {
    "Pendulum-v1": (load_function(str(MODELS / "pendulum.py"), "prior"), 200, 5, 10),
    "MountainCar-v0": (load_function(str(MODELS / "mountain_car.py"), "prior"), 200, 10, 15),
    "CartPole-v1": (cart_pole, 500, 11, 20),
    "Acrobot-v1": (acrobot, 200, 6, 10),
}


def main(n_seeds: str = "10", first_seed: str = "0", *names: str) -> None:
    seeds = range(int(first_seed), int(first_seed) + int(n_seeds))
    for name in names or PROBLEMS:
        prior, horizon, first, last = PROBLEMS[name]
        print(
            name, "is planned", brl.explain(prior, horizon=horizon).notes[-1].partition(" is ")[2]
        )
        started = time.perf_counter()
        result = brl.run(
            gymnasium.make(name), brl.PSRL(prior), horizon=horizon, episodes=last, seeds=seeds
        )
        returns, seconds = np.diff(result.reward, prepend=0), time.perf_counter() - started
        later = returns[:, first - 1 :].mean(1)
        print(
            f"  mean return by episode: {returns.mean(0).round().astype(int).tolist()}\n"
            f"  episodes {first} to {last}: {later.mean():.1f} ± {stats.sem(later):.1f}; "
            f"the worst seed's best episode: {returns.max(1).min():.0f}\n"
            f"  {seconds / returns.size:.2f} s an episode, compiling included",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
