"""The MDP of a log's observed frequencies, in which policies are valued before they are checked."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from bayes_rl.core.transitions import Transitions
from bayes_rl.planning.chain_sums import discounted_sum
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.moves import SparseMoves


class Groups:
    """Steps, grouped by their pair, state, action or stage."""

    def __init__(self, index: np.ndarray, size: int) -> None:
        self.index, self.count = index, np.bincount(index, minlength=size)
        self.degrees = np.maximum(self.count - 1, 0)

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.index, values, len(self.count))

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self.total(values) / np.maximum(self.count, 1)

    def centred(self, values: np.ndarray) -> np.ndarray:
        return values - self.mean(values)[self.index]


class Shrinkage(NamedTuple):
    """How many steps a state's average is worth to each pair, and a stage's to each state."""

    pair: Any = 0.0
    state: Any = 0.0


class Frequencies:
    """A pair that was never tried is like its state's average step, and a state that was never
    left is like its stage's. So no state is worth 0 for want of data.

    A policy is actions `[step, S]` or their chances `[step, S, A]`, and its last rule goes on.
    """

    def __init__(
        self, data: Transitions, stage: np.ndarray, criterion: Criterion, shrinkage: Shrinkage
    ) -> None:
        self.data, self.criterion, self.shape = data, criterion, (data.n_states, data.n_actions)
        (n_states, n_actions), state = self.shape, np.arange(data.n_states * data.n_actions)
        self.pairs = Groups(data.state * n_actions + data.action, len(state))
        self.states, self.stage = Groups(data.state, n_states), stage
        self.stages = stages = Groups(stage[data.state], stage.max() + 1)
        # With time for every stage, a state has one value, whatever the step.
        self.is_by_stage = 0 < stage.max() < (criterion.horizon or 0)
        self.tries = self.pairs.count.reshape(self.shape)
        self._goes_on = np.ones(len(data)) if data.terminated is None else 1.0 - data.terminated
        state //= n_actions
        own = self.pairs.count / np.maximum(self.pairs.count + shrinkage.pair, 1)
        near = (self.states.count / np.maximum(self.states.count + shrinkage.state, 1))[state]
        weights = np.c_[near, 1 - near] * (1 - own)[:, None]
        columns = np.c_[state, n_states + stage[state]]
        mix = sparse.csr_array(
            (weights.ravel(), columns.ravel(), np.arange(0, weights.size + 1, 2)),
            shape=(len(state), n_states + len(stages.count)),
        )
        shared = sparse.vstack([self._rows(self.states), self._rows(stages)], format="csr")
        self.moves = SparseMoves((1, *self.shape), self._rows(self.pairs, own), mix, shared)
        averages = np.r_[self.states.mean(data.reward), stages.mean(data.reward)]
        self.rewards = (own * self.pairs.mean(data.reward) + mix @ averages).reshape(self.shape)

    def _rows(self, groups: Groups, weight: Any = 1.0) -> sparse.csr_array:
        chances = self._goes_on * (weight / np.maximum(groups.count, 1))[groups.index]
        places = groups.index, self.data.next_state
        return sparse.csr_array((chances, places), shape=(len(groups.count), self.shape[0]))

    def targets(self, ahead: np.ndarray, row: Any = ...) -> np.ndarray:
        """Each step's reward, plus the discounted value of the state that it led to."""
        return (
            self.data.reward
            + self.criterion.factor * self._goes_on * ahead[row, self.data.next_state]
        )

    def later(self, ahead: np.ndarray) -> np.ndarray:
        """The discounted value `[..., S, A]` of where each pair leads."""
        expected = self.moves.expected_next(np.atleast_2d(ahead))
        return self.criterion.factor * expected.reshape(*ahead.shape, -1)

    def backup(self, ahead: np.ndarray) -> np.ndarray:
        return self.rewards + self.later(ahead)

    def rule(self, policy: np.ndarray, step: int) -> np.ndarray:
        rule = policy[min(step, len(policy) - 1)]
        return rule if rule.ndim == 2 else 1.0 * (rule[:, None] == np.arange(self.shape[1]))

    def forever(self, rule: np.ndarray, each_step: np.ndarray, forward: bool = False) -> np.ndarray:
        chain, rows = self.moves.under(rule[None]), np.atleast_2d(each_step)
        sums = discounted_sum(chain, self.criterion.factor, rows, forward=forward)
        return sums.reshape(each_step.shape)

    def values(self, policy: np.ndarray, pay: Any = None) -> list[np.ndarray]:
        """Of states at each step, and one step past the last. `pay(step)` replaces the rewards,
        and may have a first axis of its own.
        """
        pay, n_steps = pay or (lambda _: self.rewards), self.criterion.horizon or len(policy) - 1
        last = (
            self.rule(policy, n_steps) * pay(max(n_steps - bool(self.criterion.horizon), 0))
        ).sum(-1)
        values = [0 * last]
        if self.criterion.horizon is None:
            values = 2 * [self.forever(self.rule(policy, n_steps), last)]
        for step in reversed(range(n_steps)):
            values.append((self.rule(policy, step) * (pay(step) + self.later(values[-1]))).sum(-1))
        return values[-1:] * len(values) if self.is_by_stage else values[::-1]

    def visits(self, policy: np.ndarray, start: np.ndarray) -> list[np.ndarray]:
        """Discounted visits to states at each step. Without a horizon, the last has the rest."""
        visits = [start]
        for step in range((self.criterion.horizon or len(policy)) - 1):
            leaving = visits[-1][:, None] * self.rule(policy, step)
            visits.append(self.criterion.factor * self.moves.arrivals(leaving[None])[0])
        if self.criterion.horizon is None:
            visits[-1] = self.forever(self.rule(policy, len(policy)), visits[-1], forward=True)
        return visits
