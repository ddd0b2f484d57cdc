"""`Learner`: an agent for a system that asks for one decision at a time."""

import io
import threading
from pathlib import Path
from typing import Any

import cloudpickle

from bayes_rl.agents.base import Agent
from bayes_rl.core.transitions import Transitions
from bayes_rl.live import saving
from bayes_rl.live.player import Player
from bayes_rl.model.data_use import warn_of_unused_rewards
from bayes_rl.posterior.posterior import Posterior
from bayes_rl.sampling.settings import SamplerSettings
from bayes_rl.storage.entries import read_learner, write_learner
from bayes_rl.support.errors import warn
from bayes_rl.support.phrases import counted


class Learner:
    """An agent that acts and observes one step at a time, and can be saved at any of them.

    States and actions are indices from 0, and termination is learned from what `observe` is told.
    If the prior returns a `GenerativeMDP`, a state is instead a dictionary of its fields. A learner
    follows one episode at a time; for several users at once, use `Cohort`.

    Args:
        agent: any agent, built in or your own.
        horizon: steps in an episode. None: no resets, and the agent's schedule sets when it plans.
        n_states, n_actions: needed only if neither the agent's prior nor `data` gives them.
        data: logged steps to start from. A field that is text there may then be given as text.

    Attributes:
        estimated_regret: for PSRL, the value that its draws promised less the reward received,
            over finished episodes (or over steps, without resets).
    """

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
        self._adopt(
            Player(
                agent, horizon=horizon, seed=seed, n_states=n_states, n_actions=n_actions, data=data
            )
        )

        if self._player.model is not None:
            warn_of_unused_rewards(self._player.model)

    def _adopt(self, player: Player) -> None:
        self._player, self.agent, self.horizon = player, player.agent, player.horizon
        self.n_states, self.n_actions = player.n_states, player.n_actions
        self._lock = threading.RLock()
        self._expected: Any = None  # the state that the next step should leave
        self._has_warned = False

    @property
    def state_labels(self) -> list[Any]:
        """The label of each index, from the log that it started from. They are saved with it."""
        return list(self._player.labels.states or range(self.n_states))

    @property
    def action_labels(self) -> list[Any]:
        return list(self._player.labels.actions or range(self.n_actions))

    @property
    def n_steps(self) -> int:
        """Steps observed, logged ones included."""
        with self._lock:
            return self._player.n_steps

    @property
    def n_episodes(self) -> int:
        """Plans made."""
        return self._player.n_episodes

    @property
    def estimated_regret(self) -> float:
        return self._player.estimated_regret

    @estimated_regret.setter
    def estimated_regret(self, regret: float) -> None:
        self._player.estimated_regret = regret

    @property
    def policy(self) -> Any:
        """The actions of the current episode: `[H, S]`, or `[S]` without resets. With features, it
        is a function of a state and a step.
        """
        with self._lock:
            return self._player.policy

    def act(self, state: Any, mask: Any = None) -> int:
        """The action to take. The first of an episode also makes its plan.

        Args:
            mask: bool `[A]`, the actions allowed now. Plans count on the actions that a state has
                ever been offered; or with features, on them all.
        """
        with self._lock:
            return self._player.act(state, mask)

    def observe(
        self,
        state: Any,
        action: int,
        reward: float,
        next_state: Any,
        terminated: bool = False,
        truncated: bool = False,
    ) -> None:
        """Learn from one step. A step that is refused leaves the learner as it was.

        Args:
            next_state: may be None if the step terminated. With features it may be None on any
                last step of an episode, and covariates may be left out.
            terminated: the episode reached an end, and nothing can be earned after it.
            truncated: the episode was cut short, by a time limit say. That is not an end.
        """
        with self._lock:
            player = self._player
            step = player.observe(state, action, reward, next_state, terminated, truncated)
            expected, state, reached = self._expected, step.state, step.next_state
            self._expected = None if player.episode.is_first else reached
            if expected is not None and player.reader is not None:
                expected, state = map(player.reader.changing_in, (expected, state))
            if expected is None or expected == state or self._has_warned:
                return
            self._has_warned = True
        warn(
            f"This step left state {state}, but the one before it led to state {expected} and did "
            "not end the episode. A Learner has one clock and one draw, so with several users at "
            "once it acts wrongly: use bayes_rl.Cohort. If an episode was cut short, say so with "
            "truncated=True. The step was kept.",
            UserWarning,
        )

    def posterior(
        self,
        *,
        draws: int = 1000,
        chains: int = 4,
        seed: int = 0,
        settings: SamplerSettings | None = None,
    ) -> Posterior:
        """The posterior given every step so far, from fresh chains. It changes no later action."""
        with self._lock:
            sample = self._player.posterior_to_come((chains, draws), seed, settings)
        return sample()

    def save(self, path: str | Path) -> None:
        """Write the learner, atomically. The agent is code, so `load` must be given it again."""
        with self._lock:
            write_learner(path, saving.record_of_player(self._player))

    @classmethod
    def load(cls, path: str | Path, agent: Agent) -> "Learner":
        """A learner that goes on exactly as the saved one would have."""
        return cls._of(saving.player_from(read_learner(path), agent, str(path)))

    @classmethod
    def _of(cls, player: Player) -> "Learner":
        learner = cls.__new__(cls)
        cls._adopt(learner, player)
        return learner

    def __copy__(self) -> "Learner":
        """Two learners cannot share one episode, so every copy is a deep one."""
        with self._lock:
            return self._of(self._player.copy())

    def __deepcopy__(self, _: Any) -> "Learner":
        return self.__copy__()

    def __getstate__(self) -> dict[str, bytes]:
        """A saved file, so that later releases open it, and the agent, which may be a closure."""
        with self._lock:
            write_learner(file := io.BytesIO(), saving.record_of_player(self._player))
        return {"agent": cloudpickle.dumps(self._player.given_agent), "file": file.getvalue()}

    def __setstate__(self, state: dict[str, bytes]) -> None:
        record, agent = read_learner(io.BytesIO(state["file"])), cloudpickle.loads(state["agent"])
        self._adopt(saving.player_from(record, agent, "The pickled learner"))

    def __repr__(self) -> str:
        progress = f"{counted(self.n_steps, 'step')}, {counted(self.n_episodes, 'episode')}"
        return f"Learner({self.agent!r}, horizon={self.horizon}: {progress})"
