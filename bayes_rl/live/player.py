"""One stream of steps under one agent: what `Learner` and runs in Gymnasium are built on."""

from collections import deque
from typing import Any

import numpy as np

from bayes_rl.agents.base import Agent, Task, check_is_agent
from bayes_rl.agents.bayesian import BayesianAgent, settings_of
from bayes_rl.core.labels import Labels
from bayes_rl.core.statistics import Statistics
from bayes_rl.core.transitions import Transitions, check_fits
from bayes_rl.live.episode import Episode
from bayes_rl.live.memory import Memory
from bayes_rl.live.screening import Screen, as_flag, as_index, as_reward
from bayes_rl.model.analysis import analyse
from bayes_rl.model.data_use import as_used
from bayes_rl.model.matching import labels_for
from bayes_rl.posterior.health import run_problems
from bayes_rl.support.arguments import whole_number
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.errors import PlanningWarning, SamplerWarning, warn
from bayes_rl.support.generator import key_bits
from bayes_rl.support.phrases import kind_of
from bayes_rl.support.runtime import in_float64, to_numpy

# So that memory stays flat through an episode of any length.
_MOST_PENDING = 4096
_HEALTH_WINDOW = 50
_STREAM = 6


class Player:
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
        self.horizon = None if horizon is None else whole_number("horizon", horizon)
        self.n_states, self.n_actions = shape = _sizes(agent, n_states, n_actions, data)
        require_memory(400 * self.n_states * self.n_actions, "This learner", "Use fewer states.")
        task = Task(np.ones(shape, bool), self.horizon, "by_step")
        self.agent = agent.prepare(task)
        self.model = self.agent.sampler.model if isinstance(self.agent, BayesianAgent) else None
        self.memory = Memory(self.agent, task, key_bits(seed, _STREAM, 0), record)
        self._screen = Screen(self.memory)
        self.rng = np.random.default_rng(key_bits(seed, _STREAM, 1))
        self.episode = Episode(self.horizon)
        self.has_mask = np.zeros(self.n_states, bool)
        self.is_restricted = False
        terminal = None if self.model is None else self.model.terminal
        self._known_terminal = frozenset(
            [] if terminal is None else np.flatnonzero(terminal).tolist()
        )
        self._health: deque[dict[str, Any]] = deque(maxlen=_HEALTH_WINDOW)
        self._warns, self._warns_from = warns, 0
        self.n_episodes, self.estimated_regret = 0, 0.0
        if data is not None:
            self._start_from(data)

    def _start_from(self, data: Transitions) -> None:
        if self.model is not None:
            self.memory.labels, data = labels_for(self.model, data), as_used(self.model, data)
        elif (data.n_states, data.n_actions) == (self.n_states, self.n_actions):
            self.memory.labels = Labels(data.state_labels, data.action_labels)
        check_fits(data, self.n_states, self.n_actions, "the learner has")
        self.memory.start_from(data)

    @property
    def n_steps(self) -> int:
        return self.memory.n_steps + len(self.memory.pending)

    @property
    def policy(self) -> np.ndarray:
        if self.episode.is_due:
            self._plan()
        return np.array(self.episode.policy if self.horizon else self.episode.policy[0])

    def act(self, state: int, mask: Any = None) -> int:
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

    def _note_mask(self, state: int, mask: Any) -> np.ndarray:
        given = np.ones(self.n_actions, bool) if mask is None else np.asarray(mask)
        if given.shape != (self.n_actions,) or not ((given == 0) | (given == 1)).all():
            raise ValueError(f"mask must be True or False for each of {self.n_actions} actions.")
        given = given.astype(bool)
        if not self._permitted(state, given).any():
            raise ValueError(f"mask leaves no allowed action in state {state}.")
        allowed = self.memory.allowed
        if (given & ~allowed[state]).any() and self.horizon is None:
            self.episode.is_due = True  # or a passing restriction could last for a very long time
        if not np.array_equal(
            offered := given | (allowed[state] & self.has_mask[state]), allowed[state]
        ):
            # JAX may still be reading the old array.
            self.memory.allowed = allowed.copy()
            self.memory.allowed[state] = offered
        self.has_mask[state] = self.is_restricted = True
        return given

    def _permitted(self, state: Any, mask: np.ndarray) -> np.ndarray:
        known = None if self.model is None else self.model.allowed
        return mask if known is None else mask & known[state]

    def choices(self, state: Any, mask: np.ndarray | None) -> np.ndarray:
        """The offered actions that the plan has values for; or if none, all that are offered."""
        planned = self.episode.action_values[0, state] > -np.inf
        if mask is None:
            return planned
        return np.where(
            (planned & mask).any(-1, keepdims=True), planned & mask, self._permitted(state, mask)
        )

    def observe(
        self,
        state: int,
        action: int,
        reward: float,
        next_state: int,
        terminated: bool = False,
        truncated: bool = False,
    ) -> None:
        n_states = self.n_states
        # Checking plain, valid numbers in line spares most steps three calls.
        is_plain = type(state) is type(action) is type(next_state) is int
        is_plain = is_plain and 0 <= state < n_states and 0 <= next_state < n_states
        if not (is_plain and 0 <= action < self.n_actions):
            state, action = (
                as_index("state", state, n_states),
                as_index("action", action, self.n_actions),
            )
            next_state = as_index("next_state", next_state, n_states)
        reward = as_reward(reward)
        if terminated is not False or truncated is not False:
            terminated, truncated = (
                as_flag("terminated", terminated),
                as_flag("truncated", truncated),
            )
        terminated = terminated or next_state in self._known_terminal
        step = state, action, reward, next_state, terminated, self.episode.is_first
        if self._screen.is_needed:
            self._screen.check(step)
        self.memory.pending.append(step)
        self.estimated_regret += self.episode.advance(
            state, action, reward, terminated or truncated
        )
        if len(self.memory.pending) >= _MOST_PENDING:
            self.memory.flush()

    def statistics(self) -> Statistics:
        return to_numpy(self.memory.with_pending()[1].statistics)

    def _plan(self) -> None:
        self.decision = decision = self.memory.plan(self.n_episodes, self.episode.length)
        self.episode.begin(decision, [*self.memory.bits.tolist(), self.n_episodes])
        self.n_episodes += 1
        _, health, has_converged = decision.observations
        if not self._warns:
            return
        if self.horizon is None and not has_converged:
            warn(
                "Planning stopped at its limit of iterations. Give the agent a discount.",
                PlanningWarning,
            )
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
