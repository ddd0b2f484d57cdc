"""Driving a learner through a Gymnasium environment."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from bayes_rl.core.steps import Steps
from bayes_rl.envs.spaces import FieldSpace, Menu, Numbering
from bayes_rl.live.player import Player
from bayes_rl.model.generative.analysed import GenerativeModel
from bayes_rl.support.errors import PriorError


class Played(NamedTuple):
    state: Any
    action: int
    reward: float
    next_state: Any
    has_terminated: bool
    was_truncated: bool
    mask: np.ndarray | None
    is_last: bool  # of its episode
    learned: Steps


def numberings(env: gymnasium.Env, model: Any = None) -> tuple[Any, Any]:
    """What reads its observations and what makes its actions, for an agent with this prior."""
    seen, taken = env.observation_space, env.action_space
    if not isinstance(model, GenerativeModel):
        return Numbering(seen, "observation"), Numbering(taken, "action")
    states = FieldSpace(seen, model.layout().fields)
    if not isinstance(taken, gymnasium.spaces.Box):
        return states, Numbering(taken, "action")
    if model.prior.flows.mdp.actions:
        raise PriorError("The values in actions= go to the environment, so they must be known.")
    return states, Menu(taken, np.asarray(model.examples.actions[0]))


def play(env: gymnasium.Env, player: Player, seed: int) -> Iterator[Played]:
    """Steps without end. The environment resets when it stops, or at the learner's horizon."""
    states, actions = numberings(env, player.model)
    observation, info = env.reset(seed=seed)
    while True:
        state, is_last = states.index(observation), False
        while not is_last:
            mask = actions.mask(info.get("action_mask"))
            action = player.act(state, mask)
            outcome: tuple[Any, ...] = env.step(actions.element(action))
            observation, reward, terminated, truncated, info = outcome
            next_state = states.index(observation)
            learned = player.observe(state, action, reward, next_state, terminated, truncated)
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
                learned,
            )
            state = next_state
        observation, info = env.reset()
