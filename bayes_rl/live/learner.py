"""`Learner`: an agent for a system that asks for one decision at a time."""

from pathlib import Path
from typing import Any

import numpy as np

from bayes_rl.agents.base import Agent
from bayes_rl.agents.bayesian import BayesianAgent
from bayes_rl.core.transitions import Transitions
from bayes_rl.live import saving
from bayes_rl.live.player import Player
from bayes_rl.model.data_use import warn_of_unused_rewards
from bayes_rl.posterior.fitting import sample_posterior
from bayes_rl.posterior.posterior import Posterior
from bayes_rl.sampling.settings import SamplerSettings
from bayes_rl.storage.entries import read_learner, write_learner
from bayes_rl.support.phrases import counted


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

    @property
    def state_labels(self) -> list[Any]:
        """The label of each index, from the log that it started from. They are saved with it."""
        return list(self._player.memory.labels.states or range(self.n_states))

    @property
    def action_labels(self) -> list[Any]:
        return list(self._player.memory.labels.actions or range(self.n_actions))

    @property
    def n_steps(self) -> int:
        """Steps observed, logged ones included."""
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
    def policy(self) -> np.ndarray:
        """The actions of the current episode: `[H, S]`, or `[S]` without resets."""
        return self._player.policy

    def act(self, state: int, mask: Any = None) -> int:
        """The action to take. It is a table look-up, unless a new episode needs its plan.

        Args:
            mask: bool `[A]`, the actions allowed now. Plans count on the actions that a state has
                ever been offered.
        """
        return self._player.act(state, mask)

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
        self._player.observe(state, action, reward, next_state, terminated, truncated)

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
        statistics = self._player.statistics()
        sampler = self.agent.sampler.for_fit(settings)
        return sample_posterior(
            sampler, statistics, (chains, draws), seed, self._player.memory.labels
        )

    def save(self, path: str | Path) -> None:
        """Write the learner, atomically. The agent is code, so `load` must be given it again."""
        write_learner(path, saving.record_of_player(self._player))

    @classmethod
    def load(cls, path: str | Path, agent: Agent) -> "Learner":
        """A learner that goes on exactly as the saved one would have."""
        learner = cls.__new__(cls)
        cls._adopt(learner, saving.player_from(read_learner(path), agent, str(path)))
        return learner

    def __repr__(self) -> str:
        progress = f"{counted(self.n_steps, 'step')}, {counted(self.n_episodes, 'episode')}"
        return f"Learner({self.agent!r}, horizon={self.horizon}: {progress})"
