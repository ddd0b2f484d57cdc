"""One episode, as a pure function: plan, act, update, and measure the regret exactly."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayes_rl.agents.base import Agent, Task
from bayes_rl.agents.driving import decide, is_sound, layout_of, observations
from bayes_rl.core.generative.statistics import rows_of
from bayes_rl.core.statistics import Statistics, add_steps
from bayes_rl.core.steps import Steps
from bayes_rl.planning.finite import finite_action_values, finite_policy_values
from bayes_rl.runner.generative import GenerativeWorld, play_episode
from bayes_rl.runner.world import World, roll_out


class Progress(NamedTuple):
    """What one run carries forward."""

    statistics: Statistics
    agent_state: Any
    is_sound: Any
    place: Any = None  # within the episode, for a run without resets


class Report(NamedTuple):
    """What one stretch of a run adds to its result."""

    curves: dict[str, Any]  # increments of regret, reward and estimated regret
    draws: dict[str, Any]
    diagnostics: dict[str, Any]
    has_converged: Any
    n_units: Any = 1  # how many of the increments count
    has_planned: Any = True
    rows: Any = None  # with features: its steps, each with a last column for whether it was taken


def reported_rows(steps: Steps) -> Array:
    return jnp.column_stack([rows_of(steps), steps.taken])


def optimal_value(world: World, task: Task) -> Array:
    assert task.horizon is not None
    return world.mdp.initial @ finite_action_values(world.tables, task.horizon)[0].max(-1)


def run_episode(
    agent: Agent,
    record: Sequence[str],
    setting: tuple[Task, Any, Any],
    progress: Progress,
    key: Array,
) -> tuple[Progress, Report]:
    task, world, optimum = setting
    plan_key, step_key = jax.random.split(key)
    state, plan, policy = decide(agent, task, progress.agent_state, progress.statistics, plan_key)
    if isinstance(world, GenerativeWorld):
        assert task.horizon is not None
        steps, curves, is_kept = play_episode(
            world, policy, agent.epsilon, task.horizon, step_key, optimum is not None
        )
        if plan.promised is None:
            del curves["estimated_regret"]
        progress = learn(agent, task, Progress(progress.statistics, state, is_sound(plan)), steps)
        return progress, Report(
            curves, *observations(plan, record)[:2], is_kept, rows=reported_rows(steps)
        )
    choices = plan.action_values[0] > -jnp.inf
    steps = roll_out(step_key, world, policy, None, (agent.epsilon, choices))
    if agent.epsilon:
        policy = mixed_policy(policy, agent.epsilon, choices)
    value = (world.mdp.initial * finite_policy_values(world.tables, policy)).sum()
    curves = {"regret": optimum - value, "reward": steps.reward.sum()}
    if plan.promised is not None:
        curves["estimated_regret"] = plan.promised[steps.state[0]] - curves["reward"]
    progress = learn(agent, task, Progress(progress.statistics, state, is_sound(plan)), steps)
    return progress, Report(curves, *observations(plan, record))


def mixed_policy(policy: Array, epsilon: float, choices: Array) -> Array:
    """The action probabilities of following `policy` but for a chance of exploring."""
    at_random = choices / jnp.maximum(choices.sum(-1, keepdims=True), 1)
    return (1 - epsilon) * jax.nn.one_hot(policy, choices.shape[-1]) + epsilon * at_random


def learn(agent: Agent, task: Task, progress: Progress, steps: Steps) -> Progress:
    return progress._replace(
        statistics=add_steps(layout_of(agent, task), progress.statistics, steps),
        agent_state=agent.update(task, progress.agent_state, steps),
    )
