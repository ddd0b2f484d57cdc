"""Where a log's episodes end, if it has no column that says so."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_rl.core.labels import label_text
from bayes_rl.logs.cells import Column, as_text
from bayes_rl.support.errors import LogWarning, warn
from bayes_rl.support.phrases import first_few

# With fewer, it may be by chance that the log never goes on from a state.
_TELLING_ARRIVALS = 10


def enters_terminal(
    terminal: Sequence[Any], indices: Sequence[np.ndarray], labels: list[Any], column: Column
) -> np.ndarray:
    """Which steps enter a `terminal` state. `indices` are their states and next states."""
    state, next_state = indices
    position = {as_text(label): index for index, label in enumerate(labels)}
    is_terminal = np.zeros(len(labels), bool)
    for label in terminal:
        index = labels.index(label) if label in labels else position.get(as_text(label))
        if index is None:
            raise ValueError(
                f"terminal_states lists {label!r}, but the states are {first_few(labels)}."
            )
        is_terminal[index] = True
    if (leaves := is_terminal[state]).any():
        row = leaves.argmax()
        raise ValueError(
            f"{column.place_of_row(row)}: a step leaves {label_text(labels[state[row]])!r}, which "
            "is listed as terminal. Remove such rows, or do not list it."
        )
    return is_terminal[next_state]


def warn_of_dead_ends(indices: Sequence[np.ndarray], labels: list[Any], source: str) -> None:
    """An end that is not marked is taken for an unexplored state, and valued as one."""
    departures, arrivals = (np.bincount(column, minlength=len(labels)) for column in indices)
    dead_ends = np.flatnonzero((arrivals >= _TELLING_ARRIVALS) & (departures == 0))
    if len(dead_ends):
        warn(
            f"{source} often enters and never leaves {first_few([labels[i] for i in dead_ends])}. "
            "Nothing says that episodes end there, so they will be valued as if they went on. List "
            "the states that end one, or none, with terminal_states= or --terminal-states; or name "
            "a column that marks ends with terminated= or --terminated.",
            LogWarning,
        )
