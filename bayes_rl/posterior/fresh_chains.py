"""Chains that are tuned once on fixed data, and then hold still."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from bayes_rl.core.labels import NO_LABELS, Labels
from bayes_rl.core.statistics import Statistics
from bayes_rl.posterior.health import fit_problems
from bayes_rl.sampling.chain import IN_A_FIT, Chain, Orders
from bayes_rl.sampling.conflicts import failure, stray_error
from bayes_rl.sampling.draws import Draws
from bayes_rl.sampling.sampler import Sampler
from bayes_rl.support.arguments import whole_number
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.compiling import MANY_SMALL_STEPS, compiled
from bayes_rl.support.errors import SamplerWarning, warn
from bayes_rl.support.generator import as_key, key_bits
from bayes_rl.support.output.progress import progress_bar
from bayes_rl.support.runtime import in_float64, map_on_cores, to_numpy

# Chains advance this many draws a call, so that a fit can be interrupted between calls.
_BATCH = 50


@in_float64
def fresh_draws(
    sampler: Sampler,
    statistics: Statistics,
    size: tuple[int, int],
    seed: int,
    labels: Labels = NO_LABELS,
) -> tuple[Draws, list[str]]:
    """Draws, and what is wrong with them. `size` is the numbers of chains and of draws in each."""
    model = sampler.model
    n_chains, n_draws = whole_number("chains", size[0]), whole_number("draws", size[1])
    n_free = sum(sum(free.block.sizes) for free in model.blocks)
    n_free += (
        sum(math.prod(model.prior.sites[n].shape) for n in model.pool.parents) if model.pool else 0
    )
    require_memory(32 * n_chains * n_draws * (n_free + 4), "These draws", "Ask for fewer.")
    if statistics.stray[0]:
        raise stray_error(model, statistics, labels)
    free, health, problems = {}, None, []
    if model.blocks:
        free, health = _run_chains(sampler, statistics, (n_chains, n_draws), seed, labels)
        problems = fit_problems(free, health, sampler.settings)
    keys = np.random.SeedSequence(key_bits(seed, 0)).generate_state(2 * n_chains * n_draws)
    draws = Draws(sampler, statistics, free, keys.reshape(n_chains, n_draws, 2), health, labels)
    draws.check()
    for problem in problems:
        warn(problem, SamplerWarning)
    return draws, problems


def _run_chains(
    sampler: Sampler, statistics: Statistics, size: tuple[int, int], seed: int, labels: Labels
) -> Any:
    n_chains, n_draws = size
    on_device = jax.device_put(statistics)
    with progress_bar("Sampling", n_draws, "draw") as bar:
        states = [start_chains(sampler, key_bits(seed, 1, chain)) for chain in range(n_chains)]
        batches = []
        for first in range(0, n_draws, _BATCH):

            def advance(chain: int, first: int = first) -> Any:
                bits = key_bits(seed, 2, chain, first)
                states[chain], batch = advance_chains(
                    sampler, bits, states[chain], on_device, first == 0
                )
                values, health = batch = to_numpy(batch)
                if health.conflicts.any():
                    at = health.conflicts.argmax()
                    raise failure(
                        sampler, {n: v[at] for n, v in values.items()}, statistics, labels
                    )
                return batch

            batches.append(
                jax.tree.map(lambda *c: np.stack(c), *map_on_cores(advance, range(n_chains)))
            )
            bar.update(min(_BATCH, n_draws - first))
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1)[:, :n_draws], *batches)


@functools.partial(compiled, static_argnums=0, is_brief=True)
def start_chains(sampler: Sampler, bits: Array) -> list[Chain]:
    state = sampler.init(as_key(bits))
    assert state is not None
    return state.chains


@functools.partial(compiled, static_argnums=0, **MANY_SMALL_STEPS)  # type: ignore[call-arg]
def advance_chains(
    sampler: Sampler, bits: Array, chains: list[Chain], data: Statistics, is_first: Array
) -> Any:
    """The chains after a batch of draws, and those draws' values and health."""

    targets = sampler.targets(data)

    def draw(carry: Any, index: Any) -> Any:
        chains, has_failed = carry
        orders = Orders(IN_A_FIT, is_first & (index == 0), may_search=~has_failed)
        chains, health = sampler.advance(
            jax.random.fold_in(as_key(bits), index), chains, targets, orders
        )
        return (chains, health.conflicts > 0), (sampler.free_values(chains), health)

    (chains, _), batch = jax.lax.scan(draw, (chains, np.False_), np.arange(_BATCH))
    return chains, batch
