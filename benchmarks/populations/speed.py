"""How the cost of a population grows with its units, each of which has five random effects.

Usage: python benchmarks/populations/speed.py

Times are the processor time of this process, and leave out compiling unless they say otherwise.
"""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import bayes_rl as brl
from bayes_rl.core.populations.statistics import by_unit
from bayes_rl.core.steps import Steps, filled
from bayes_rl.core.summarise import summarise_features
from bayes_rl.model.analysis import analyse
from bayes_rl.model.populations.replicated import population_of
from bayes_rl.sampling.populations.samplers import PopulationSampler
from bayes_rl.support.compiling import compiled
from bayes_rl.support.generator import as_key, key_bits
from bayes_rl.support.runtime import in_float64

N_UNITS, STEPS_EACH = 10_000, 10


def with_spread(spread: Any) -> brl.Population:
    usual = numpyro.sample("usual", dist.Normal(0.0, 1.0).expand([5]))

    def unit() -> brl.GenerativeMDP:
        own = numpyro.sample("own", dist.Normal(usual, spread))

        def step(state: Any, action: Any) -> Any:
            x = state["x"]
            mean = own @ jnp.array([1.0, x[0], x[1], action, action * x[0]])
            return {}, numpyro.sample("reward", dist.Normal(mean, 1.0))

        return brl.GenerativeMDP(step, initial={"x": dist.Normal().expand([2])}, actions=2)

    return brl.Population(unit)


def known_spreads() -> brl.Population:
    return with_spread(0.5)


def unknown_spreads() -> brl.Population:
    return with_spread(numpyro.sample("spread", dist.HalfNormal(0.5).expand([5])))


def seconds(call: Callable[..., Any], *arguments: Any) -> float:
    times = []
    for _ in range(20):
        started = time.process_time()
        jax.block_until_ready(call(*arguments))
        times.append(time.process_time() - started)
    return min(times)  # other programs can only slow it down


@in_float64
def cost(prior: Any, n_units: int) -> float:
    """Of a draw of every site of every unit; or if that takes MCMC, of one gradient."""
    model, rng, size = analyse(prior, "auto"), np.random.default_rng(0), n_units * STEPS_EACH
    x, unit = rng.normal(size=(size, 2)), np.arange(size) % n_units
    steps = filled(Steps(x, rng.integers(2, size=size), rng.normal(size=size), x, unit=unit))
    data = by_unit(model.layout(), summarise_features(model.layout(), steps), steps, n_units)
    sampler = PopulationSampler(population_of(model.levels, n_units), brl.SamplerSettings())

    def draw(data: Any, bits: Any) -> Any:
        return sampler.complete(as_key(bits), {}, data).values

    def gradient(data: Any, bits: Any) -> Any:
        (kernel,) = sampler.kernels
        point, score = kernel.start(as_key(bits)).point, kernel.target(data).score
        return jax.grad(lambda at: score(point._replace(nuts=at)).strict)(point.nuts)

    call = compiled(gradient if sampler.kernels else draw)
    return seconds(call, jax.device_put(data), key_bits(0))


def serve() -> None:
    """Every unit joins, and then they come at random. Each reports when it next comes."""
    cohort = brl.Cohort(brl.PSRL(known_spreads), actions=2, horizon=1, clip=0.1)
    rng, waiting = np.random.default_rng(0), {}
    effects = rng.normal(0.2, 0.5, (N_UNITS, 5))
    rounds = {
        "joining": range(N_UNITS),
        "first outcomes, with compiling at each doubling": range(N_UNITS),
        "all open": rng.integers(N_UNITS, size=N_UNITS).tolist(),
    }
    for name, units in rounds.items():
        started = time.process_time()
        for unit, (x, y, noise) in zip(units, rng.normal(size=(N_UNITS, 3)).tolist(), strict=True):
            if unit in waiting:
                cohort.report(*waiting[unit], None)
            id, action, *_ = cohort.decide(unit, {"x": [x, y]})
            waiting[unit] = id, effects[unit] @ [1, x, y, action, action * x] + noise
        print(
            f"Cohort, {name}: {N_UNITS / (time.process_time() - started):,.0f} decisions a second"
        )


def main() -> None:
    for name, prior in (
        ("A draw, known spreads", known_spreads),
        ("A gradient, unknown spreads", unknown_spreads),
    ):
        few, many = cost(prior, N_UNITS // 10), cost(prior, N_UNITS)
        print(
            f"{name}: {1e3 * few:.1f} ms for {N_UNITS // 10:,} units and {1e3 * many:.1f} ms for "
            f"{N_UNITS:,}, which is {many / few:.1f} times as long"
        )
    serve()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"Peak memory: {peak / (1e9 if sys.platform == 'darwin' else 1e6):.2f} GB")


if __name__ == "__main__":
    main()
