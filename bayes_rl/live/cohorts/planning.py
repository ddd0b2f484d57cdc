"""Many plans from what is known, in one compiled call."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.agents.base import Agent
from bayes_rl.agents.bayesian import BayesianAgent
from bayes_rl.agents.driving import (
    budget_of,
    decide,
    failure_of,
    is_sound,
    observations,
    plans_at_random,
)
from bayes_rl.live.knowledge import Knowledge, Program, Snapshot
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.compiling import compiled
from bayes_rl.support.generator import as_key
from bayes_rl.support.runtime import to_numpy

_FEWEST, _MOST, _MOST_BY_MCMC = 64, 1024, 256
_WORK = 2**20  # probabilities drawn or read, for a whole pool
_SIDE_BY_SIDE = 2**21  # probabilities held at once


class Plans(NamedTuple):
    agent_state: Any
    action_values: Any  # [plan, step, S, A]
    is_sound: Any
    has_converged: Any
    health: dict[str, Any]
    visits_allowed: Any  # [S, A]: without resets, how many more each pair may have under them


def uses_mcmc(agent: Agent) -> bool:
    return isinstance(agent, BayesianAgent) and bool(agent.sampler.model.blocks)


def pool_size(known: Snapshot) -> int:
    """A power of two. It depends on sizes and never on timing, so that a seed repeats."""
    n_states, n_actions = known.allowed.shape
    work = n_states**2 * n_actions * (20 + (known.program.horizon or 100))
    most = _MOST_BY_MCMC if uses_mcmc(known.program.agent.agent) else _MOST
    return min(max(1 << max(_WORK // work, 1).bit_length() - 1, _FEWEST), most)


def plans_from(known: Snapshot, number: int) -> Plans:
    """Each `number` gives other draws."""
    agent, (statistics, _) = known.program.agent.agent, known.knowledge
    count = pool_size(known) if plans_at_random(agent) else 1
    n_bytes = 24 * count * (known.program.horizon or 1) * known.allowed.size
    require_memory(n_bytes, "This cohort's plans", "Use fewer states, or a shorter horizon.")
    counters = np.array([*known.bits, number % 2**32], np.uint32)
    plans = to_numpy(_plans(known.program, count, known.allowed, known.knowledge, counters))
    if not plans.is_sound:
        raise failure_of(agent, plans.agent_state, to_numpy(statistics), known.labels)
    return plans


@functools.partial(compiled, static_argnums=(0, 1))
def _plans(
    program: Program, count: int, allowed: Array, knowledge: Knowledge, counters: Array
) -> Plans:
    agent, task, (statistics, state) = program.agent.agent, program.task(allowed), knowledge

    def plan_once(state: Any, key: Array) -> tuple[Any, Any]:
        state, plan, _ = decide(agent, task, state, statistics, key)
        return state, (plan.action_values, is_sound(plan), *observations(plan, ())[1:])

    keys = jax.random.split(jax.random.fold_in(as_key(counters[:2]), counters[2]), count)
    at_once = min(count, _SIDE_BY_SIDE // (task.n_states**2 * task.n_actions))
    if agent.batches_well and at_once > 1 and not jax.tree.leaves(state):
        size = 1 << at_once.bit_length() - 1
        each = jax.lax.map(lambda key: plan_once(state, key)[1], keys, batch_size=size)
    else:
        state, each = jax.lax.scan(plan_once, state, keys)
    action_values, are_sound, health, have_converged = each
    budget = budget_of(agent, statistics.visits, jnp.zeros((), int))
    return Plans(state, action_values, are_sound.all(), have_converged.all(), health, budget.visits)
