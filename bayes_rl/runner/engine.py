"""The compiled loop: many stretches of many runs in one call.

A stretch is an episode, or a short run of steps where there are no resets. Its randomness comes
from its run's key and its own number, so results do not depend on how the work is divided.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayes_rl.agents.base import Task
from bayes_rl.agents.driving import Static, first_state
from bayes_rl.core.generative.fields import Fields
from bayes_rl.core.mdp import MDP
from bayes_rl.core.statistics import Statistics, Termination
from bayes_rl.runner import continuing, episodic
from bayes_rl.runner.episodic import Progress, Report
from bayes_rl.runner.generative import GenerativeWorld
from bayes_rl.runner.world import world_of
from bayes_rl.support.compiling import MANY_SMALL_STEPS, compiled
from bayes_rl.support.generator import as_key
from bayes_rl.support.jaxprs.runs_last import over_runs

# Runs that fill a vector register twice over. Fewer gain nothing from being on the last axis.
LANES = 16


class Loop(NamedTuple):
    """Everything about a run that compiled code depends on, bar shapes."""

    agent: Static
    horizon: int | None
    termination: Termination
    most_successors: int | None
    record: tuple[str, ...]
    shares_world: bool  # or has one for each run
    capacity: int  # stretches that one call can report
    fields: Fields | None
    measures_regret: bool


Setting = tuple[Task, Any, Any]


def _moved(tree: Any, source: int, target: int) -> Any:
    return jax.tree.map(lambda array: jnp.moveaxis(array, source, target), tree)


def _over_runs(function: Callable[..., Any], shares_world: bool, n_runs: int) -> Callable[..., Any]:
    """`function(world, *others)` mapped over runs.

    A lone run is not vectorised, since that would make both sides of every branch run.
    """
    if n_runs > 1:
        return lambda world, *others: jax.vmap(
            function, (None if shares_world else 0, *[0] * len(others))
        )(world, *others)

    def alone(world: Any, *others: Any) -> Any:
        only = functools.partial(jax.tree.map, lambda array: array[0])
        result = function(world if shares_world else only(world), *only(others))
        return jax.tree.map(lambda array: jnp.asarray(array)[None], result)

    return alone


def _begin(
    program: Loop, truth: tuple[Any, continuing.Goal | None], bits: Array, empty: Statistics
) -> tuple[Setting, Progress]:
    """The setting and first state of a block of runs, one for each row of `bits`."""

    def setting_of(mdp: MDP | GenerativeWorld, goal: continuing.Goal | None) -> Setting:
        if isinstance(mdp, GenerativeWorld):
            allowed = jnp.ones((1, mdp.optimal.mdp.n_actions), bool)
            task = Task(allowed, program.horizon, fields=program.fields)
            if not program.measures_regret:
                return task, mdp, None
            # Unless starts differ in a covariate, this solution serves every episode.
            optimal = mdp.optimal.at(mdp.optimal.mdp.first_state(mdp.optimal.key(0)), 0)
            return task, mdp._replace(optimal=optimal), goal or ()
        task = Task(mdp.allowed, program.horizon, program.termination, program.most_successors)
        world = world_of(mdp)
        return task, world, episodic.optimal_value(world, task) if goal is None else goal

    def start(setting: Setting, bits: Array) -> Progress:
        agent_key, place_key = jax.random.split(jax.random.fold_in(as_key(bits), 0))
        agent = program.agent.agent
        progress = Progress(empty, first_state(agent, setting[0], agent_key), True)
        if not program.horizon:
            progress = progress._replace(
                place=continuing.first_place(agent, setting, progress, place_key)
            )
        # Weak types here would differ from those that the loop returns, and compile it twice.
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), progress)

    setting = (setting_of if program.shares_world else jax.vmap(setting_of))(*truth)
    return setting, _over_runs(start, program.shares_world, len(bits))(setting, bits)


def _advance(
    program: Loop, setting: Setting, progress: Progress, bits: Array, first: Array, count: Array
) -> tuple[Progress, Report]:
    """Run `count` stretches from number `first`, or until a plan is not sound.

    Reports are `[capacity, run, ...]`. `count` is not static, so no length of run recompiles.
    """

    def stretch(number: Array, setting: Setting, progress: Progress, bits: Array) -> Any:
        key = jax.random.fold_in(as_key(bits), 1 + number)
        run = episodic.run_episode if program.horizon else continuing.run_stretch
        return run(program.agent.agent, program.record, setting, progress, key)

    @jax.jit  # so that finding the reports' shapes does not trace the agent a second time
    def stretches(progress: Progress, number: Array) -> tuple[Progress, Report]:
        one = functools.partial(stretch, number)
        if not has_runs_last:
            return _over_runs(one, program.shares_world, len(bits))(setting, progress, bits)
        shared, own = (setting, None) if program.shares_world else (None, _moved(setting, 0, -1))
        progress, report = over_runs(
            lambda shared, each: one(shared or each[0], *each[1:]), shared, (own, progress, bits.T)
        )
        return progress, _moved(report, -1, 0)

    def body(carry: tuple[Array, Progress, Report]) -> tuple[Array, Progress, Report]:
        done, progress, reports = carry
        progress, report = stretches(progress, first + done)
        return done + 1, progress, jax.tree.map(lambda a, b: a.at[done].set(b), reports, report)

    none_done, has_runs_last = jnp.zeros((), int), len(bits) >= LANES
    progress = _moved(progress, 0, -1) if has_runs_last else progress
    shapes = stretches.eval_shape(progress, first + none_done)[1]
    reports = jax.tree.map(lambda s: jnp.zeros((program.capacity, *s.shape), s.dtype), shapes)
    _, progress, reports = jax.lax.while_loop(
        lambda carry: (carry[0] < count) & carry[1].is_sound.all(),
        body,
        (none_done, progress, reports),
    )
    return _moved(progress, -1, 0) if has_runs_last else progress, reports


begin = compiled(_begin, static_argnums=0, is_brief=True)
begin_by_solving = compiled(_begin, static_argnums=0)
advance = compiled(_advance, static_argnums=0)
advance_alone = compiled(_advance, static_argnums=0, **MANY_SMALL_STEPS)
