"""For calibration: the truth beside a study's next draws, under a population prior."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from bayes_rl.experiments.studies.trial import Protocol, Trial
from bayes_rl.experiments.studies.worlds import STREAM
from bayes_rl.sampling.populations.samplers import UnitSampler
from bayes_rl.sampling.sampler import Sampler
from bayes_rl.support.compiling import compiled
from bayes_rl.support.generator import as_key, key_bits
from bayes_rl.support.runtime import to_numpy
from bayes_rl.tracing.evaluation import Values


def next_draws(protocol: Protocol, run: int, rounds: list[int], count: int) -> Iterator[Any]:
    """After each of `rounds`: by site `[unit, 1 + count, ...]`, with the truth first; each unit's
    statistics; and the warnings so far.
    """
    trial: Any = Trial(protocol, run)
    for number in rounds:
        while len(trial.log) < number:
            trial.play_round()
        if not trial.is_over:
            trial.pools.renew()
        each = trial.student.roster.copied(protocol.units)
        given = (
            trial.pools.draws.shared.values,
            each,
            key_bits(protocol.seed, STREAM, run, 2, number),
        )
        drawn = to_numpy(_drawn(trial.student.agent.sampler, trial.pools.draws.n_plans, *given))
        values = {}
        for name, truth in trial.truths.items():
            # Plans are taken from all over a pool, and so are these.
            draws = drawn[name][:, np.linspace(0, drawn[name].shape[1] - 1, count).astype(int)]
            values[name] = np.insert(draws, 0, truth, axis=1)
        yield values, each, trial.warnings


@functools.partial(compiled, static_argnums=(0, 1))
def _drawn(sampler: Sampler, count: int, shared: Values, each: Any, bits: Array) -> Values:
    own = UnitSampler(sampler.model.levels.unit, sampler.settings, shared)

    def of_unit(unit: tuple[Any, Array]) -> Values:
        def draw_once(state: Any, key: Array) -> tuple[Any, Values]:
            state, draw, _ = own.next_draw(key, state, unit[0])
            return state, draw.values

        keys = jax.random.split(unit[1], 1 + count)
        return jax.lax.scan(draw_once, own.init(keys[0]), keys[1:])[1]

    return jax.lax.map(of_unit, (each, jax.random.split(as_key(bits), len(each.visits))))
