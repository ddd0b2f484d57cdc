"""Logged steps."""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from bayes_rl.core.mdp_fields import as_array
from bayes_rl.core.reading import Reading
from bayes_rl.core.steps import BLANKS, Steps
from bayes_rl.support.arguments import first_true, place, whole_number
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.phrases import counted, first_few, kind_of


class Transitions(Steps):
    """Logged steps, as arrays of equal length, with the labels of their indices.

    Each argument is also an attribute. Those that a log does not have are None.

    Args:
        state, action, next_state: indices from 0.
        reward: numbers, or None for a log without rewards.
        terminated: whether the step ended its episode by reaching an end. A time limit is not
            termination.
        first: whether the step began an episode. Default: wherever `step` is 0.
        unit: the index of the person, machine or shop that took the step.
        episode: an index that the steps of one episode share, and no others.
        step: the step's place in its episode, from 0.
        probability: the chance that the logged action had of being taken.
        state_labels, action_labels, unit_labels: a name for each index, for tables, plots and
            ArviZ.

    Raises:
        ValueError: if a column has the wrong length, or a value that it cannot have.

    Example:
        >>> Transitions([0, 1], [1, 0], [0.0, 2.5], [1, 0], step=[0, 1], probability=[0.5, 0.8])
        Transitions(2 steps, 2 states, 2 actions)
    """

    unit_labels: list[Any] | None = None

    def __init__(
        self,
        state: Any,
        action: Any,
        reward: Any,
        next_state: Any,
        terminated: Any = None,
        *,
        first: Any = None,
        state_labels: Sequence[Any] | None = None,
        action_labels: Sequence[Any] | None = None,
        unit: Any = None,
        unit_labels: Sequence[Any] | None = None,
        episode: Any = None,
        step: Any = None,
        probability: Any = None,
    ) -> None:
        self.state = _indices("state", state)
        self.action = _indices("action", action)
        self.next_state = _indices("next_state", next_state)
        self.reward = _optional("reward", reward, float)
        self.terminated = _optional("terminated", terminated, bool)
        self.first = _optional("first", first, bool)
        self.unit = None if unit is None else _indices("unit", unit)
        self.episode = None if episode is None else _indices("episode", episode)
        self.step = None if step is None else _indices("step", step)
        self.probability = _optional("probability", probability, float)
        self.state_labels = _labels("state_labels", state_labels)
        self.action_labels = _labels("action_labels", action_labels)
        self.unit_labels = _labels("unit_labels", unit_labels)
        self.reading = Reading()
        self._check_columns()
        if first is None and step is not None:
            self.first = self.step == 0
        check_fits(self, self.n_states, self.n_actions, "the labels cover")

    def _check_columns(self) -> None:
        for name, column in self._columns().items():
            if column is not None and column.shape != (self.state.size,):
                raise ValueError(
                    f"{name} has shape {list(column.shape)}, but must be flat, with one entry for "
                    f"each of the {self.state.size} steps."
                )
        if self.reward is not None:
            self._require("reward", np.isfinite(self.reward), "be finite")
        if (chance := self.probability) is not None:
            self._require("probability", (chance > 0) & (chance <= 1 + 1e-6), "be in (0, 1]")
        if self.step is not None and self.first is not None:
            self._require("first", self.first == (self.step == 0), "be true just where step is 0")
        if self.unit_labels is not None:
            if self.unit is None:
                raise ValueError("unit_labels needs unit, the index of each step's unit.")
            n_units = len(self.unit_labels)
            self._require("unit", self.unit < n_units, f"be below the {n_units} of unit_labels")

    def _require(self, name: str, holds: np.ndarray, rule: str) -> None:
        if (at := first_true(~holds)) is not None:
            raise ValueError(f"{place(name, at)} is {getattr(self, name)[at]}; it must {rule}.")

    def _columns(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in BLANKS}

    def __len__(self) -> int:
        return len(self.state)

    def __iter__(self) -> NoReturn:
        raise TypeError("Transitions holds columns. Loop over one, such as data.state.")

    def __getitem__(self, rows: Any) -> "Transitions":
        """The steps chosen by a slice, a mask or an array of positions."""
        chosen = Transitions(
            **{name: None if c is None else c[rows] for name, c in self._columns().items()},
            state_labels=self.state_labels,
            action_labels=self.action_labels,
            unit_labels=self.unit_labels,
        )
        chosen.reading = self.reading
        return chosen

    @property
    def n_states(self) -> int:
        """The number of labels, or else one more than the largest state seen."""
        if self.state_labels is not None:
            return len(self.state_labels)
        return int(max(self.state.max(initial=-1), self.next_state.max(initial=-1))) + 1

    @property
    def n_actions(self) -> int:
        if self.action_labels is not None:
            return len(self.action_labels)
        return int(self.action.max(initial=-1)) + 1

    def counts(self, n_states: int | None = None, n_actions: int | None = None) -> np.ndarray:
        """How often each step was taken: integers `[S, A, S]`."""
        n_states = self.n_states if n_states is None else whole_number("n_states", n_states)
        n_actions = self.n_actions if n_actions is None else whole_number("n_actions", n_actions)
        check_fits(self, n_states, n_actions, "the table has")
        size = n_states * n_actions * n_states
        require_memory(8 * size, "Counts [S, A, S]", "fit() does not need them.")
        flat = (self.state * n_actions + self.action) * n_states + self.next_state
        return np.bincount(flat, minlength=size).reshape(n_states, n_actions, n_states)

    def __repr__(self) -> str:
        def described(count: int, kind: str, labels: list[Any] | None) -> str:
            return counted(count, kind) + ("" if labels is None else f" [{first_few(labels)}]")

        states = described(self.n_states, "state", self.state_labels)
        actions = described(self.n_actions, "action", self.action_labels)
        return f"Transitions({counted(len(self), 'step')}, {states}, {actions})"


def starts_after(
    is_last: np.ndarray, state: np.ndarray, next_state: np.ndarray
) -> np.ndarray | None:
    """Which steps begin an episode, given those that end one; None unless they are in order."""
    follows = is_last[:-1] | (next_state[:-1] == state[1:])
    return np.r_[True, is_last[:-1]] if is_last.any() and follows.all() else None


def check_is_log(data: Any) -> None:
    if not isinstance(data, Transitions):
        raise ValueError(
            f"data must be a bayes_rl.Transitions, not {kind_of(data)}. "
            "read_transitions makes one from a file or a data frame."
        )


def check_fits(data: Transitions, n_states: int, n_actions: int, owner: str) -> None:
    """Refuse an index past the sizes that `owner` (such as "the prior has") sets."""
    for name, size in (("state", n_states), ("action", n_actions), ("next_state", n_states)):
        column = getattr(data, name)
        if (at := first_true(column >= size)) is not None:
            raise ValueError(
                f"{place(name, at)} is {column[at]}, but {owner} {size} "
                f"{name.removeprefix('next_')}s, numbered from 0."
            )


def _indices(name: str, values: Any) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind in "OU" and any(isinstance(value, str) for value in array.flat[:1]):
        raise ValueError(
            f"{name} must hold indices from 0, not labels such as {str(array.flat[0])!r}. "
            "read_transitions takes a data frame of labels."
        )
    array = array.astype(np.int64) if array.dtype.kind in "iu" else as_array(name, array, int)
    if (at := first_true(array < 0)) is not None:
        raise ValueError(f"{place(name, at)} is {array[at]}, but indices start at 0.")
    return array


def _optional(name: str, values: Any, kind: type) -> np.ndarray | None:
    return None if values is None else as_array(name, np.asarray(values), kind)


def _labels(name: str, labels: Sequence[Any] | None) -> list[Any] | None:
    if labels is None:
        return None
    if len(set(labels)) != len(labels):
        raise ValueError(f"{name} must be distinct.")
    return list(labels)
