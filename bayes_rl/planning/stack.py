"""Planning in many draws of an MDP at once, in NumPy, so that nothing waits for a compiler.

A policy is action probabilities `[step, state, action]`, with one step if there is no horizon.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayes_rl.planning.chain_sums import discounted_sum, total_sum
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.moves import Moves

_MOST_SWEEPS = 1024


class Terms(NamedTuple):
    """Changes to an MDP under which a policy is chosen or valued."""

    allowed: Any = True  # [S, A]
    stops: Any = False  # [S]: nothing happens from here on
    extra: Any = 0.0  # [step, S, A], added to rewards, also in states that stop


@dataclass(frozen=True)
class Stack:
    """MDPs of one size. Tables are `[mdp, state, action]`, or broadcast to that."""

    moves: Moves
    rewards: np.ndarray
    allowed: Any = True
    stops: Any = False  # [S]
    extra: Any = 0.0

    def on(self, terms: Terms) -> "Stack":
        stops = self.stops | terms.stops
        both = np.broadcast_to(self.allowed & terms.allowed, self.rewards.shape)
        allowed = np.where(both.any(-1, keepdims=True), both, self.allowed)
        return replace(self, allowed=allowed, stops=stops, extra=self.extra + terms.extra)

    @property
    def _goes_on(self) -> np.ndarray:
        return ~np.broadcast_to(self.stops, self.rewards.shape[1])[:, None]

    def _extra_at(self, step: int) -> Any:
        return self.extra[step % len(self.extra)] if np.ndim(self.extra) else self.extra

    def backup(self, values: np.ndarray, discount: float, step: int = 0) -> np.ndarray:
        """Action values, disallowed ones included, given the next step's state values."""
        ahead = self.rewards + discount * self.moves.expected_next(values)
        return ahead * self._goes_on + self._extra_at(step)

    def best_only(self, action_values: np.ndarray) -> np.ndarray:
        return np.where(self.allowed, action_values, -np.inf)

    def backward(
        self, criterion: Criterion, policy: np.ndarray | None = None
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """From the last step to the first: the step, and the values of actions and of states
        under `policy`, or under each MDP's best one. Under average reward, multiply them by
        `criterion.scale`.
        """
        discount = criterion.factor
        if criterion.horizon is not None:
            values = np.zeros(self.rewards.shape[:2])
        elif policy is None:
            values = self._best_values(discount)
        else:
            values = self._values_of(policy[0], discount)
        for step in reversed(range(criterion.horizon or 1)):
            action_values = self.backup(values, discount, step)
            if policy is None:
                values = self.best_only(action_values).max(-1)
            else:
                values = np.einsum("msa,sa->ms", action_values, policy[step])
            yield step, action_values, values

    def first_step(
        self, criterion: Criterion, policy: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values of actions and of states at the first step."""
        if criterion.is_total:
            rule = self._best_rule(criterion) if policy is None else policy[0]
            values = total_sum(self._chain(rule), self._paid(rule))
            return self.best_only(self.backup(values, 1.0)), values
        found = (each for each in self.backward(criterion, policy) if each[0] == 0)
        _, action_values, values = next(found)
        return criterion.scale * self.best_only(action_values), criterion.scale * values

    def occupancy(self, criterion: Criterion, policy: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Discounted visits `[step, mdp, state]`."""
        mass = np.broadcast_to(start, self.rewards.shape[:2])
        if criterion.horizon is None:
            return discounted_sum(self._chain(policy[0]), criterion.factor, mass, forward=True)[
                None
            ]
        masses = [mass]
        for rule in policy[:-1]:
            leaving = masses[-1][..., None] * (rule * self._goes_on)
            masses.append(criterion.factor * self.moves.arrivals(leaving))
        return np.stack(masses)

    def _chain(self, rule: np.ndarray) -> Moves:
        return self.moves.under(np.broadcast_to(rule * self._goes_on, self.rewards.shape))

    def _paid(self, rule: np.ndarray) -> np.ndarray:
        return (rule * (self.rewards * self._goes_on + self._extra_at(0))).sum(-1)

    def _values_of(self, rule: np.ndarray, discount: float) -> np.ndarray:
        return discounted_sum(self._chain(rule), discount, self._paid(rule))

    def _best_rule(self, criterion: Criterion) -> np.ndarray:
        action_values = self.best_only(next(self.backward(criterion))[1])
        return action_values.argmax(-1)[..., None] == np.arange(action_values.shape[-1])

    def _best_values(self, discount: float) -> np.ndarray:
        """By policy iteration. Sweeps between its rounds carry news of a reward along a chain."""
        values, actions = np.zeros(self.rewards.shape[:2]), np.arange(self.rewards.shape[2])
        chosen = self.best_only(self.backup(values, discount)).argmax(-1)
        tried: set[bytes] = set()
        # A switch must gain more than the solver's error, or exact ties could cycle.
        slack = 1e-9 * np.abs(self.rewards).max()
        while True:
            for _ in range(min(4 << len(tried), _MOST_SWEEPS)):
                action_values = self.best_only(self.backup(values, discount))
                best = action_values.argmax(-1)
                values, kept = (
                    np.take_along_axis(action_values, a[..., None], -1)[..., 0]
                    for a in (best, chosen)
                )
                gains = kept < values - slack - 1e-13 * np.abs(values)
                if not gains.any():
                    break
                chosen = np.where(gains, best, chosen)
            if chosen.tobytes() in tried:
                return values
            tried.add(chosen.tobytes())
            values = self._values_of(chosen[..., None] == actions, discount)
