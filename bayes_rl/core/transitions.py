"""Logged steps."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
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
        state, action, next_state: indices from 0. States with features are dictionaries of arrays
            `[step]` or `[step, ...]`, or data frames, and `features` has the fields' names. Their
            `next_state` may be None, lack fields, or hold NaN, for what is not known. It is kept
            with every field, as floats.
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
        feature_labels: `{field: labels}` for the fields that are codes 0, 1, ... for text.

    Raises:
        ValueError: if a column has the wrong length, or a value that it cannot have.

    Example:
        >>> Transitions([0, 1], [1, 0], [0.0, 2.5], [1, 0], step=[0, 1], probability=[0.5, 0.8])
        Transitions(2 steps, 2 states, 2 actions)
        >>> Transitions({"age": [61, 47], "dose": [0.5, 0.0]}, [1, 0], [0.0, 2.5], None)
        Transitions(2 steps, 2 features ['age', 'dose'], 2 actions)
    """

    unit_labels: list[Any] | None = None
    features: tuple[str, ...] | None = None
    feature_labels: Mapping[str, list[Any]] = MappingProxyType({})  # for an old pickle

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
        feature_labels: Mapping[str, Sequence[Any]] | None = None,
    ) -> None:
        self.action = _indices("action", action)
        if _has_fields(state):
            if state_labels is not None:
                raise ValueError("States with features take feature_labels, not state_labels.")
            self.state, self.next_state = _features(state, next_state, self.action.size)
            self.features = tuple(self.state)
        else:
            self.state = _indices("state", state)
            self.next_state = _indices("next_state", next_state)
        self.feature_labels = {
            name: _labels(f"feature_labels[{name!r}]", labels) or []
            for name, labels in (feature_labels or {}).items()
        }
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
        self._check_codes()
        check_fits(self, 1 if self.features else self.n_states, self.n_actions, "the labels cover")

    def _check_columns(self) -> None:
        for name, column in self._columns().items():
            if isinstance(column, np.ndarray) and column.shape != (len(self),):
                raise ValueError(
                    f"{name} has shape {list(column.shape)}, but must be flat, with one entry for "
                    f"each of the {len(self)} steps."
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

    def _check_codes(self) -> None:
        for name, labels in self.feature_labels.items():
            if name not in (self.features or ()):
                raise ValueError(f"feature_labels has {name!r}, which is not a field of state.")
            for role in ("state", "next_state"):
                codes = getattr(self, role)[name]
                is_code = np.isin(codes, range(len(labels))) | np.isnan(codes)
                rule = f"be the index of one of its {len(labels)} feature_labels"
                _require(f"{role}[{name!r}]", codes, is_code, rule)

    def _require(self, name: str, holds: np.ndarray, rule: str) -> None:
        _require(name, getattr(self, name), holds, rule)

    def _columns(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in BLANKS}

    def __len__(self) -> int:
        return self.action.size if self.features else self.state.size

    def __iter__(self) -> NoReturn:
        raise TypeError("Transitions holds columns. Loop over one, such as data.state.")

    def __getitem__(self, rows: Any) -> "Transitions":
        """The steps chosen by a slice, a mask or an array of positions."""
        chosen = Transitions(
            **{name: rows_of(column, rows) for name, column in self._columns().items()},
            state_labels=self.state_labels,
            action_labels=self.action_labels,
            unit_labels=self.unit_labels,
            feature_labels=self.feature_labels,
        )
        chosen.reading = self.reading
        return chosen

    @property
    def n_states(self) -> int:
        """The number of labels, or else one more than the largest state seen."""
        require_labels(self, "n_states")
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
        require_labels(self, "counts")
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

        if self.features:
            states = described(len(self.features), "feature", list(self.features))
        else:
            states = described(self.n_states, "state", self.state_labels)
        actions = described(self.n_actions, "action", self.action_labels)
        return f"Transitions({counted(len(self), 'step')}, {states}, {actions})"


def rows_of(column: Any, rows: Any) -> Any:
    """Some rows of an array, or of each array in a dictionary. None stays None."""
    if isinstance(column, dict):
        return {name: values[rows] for name, values in column.items()}
    return None if column is None else column[rows]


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


def require_labels(data: Transitions, what: str) -> None:
    if data.features:
        raise ValueError(
            f"{what} needs states that are labels, but this log's have features: "
            f"{first_few(data.features)}. To have labels, bin them and read them with state=."
        )


def check_fits(data: Transitions, n_states: int, n_actions: int, owner: str) -> None:
    """Refuse an index past the sizes that `owner` (such as "the prior has") sets."""
    for name, size in (("state", n_states), ("action", n_actions), ("next_state", n_states)):
        column = getattr(data, name)
        if not isinstance(column, dict) and (at := first_true(column >= size)) is not None:
            raise ValueError(
                f"{place(name, at)} is {column[at]}, but {owner} {size} "
                f"{name.removeprefix('next_')}s, numbered from 0."
            )


def _require(name: str, values: np.ndarray, holds: np.ndarray, rule: str) -> None:
    if (at := first_true(~holds)) is not None:
        raise ValueError(f"{place(name, at)} is {values[at]}; it must {rule}.")


def _has_fields(states: Any) -> bool:
    return isinstance(states, Mapping) or hasattr(states, "columns")


def _features(state: Any, next_state: Any, n_steps: int) -> tuple[dict[str, Any], dict[str, Any]]:
    if next_state is not None and not _has_fields(next_state):
        raise ValueError(f"next_state must have fields, as state has, not {kind_of(next_state)}.")
    now, given = _fields("state", state), _fields("next_state", next_state)
    if not now:
        raise ValueError("state has no fields. Give it at least one.")
    for name in given.keys() - now.keys():
        raise ValueError(f"next_state has a field {name!r}, but state has {first_few(list(now))}.")
    after = {}
    for name, values in now.items():
        after[name] = given.get(name, np.full(values.shape, np.nan)).astype(float)
        for role, found in (("state", values), ("next_state", after[name])):
            if found.shape != (wanted := (n_steps, *values.shape[1:])):
                raise ValueError(
                    f"{role}[{name!r}] has shape {list(found.shape)}, but must be {list(wanted)}, "
                    f"with one entry for each of the {n_steps} actions."
                )
        _require(f"state[{name!r}]", values, np.isfinite(values), "be finite")
        _require(f"next_state[{name!r}]", after[name], ~np.isinf(after[name]), "be finite, or NaN")
    return now, after


def _fields(role: str, states: Any) -> dict[str, np.ndarray]:
    """Each field as an array of booleans, integers or floats."""
    fields = {}
    for name in () if states is None else getattr(states, "columns", states):
        if not isinstance(name, str):
            raise ValueError(f"The fields of {role} must be named by text, not {name!r}.")
        what, values = f"{role}[{name!r}]", states[name]
        if getattr(getattr(values, "dtype", None), "kind", "") == "O":  # such as lists in cells
            values = values.tolist()
        try:
            kind = (values := np.asarray(values)).dtype.kind
        except ValueError:
            kind = "O"  # ragged, as `as_array` will say
        if kind in "USMmc":
            raise ValueError(
                f"{what} must hold real numbers, not {str(values.flat[0])!r}. "
                "read_transitions(frame, features=...) codes text and keeps its labels."
            )
        fields[name] = as_array(what, values, {"b": bool, "i": int, "u": int}.get(kind, float))
    return fields


def _indices(name: str, values: Any) -> np.ndarray:
    if isinstance(values, Mapping) and name == "next_state":
        raise ValueError("next_state has fields, so state must have them too.")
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
