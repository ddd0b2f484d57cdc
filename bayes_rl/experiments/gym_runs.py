"""An agent's runs in a Gymnasium environment, one seed after another."""

import math
from collections.abc import Iterator
from typing import Any

import gymnasium
import jax
import numpy as np

from bayes_rl.agents.base import Task
from bayes_rl.agents.bayesian import fields_of
from bayes_rl.core.statistics import Layout, Statistics
from bayes_rl.core.steps import Steps, packed
from bayes_rl.experiments.referee import FeatureReferee, Referee
from bayes_rl.live.gym_loop import numberings, play
from bayes_rl.live.player import Player
from bayes_rl.model.analysis import analyse
from bayes_rl.runner.episodic import Report
from bayes_rl.runner.recorder import Recorder
from bayes_rl.runner.request import Request
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.generator import key_bits

_STREAM = 7
_STEPS_A_REPORT = 1024


class GymRuns:
    """Has the same face as `CompiledRuns`. After an interrupt it shows the finished seeds, or if
    there are none, the first so far.
    """

    def __init__(self, request: Request, env: gymnasium.Env, truth: Any = None) -> None:
        agent: Any = request.agent
        model = analyse(agent.prior, agent.method) if (fields := fields_of(agent)) else None
        self._env, self._shape = env, [numbering.size for numbering in numberings(env, model)]
        what = f"An environment with {self._shape[0]:,} observations and {self._shape[1]:,} actions"
        require_memory(400 * math.prod(self._shape), what, "Discretise more coarsely.")
        task = Task(np.ones(self._shape, bool), request.horizon, "by_step", fields=fields)
        self.request, setting = request.prepared(task), (env, request.horizon, truth)
        self._referee = Referee(*setting) if model is None else FeatureReferee(*setting, model)
        self._unreported: list[Steps] = []
        self._runs: list[tuple[Player, Recorder]] = []

    @property
    def why_regret_is_unknown(self) -> str | None:
        return self._referee.why_unknown

    @property
    def recorders(self) -> list[Recorder]:
        each = [recorder for _, recorder in self._runs]
        return [r for r in each if r.n_units == self.request.n_units] or each

    def statistics(self) -> list[Statistics]:
        return [player.statistics() for player, _ in self._runs[: len(self.recorders)]]

    @property
    def layout(self) -> Layout:
        return self._runs[0][0].layout

    def rounds(self, until: int) -> Iterator[int]:
        request = self.request
        for finished, run in enumerate(request.runs):
            agent_seed, env_seed = key_bits(request.seed, _STREAM, run).tolist()
            n_states, n_actions = self._shape
            player = Player(
                request.agent,
                horizon=request.horizon,
                seed=agent_seed,
                n_states=n_states,
                n_actions=n_actions,
                record=request.record,
                warns=False,  # the run reports on all its seeds together
            )
            recorder = Recorder(request.points, 1)
            self._runs.append((player, recorder))
            self._referee.new_run()
            stretches = self._episodes if request.horizon else self._stretches
            for curves, has_planned in stretches(player, env_seed, until):
                recorder.add(_report(player, curves, has_planned, self._unreported))
                self._unreported = []
                yield (finished * until + recorder.n_units) // len(request.runs)

    def _episodes(self, player: Player, seed: int, until: int) -> Iterator[tuple[np.ndarray, bool]]:
        steps = play(self._env, player, seed)
        for _ in range(until):
            before, reward, first = player.estimated_regret, 0.0, None
            for step in steps:
                self._referee.watch(step)
                self._unreported.append(step.learned)
                first, reward = first or step, reward + step.reward
                if step.is_last:
                    break
            assert first is not None
            regret = self._referee.episode_regret(player, first)
            yield np.array([[regret, reward, player.estimated_regret - before]]), True

    def _stretches(
        self, player: Player, seed: int, until: int
    ) -> Iterator[tuple[np.ndarray, bool]]:
        """Steps under one plan. A stretch ends before the next plan is made, or when it is long."""
        rows, n_reported, before, start = [], 0, 0.0, None
        for number, step in zip(range(1, until + 1), play(self._env, player, seed), strict=False):
            self._referee.watch(step)
            self._unreported.append(step.learned)
            start = step.state if start is None else start
            regret = self._referee.step_regret(start, step)
            rows.append((regret, step.reward, player.estimated_regret - before))
            before = player.estimated_regret
            if player.episode.is_due or len(rows) == _STEPS_A_REPORT or number == until:
                yield np.array(rows), player.n_episodes > n_reported
                rows, n_reported = [], player.n_episodes


def _report(player: Player, rows: np.ndarray, has_planned: bool, steps: list[Steps]) -> Report:
    curves: dict[str, Any] = dict(
        zip(("regret", "reward", "estimated_regret"), rows.T, strict=True)
    )
    if player.episode.promised is None:
        del curves["estimated_regret"]
    report = Report(curves, *player.decision.observations)._replace(
        n_units=len(rows), has_planned=has_planned
    )
    if player.reader is not None:
        size, is_kept = player.reader.fields.size, not player.episode.policy.has_fallen_short
        taken = np.c_[packed(steps, len(steps), size)[:, : 2 * size + 3], np.ones(len(steps))]
        report = report._replace(has_converged=is_kept, rows=taken)
    return jax.tree.map(lambda array: np.asarray(array)[None, None], report)
