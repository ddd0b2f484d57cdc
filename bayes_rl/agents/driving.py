"""How the compiled runner and live use call on any agent, built in or not."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bayes_rl.agents.base import Agent, Plan, Task
from bayes_rl.agents.built_in import BuiltInAgent, not_a_number, plain_layout
from bayes_rl.agents.frequentist.optimism import OptimisticAgent
from bayes_rl.agents.schedules import Budget, budget_for
from bayes_rl.core.labels import NO_LABELS, Labels
from bayes_rl.core.statistics import Statistics
from bayes_rl.planning.generative.policy import Policy
from bayes_rl.planning.tables import greedy
from bayes_rl.support.generator import standard_key
from bayes_rl.support.jaxprs.digest import is_trusted


class Static:
    """An agent as a static argument of a compiled function."""

    def __init__(self, agent: Agent) -> None:
        self.agent, self._identity = agent, agent.identity()

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._identity == other._identity


def prepared(agent: Agent, task: Task) -> Agent:
    if task.fields is not None and not (isinstance(agent, BuiltInAgent) and agent.takes_features):
        raise ValueError(
            f"{agent.name} works on tables of states and actions, but these states have features. "
            "Use PSRL or Greedy with a prior that returns a GenerativeMDP, or bin the states."
        )
    return agent.prepare(task)


def layout_of(agent: Agent, task: Task) -> Any:
    return agent.layout(task) if isinstance(agent, BuiltInAgent) else plain_layout(task)


def budget_of(agent: Agent, visits: Array, last_length: Array) -> Budget:
    if isinstance(agent, BuiltInAgent):
        return agent.episode_budget(visits, last_length)
    return budget_for(agent.schedule, visits, last_length)


def ends_on_return(agent: Agent) -> bool:
    """Whether an episode goes on after a pair's visits are used up, until it is due again."""
    return isinstance(agent, OptimisticAgent) and agent.schedule == "doubling"


def plans_at_random(agent: Agent) -> bool:
    return (
        not (isinstance(agent, BuiltInAgent) and is_trusted(type(agent))) or agent.plans_at_random
    )


def failure_of(
    agent: Agent, state: Any, statistics: Statistics, labels: Labels = NO_LABELS
) -> ValueError:
    if isinstance(agent, BuiltInAgent):
        return agent.failure(state, statistics, labels)
    return not_a_number(agent)


def _key_for(agent: Agent, key: Array) -> Array:
    """A user's code may call `jax.random.poisson`, also in a subclass of a built-in agent."""
    return key if is_trusted(type(agent)) else standard_key(key)


def first_state(agent: Agent, task: Task, key: Array) -> Any:
    return agent.init(task, _key_for(agent, key))


def decide(
    agent: Agent, task: Task, state: Any, statistics: Statistics, key: Array
) -> tuple[Any, Plan, Any]:
    """The agent's new state, its plan with one row of values a step, and the policy `[H, S]`.

    Without resets there is one row. With features, the policy is a `Policy`.
    """
    plan_key, tie_key = jax.random.split(key)
    state, plan = agent.plan(task, state, statistics, _key_for(agent, plan_key))
    if task.fields is not None:
        return state, plan, plan.action_values
    shape = (task.horizon or 1, task.n_states, task.n_actions)
    if jnp.shape(plan.action_values) not in (shape, shape[1:]):
        raise ValueError(
            f"{agent.name}.plan gave action values of shape {list(jnp.shape(plan.action_values))}, "
            f"but they must be {list(shape[1:])} or {list(shape)}."
        )
    action_values = jnp.broadcast_to(jnp.where(task.allowed, plan.action_values, -jnp.inf), shape)
    # The root keeps the order. It stops the compiler from drawing them again at every step.
    priority = jnp.sqrt(jax.random.uniform(tie_key, shape[1:], jnp.float32))
    policy = greedy(action_values, jnp.where(task.allowed, priority, -1))
    return state, plan._replace(action_values=action_values), policy


def is_sound(plan: Plan) -> Array:
    """Whether a plan may be acted on. If not, `failure_of` says why."""
    values = plan.action_values
    read = values.mdp.step.constants if isinstance(values, Policy) else [values[0]]
    has_values = ~jnp.array([jnp.isnan(array).any() for array in read], bool).any()
    return (
        has_values if plan.draw is None else has_values & plan.draw.is_valid & plan.draw.is_possible
    )


def observations(plan: Plan, record: Sequence[str]) -> tuple[dict[str, Any], dict[str, Any], Any]:
    """The recorded draws, the sampler's health, and whether planning converged."""
    draws = {name: plan.draw.values[name] for name in record} if plan.draw else {}
    names = ("moves", "acceptance", "divergences", "movement", "n_steps", "step_size", "stranded")
    health = {name: getattr(plan.health, name) for name in names} if plan.health else {}
    return draws, health, jnp.asarray(plan.has_converged)
