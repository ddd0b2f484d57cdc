"""Plans for one unit of a population: draws of the shared sites, and then its own given those.

`shared_draws` and `unit_plans` are for compiled code. `agent` has been prepared, and the statistics
have the layout of `levels.unit`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayes_rl.agents import driving
from bayes_rl.agents.base import Plan, Task
from bayes_rl.agents.bayesian import BayesianAgent
from bayes_rl.core.populations.statistics import PopulationStatistics
from bayes_rl.live.cohorts.planning import (
    Plans,
    count_of,
    counters_of,
    fetched,
    key_from,
    plan_once,
    pool_size,
    side_by_side,
)
from bayes_rl.live.knowledge import Program, Snapshot
from bayes_rl.live.roster import Roster
from bayes_rl.model.populations.replicated import population_of
from bayes_rl.sampling.conflicts import failure
from bayes_rl.sampling.populations.samplers import SharedSampler, UnitSampler
from bayes_rl.sampling.sampler import SamplerState
from bayes_rl.support.compiling import compiled
from bayes_rl.support.runtime import in_float64, keep_on_calling_thread, to_numpy
from bayes_rl.tracing.evaluation import Values


class SharedDraws(NamedTuple):
    chains: SamplerState | None  # to carry over while the number of units stays the same
    values: Values  # on a first axis
    is_sound: Any
    health: dict[str, Any]


def shared_sampler(agent: BayesianAgent, n_units: int) -> SharedSampler:
    """Get it outside compiled code, since a new size is analysed. Its `init` starts the chains."""
    sampler = agent.sampler
    return SharedSampler(population_of(sampler.model.levels, n_units), sampler.settings)


def shared_draws(
    sampler: SharedSampler, count: int, chains: Any, statistics: Any, key: Array
) -> SharedDraws:
    """From `PopulationStatistics`. If `chains` is None, any that are needed start afresh."""

    def draw_once(chains: Any, key: Array) -> tuple[Any, Any]:
        chains, draw, health = sampler.next_draw(key, chains, statistics)
        figures = driving.observations(Plan(None, health=health), ())[1]
        return chains, (draw.values, draw.is_possible, figures)

    keys = jax.random.split(key, 1 + count)
    if (chains := sampler.init(keys[0]) if chains is None else chains) is None:
        each = jax.vmap(lambda key: draw_once(None, key)[1])(keys[1:])
    else:
        chains, each = jax.lax.scan(draw_once, chains, keys[1:])
    return SharedDraws(chains, each[0], each[1].all(), each[2])


def unit_plans(
    agent: BayesianAgent, task: Task, count: int, shared: Values, statistics: Any, key: Array
) -> Plans:
    """`count` plans from one unit's statistics. Each takes the next of the `shared` draws."""
    model, settings = agent.sampler.model.levels.unit, agent.sampler.settings
    keys = jax.random.split(key, 1 + count)

    def started(turn: Any) -> tuple[Any, Any]:
        own = agent.with_sampler(UnitSampler(model, settings, shared, turn))
        once = functools.partial(plan_once, own, task, count, statistics)
        return once, driving.first_state(own, task, keys[0])

    def alone(turn: Array) -> Any:
        once, state = started(turn)
        return once(state, keys[1 + turn])[1]

    if UnitSampler(model, settings, shared).is_exact:
        each = jax.lax.map(alone, jnp.arange(count), batch_size=side_by_side(task, count))
    else:
        # A chain uses only some of the shared draws, so each starts at a place of its own.
        first = jax.random.randint(jax.random.fold_in(keys[0], 0), (), 0, 2**20, int)
        each = jax.lax.scan(*started(first), keys[1:])[1]
    action_values, are_sound, health, have_converged = each
    budget = driving.budget_of(agent, statistics.visits, jnp.zeros((), int))
    return Plans(None, action_values, are_sound.all(), have_converged.all(), health, budget.visits)


class PopulationDraws(NamedTuple):
    """A cohort's latest draws of the shared sites."""

    known: Snapshot
    n_units: int
    shared: SharedDraws
    n_plans: int
    visits_allowed: Any  # as in `Plans`, for all units together

    def plans(self, roster: Roster, unit: int, allowed: Any, number: int) -> Plans:
        statistics, counters = roster.statistics_of(unit), counters_of(self.known, number)
        given = allowed, self.shared.values, statistics, counters
        if not (plans := fetched(_unit_plans(self.known.program, self.n_plans, *given))).is_sound:
            raise roster.failure(statistics, self.known.labels)
        return plans


@in_float64
def population_draws(
    known: Snapshot, each: Any, last: PopulationDraws | None, number: int
) -> PopulationDraws:
    agent: Any = known.program.agent.agent
    sampler = shared_sampler(agent, n_units := len(each.visits))
    data, counters = (
        PopulationStatistics(known.knowledge.statistics, each),
        counters_of(known, number),
    )
    chains = last.shared.chains if last and last.n_units == n_units else _start(sampler, counters)
    shared, allowed = _shared_draws(
        known.program, sampler, pool_size(known), chains, data, counters
    )
    if not shared.is_sound:
        free = sampler.free_values(shared.chains.chains) if shared.chains else {}
        raise failure(sampler, free, to_numpy(data), known.labels)
    return PopulationDraws(known, n_units, shared, count_of(known), to_numpy(allowed))


@functools.partial(compiled, static_argnums=0, is_brief=True)
def _start(sampler: SharedSampler, counters: Array) -> Any:
    return sampler.init(jax.random.fold_in(key_from(counters), 0))


@functools.partial(compiled, static_argnums=(0, 1, 2))
def _shared_draws(
    program: Program, sampler: SharedSampler, count: int, chains: Any, data: Any, counters: Array
) -> tuple[SharedDraws, Array]:
    budget = driving.budget_of(program.agent.agent, data.visits, jnp.zeros((), int))
    key = jax.random.fold_in(key_from(counters), 1)
    return shared_draws(sampler, count, chains, data, key), budget.visits


@functools.partial(compiled, static_argnums=(0, 1))
def _unit_plans(
    program: Program, count: int, allowed: Array, shared: Values, statistics: Any, counters: Array
) -> Plans:
    agent: Any = program.agent.agent
    key = key_from(counters + keep_on_calling_thread(~allowed.any()).astype(counters.dtype))
    plans = unit_plans(agent, program.task(allowed), count, shared, statistics, key)
    # Each array that comes back costs time, and these are of use only without resets.
    return plans._replace(has_converged=None, visits_allowed=None) if program.horizon else plans
