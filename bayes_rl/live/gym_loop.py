"""Driving a learner through a Gymnasium environment."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from bayes_rl.envs.spaces import Numbering
from bayes_rl.live.player import Player


class Played(NamedTuple):
    state: int
    action: int
    reward: float
    next_state: int
    has_terminated: bool
    was_truncated: bool
    mask: np.ndarray | None
    is_last: bool  # of its episode


def numberings(env: gymnasium.Env) -> tuple[Numbering, Numbering]:
    return Numbering(env.observation_space, "observation"), Numbering(env.action_space, "action")


def play(env: gymnasium.Env, player: Player, seed: int) -> Iterator[Played]:
    """Steps without end. The environment resets when it stops, or at the learner's horizon."""
    states, actions = numberings(env)
    observation, info = env.reset(seed=seed)
    while True:
        state, is_last = states.index(observation), False
        while not is_last:
            mask = actions.mask(info.get("action_mask"))
            action = player.act(state, mask)
            outcome: tuple[Any, ...] = env.step(actions.element(action))
            observation, reward, terminated, truncated, info = outcome
            next_state = states.index(observation)
            player.observe(state, action, reward, next_state, terminated, truncated)
            is_last = player.episode.is_first
            yield Played(
                state,
                action,
                float(reward),
                next_state,
                bool(terminated),
                bool(truncated),
                mask,
                is_last,
            )
            state = next_state
        observation, info = env.reset()
