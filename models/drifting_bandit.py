r"""Two arms whose means wander over time. The means are exact; their pace is by NUTS.

Time is a covariate: the prior reads it, and does not say how it moves. Draw afresh at each step:

    bayes-rl run models/drifting_bandit.py --prior models/drifting_bandit.py \
        --schedule 1 --steps 600

Told: each mean is a random walk over 30 periods of 20 steps, and the noise.
Not told: the means, or how fast they move.
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import bayes_rl as brl

HORIZON = None
N_PERIODS, PERIOD, NOISE = 30, 20, 0.5


def prior() -> brl.GenerativeMDP:
    pace = numpyro.sample("pace", dist.LogNormal(-2.0, 0.5))
    with numpyro.plate("action", 2):
        first = numpyro.sample("first", dist.Normal(0.0, 1.0))
        drift = numpyro.sample("drift", dist.GaussianRandomWalk(pace, N_PERIODS))
    mean = first[:, None] + drift

    def step(state: dict, arm: int) -> tuple:
        period = state["time"] // PERIOD
        return {}, numpyro.sample("reward", dist.Normal(mean[arm, period], NOISE))

    time = dist.DiscreteUniform(0, N_PERIODS * PERIOD - 1)
    return brl.GenerativeMDP(step, initial={"time": time}, actions=2)


def environment() -> brl.GenerativeMDP:
    def step(state: dict, arm: int) -> tuple:
        mean = jnp.where(arm == 0, 0.0, 0.8 * jnp.cos(state["time"] / 70))
        return {"time": state["time"] + 1}, numpyro.sample("reward", dist.Normal(mean, NOISE))

    return brl.GenerativeMDP(step, initial={"time": 0}, actions=2)
