"""A run without resets, in stretches of fixed length.

A stretch follows one policy. Where the episode ends inside it, the steps after that are dropped,
and the next stretch plans again.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayes_rl.agents.base import Agent, Task
from bayes_rl.agents.driving import budget_of, decide, ends_on_return, is_sound, observations
from bayes_rl.agents.schedules import Budget
from bayes_rl.runner.episodic import Progress, Report, learn, reported_rows
from bayes_rl.runner.generative import GenerativeWorld, play_stretch
from bayes_rl.runner.world import roll_out, start_state

_LONGEST_STRETCH = 128


class Goal(NamedTuple):
    gain: Any  # optimal, [S]
    n_steps: Any


class Place(NamedTuple):
    state: Any
    gain: Any  # optimal, from where the run began
    n_steps: Any
    policy: Any  # [S], or with features a `Policy`
    choices: Any  # the actions that exploration may take, [S, A]
    promised: Any  # reward a step
    budget: Budget  # what is left of the episode's
    length: Any  # of the episode so far
    is_due: Any


def stretch_length(agent: Agent) -> int:
    """No longer than an episode can be."""
    is_fixed = isinstance(agent.schedule, int)
    return min(int(agent.schedule), _LONGEST_STRETCH) if is_fixed else _LONGEST_STRETCH


def first_place(
    agent: Agent, setting: tuple[Task, Any, Goal], progress: Progress, key: Array
) -> Place:
    (task, world, goal), zero = setting, jnp.zeros((), int)
    budget = Budget(jnp.zeros(task.allowed.shape, int), zero)
    if isinstance(world, GenerativeWorld):
        shapes = jax.eval_shape(
            lambda: decide(agent, task, progress.agent_state, progress.statistics, key)[2]
        )
        blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
        return Place(
            world.optimal.mdp.first_state(key), None, zero, blank, None, None, budget, zero, True
        )
    state = start_state(world, jax.random.uniform(key))
    policy = jnp.zeros(task.n_states, int)
    return Place(state, goal.gain[state], zero, policy, task.allowed, 0.0, budget, zero, True)


def run_stretch(
    agent: Agent,
    record: Sequence[str],
    setting: tuple[Task, Any, Goal],
    progress: Progress,
    key: Array,
) -> tuple[Progress, Report]:
    (task, world, goal), length = setting, stretch_length(agent)
    plan_key, step_key = jax.random.split(key)
    n_left, was_due = goal.n_steps - progress.place.n_steps, progress.place.is_due

    @jax.jit  # traced once for its shapes and for the branch
    def replan() -> Any:
        statistics, old = progress.statistics, progress.place
        state, plan, policy = decide(agent, task, progress.agent_state, statistics, plan_key)
        budget = budget_of(agent, statistics.visits, old.length)
        place = old._replace(policy=policy, budget=budget, length=jnp.zeros_like(old.length))
        promises = {} if plan.promised is None else {"promised": jnp.zeros(())}
        if isinstance(world, GenerativeWorld):
            first = old.state[world.order]
            place = place._replace(policy=policy.at(first, 0))
            plan = plan._replace(has_converged=place.policy.keeps_promise(first, 0))
        else:
            promises = promises and {"promised": plan.promised[old.state]}
            place = place._replace(
                policy=policy[0], choices=plan.action_values[0] > -jnp.inf, **promises
            )
        return (state, is_sound(plan), place), observations(plan, record), promises

    def carry_on() -> Any:
        nothing = jax.tree.map(jnp.zeros_like, replan.eval_shape()[1:])
        return (progress.agent_state, progress.is_sound, progress.place), *nothing

    (state, sound, place), seen, promises = jax.lax.cond(was_due, replan, carry_on)
    if isinstance(world, GenerativeWorld):
        played = play_stretch(
            world, place.policy, agent.epsilon, (place.state, place.n_steps), length, step_key
        )
        place, steps, reached, curves = place._replace(policy=played.policy), *played[1:]
        pair = watched = steps.action
    else:
        policy = jnp.broadcast_to(place.policy, (length, task.n_states))
        steps = roll_out(step_key, world, policy, place.state, (agent.epsilon, place.choices))
        pair, reached = steps.state * task.n_actions + steps.action, steps.next_state
        watched = (
            reached * task.n_actions + place.policy[reached] if ends_on_return(agent) else pair
        )
        curves = {
            "regret": place.gain - world.tables.rewards.ravel()[pair],
            "reward": steps.reward,
            "estimated_regret": place.promised - steps.reward,
        }
    number = jnp.arange(1, length + 1)
    n_visits = jnp.tril(watched[:, None] == pair).sum(-1)
    ends = (n_visits >= place.budget.visits.ravel()[watched]) | (number >= place.budget.steps)
    n_taken = jnp.minimum(jnp.where(ends.any(), ends.argmax() + 1, length), n_left)
    step = place.n_steps + number - 1
    steps = replace(steps, taken=number <= n_taken, first=step == 0, step=step)

    learned = learn(agent, task, Progress(progress.statistics, state, sound), steps)
    new_visits = learned.statistics.visits - progress.statistics.visits
    place = place._replace(
        state=jnp.concatenate([place.state[None], reached])[n_taken],
        n_steps=place.n_steps + n_taken,
        budget=Budget(place.budget.visits - new_visits, place.budget.steps - n_taken),
        length=place.length + n_taken,
        # One plan after the last step lets the prior judge the last episode's steps.
        is_due=(ends.any() | (n_taken == n_left)) & (n_left > 0),
    )
    if not promises:
        del curves["estimated_regret"]
    report = Report(curves, *seen)._replace(n_units=n_taken, has_planned=was_due & (n_left > 0))
    if task.fields is not None:
        report = report._replace(rows=reported_rows(steps))
    return learned._replace(place=place), report
