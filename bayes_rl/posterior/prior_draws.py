"""MDPs drawn from a prior, to serve as true environments."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import numpyro
from jax import Array

from bayes_rl.core.mdp import checked, replace_unchecked
from bayes_rl.core.populations.statistics import PopulationStatistics, with_units
from bayes_rl.core.rewards.frozen import FrozenRewards, thawed
from bayes_rl.core.statistics import Statistics, empty_statistics
from bayes_rl.model.analysis import Model, analyse
from bayes_rl.posterior.fresh_chains import advance_chains, fresh_draws, start_chains
from bayes_rl.posterior.health import fit_problems
from bayes_rl.sampling.conflicts import failure
from bayes_rl.sampling.draws import Draws
from bayes_rl.sampling.sampler import Draw, Sampler
from bayes_rl.sampling.settings import SamplerSettings
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.compiling import compiled
from bayes_rl.support.errors import SamplerWarning, warn
from bayes_rl.support.generator import as_key, key_bits
from bayes_rl.support.runtime import in_float64, to_numpy
from bayes_rl.tracing.evaluation import Values
from bayes_rl.tracing.execution import Prior, execute
from bayes_rl.tracing.simulation import Simulator

_STREAM = 3


@in_float64
def sample_mdp(prior: Prior, *, seed: int = 0) -> Any:
    """One MDP from a prior: the true MDP of the first run in `run(prior, ..., seed=seed)`."""
    # A file's environment() is traced as a prior is, and the draw must be no part of that.
    with numpyro.handlers.block(), jax.core.eval_context():
        model = analyse(prior)
        if model.fields is not None:
            drawn = draw_from_prior(model, seed, [0], tuple(model.prior.sites))[0].values
            values = {name: jax.numpy.asarray(value) for name, value in drawn.items()}
            return execute(
                prior, lambda site: values[site["name"]], as_key(key_bits(seed)), values
            )[0]
        mdp = draw_from_prior(model, seed, [0])[0].mdp
        if isinstance(mdp.rewards, FrozenRewards):
            mdp = replace_unchecked(mdp, rewards=thawed(mdp.rewards, model.prior.reward_skeleton))
        return checked(mdp)


@in_float64
def without_data(posterior: Draws) -> Draws:
    """As many draws from the prior as `posterior` has."""
    sampler, simulator = posterior.sampler, posterior.model.simulator
    layout, size = sampler.model.layout(), posterior.size
    empty: Any = empty_statistics(layout)
    if (n_units := sampler.model.prior.n_units) is not None:
        empty = PopulationStatistics(empty, with_units(layout, None, n_units, 0))
    seed = int(posterior.keys[0, 0, 0])
    if simulator is not None and not simulator.is_exact:
        return fresh_draws(sampler, empty, size, seed, posterior.labels)[0]
    free_keys, exact_keys = np.random.default_rng(seed).integers(
        2**32, size=(2, *size, 2), dtype=np.uint32
    )
    free = {} if simulator is None else to_numpy(_simulate(simulator, free_keys))
    return Draws(sampler, empty, free, exact_keys, labels=posterior.labels)


@functools.partial(compiled, static_argnums=0)
def _simulate(simulator: Simulator, bits: Array) -> Values:
    return jax.vmap(jax.vmap(simulator.draw))(as_key(bits))


def moves_a_pair(model: Model) -> int:
    """How many successors a drawn MDP lists for each pair."""
    if model.fields is not None:
        return sum(leaf.size for leaf in jax.tree.leaves(model.prior.shapes.mdp)) // model.n_actions
    layout = model.layout()
    return layout.count_shape[-1] + (model.sparse.n_atoms if model.sparse else 0)


def draw_from_prior(
    model: Model, seed: int, runs: Sequence[int], sites: tuple[str, ...] = ()
) -> list[Draw]:
    """A draw for each run, with the values of `sites` alone."""
    layout = model.layout()
    # Each draw is kept, at 12 bytes a move, and one at a time is being made.
    moves = model.n_states * model.n_actions * moves_a_pair(model)
    n_bytes = len(runs) * (12 * moves + layout.n_bytes) + 64 * moves
    require_memory(n_bytes, "One true MDP for each seed", "Use fewer seeds or fewer states.")
    sampler, empty = Sampler(model, SamplerSettings()), empty_statistics(layout)
    free: list[Values | None] = [None] * len(runs)
    if model.simulator is not None and not model.simulator.is_exact:
        free = list(_by_mcmc(sampler, empty, seed, runs))
    draws = []
    for run, values in zip(runs, free, strict=True):
        values, draw = to_numpy(_draw(sampler, sites, key_bits(seed, _STREAM, run), values, empty))
        if not (draw.is_valid and draw.is_possible):
            raise failure(sampler, values, empty)
        draws.append(draw)
    return draws


def _by_mcmc(sampler: Sampler, empty: Statistics, seed: int, runs: Sequence[int]) -> list[Values]:
    """The last of a short chain for each run, since sampling site by site would ignore factors."""
    batches = []
    for run in runs:
        chains = start_chains(sampler, key_bits(seed, _STREAM, run, 0))
        bits = key_bits(seed, _STREAM, run, 1)
        values, health = batch = to_numpy(advance_chains(sampler, bits, chains, empty, True)[1])
        if health.conflicts.any():
            raise failure(sampler, {name: draws[0] for name, draws in values.items()}, empty)
        batches.append(batch)
    samples, health = jax.tree.map(lambda *chains: np.stack(chains), *batches)
    for problem in fit_problems(samples, health, sampler.settings):
        warn(f"While drawing true MDPs from the prior: {problem}", SamplerWarning)
    return [{name: draws[-1] for name, draws in values.items()} for values, _ in batches]


@functools.partial(compiled, static_argnums=(0, 1))
def _draw(
    sampler: Sampler, sites: tuple[str, ...], bits: Array, free: Values | None, empty: Statistics
) -> tuple[Values, Draw]:
    free_key, exact_key = jax.random.split(as_key(bits))
    if free is None:
        simulator = sampler.model.simulator
        free = {} if simulator is None else simulator.draw(free_key)
    draw = sampler.complete(exact_key, free, empty)
    return free, draw._replace(values={name: draw.values[name] for name in sites})
