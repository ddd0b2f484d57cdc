"""Exact regret in a Gymnasium environment, from a table that the agent never sees."""

from typing import Any

import gymnasium
import numpy as np

from bayes_rl.core.mdp import probabilities_of, successors_of
from bayes_rl.envs.from_table import mdp_in, time_limit, why_no_table
from bayes_rl.live.gym_loop import Played, numberings
from bayes_rl.live.player import Player
from bayes_rl.planning.finite import finite_policy_values
from bayes_rl.planning.solve import solve
from bayes_rl.planning.tables import tables_of
from bayes_rl.runner.world import compacted
from bayes_rl.support.compiling import compiled
from bayes_rl.support.runtime import to_numpy

_policy_values = compiled(finite_policy_values)


class Referee:
    """Scores a learner against the environment's table.

    Attributes:
        why_unknown: why there is no exact regret, or None so long as there is.
    """

    def __init__(self, env: gymnasium.Env, horizon: int | None) -> None:
        self.why_unknown = why_no_table(env)
        if self.why_unknown is not None:
            return
        inner, limit = env.unwrapped, time_limit(env)
        self._n_states = numberings(env)[0].size
        self._knows_start = hasattr(inner, "initial_state_distrib")
        self._knows_masks = callable(getattr(inner, "action_mask", None))
        anywhere = None if self._knows_start else np.full(self._n_states, 1 / self._n_states)
        try:
            self._mdp = mdp = compacted(mdp_in(env, anywhere))
        except ValueError as error:
            self.why_unknown = f"its table cannot be read ({error})"
            return
        if horizon is None and (limit is not None or mdp.terminal.any()):
            self.why_unknown = "the environment resets, but the run has no horizon"
            return
        self._horizon = horizon and min(horizon, limit or horizon)
        self._optimal = solve(mdp, horizon=self._horizon).values
        self._tables = compiled(tables_of)(mdp)
        self._mean_rewards, self._checked = to_numpy(self._tables.rewards), set[Any]()

    def watch(self, step: Played) -> None:
        """Give the table up if the environment does something that it does not allow for."""
        move = step.state, step.action, step.next_state, step.has_terminated
        if self.why_unknown is not None or move in self._checked:
            return
        self._checked.add(move)
        mdp, pair = self._mdp, move[:2]
        slots, successors = (
            np.flatnonzero(probabilities_of(mdp.transitions)[pair]),
            successors_of(mdp.transitions),
        )
        reached = slots if successors is None else successors[pair][slots]
        fits = ((reached == step.next_state) | (reached == self._n_states)) & (
            mdp.terminal[reached] == step.has_terminated
        )
        if not fits.any() or not mdp.allowed[pair]:
            self.why_unknown = (
                f"action {step.action} in state {step.state} did not do what the table says"
            )
        elif step.was_masked and not self._knows_masks:
            self.why_unknown = "the environment masks actions, but has no action_mask(state) to ask"

    def episode_regret(self, player: Player, first: Played) -> float:
        """Of the policy that the learner is following, as its masks and exploration change it."""
        if self.why_unknown is not None:
            return np.nan
        states, episode = np.arange(self._n_states), player.episode
        policy = episode.policy[: self._horizon]
        mask = (
            (self._mdp.allowed | ~self._mdp.allowed.any(-1, keepdims=True))[states]
            if first.was_masked
            else None
        )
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
            self.why_unknown = "the agent was not shown the masks that the table has"
        return regret

    def step_regret(self, start: int, step: Played) -> float:
        if self.why_unknown is not None:
            return np.nan
        return self._optimal.item(start) - self._mean_rewards.item(step.state, step.action)
