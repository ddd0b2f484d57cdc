"""The one record of a step: in a log, a store, a learner, and compiled code."""

import dataclasses
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

NO_STATE = -1  # after a step that terminated, and did not say where
UNKNOWN = -1  # of a unit, an episode or a place in it


@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False)
class Steps:
    """A batch of steps, with an array `[step]` in each field; or one step, with a number in each.

    An agent's `update` is given these. Unpacking one gives its first seven fields.

    Attributes:
        state, action, next_state: indices from 0. In live use, `next_state` is -1 after a step
            that terminated without one. With features, each state is a vector, and a next value
            that is not known is NaN.
        reward: NaN if it was not logged.
        terminated, first: whether the step reached an end, and whether it began its episode.
        taken: false for padding, which is to be ignored.
        unit, episode: indices of who took the step and of its episode, or -1 if not known.
        step: its place in the episode from 0, or -1 if not known.
        probability: the chance that the action had, or NaN if not known.
    """

    state: Any
    action: Any
    reward: Any
    next_state: Any
    terminated: Any = None
    first: Any = None
    taken: Any = None
    unit: Any = None
    episode: Any = None
    step: Any = None
    probability: Any = None

    # Users' agents may treat it as a named tuple of these.
    _fields = ("state", "action", "reward", "next_state", "terminated", "first", "taken")

    def __iter__(self) -> Iterator[Any]:
        return iter(self._asdict().values())

    def __len__(self) -> int:
        return len(self._fields)

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]

    def _asdict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields}

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


# Each field but `taken`, with what stands for it where it is not known. Its type is the field's.
BLANKS: dict[str, Any] = {
    **{"state": UNKNOWN, "action": UNKNOWN, "reward": math.nan, "next_state": NO_STATE},
    **{"terminated": False, "first": False},
    **{"unit": UNKNOWN, "episode": UNKNOWN, "step": UNKNOWN, "probability": math.nan},
}
SUMMARISED = 6  # statistics read only this many of them
_VALUES_OF = {n: operator.attrgetter(*list(BLANKS)[:n]) for n in (SUMMARISED, len(BLANKS))}


def single(
    state: Any,
    action: int,
    reward: float,
    next_state: Any,
    terminated: bool,
    step: int = UNKNOWN,
    unit: int = UNKNOWN,
    episode: int = UNKNOWN,
    probability: float = math.nan,
) -> Steps:
    """One step, with a number in every field; or with features, a tuple in each state."""
    first = step == 0
    return Steps(
        state, action, reward, next_state, terminated, first, True, unit, episode, step, probability
    )


def filled(steps: Steps) -> Steps:
    """A batch with an array in every field, as agents are given it."""
    shape = jnp.shape(steps.action)
    blanks = (BLANKS | {"taken": True}).items()
    absent = {name: np.full(shape, blank) for name, blank in blanks if getattr(steps, name) is None}
    return Steps(**{name: getattr(steps, name) for name, _ in blanks} | absent)


def batches(steps: Steps, size: int) -> Iterator[Steps]:
    """In batches of one size, the last of them padded."""
    for start in range(0, len(steps.state), size):
        n_taken = min(size, len(steps.state) - start)
        columns = {
            name: np.pad(
                column[start : start + size], [(0, size - n_taken)] + [(0, 0)] * (column.ndim - 1)
            )
            for name in BLANKS
            if (column := getattr(steps, name)) is not None
        }
        yield filled(Steps(**dict.fromkeys(BLANKS) | columns, taken=np.arange(size) < n_taken))


def packed(
    singles: Sequence[Steps], n_rows: int, size: int | None = None, n_fields: int = len(BLANKS)
) -> np.ndarray:
    """Single steps as the rows of one array, which crosses into JAX far faster than many.

    With features, each state takes `size` columns.
    """
    width = n_fields if size is None else n_fields + 2 * size - 2
    rows, each = np.full((n_rows, width), -1.0), map(_VALUES_OF[n_fields], singles)
    flat = each if size is None else ((*v[0], *v[1:3], *v[3], *v[4:]) for v in each)
    count = len(singles) * width
    rows.ravel()[:count] = np.fromiter(itertools.chain.from_iterable(flat), float, count)
    return rows


def unpacked(rows: Any, size: int | None = None) -> Steps:
    """The batch that `packed` made, in compiled code or outside it."""
    width = 1 if size is None else size
    taken, places = rows[:, width] >= 0, [0, width, width + 1, width + 2]
    places += range(2 * width + 2, rows.shape[1])
    columns = {}
    for place, (name, blank) in zip(places, BLANKS.items(), strict=False):
        if size is not None and name in ("state", "next_state"):
            columns[name] = rows[:, place : place + size]
        else:
            columns[name] = (rows[:, place] * taken).astype(type(blank))
    return filled(Steps(taken=taken, **columns))


def singles_of(batch: Steps) -> list[Steps]:
    """Each step of a batch that has no padding."""
    columns = zip(*(c.tolist() for c in _VALUES_OF[len(BLANKS)](filled(batch))), strict=True)
    return [Steps(taken=True, **dict(zip(BLANKS, row, strict=True))) for row in columns]
