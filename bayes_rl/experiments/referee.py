"""Exact regret in a Gymnasium environment, from a true MDP that the agent never sees."""

from typing import Any

import gymnasium
import numpy as np

from bayes_rl.core.generative.checking import described, known_mdp
from bayes_rl.core.generative.mdp import GenerativeMDP
from bayes_rl.core.mdp import MDP
from bayes_rl.envs.from_table import mdp_in, time_limit, why_no_table, why_table_is_doubtful
from bayes_rl.envs.mdp_env import environment_for
from bayes_rl.envs.table_checks import TableCheck
from bayes_rl.live.gym_loop import Played, numberings
from bayes_rl.live.player import Player
from bayes_rl.live.screening import FeatureScreen
from bayes_rl.model.analysis import Model, analyse
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.finite import finite_policy_values
from bayes_rl.planning.generative.choice import optimal_policy
from bayes_rl.planning.generative.controller import Controller
from bayes_rl.planning.solve import solve
from bayes_rl.planning.tables import tables_of
from bayes_rl.runner.world import compacted
from bayes_rl.support.compiling import compiled
from bayes_rl.support.phrases import kind_of
from bayes_rl.support.runtime import to_numpy

_policy_values = compiled(finite_policy_values)
_NO_HORIZON = "the environment resets, but the run has no horizon"
_NOT_SHOWN = "the agent was not shown the masks that the table has"


def _has_extra_end(truth: MDP, env: gymnasium.Env) -> bool:
    """Whether it has a terminal state after the environment's own. Any other misfit is refused."""
    if not isinstance(truth, MDP):
        raise ValueError(f"truth must be an MDP, not {kind_of(truth)}.")
    n_states, n_actions = (numbering.size for numbering in numberings(env))
    has_extra = truth.n_states == n_states + 1 and bool(truth.terminal[-1])
    if (truth.n_states - has_extra, truth.n_actions) != (n_states, n_actions):
        raise ValueError(
            f"truth has {truth.n_states} states and {truth.n_actions} actions, but the environment "
            f"has {n_states} and {n_actions}."
        )
    return has_extra


class Referee:
    """Scores a learner against the environment's table."""

    def __init__(self, env: gymnasium.Env, horizon: int | None, truth: MDP | None) -> None:
        limit, self._n_states = time_limit(env), numberings(env)[0].size
        self._has_extra_end = truth is not None and _has_extra_end(truth, env)
        self._is_supplied = truth is not None
        env = env if truth is None else environment_for(truth, None)
        self._fault, self._doubt = why_no_table(env), why_table_is_doubtful(env)
        if self._fault is not None:
            return
        inner = env.unwrapped
        self._knows_start = hasattr(inner, "initial_state_distrib")
        self._knows_masks = callable(getattr(inner, "action_mask", None))
        anywhere = None if self._knows_start else np.full(self._n_states, 1 / self._n_states)
        try:
            self._mdp = mdp = compacted(mdp_in(env, anywhere))
        except ValueError as error:
            self._fault = f"its table cannot be read ({error})"
            return
        if horizon is None and (limit is not None or mdp.terminal.any()):
            self._fault = _NO_HORIZON
            return
        self._horizon = horizon and min(horizon, limit or horizon)
        self._optimal = solve(mdp, horizon=self._horizon).values
        self._tables = compiled(tables_of)(mdp)
        self._mean_rewards = to_numpy(self._tables.rewards)
        self._masks = np.asarray(mdp.allowed | ~mdp.allowed.any(-1, keepdims=True))
        self._check = TableCheck(env, *numberings(env))
        self._length = 0  # of the episode so far

    @property
    def why_unknown(self) -> str | None:
        """Why there is no exact regret, or None so long as there is."""
        return self._fault or self._doubt

    def new_run(self) -> None:
        self._length = 0

    def watch(self, step: Played) -> None:
        """Give the table up if the environment does something that it does not allow for."""
        if self._fault is not None:
            return
        self._length += 1
        is_extra = (
            self._has_extra_end and step.has_terminated and not self._mdp.terminal[step.next_state]
        )
        reached = self._n_states if is_extra else step.next_state
        move = step.state, step.action, step.reward, reached, step.has_terminated
        self._fault = (
            (self._check.start(step.state) if self._length == 1 else None)
            or self._check.move(*move)
            or self._wrong_mask(step)
            or self._wrong_end(step)
        )
        if self._fault and self._is_supplied:
            self._fault = (
                f"the environment does not keep to the truth that was given: {self._fault}"
            )
        if step.is_last and self._horizon:
            self._length = 0

    def _wrong_mask(self, step: Played) -> str | None:
        if step.mask is None:
            return None if self._mdp.allowed[step.state, step.action] else _NOT_SHOWN
        if not self._knows_masks:
            return "the environment masks actions, but has no action_mask(state) to ask"
        if step.mask.tobytes() != self._masks[step.state].tobytes():
            return f"the mask shown in state {step.state} is not action_mask(state)"
        return None

    def _wrong_end(self, step: Played) -> str | None:
        if not step.was_truncated or step.has_terminated or self._length == self._horizon:
            return None
        if self._horizon is None:
            return _NO_HORIZON
        return f"an episode was cut short after {self._length} steps, by no time limit"

    def episode_regret(self, player: Player, first: Played) -> float:
        """Of the policy that the learner is following, as its masks and exploration change it."""
        if self.why_unknown is not None:
            return np.nan
        states, episode = np.arange(self._n_states), player.episode
        policy = episode.policy[: self._horizon]
        mask = None if first.mask is None else self._masks[states]
        if mask is not None or player.agent.epsilon:
            choices = player.choices(states, mask)
            step, state = np.nonzero(~choices[states, policy])
            policy = policy.copy()
            policy[step, state] = episode.best_among(choices[state], step, state)
        if epsilon := player.agent.epsilon:
            at_random = choices / np.maximum(choices.sum(-1, keepdims=True), 1)
            policy = (1 - epsilon) * np.eye(player.n_actions)[policy] + epsilon * at_random
        padding = [(0, 0), (0, self._mdp.n_states - self._n_states), (0, 0)][: policy.ndim]
        lost = self._optimal - np.asarray(_policy_values(self._tables, np.pad(policy, padding)))
        regret = float(self._mdp.initial @ lost if self._knows_start else lost[first.state])
        if not np.isfinite(regret):
            self._fault = _NOT_SHOWN
        return regret

    def step_regret(self, start: int, step: Played) -> float:
        if self.why_unknown is not None:
            return np.nan
        return self._optimal.item(start) - self._mean_rewards.item(step.state, step.action)


class FeatureReferee:
    """Regret is the value that each action gave up, where the true MDP can be solved exactly."""

    def __init__(self, env: gymnasium.Env, horizon: int | None, truth: Any, prior: Model) -> None:
        self.why_unknown: str | None = "its states have features, and no truth= was given"
        if truth is None:
            return
        if not isinstance(truth, GenerativeMDP):
            raise ValueError(f"With features, truth must be a GenerativeMDP, not {kind_of(truth)}.")
        mdp, self._horizon = known_mdp(truth), horizon and min(horizon, time_limit(env) or horizon)
        prior.check_fits(1, mdp.n_actions, "truth", mdp.fields)
        self._order = mdp.fields.order_in(prior.layout().fields, "The prior's state")
        self._optimal = Controller(policy := optimal_policy(mdp, Criterion(self._horizon, None)))
        certain: Any = analyse(lambda: truth)
        self._screen, planner = FeatureScreen(certain, warns=False), policy.planner
        self._is_fixed = planner.is_relevant & ~planner.is_moving & (not planner.is_myopic)
        is_exact = planner.is_exact or planner.is_myopic
        self.why_unknown = None if is_exact else "the truth that was given cannot be solved exactly"

    def new_run(self) -> None:
        self._lost = 0.0

    def watch(self, played: Played) -> None:
        if self.why_unknown is not None:
            return
        step, place = played.learned, played.learned.step if self._horizon else 0
        state, reached = np.array([step.state, step.next_state])[:, self._order]
        is_faulty = self._screen.faults_in(step._replace(state=state, next_state=reached))
        if is_faulty or (not played.is_last and (state != reached)[self._is_fixed].any()):
            self.why_unknown = (
                f"the environment does not keep to the truth that was given, after action "
                f"{step.action} in the state {described(self._optimal.policy.mdp.fields, state)}"
            )
        elif played.mask is not None and not np.all(played.mask):
            self.why_unknown = "the environment masks actions, and the truth has no masks"
        elif played.is_last and not self._horizon:
            self.why_unknown = _NO_HORIZON
        elif played.is_last and not played.has_terminated and place + 1 != self._horizon:
            self.why_unknown = f"an episode was cut short after {place + 1} steps, by no time limit"
        else:
            values = self._optimal.decide(state, place)[1]
            self._lost += values.max() - values[step.action]
            if self._optimal.has_fallen_short:
                self.why_unknown = "the truth that was given cannot be solved exactly"

    def episode_regret(self, *_: Any) -> float:
        """Since it was last asked."""
        lost, self._lost = self._lost, 0.0
        return lost

    step_regret = episode_regret
