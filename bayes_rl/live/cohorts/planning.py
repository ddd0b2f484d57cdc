"""Many plans from what is known, in one compiled call."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.agents import driving
from bayes_rl.agents.base import Agent, Task
from bayes_rl.agents.bayesian import BayesianAgent
from bayes_rl.live.knowledge import Knowledge, Program, Snapshot
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.compiling import compiled
from bayes_rl.support.generator import as_key
from bayes_rl.support.runtime import to_numpy

_FEWEST, _MOST, _MOST_BY_MCMC = 64, 1024, 256
_MOST_FOR_ONE = 128  # in a population, where each episode of each unit needs a pool
_WORK = 2**20  # probabilities drawn or read, for a whole pool
# With features: a planner's operations for a whole pool, and what a plan costs besides.
_FEWEST_SOLVED, _SOLVING, _OVERHEAD = 16, 2**24, 2**16
_SIDE_BY_SIDE = 2**21  # probabilities held at once


class Plans(NamedTuple):
    agent_state: Any
    action_values: Any  # [plan, step, S, A], or with features a stack of policies
    is_sound: Any
    has_converged: Any
    health: dict[str, Any]
    visits_allowed: Any  # [S, A]: without resets, how many more each pair may have under them


def uses_mcmc(agent: Agent) -> bool:
    return isinstance(agent, BayesianAgent) and bool(
        model.levels.free if (model := agent.sampler.model).levels else model.blocks
    )


def pool_size(known: Snapshot) -> int:
    """A power of two. It depends on sizes and never on timing, so that a seed repeats."""
    return min(_usual_size(known), known.most_plans or _MOST)


def _usual_size(known: Snapshot) -> int:
    agent: Any = known.program.agent.agent
    most = _MOST_BY_MCMC if uses_mcmc(agent) else _MOST
    if isinstance(agent, BayesianAgent) and agent.sampler.model.levels is not None:
        most = _MOST_FOR_ONE
    if (task := known.program.task(known.allowed)).fields is not None:
        work = max(agent.sampler.model.planner(agent.criterion(task)).work, _OVERHEAD)
        return min(1 << int(max(_SOLVING / work, _FEWEST_SOLVED)).bit_length() - 1, most)
    work = task.n_states**2 * task.n_actions * (20 + (task.horizon or 100))
    return min(max(1 << max(_WORK // work, 1).bit_length() - 1, _FEWEST), most)


def count_of(known: Snapshot) -> int:
    """How many plans to make for a pool."""
    count = pool_size(known) if driving.plans_at_random(known.program.agent.agent) else 1
    n_bytes = 24 * count * (known.program.horizon or 1) * known.allowed.size
    require_memory(n_bytes, "This cohort's plans", "Use fewer states, or a shorter horizon.")
    return count


def counters_of(known: Snapshot, number: int) -> np.ndarray:
    return np.array([*known.bits, number % 2**32], np.uint32)


def key_from(counters: Array) -> Array:
    return jax.random.fold_in(as_key(counters[:2]), counters[2])


def fetched(plans: Plans) -> Plans:
    # Policies go back into compiled code at each decision, so they stay where they are.
    kept = np.asarray(values) if isinstance(values := plans.action_values, Array) else values
    return to_numpy(plans._replace(action_values=None))._replace(action_values=kept)


def plans_from(known: Snapshot, number: int) -> Plans:
    """Each `number` gives other draws."""
    agent, (statistics, _) = known.program.agent.agent, known.knowledge
    given = known.allowed, known.knowledge, counters_of(known, number)
    plans = fetched(_plans(known.program, count_of(known), *given))
    if not plans.is_sound:
        raise driving.failure_of(agent, plans.agent_state, to_numpy(statistics), known.labels)
    return plans


@functools.partial(compiled, static_argnums=(0, 1))
def _plans(
    program: Program, count: int, allowed: Array, knowledge: Knowledge, counters: Array
) -> Plans:
    agent, task, (statistics, state) = program.agent.agent, program.task(allowed), knowledge

    keys = jax.random.split(key_from(counters), count)
    once = functools.partial(plan_once, agent, task, count, statistics)
    size = side_by_side(task, count)
    if task.fields is None and agent.batches_well and size > 1 and not jax.tree.leaves(state):
        each = jax.lax.map(lambda key: once(state, key)[1], keys, batch_size=size)
    else:
        state, each = jax.lax.scan(once, state, keys)
    action_values, are_sound, health, have_converged = each
    budget = driving.budget_of(agent, statistics.visits, jnp.zeros((), int))
    return Plans(state, action_values, are_sound.all(), have_converged.all(), health, budget.visits)


def plan_once(
    agent: Agent, task: Task, count: int, statistics: Any, state: Any, key: Array
) -> tuple[Any, Any]:
    """One of `count` plans, as a step of a scan."""
    state, plan, _ = driving.decide(agent, task, state, statistics, key)
    if task.fields is not None:
        n_bytes = 24 * count * sum(map(jnp.size, jax.tree.leaves(plan.action_values)))
        require_memory(n_bytes, "This cohort's plans", "Use a shorter horizon, or a discount.")
        plan = plan._replace(action_values=replace(plan.action_values, solved=None))
    return state, (plan.action_values, driving.is_sound(plan), *driving.observations(plan, ())[1:])


def side_by_side(task: Task, count: int) -> int:
    """How many plans to make at once."""
    fitting = min(count, _SIDE_BY_SIDE // (task.n_states**2 * task.n_actions))
    return 1 << max(fitting, 1).bit_length() - 1
