"""What a learner knows, and the compiled calls that add to it and plan from it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.agents import driving
from bayes_rl.agents.base import Task
from bayes_rl.agents.bayesian import BayesianAgent
from bayes_rl.agents.driving import Static, budget_of, decide, is_sound, layout_of, observations
from bayes_rl.core.generative.fields import Fields
from bayes_rl.core.labels import Labels
from bayes_rl.core.statistics import Statistics, add_steps
from bayes_rl.core.steps import unpacked
from bayes_rl.planning.generative.controller import decided
from bayes_rl.support.compiling import compiled
from bayes_rl.support.generator import as_key
from bayes_rl.support.runtime import keep_on_calling_thread

UNCONVERGED = "Planning stopped at its limit of iterations. Give the agent a discount."


class Knowledge(NamedTuple):
    statistics: Statistics
    agent_state: Any


class Program(NamedTuple):
    agent: Static
    horizon: int | None
    most_successors: int
    record: tuple[str, ...]
    fields: Fields | None

    @property
    def size(self) -> int | None:
        return None if self.fields is None else self.fields.size

    def task(self, allowed: Any) -> Task:
        return Task(allowed, self.horizon, "by_step", self.most_successors, self.fields)


class Planned(NamedTuple):
    policy: Any  # [H, S], or with features a `Controller`
    action_values: Any  # [H, S, A]
    promised: Any
    budget: Any
    observations: Any


class Snapshot(NamedTuple):
    """All that plans are made from, at one moment. Later steps do not change it."""

    program: Program
    allowed: np.ndarray
    knowledge: Knowledge
    bits: np.ndarray
    labels: Labels
    n_steps: int
    most_plans: int | None = None  # in a cohort's pool


@functools.partial(compiled, static_argnums=0, is_brief=True)
def initial_state(program: Program, allowed: Array, bits: Array) -> Any:
    key = jax.random.fold_in(as_key(bits), 0)
    return driving.first_state(program.agent.agent, program.task(allowed), key)


def _learning(program: Program, allowed: Array, knowledge: Knowledge, batch: Array) -> Knowledge:
    agent, task = program.agent.agent, program.task(allowed)
    steps = unpacked(batch[:-1], program.size)
    return Knowledge(
        add_steps(layout_of(agent, task), knowledge.statistics, steps),
        agent.update(task, knowledge.agent_state, steps),
    )


after_batch = compiled(_learning, static_argnums=0)


@functools.partial(compiled, static_argnums=0)
def plan_after_batch(
    program: Program, allowed: Array, knowledge: Knowledge, batch: Array
) -> tuple[Knowledge, Any, Planned]:
    """The last row of `batch` holds the key, the plan's number and the last plan's length.

    With features a state and its step follow. If there is nothing to solve, the decision for them
    comes back too, which spares a call.
    """
    counters = (batch[-1, :4] + keep_on_calling_thread(batch[-1, 2] < 0)).astype(int)
    agent, (statistics, state) = program.agent.agent, _learning(program, allowed, knowledge, batch)
    key = jax.random.fold_in(as_key(counters[:2].astype(jnp.uint32)), 1 + counters[2])
    state, plan, policy = decide(agent, program.task(allowed), state, statistics, key)
    budget = None if program.horizon else budget_of(agent, statistics.visits, counters[3])
    draws, health, has_converged = observations(plan, program.record)
    rest = [policy, plan.promised]
    if program.size is not None:
        given = batch[-1, 4 : 5 + program.size]
        rest = [plan.promised is not None, decided(policy, given) if policy.solved is None else ()]
    small = jax.tree.leaves([is_sound(plan), has_converged, rest])
    head = jnp.concatenate([jnp.ravel(array).astype(float) for array in small])
    planned = Planned(None, plan.action_values, None, budget, (draws, health))
    return Knowledge(statistics, state), head, planned


@functools.partial(compiled, static_argnums=0)
def is_possible(program: Program, knowledge: Knowledge, bits: Array) -> Array:
    agent, (statistics, state) = program.agent.agent, knowledge
    if not isinstance(agent, BayesianAgent):
        return statistics.stray[0] == 0
    return agent.sampler.can_explain(as_key(bits), agent.sampler_state(state), statistics)
