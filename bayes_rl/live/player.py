"""`Learner`: an agent for a system that asks for one decision at a time."""

from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from bayes_rl.agents.base import Agent, Task, check_is_agent
from bayes_rl.agents.bayesian import BayesianAgent, settings_of
from bayes_rl.core.labels import Labels
from bayes_rl.core.transitions import Transitions, check_fits
from bayes_rl.live import saving
from bayes_rl.live.episode import Episode
from bayes_rl.live.memory import Memory
from bayes_rl.live.screening import Screen, as_flag, as_index, as_reward
from bayes_rl.model.analysis import analyse
from bayes_rl.model.matching import labels_for
from bayes_rl.posterior.fitting import sample_posterior
from bayes_rl.posterior.health import run_problems
from bayes_rl.posterior.posterior import Posterior
from bayes_rl.sampling.settings import SamplerSettings
from bayes_rl.support.arguments import whole_number
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.errors import PlanningWarning, SamplerWarning, warn
from bayes_rl.support.generator import key_bits
from bayes_rl.support.phrases import counted, kind_of
from bayes_rl.support.runtime import in_float64, to_numpy

# So that memory stays flat through an episode of any length.
_MOST_PENDING = 4096
_HEALTH_WINDOW = 50
_STREAM = 6


class Learner:
    """An agent that acts and observes one step at a time, and can be saved at any of them.

    States and actions are indices from 0. Termination is learned from what `observe` is told.

    Args:
        agent: any agent, built in or your own.
        horizon: steps in an episode. None: no resets, and the agent's schedule sets when it plans.
        n_states, n_actions: needed only if neither the agent's prior nor `data` gives them.
        data: logged steps to start from.

    Attributes:
        estimated_regret: for PSRL, the value that its draws promised less the reward received,
            over finished episodes (or over steps, without resets).
    """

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
    ) -> None:
        check_is_agent(agent)
        if data is not None and not isinstance(data, Transitions):
            raise ValueError(f"data must be a bayes_rl.Transitions, not {kind_of(data)}.")
        self.horizon = None if horizon is None else whole_number("horizon", horizon)
        self.n_states, self.n_actions = shape = _sizes(agent, n_states, n_actions, data)
        require_memory(400 * self.n_states * self.n_actions, "This learner", "Use fewer states.")
        task = Task(np.ones(shape, bool), self.horizon, "by_step")
        self.agent = agent.prepare(task)
        self._model = self.agent.sampler.model if isinstance(self.agent, BayesianAgent) else None
        self._memory = Memory(self.agent, task, key_bits(seed, _STREAM, 0), ())
        self._screen = Screen(self._memory)
        self._rng = np.random.default_rng(key_bits(seed, _STREAM, 1))
        self._episode = Episode(self.horizon)
        self._has_mask = np.zeros(self.n_states, bool)
        self._is_restricted = False
        terminal = None if self._model is None else self._model.terminal
        self._known_terminal = frozenset(
            [] if terminal is None else np.flatnonzero(terminal).tolist()
        )
        self._health: deque[dict[str, Any]] = deque(maxlen=_HEALTH_WINDOW)
        self._warns, self._warns_from = True, 0
        self.n_episodes, self.estimated_regret = 0, 0.0
        if data is not None:
            self._start_from(data)

    def _start_from(self, data: Transitions) -> None:
        if self._model is not None:
            self._memory.labels = labels_for(self._model, data)
        elif (data.n_states, data.n_actions) == (self.n_states, self.n_actions):
            self._memory.labels = Labels(data.state_labels, data.action_labels)
        check_fits(data, self.n_states, self.n_actions, "the learner has")
        self._memory.start_from(data)

    @property
    def state_labels(self) -> list[Any]:
        """The label of each index, from the log that it started from. They are saved with it."""
        return list(self._memory.labels.states or range(self.n_states))

    @property
    def action_labels(self) -> list[Any]:
        return list(self._memory.labels.actions or range(self.n_actions))

    @property
    def n_steps(self) -> int:
        """Steps observed, logged ones included."""
        return self._memory.n_steps + len(self._memory.pending)

    @property
    def policy(self) -> np.ndarray:
        """The actions of the current episode: `[H, S]`, or `[S]` without resets."""
        if self._episode.is_due:
            self._plan()
        return np.array(self._episode.policy if self.horizon else self._episode.policy[0])

    def act(self, state: int, mask: Any = None) -> int:
        """The action to take. It is a table look-up, unless a new episode needs its plan.

        Args:
            mask: bool `[A]`, the actions allowed now. Plans count on the actions that a state has
                ever been offered.
        """
        state, episode = as_index("state", state, self.n_states), self._episode
        if mask is not None or self._is_restricted:
            mask = self._note_mask(state, mask)
        if episode.is_due:
            self._plan()
        if self.agent.epsilon and self._rng.random() < self.agent.epsilon:
            return int(self._rng.choice(np.flatnonzero(self._choices(state, mask))))
        action = episode.policy.item(episode.row, state)
        if mask is None and not self._is_restricted:
            return action
        choices = self._choices(state, mask)
        return action if choices[action] else int(episode.best_among(choices, episode.row, state))

    def _note_mask(self, state: int, mask: Any) -> np.ndarray:
        given = np.ones(self.n_actions, bool) if mask is None else np.asarray(mask)
        if given.shape != (self.n_actions,) or not ((given == 0) | (given == 1)).all():
            raise ValueError(f"mask must be True or False for each of {self.n_actions} actions.")
        given = given.astype(bool)
        if not self._permitted(state, given).any():
            raise ValueError(f"mask leaves no allowed action in state {state}.")
        allowed = self._memory.allowed
        if (given & ~allowed[state]).any() and self.horizon is None:
            self._episode.is_due = True  # or a passing restriction could last for a very long time
        if not np.array_equal(
            offered := given | (allowed[state] & self._has_mask[state]), allowed[state]
        ):
            # JAX may still be reading the old array.
            self._memory.allowed = allowed.copy()
            self._memory.allowed[state] = offered
        self._has_mask[state] = self._is_restricted = True
        return given

    def _permitted(self, state: Any, mask: np.ndarray) -> np.ndarray:
        known = None if self._model is None else self._model.allowed
        return mask if known is None else mask & known[state]

    def _choices(self, state: Any, mask: np.ndarray | None) -> np.ndarray:
        """The offered actions that the plan has values for; or if none, all that are offered."""
        planned = self._episode.action_values[0, state] > -np.inf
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
        """Learn from one step. A step that is refused leaves the learner as it was.

        Args:
            terminated: the episode reached an end, and nothing can be earned after it.
            truncated: the episode was cut short, by a time limit say. That is not an end.
        """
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
        step = state, action, reward, next_state, terminated, self._episode.is_first
        if self._screen.is_needed:
            self._screen.check(step)
        self._memory.pending.append(step)
        self.estimated_regret += self._episode.advance(
            state, action, reward, terminated or truncated
        )
        if len(self._memory.pending) >= _MOST_PENDING:
            self._memory.flush()

    def _plan(self) -> None:
        self._decision = decision = self._memory.plan(self.n_episodes, self._episode.length)
        self._episode.begin(decision, [*self._memory.bits.tolist(), self.n_episodes])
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

    def posterior(
        self,
        *,
        draws: int = 1000,
        chains: int = 4,
        seed: int = 0,
        settings: SamplerSettings | None = None,
    ) -> Posterior:
        """The posterior given every step so far, from fresh chains. It changes no later action."""
        if not isinstance(self.agent, BayesianAgent):
            raise ValueError(f"{self.agent.name} has no prior, so it has no posterior.")
        statistics = to_numpy(self._memory.with_pending()[1].statistics)
        sampler = self.agent.sampler.for_fit(settings)
        return sample_posterior(sampler, statistics, (chains, draws), seed, self._memory.labels)

    def save(self, path: str | Path) -> None:
        """Write the learner, atomically. The agent is code, so `load` must be given it again."""
        saving.save(self, path)

    @classmethod
    def load(cls, path: str | Path, agent: Agent) -> "Learner":
        """A learner that goes on exactly as the saved one would have."""
        return saving.load(cls, path, agent)

    def __repr__(self) -> str:
        progress = f"{counted(self.n_steps, 'step')}, {counted(self.n_episodes, 'episode')}"
        return f"Learner({self.agent!r}, horizon={self.horizon}: {progress})"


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
