"""`run`: an agent in an environment, over many seeds."""

import functools
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_rl.agents.base import Agent, Task
from bayes_rl.agents.bayesian import BayesianAgent, fields_of, settings_of
from bayes_rl.agents.built_in import BuiltInAgent
from bayes_rl.core.experience import Experiences
from bayes_rl.core.generative.checking import known_mdp
from bayes_rl.core.generative.mdp import GenerativeMDP
from bayes_rl.core.generative.statistics import FeatureLayout
from bayes_rl.core.mdp import MDP, probabilities_of, with_frozen_rewards
from bayes_rl.experiments.studies.worlds import places_seen
from bayes_rl.model.analysis import Model, analyse
from bayes_rl.model.data_use import warn_of_unused_rewards
from bayes_rl.model.generative.analysed import GenerativeModel
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.generative.choice import optimal_policy
from bayes_rl.planning.generative.policy import FALLS_SHORT, Policy
from bayes_rl.posterior.health import run_problems
from bayes_rl.posterior.prior_draws import draw_from_prior, moves_a_pair
from bayes_rl.results.joining import stacked
from bayes_rl.results.result import Result
from bayes_rl.runner.compiled_runs import CompiledRuns, require_room
from bayes_rl.runner.generative import GenerativeWorld
from bayes_rl.runner.request import Request, checked_request
from bayes_rl.runner.world import compacted
from bayes_rl.storage.records import ResultRecord
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.errors import PlanningWarning, SamplerWarning, warn
from bayes_rl.support.generator import as_key, key_bits
from bayes_rl.support.output.progress import progress_bar
from bayes_rl.support.phrases import kind_of
from bayes_rl.support.runtime import in_float64


class Interrupted(KeyboardInterrupt):
    """A run was interrupted. `result` holds as much of it as every seed had finished."""

    def __init__(self, result: Result) -> None:
        super().__init__(f"Stopped after {result.steps[-1]:,} steps; .result holds them.")
        self.result = result


@in_float64
def run(
    env: Any,
    agent: Agent,
    *,
    steps: int | None = None,
    episodes: int | None = None,
    horizon: int | None = None,
    seeds: int | Sequence[int] = 1,
    seed: int = 0,
    record: str | Sequence[str] = (),
    points: int = 5000,
    progress: bool = True,
    truth: MDP | GenerativeMDP | None = None,
) -> Result:
    """Run an agent, and measure its regret: exactly, or else with `Result.regret_error`.

    Args:
        env: an `MDP` or a `GenerativeMDP`, a prior from which each seed draws its own true MDP
            (Bayesian regret), or a Gymnasium environment.
        steps, episodes: the length of the run; give one. Steps are rounded up to whole episodes,
            and an episode counts as `horizon` steps even if it terminates sooner.
        horizon: steps in an episode. None: no resets, and regret is against the optimal gain.
        seeds: how many independent runs; or which, as in `range(20, 40)`.
        seed: the same arguments give the same numbers.
        record: sites whose draws to keep, for `Result.draws`.
        points: the most points on a curve.
        progress: in a terminal or notebook, show a bar once the run has taken a moment.
        truth: the MDP of a Gymnasium environment that publishes no table, to measure regret by.

    Warns with `SamplerWarning` if a chain sticks or diverges. Ctrl-C raises `Interrupted`.
    """
    request = checked_request(agent, (steps, episodes, horizon), (seeds, seed), record, points)
    unit = "episode" if request.horizon else "step"
    with progress_bar(request.agent.name, request.n_units, unit, is_wanted=progress) as bar:
        runs, truths = _runs_of(env, request, truth)
        _finish(runs, truths, bar)
    return result_of(runs, truths)


def _runs_of(
    env: Any, request: Request, truth: MDP | GenerativeMDP | None
) -> tuple[Any, dict[str, np.ndarray]]:
    runs: Any
    if is_gymnasium(env):
        from bayes_rl.experiments.gym_runs import GymRuns

        runs, truths = GymRuns(request, env, truth), dict[str, np.ndarray]()
    elif truth is not None:
        raise ValueError("truth= is for a Gymnasium environment. An MDP or a prior is its own.")
    else:
        runs, truths = runs_in(env, request)
    if isinstance(runs.request.agent, BayesianAgent):
        warn_of_unused_rewards(runs.request.agent.sampler.model)
    return runs, truths


def _finish(runs: Any, truths: dict[str, np.ndarray], bar: Any) -> None:
    request = runs.request
    try:
        for done in runs.rounds(request.n_units):
            bar.update(done - bar.n)
    except KeyboardInterrupt:
        n_done = {recorder.n_units for recorder in runs.recorders}
        if min(n_done) < request.points[0]:
            if len(n_done) > 1 or 0 in n_done:
                raise
            # A very long run has no point on its curve yet, so its totals become the only one.
            runs.request = replace(runs.request, points=np.array([*n_done]))
            for recorder in runs.recorders:
                recorder.curves = {name: total[:, None] for name, total in recorder.totals.items()}
        raise Interrupted(result_of(runs, truths)) from None


def is_gymnasium(env: Any) -> bool:
    return "gymnasium" in sys.modules and isinstance(env, sys.modules["gymnasium"].Env)


def runs_in(env: Any, request: Request) -> tuple[CompiledRuns, dict[str, np.ndarray]]:
    """The runs, and the true value of each recorded site where the environment has it."""
    truths, criterion = dict[str, np.ndarray](), Criterion(request.horizon, None)
    mdps: Any
    if isinstance(env, GenerativeMDP):
        return _runs_with_features(optimal_policy(known_mdp(env), criterion), request), truths
    if isinstance(env, MDP):
        mdps = compacted(with_frozen_rewards(env))
        allowed, may_end = np.asarray(env.allowed), bool(np.any(env.terminal))
    elif callable(env):
        model = analyse(env)
        _require_room_before_drawing(model, request)
        recorded = tuple(name for name in request.record if name in model.site_names)
        draws = draw_from_prior(model, request.seed, request.runs, recorded)
        mdps = [draw.mdp for draw in draws]
        truths = {name: np.stack([draw.values[name] for draw in draws]) for name in recorded}
        if isinstance(model, GenerativeModel):
            blank = computed_once(
                lambda: Policy.of(model.planner(criterion), mdps[0], as_key(key_bits(0)))
            )
            return _runs_with_features([replace(blank, mdp=mdp) for mdp in mdps], request), truths
        allowed = np.stack([mdp.allowed for mdp in mdps])
        may_end = model.terminal is None or model.terminal.any()
    else:
        raise ValueError(
            f"env must be an MDP, a prior or a Gymnasium environment, not {kind_of(env)}."
        )
    _check_resets(may_end, request)
    width = probabilities_of((mdps[0] if isinstance(mdps, list) else mdps).transitions).shape[-1]
    task = Task(allowed, request.horizon, "by_state" if may_end else "never", width)
    return CompiledRuns(request.prepared(task), task, mdps), truths


def _check_resets(may_end: bool, request: Request) -> None:
    if may_end and request.horizon is None:
        raise ValueError(
            "This environment has terminal states, so it needs resets: give a horizon."
        )


def _runs_with_features(optimal: Policy | list[Policy], request: Request) -> CompiledRuns:
    mdp, agent = (optimal[0] if isinstance(optimal, list) else optimal).mdp, request.agent
    _check_resets(mdp.signature.may_end, request)
    fields = fields_of(agent) or mdp.fields
    task = Task(np.ones((1, mdp.n_actions), bool), request.horizon, fields=fields)
    request = request.prepared(task)
    fields.check_names(mdp.fields.names, "the environment's state")
    order = places_seen(fields, mdp.fields)
    world = functools.partial(GenerativeWorld, order=order, is_idle=np.False_)
    return CompiledRuns(
        request, task, list(map(world, optimal)) if isinstance(optimal, list) else world(optimal)
    )


def _require_room_before_drawing(model: Model, request: Request) -> None:
    """Large true MDPs take long to draw, and may fill the memory that the run then lacks."""
    if model.fields is not None:
        return
    shape, width = (model.n_states, model.n_actions), moves_a_pair(model)
    if len(request.runs) * shape[0] * shape[1] * width < 10**6:
        return
    task = Task(np.broadcast_to(True, shape), request.horizon, "never", width)
    # A user's agent is prepared only once, and keeps the same statistics either way.
    agent = (
        request.agent.prepare(task) if isinstance(request.agent, BuiltInAgent) else request.agent
    )
    require_room(replace(request, agent=agent), task, shares_world=False)


def result_of(runs: Any, truths: dict[str, np.ndarray]) -> Result:
    request, recorders = runs.request, runs.recorders
    is_reached = request.points <= min(recorder.n_units for recorder in recorders)
    curves = {n: c[:, is_reached] for n, c in stacked([r.curves for r in recorders]).items()}
    if runs.why_regret_is_unknown is not None:
        del curves["regret"]
    draws, health = map(stacked, zip(*(r.by_episode() for r in recorders), strict=True))
    problems = run_problems(health, settings_of(request.agent)) if health else []
    for problem in problems:
        warn(problem, SamplerWarning)
    if n_unconverged := sum(recorder.n_unconverged for recorder in recorders):
        n_plans = sum(recorder.n_episodes * recorder.n_runs for recorder in recorders)
        problems.append(
            f"In {n_unconverged:,} of {n_plans:,} episodes, the plan {FALLS_SHORT}"
            if isinstance(runs.layout, FeatureLayout)
            else f"Planning stopped at its limit of iterations in {n_unconverged} episodes, whose "
            "policies may not be optimal. Give the agent a discount."
        )
        warn(problems[-1], PlanningWarning)
    experiences: Any
    if isinstance(runs.layout, FeatureLayout):
        experiences = [rows for recorder in recorders for rows in recorder.rows()]
        problems += request.agent.sampler.model.faults.warn_of(runs.statistics())
    else:
        experiences = Experiences(runs.statistics(), runs.layout)
    record = ResultRecord(
        agent_name=request.agent.name,
        horizon=request.horizon,
        sizes=(runs.layout.n_states, runs.layout.n_actions),
        steps=request.points[is_reached] * (request.horizon or 1),
        n_episodes=np.concatenate([[r.n_episodes] * r.n_runs for r in recorders]),
        curves=curves,
        health=health,
        draws=draws,
        truths=truths,
        experiences=experiences,
        warnings=problems,
        why_regret_is_unknown=runs.why_regret_is_unknown,
    )
    agent = request.agent
    return Result(record, agent.sampler if isinstance(agent, BayesianAgent) else None)
