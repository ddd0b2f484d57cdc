"""Sufficient statistics of fixed shape, so that step 10^8 costs what step 10 did."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.core.generative.statistics import FeatureLayout, FeatureStatistics
from bayes_rl.core.rewards.families import feature
from bayes_rl.core.steps import NO_STATE, Steps

Termination = Literal["never", "by_state", "by_step"]
FREE_SLOT = -1


class RawRewards(NamedTuple):
    """Rewards kept one by one, in the first `size` places of a buffer."""

    cell: Any
    value: Any
    size: Any


class Statistics(NamedTuple):
    """Everything observed so far. Counts are int64, since float32 stops counting at 2^24.

    `counts` is `[S, A, S]` unless `successors` is set; then both are `[S, A, K]`. The reward
    fields are `[S, A]`, or `[S, A, S]` for a prior with rewards by transition. A step that
    terminated without a next state is in `visits` and the rewards, but in no other count.
    """

    counts: Any
    successors: Any
    visits: Any  # [S, A]
    reward_count: Any
    reward_mean: Any
    reward_squares: Any  # the sum of squared deviations from reward_mean
    reward_features: Any  # means of the reward family's further statistics, on a last axis
    raw_rewards: RawRewards | None
    starts: Any  # [S]
    arrivals: Any  # [S, 2]: how often the episode went on, and ended, on entering each state
    endings: Any  # like counts: the steps that terminated
    stray: Any  # (seen, state, action, reward, next state) of the first step with no place here


@dataclass(frozen=True, eq=False)
class Layout:
    """Which statistics to keep. The defaults give dense counts and reward moments by pair."""

    n_states: int
    n_actions: int
    successors: np.ndarray | None = None  # the only moves that are possible
    open_slots: int = 0  # if set, successors are entered as they are first seen
    rewards_by_transition: bool = False
    # Each of these two takes a reward and its flat cell.
    reward_is_possible: Callable[[Any, Any], Any] | None = None
    in_family_units: Callable[[Any, Any], Any] | None = None  # for the features
    reward_features: tuple[str, ...] = ()
    keeps_raw_rewards: bool = False
    counts_starts: bool = False
    termination: Termination = "never"

    def __hash__(self) -> int:
        return hash(_key(self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and _key(self) == _key(other)

    def cell_of(self, state: Any, action: Any, next_state: Any) -> Any:
        pair = state * self.n_actions + action
        return pair * self.n_states + next_state if self.rewards_by_transition else pair

    def features_of(self, reward: Any, cell: Any) -> Array:
        """On a last axis."""
        value = reward if self.in_family_units is None else self.in_family_units(reward, cell)
        return jnp.stack([feature(name, value) for name in self.reward_features], axis=-1)

    @property
    def count_shape(self) -> tuple[int, int, int]:
        if self.successors is not None:
            return self.n_states, self.n_actions, self.successors.shape[-1]
        return self.n_states, self.n_actions, self.open_slots or self.n_states

    @property
    def reward_shape(self) -> tuple[int, ...]:
        pair = self.n_states, self.n_actions
        return (*pair, self.n_states) if self.rewards_by_transition else pair

    @property
    def n_bytes(self) -> float:
        return 8 * (np.prod(self.count_shape, dtype=float) + 4 * np.prod(self.reward_shape))


def _key(layout: Layout) -> tuple[Any, ...]:
    # A model owns its successors, so their identity stands for their values.
    return tuple(id(v) if isinstance(v, np.ndarray) else v for v in vars(layout).values())


def empty_statistics(layout: Any, raw_capacity: int = 1) -> Any:
    if isinstance(layout, FeatureLayout):
        return layout.empty(raw_capacity)
    successors = layout.successors
    if layout.open_slots:
        successors = np.full(layout.count_shape, FREE_SLOT)
    cells, n_features = layout.reward_shape, len(layout.reward_features)
    raw = RawRewards(np.zeros(raw_capacity, int), np.zeros(raw_capacity), np.zeros((), int))
    return Statistics(
        counts=np.zeros(layout.count_shape, int),
        successors=None if successors is None else successors.astype(np.int32),
        visits=np.zeros(layout.count_shape[:2], int),
        reward_count=np.zeros(cells, int),
        reward_mean=np.zeros(cells),
        reward_squares=np.zeros(cells),
        reward_features=np.zeros((*cells, n_features)) if n_features else None,
        raw_rewards=raw if layout.keeps_raw_rewards else None,
        starts=np.zeros(layout.n_states, int) if layout.counts_starts else None,
        arrivals=None if layout.termination == "never" else np.zeros((layout.n_states, 2), int),
        endings=np.zeros(layout.count_shape, int) if layout.termination == "by_step" else None,
        stray=np.zeros(5),
    )


def add_steps(layout: Any, old: Any, steps: Steps) -> Any:
    """The statistics after `steps`. A NaN reward stands for a reward that was not logged."""
    if isinstance(layout, FeatureLayout):
        return layout.added(old, steps)
    state, action, next_state = steps.state, steps.action, steps.next_state
    has_moved = steps.taken if old.endings is None else steps.taken & (next_state != NO_STATE)
    if layout.open_slots:
        old = _claim_slots(old, steps)
    slot, has_place = next_state, jnp.ones_like(steps.taken)
    if old.successors is not None:
        matches = old.successors[state, action] == next_state[:, None]
        slot, has_place = matches.argmax(-1), matches.any(-1) | ~has_moved
    rewarded = steps.taken & ~jnp.isnan(steps.reward)
    if layout.reward_is_possible is not None:
        has_place &= (
            layout.reward_is_possible(steps.reward, layout.cell_of(state, action, next_state))
            | ~rewarded
        )
    one, moved = steps.taken.astype(int), has_moved.astype(int)
    new = _add_rewards(layout, old, steps, rewarded)._replace(
        counts=old.counts.at[state, action, slot].add(moved),
        visits=old.visits.at[state, action].add(one),
    )
    if old.starts is not None:
        new = new._replace(starts=old.starts.at[state].add(one * steps.first))
    if old.arrivals is not None:
        ended = steps.terminated.astype(int)
        new = new._replace(arrivals=old.arrivals.at[next_state, ended].add(moved))
    if old.endings is not None:
        new = new._replace(
            endings=old.endings.at[state, action, slot].add(moved * steps.terminated)
        )
    if old.successors is None and layout.reward_is_possible is None:
        return new
    strays = jnp.stack([steps.taken & ~has_place, state, action, steps.reward, next_state], axis=1)
    return new._replace(stray=jnp.where(old.stray[0] > 0, old.stray, strays[strays[:, 0].argmax()]))


def _add_rewards(layout: Layout, old: Statistics, steps: Steps, rewarded: Array) -> Statistics:
    cell = layout.cell_of(steps.state, steps.action, steps.next_state)

    def total(values: Array) -> Array:
        masked = jnp.where(rewarded, values, 0)
        sums = jax.ops.segment_sum(masked, cell, old.reward_count.size)
        return sums.reshape(layout.reward_shape)

    count = old.reward_count + total(rewarded.astype(int))

    def moved(mean: Array, values: Array) -> Array:
        return mean + total(values - mean.ravel()[cell]) / jnp.maximum(count, 1)

    # Centred updates keep the variance of rewards like 1e9 + noise.
    mean = moved(old.reward_mean, steps.reward)
    squares = old.reward_squares + old.reward_count * (mean - old.reward_mean) ** 2
    squares += total((steps.reward - mean.ravel()[cell]) ** 2)
    new = old._replace(reward_count=count, reward_mean=mean, reward_squares=squares)
    if layout.reward_features:
        each = jax.vmap(moved, -1, -1)
        features = each(old.reward_features, layout.features_of(steps.reward, cell))
        new = new._replace(reward_features=features)
    if (raw := old.raw_rewards) is not None:
        at = jnp.where(rewarded, raw.size + rewarded.cumsum() - 1, len(raw.value))
        new = new._replace(
            raw_rewards=RawRewards(
                raw.cell.at[at].set(cell, mode="drop"),
                raw.value.at[at].set(steps.reward, mode="drop"),
                raw.size + rewarded.sum(),
            )
        )
    return new


def _claim_slots(statistics: Statistics, steps: Steps) -> Statistics:
    """Give each successor that is new in `steps` its row's first free slot."""

    def claim(successors: Array, step: Steps) -> tuple[Array, None]:
        row = successors[step.state, step.action]
        slot = ((row == step.next_state) | (row == FREE_SLOT)).argmax()
        is_new = step.taken & (row[slot] == FREE_SLOT)
        entry = jnp.where(is_new, step.next_state, row[slot]).astype(row.dtype)
        return successors.at[step.state, step.action, slot].set(entry), None

    return statistics._replace(successors=jax.lax.scan(claim, statistics.successors, steps)[0])


def with_raw_capacity(statistics: Any, needed: int) -> Any:
    """Double the buffer of raw rewards until `needed` fit. Each new size is compiled once."""
    if isinstance(statistics, FeatureStatistics):
        return statistics.with_capacity(needed)
    raw = statistics.raw_rewards
    if raw is None or (capacity := raw.value.shape[-1]) >= needed:
        return statistics
    extra = capacity * 2 ** int(np.ceil(np.log2(needed / capacity))) - capacity
    padding = [(0, 0)] * (raw.value.ndim - 1) + [(0, extra)]
    grown = RawRewards(np.pad(raw.cell, padding), np.pad(raw.value, padding), raw.size)
    return statistics._replace(raw_rewards=grown)
