"""What is kept of steps with features: a summary of fixed size for each site that has one, and
the steps themselves only for those that have none.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayes_rl.core.generative.fields import Fields
from bayes_rl.core.steps import Steps
from bayes_rl.support.capacity import require_memory


def rows_of(steps: Steps) -> Any:
    """A batch as rows of floats: the state, the action, the reward, the next state, the ending."""
    columns = steps.state, steps.action, steps.reward, steps.next_state, steps.terminated
    return (np if all(type(c) is np.ndarray for c in columns) else jnp).column_stack(columns) * 1.0


def steps_in(rows: Any) -> Steps:
    """The inverse of `rows_of`, for one row or many."""
    size = (rows.shape[-1] - 3) // 2
    state, action, reward = rows[..., :size], rows[..., size].astype(int), rows[..., size + 1]
    return Steps(state, action, reward, rows[..., size + 2 : -1], rows[..., -1] > 0)


class FeatureStatistics(NamedTuple):
    visits: Any  # [1, A]
    seen: Any  # [2, D]: the least and the greatest of each number in a state
    summaries: dict[str, Any]  # by observed site
    rows: Any  # a buffer whose first `size` rows are the steps; or None
    faults: Any  # for each of the layout's: how many steps had it, and then the first one's row
    stray: Any  # [1]: how many faults make the data impossible

    @property
    def size(self) -> Any:
        return self.visits.sum()

    def with_capacity(self, needed: int) -> "FeatureStatistics":
        if self.rows is None or (capacity := self.rows.shape[-2]) >= needed:
            return self
        factor = 2 ** math.ceil(math.log2(needed / capacity))
        what = "This prior has no summary of fixed size, and the steps"
        require_memory(64 * factor * self.rows.size, what, "Use fewer steps or seeds.")
        return self._replace(rows=np.concatenate([self.rows] * factor, axis=-2))


class Fault(NamedTuple):
    """One way in which a step can disagree with the prior."""

    kind: str
    name: str  # of the site or field
    is_fatal: bool


@dataclass(frozen=True, eq=False)
class FeatureLayout:
    """`fold` takes summaries and a batch to new summaries, and to the faults `[step, fault]`."""

    fields: Fields
    n_actions: int
    no_summaries: dict[str, Any]
    fold: Callable[[dict[str, Any], Steps], tuple[dict[str, Any], Any]]
    faults: tuple[Fault, ...]
    example: np.ndarray  # a row that the prior could give, to pad with
    keeps_rows: bool

    n_states, open_slots = 1, 0

    @property
    def n_bytes(self) -> float:
        return 8.0 * sum(map(np.size, jax.tree.leaves(self.empty(1))))

    def empty(self, capacity: int) -> FeatureStatistics:
        return FeatureStatistics(
            visits=np.zeros((1, self.n_actions), int),
            seen=np.full((2, self.fields.size), [[np.inf], [-np.inf]]),
            summaries=self.no_summaries,
            rows=np.tile(self.example, (capacity, 1)) if self.keeps_rows else None,
            faults=np.zeros((len(self.faults), 1 + len(self.example))),
            stray=np.zeros(1),
        )

    def added(self, old: FeatureStatistics, steps: Steps) -> FeatureStatistics:
        taken = jnp.asarray(steps.taken)
        rows = jnp.where(taken[:, None], rows_of(steps), self.example)
        batch = steps_in(rows)._replace(taken=taken, first=steps.first)
        summaries, is_faulty = self.fold(old.summaries, batch)
        is_faulty &= taken[:, None]
        counts = old.faults[:, 0] + is_faulty.sum(0)
        firsts = jnp.where(old.faults[:, :1] > 0, old.faults[:, 1:], rows[is_faulty.argmax(0)])
        states = jnp.concatenate([batch.state, batch.next_state])
        is_seen = jnp.tile(taken, 2)[:, None] & ~jnp.isnan(states)
        low = jnp.minimum(old.seen[0], states.min(0, where=is_seen, initial=jnp.inf))
        high = jnp.maximum(old.seen[1], states.max(0, where=is_seen, initial=-jnp.inf))
        buffer = old.rows
        if buffer is not None:
            places = jnp.where(taken, old.size + taken.cumsum() - 1, len(buffer))
            buffer = buffer.at[places].set(rows, mode="drop")
        return FeatureStatistics(
            visits=old.visits.at[0, batch.action].add(taken.astype(int)),
            seen=jnp.stack([low, high]),
            summaries=summaries,
            rows=buffer,
            faults=jnp.column_stack([counts, firsts]),
            stray=(counts * np.array([f.is_fatal for f in self.faults])).sum(keepdims=True),
        )
