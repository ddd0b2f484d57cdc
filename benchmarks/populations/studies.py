"""How long it takes to rehearse trials of 70 people with 140 decisions each.

python benchmarks/populations/studies.py [trials]
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import bayes_rl as brl


def person(weights: jax.Array) -> brl.GenerativeMDP:
    def step(state: dict, action: jax.Array) -> tuple:
        x = jnp.array([1.0, state["mood"]])
        mean = weights[:2] @ x + action * weights[2:] @ x
        return {}, numpyro.sample("reward", dist.Normal(mean, 1.0))

    return brl.GenerativeMDP(step, initial={"mood": dist.Normal()}, actions=2)


def pooled() -> brl.GenerativeMDP:
    return person(numpyro.sample("usual", dist.Normal(0.0, 0.5).expand([4])))


def population() -> brl.Population:
    usual = numpyro.sample("usual", dist.Normal(0.0, 0.5).expand([4]))
    return brl.Population(lambda: person(numpyro.sample("own", dist.Normal(usual, 0.3))))


def main(n_trials: int = 100) -> None:
    for prior in (pooled, population):
        start, work = time.perf_counter(), time.process_time()
        logs = brl.simulate_study(
            population, brl.PSRL(prior), units=70, steps=140, horizon=1, clip=0.1, seeds=n_trials
        )
        print(
            f"{prior.__name__}: {n_trials} trials in {time.perf_counter() - start:.0f} s "
            f"({time.process_time() - work:.0f} s of processor time), with compiling; "
            f"mean reward {logs.reward.mean():.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
