"""An `MDP` as a Gymnasium environment."""

import functools
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from jax import Array

from bayes_rl.core.mdp import MDP, probabilities_of, successors_of, with_frozen_rewards
from bayes_rl.core.rewards.cells import Rewards, is_noisy, mean_rewards, reward_cell, sample_rewards
from bayes_rl.support.arguments import whole_number
from bayes_rl.support.compiling import compiled
from bayes_rl.support.generator import as_key
from bayes_rl.support.phrases import kind_of
from bayes_rl.support.runtime import in_float64


def environment_for(mdp: MDP, horizon: int | None) -> gymnasium.Env:
    if not isinstance(mdp, MDP):
        raise ValueError(f"Expected an MDP, not {kind_of(mdp)}.")
    spec = EnvSpec(
        "bayes_rl/MDP-v0",
        entry_point=f"{__name__}:MDPEnv",
        max_episode_steps=None if horizon is None else whole_number("horizon", horizon),
        order_enforce=False,
        disable_env_checker=True,
        kwargs={"mdp": mdp},
    )
    return gymnasium.make(spec)


class MDPEnv(gymnasium.Env):
    @in_float64
    def __init__(self, mdp: MDP) -> None:
        self.mdp, self.initial_state_distrib = mdp, np.asarray(mdp.initial)
        self.observation_space = gymnasium.spaces.Discrete(mdp.n_states)
        self.action_space = gymnasium.spaces.Discrete(mdp.n_actions)
        self._mean_rewards = np.asarray(mean_rewards(mdp.rewards)).ravel()
        self._reward_of: Any = None  # as compiled code takes them, from the first step on
        self._has_masks = not mdp.allowed.all()
        self._rows: dict[tuple[int, int], Any] = {}
        self._state: int | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_reward_of": None}

    @functools.cached_property
    def P(self) -> dict[int, dict[int, list[tuple[float, int, float, bool]]]]:
        """The table, as Gymnasium's own small environments publish it."""
        actions = range(self.mdp.n_actions)
        return {s: {a: self.outcomes(s, a) for a in actions} for s in range(self.mdp.n_states)}

    def _is_idle(self, state: int, action: int) -> bool:
        return bool(self.mdp.terminal[state] or not self.mdp.allowed[state, action])

    def outcomes(self, state: int, action: int) -> list[tuple[float, int, float, bool]]:
        mdp = self.mdp
        if self._is_idle(state, action):
            return [(1.0, state, 0.0, bool(mdp.terminal[state]))]
        row, successors = (
            probabilities_of(mdp.transitions)[state, action],
            successors_of(mdp.transitions),
        )
        slots = np.flatnonzero(row)
        reached = slots if successors is None else successors[state, action, slots]
        rewards = self._mean_rewards[reward_cell(mdp.rewards, state, action, reached)]
        columns = np.broadcast_arrays(row[slots], reached, rewards, mdp.terminal[reached])
        return list(zip(*(column.tolist() for column in columns), strict=True))

    def action_mask(self, state: int) -> np.ndarray:
        return (self.mdp.allowed[state] | ~self.mdp.allowed[state].any()).astype(np.int8)

    def _info(self, state: int) -> dict[str, Any]:
        return {"action_mask": self.action_mask(state)} if self._has_masks else {}

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self._state = int(self.np_random.choice(self.mdp.n_states, p=self.initial_state_distrib))
        return self._state, self._info(self._state)

    def step(self, action: int) -> tuple[int, float, bool, bool, dict[str, Any]]:
        if (state := self._state) is None:
            raise gymnasium.error.ResetNeeded("Call reset() before step().")
        if not self.action_space.contains(action):
            raise ValueError(f"action must be from 0 to {self.mdp.n_actions - 1}, not {action!r}.")
        if (pair := (state, int(action))) not in self._rows:
            outcomes = self.outcomes(*pair)
            self._rows[pair] = outcomes, np.cumsum([outcome[0] for outcome in outcomes])
        outcomes, cumulative = self._rows[pair]
        chosen = cumulative.searchsorted(self.np_random.random() * cumulative[-1])
        _, reached, reward, has_ended = outcomes[chosen]
        if is_noisy(rewards := self.mdp.rewards) and not self._is_idle(state, int(action)):
            bits = self.np_random.integers(2**32, size=2, dtype=np.uint32)
            cell = np.array([reward_cell(rewards, state, action, reached)])
            self._reward_of = self._reward_of or with_frozen_rewards(self.mdp).rewards
            reward = np.asarray(_noisy_reward(bits, self._reward_of, cell)).item()
        self._state = reached
        return reached, reward, has_ended, False, self._info(reached)


@compiled
def _noisy_reward(bits: Array, rewards: Rewards, cell: Array) -> Array:
    return sample_rewards(as_key(bits), rewards, cell)
