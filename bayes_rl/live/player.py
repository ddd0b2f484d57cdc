"""One stream of steps under one agent: what `Learner` and runs in Gymnasium are built on."""

from collections import deque
from typing import Any

import numpy as np

from bayes_rl.agents.base import Agent, check_is_agent
from bayes_rl.agents.bayesian import BayesianAgent, fields_of, settings_of
from bayes_rl.agents.driving import ends_on_return
from bayes_rl.core.labels import Labels
from bayes_rl.core.steps import Steps, single
from bayes_rl.core.summarise import feature_steps
from bayes_rl.core.transitions import Transitions, check_fits
from bayes_rl.live.choosing import planned_among
from bayes_rl.live.episode import Episode, FeatureEpisode
from bayes_rl.live.features import Numbers
from bayes_rl.live.knowledge import UNCONVERGED
from bayes_rl.live.screening import as_ending, as_index, as_reward
from bayes_rl.live.student import STREAM, Student, refuse_features
from bayes_rl.model.analysis import analyse
from bayes_rl.model.data_use import as_used
from bayes_rl.model.matching import labels_for, with_actions_placed, with_end_placed
from bayes_rl.planning.generative.controller import PlannedPolicy, checked_step
from bayes_rl.planning.generative.policy import FALLS_SHORT
from bayes_rl.posterior.health import run_problems
from bayes_rl.priors.design import with_step
from bayes_rl.support.arguments import whole_number
from bayes_rl.support.errors import PlanningWarning, SamplerWarning, warn
from bayes_rl.support.generator import key_bits
from bayes_rl.support.phrases import kind_of
from bayes_rl.support.runtime import in_float64, to_numpy

_HEALTH_WINDOW = 50


class Player(Student):
    """`Learner` describes the arguments and the methods that they share."""

    @in_float64
    def __init__(
        self,
        agent: Agent,
        *,
        horizon: int | None = None,
        seed: int = 0,
        n_states: int | None = None,
        n_actions: int | None = None,
        data: Transitions | None = None,
        record: tuple[str, ...] = (),
        warns: bool = True,
    ) -> None:
        check_is_agent(agent)
        if data is not None and not isinstance(data, Transitions):
            raise ValueError(f"data must be a bayes_rl.Transitions, not {kind_of(data)}.")
        if data is not None and data.features and fields_of(agent) is None:
            refuse_features(agent)
        sizes = _sizes(agent, n_states, n_actions, data)
        super().__init__(agent, horizon, sizes, seed, record, warns=warns)
        self.rng = np.random.default_rng(key_bits(seed, STREAM, 1))
        kind = Episode if self.reader is None else FeatureEpisode
        self.episode: Any = kind(self.horizon, ends_on_return(self.agent))
        self._health: deque[dict[str, Any]] = deque(maxlen=_HEALTH_WINDOW)
        self._warns, self._warns_from = warns, 0
        self._warns_of_plans_from = 0
        self.n_episodes, self.estimated_regret = 0, 0.0
        if data is not None:
            self._start_from(data)

    def _start_from(self, data: Transitions) -> None:
        if self.model is not None:
            if self.model.levels and data.unit is not None and len(np.unique(data.unit)) > 1:
                raise ValueError(
                    "Under a population prior a Learner is one unit, but this log has several. "
                    "Pass one unit's steps, or use a Cohort to learn from them all."
                )
            data = with_end_placed(self.model, with_actions_placed(self.model, data))
            data = with_step(data, self.reader.fields.names if self.reader else ())
            made_for = getattr(getattr(self.agent, "prior", None), "action_labels", ())
            self.label(labels_for(self.model, data, made_for))
            data = as_used(self.model, data)
        elif (data.n_states, data.n_actions) == (self.n_states, self.n_actions):
            self.label(Labels(data.state_labels, data.action_labels))
        check_fits(data, self.n_states, self.n_actions, "the learner has")
        if self.reader is not None:
            self.reader.labels = dict(data.feature_labels)
        self.start_from(data if self.reader is None else feature_steps(self.reader.fields, data))

    @property
    def policy(self) -> Any:
        if self.episode.is_due:
            self._plan(() if self.reader is None else (*self.reader.unknown, 0))
        if (reader := self.reader) is not None:
            planned, horizon = PlannedPolicy(self.episode.policy.policy), self.horizon
            return lambda state, step=0: planned.at(
                reader.state(state), checked_step(step, horizon)
            )
        return np.array(self.episode.policy if self.horizon else self.episode.policy[0])

    def act(self, state: Any, mask: Any = None) -> int:
        if self.reader is not None:
            return self._act_on_features(self.reader.state(state), mask)
        state, episode = as_index("state", state, self.n_states), self.episode
        if mask is not None or self.is_restricted:
            mask = self._note_mask(state, mask)
        if episode.is_due:
            self._plan()
        if self.agent.epsilon and self.rng.random() < self.agent.epsilon:
            return int(self.rng.choice(np.flatnonzero(self.choices(state, mask))))
        action = episode.policy.item(episode.row, state)
        if mask is None and not self.is_restricted:
            return action
        choices = self.choices(state, mask)
        return action if choices[action] else int(episode.best_among(choices, episode.row, state))

    def _act_on_features(self, state: Numbers, mask: Any) -> int:
        episode, mask = self.episode, None if mask is None else self._note_mask(state, mask)
        if episode.is_due:
            self._plan((*state, episode.row))
        action = episode.action(state, mask)
        is_news = episode.policy.has_fallen_short and self.n_episodes >= self._warns_of_plans_from
        if is_news and self._warns:
            self._warns_of_plans_from = 2 * self.n_episodes
            warn(f"In episode {self.n_episodes:,}, the plan {FALLS_SHORT}", PlanningWarning)
        if self.agent.epsilon and self.rng.random() < self.agent.epsilon:
            return int(self.rng.choice(self.n_actions if mask is None else np.flatnonzero(mask)))
        return action

    def _note_mask(self, state: Any, mask: Any) -> np.ndarray:
        given = np.ones(self.n_actions, bool) if mask is None else np.asarray(mask)
        if given.shape != (self.n_actions,) or not ((given == 0) | (given == 1)).all():
            raise ValueError(f"mask must be True or False for each of {self.n_actions} actions.")
        given = given.astype(bool)
        if not self.permitted(state, given).any():
            raise ValueError(f"mask leaves no allowed action in state {state}.")
        if self.note_offer(state, given) and self.horizon is None:
            self.episode.is_due = True  # or a passing restriction could last for a very long time
        return given

    def choices(self, state: Any, mask: np.ndarray | None) -> np.ndarray:
        action_values = self.episode.action_values[0, state]
        if mask is None:
            return action_values > -np.inf
        return planned_among(action_values, self.permitted(state, mask))

    def observe(
        self,
        state: Any,
        action: int,
        reward: float,
        next_state: Any,
        terminated: bool = False,
        truncated: bool = False,
    ) -> Steps:
        n_states, reward, reader = self.n_states, as_reward(reward), self.reader
        if terminated is not False or truncated is not False or next_state is None:
            terminated, truncated = as_ending({} if reader else next_state, terminated, truncated)
        # Checking plain, valid numbers in line spares most steps three calls.
        is_plain = type(state) is type(action) is type(next_state) is int
        is_plain = is_plain and 0 <= state < n_states and 0 <= next_state < n_states
        place = self.episode.step
        if reader is not None:
            if next_state is None:
                reader.check_may_lack_next(terminated or truncated or place + 1 == self.horizon)
            state, next_state = reader.state(state), reader.next_state(next_state)
            action = as_index("action", action, self.n_actions)
        elif not (is_plain and 0 <= action < self.n_actions):
            state = as_index("state", state, n_states)
            action = as_index("action", action, self.n_actions)
            if next_state is None:
                next_state = self.end_after(state, action)
            else:
                next_state = as_index("next_state", next_state, n_states)
        terminated = terminated or next_state in self.known_terminal
        step = single(state, action, reward, next_state, terminated, place)
        if self.checks_steps:
            self.check(step)
        self.estimated_regret += self.episode.advance(
            state, action, reward, next_state, terminated or truncated
        )
        self.learn(step)
        return step

    def _plan(self, asked: Numbers = ()) -> None:
        self.decision = decision = self.next_plan(self.n_episodes, self.episode.length, asked)
        self.episode.begin(decision, [*self.bits.tolist(), self.n_episodes])
        self.n_episodes += 1
        _, health, has_converged = decision.observations
        if not self._warns:
            return
        if self.horizon is None and not has_converged:
            warn(UNCONVERGED, PlanningWarning)
        if health:
            self._watch(to_numpy(health))

    def _watch(self, health: dict[str, Any]) -> None:
        self._health.append(health)
        if self.n_episodes % (_HEALTH_WINDOW // 2) or self.n_episodes < self._warns_from:
            return
        recent = {name: np.array([[h[name] for h in self._health]], float) for name in health}
        for problem in run_problems(
            recent, settings_of(self.agent), self.n_episodes - len(self._health)
        ):
            self._warns_from = 2 * self.n_episodes
            warn(problem, SamplerWarning)


def _sizes(
    agent: Agent, n_states: Any, n_actions: Any, data: Transitions | None
) -> tuple[int, int]:
    source: Any = data
    if isinstance(agent, BayesianAgent) and agent.prior is not None:
        source = analyse(agent.prior, agent.method)
    if source is None and None in (n_states, n_actions):
        raise ValueError(
            f"{agent.name} has no prior to give the sizes, so pass n_states= and n_actions=."
        )
    return (
        whole_number("n_states", source.n_states if n_states is None else n_states),
        whole_number("n_actions", source.n_actions if n_actions is None else n_actions),
    )
