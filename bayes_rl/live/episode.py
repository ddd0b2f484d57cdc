"""A learner's current plan, and its place in the episode."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from bayes_rl.core.steps import UNKNOWN
from bayes_rl.live.choosing import best_among
from bayes_rl.live.knowledge import Planned
from bayes_rl.planning.generative.controller import Controller, check_has_values
from bayes_rl.storage.records import EpisodeRecord
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.generator import as_key, key_bits


class Episode:
    def __init__(self, horizon: int | None, ends_on_return: bool) -> None:
        self.horizon, self._ends_on_return = horizon, ends_on_return
        self.is_due = self.is_first = True
        self.row = 0  # of the policy: the step of the episode, or always 0 without resets
        self.step = 0  # since the last reset
        self.length = self.steps_left = 0
        self.shortfall = 0.0  # promised less received, so far
        self.tie_seed: list[int] = []
        self.policy: Any = None
        self.promised: Any = None
        self.visits_left: Any = None
        self._action_values: Any = None

    def begin(self, planned: Planned, tie_seed: list[int]) -> None:
        self.is_due, self.length, self.tie_seed = False, 0, tie_seed
        self.policy, self._action_values = planned.policy, planned.action_values
        self.promised = planned.promised
        if planned.budget is not None:
            self.visits_left = np.array(planned.budget.visits)
            self.steps_left = int(np.asarray(planned.budget.steps))

    @property
    def action_values(self) -> np.ndarray:
        self._action_values = np.asarray(self._action_values)
        return self._action_values

    def best_among(self, choices: np.ndarray, row: Any, state: Any) -> np.ndarray:
        """The best of `choices`, with ties broken at random but alike all through the episode."""
        priority = np.random.default_rng(self.tie_seed).random(self.action_values.shape[1:])[state]
        return best_among(self.action_values[row, state], choices, priority)

    def advance(
        self, state: Any, action: int, reward: float, reached: Any, has_ended: bool
    ) -> float:
        """Move on one step. Returns the estimated regret that the step settles."""
        if self.promised is not None and not self.is_due:
            owed = self.horizon is None or self.length == 0
            self.shortfall += (self.promised.item(state) if owed else 0.0) - reward
        self.length += 1
        if self.horizon is not None:
            has_ended = has_ended or self.row + 1 == self.horizon
            self.row = 0 if has_ended else self.row + 1
        elif not self.is_due:
            self.visits_left[state, action] -= 1
            self.steps_left -= 1
            if self._ends_on_return:
                state, action = reached, self.policy.item(0, reached)
            self.is_due = self.steps_left <= 0 or self.visits_left.item(state, action) <= 0
        self.step = 0 if has_ended else self.step + (self.step != UNKNOWN)
        self.is_first, self.is_due = has_ended, self.is_due or has_ended
        if self.horizon is not None and not has_ended:
            return 0.0
        settled, self.shortfall = self.shortfall, 0.0
        return settled

    def saved(self) -> EpisodeRecord:
        place = self.is_due, self.is_first, self.row, self.step, self.length, self.steps_left
        values = None if self.policy is None else self.action_values
        plan = self.policy, values, self.promised, self.visits_left
        return EpisodeRecord(*place, self.shortfall, self.tie_seed, *plan)

    def restore(self, saved: EpisodeRecord) -> None:
        self.is_due, self.is_first, self.row = saved.is_due, saved.is_first, saved.row
        self.step, self.length, self.steps_left = saved.step, saved.length, saved.steps_left
        self.shortfall, self.tie_seed = saved.shortfall, saved.tie_seed
        self.policy, self._action_values = saved.policy, saved.action_values
        self.promised, self.visits_left = saved.promised, saved.visits_left


class FeatureEpisode(Episode):
    """Its policy is a `Controller`. Schedules count every state as state 0."""

    def action(self, state: Any, choices: np.ndarray | None) -> int:
        action, values = self.policy.decide(state, self.row)
        check_has_values(values, self.policy.policy, state)
        if choices is None or choices[action]:
            return action
        priority = np.random.default_rng(self.tie_seed).random(len(values))
        return int(best_among(values, choices, priority))

    def advance(
        self, state: Any, action: int, reward: float, reached: Any, has_ended: bool
    ) -> float:
        if self.promised is not None and not self.is_due:
            is_myopic = self.policy.policy.planner.is_myopic
            if is_myopic or self.horizon is None or self.length == 0:
                self.shortfall += self.policy.promise(state, self.row)
        return super().advance(0, action, reward, 0, has_ended)

    def saved(self) -> EpisodeRecord:
        """The draw's numbers, and what it makes of one state, by which to know it again."""
        record = super().saved()._replace(policy=None, action_values=None)
        if self.is_due:
            return record
        policy, origin = self.policy.policy, self.policy.origin
        *state, step = asked = origin or self.policy.asked or (0.0,) * (policy.mdp.fields.size + 1)
        numbers = [bool(origin), asked, policy.bits, policy.seen, *policy.mdp.step.constants]
        return record._replace(
            policy=np.concatenate([np.ravel(x) for x in numbers], dtype=float),
            action_values=Controller(policy).decide(state, int(step))[1],
        )

    def resume(self, agent: Any) -> None:
        """After `restore`. If the numbers no longer give the same plan, a new one is due."""
        numbers, self.policy, self.is_due = self.policy, None, True
        if numbers is None:
            return
        model = agent.sampler.model
        mdp, empty = jax.tree.map(lambda x: x[0], model.examples), model.layout().empty(1)
        blank = computed_once(lambda: agent.policy(mdp, empty, as_key(key_bits(0))))
        like = [np.zeros(2 + mdp.fields.size), blank.bits, blank.seen, *blank.mdp.step.constants]
        *parts, rest = np.split(numbers, ends := np.cumsum([x.size for x in like]))
        if len(rest) or len(numbers) < ends[-1]:
            return
        (is_solved, *state, step), bits, seen, *constants = (
            part.reshape(x.shape).astype(x.dtype) for part, x in zip(parts, like, strict=True)
        )
        mdp = replace(blank.mdp, step=replace(blank.mdp.step, constants=constants))
        controller = Controller(policy := replace(blank, mdp=mdp, bits=bits, seen=seen))
        if np.allclose(controller.decide(state, int(step))[1], self.action_values, equal_nan=True):
            self.policy, self.is_due = controller if is_solved else Controller(policy), False
