"""Where a log's episodes end, if it has no column that says so."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_rl.core.labels import label_text
from bayes_rl.logs.cells import Column, as_text
from bayes_rl.logs.columns import Columns
from bayes_rl.logs.labels import index_of, shared_codes
from bayes_rl.support.errors import LogWarning, warn
from bayes_rl.support.phrases import first_few

NEVER_LEFT = "never_left"
_ZERO = re.compile(r"[-+]?(0+[.,]?0*|[.,]0+)([eE][-+]?\d+)?")
# With fewer, it may be by chance that the log never goes on from a state.
_TELLING_ARRIVALS = 10


def is_listed(state: list[Column], labels: Sequence[Any]) -> np.ndarray:
    """Which rows hold one of these states."""
    is_any = np.zeros(len(state[0].codes), bool)
    for label in labels:
        parts = label if len(state) > 1 and isinstance(label, tuple | list) else [label]
        texts = [as_text(part) for part in parts]
        # pandas writes 3 as 3.0 in any column that has a gap.
        matches = [c.is_among({text, f"{text}.0"}) for c, text in zip(state, texts, strict=False)]
        is_any |= np.logical_and.reduce(matches)
    return is_any


def is_never_left(columns: Columns) -> np.ndarray:
    """Which steps enter a state in which none begins, other than to stay there unpaid."""
    state, reached = shared_codes([columns["state"], columns["next_state"]])
    is_entered = np.isin(reached, reached[state != reached]) & (reached >= 0)
    return is_entered & ~np.isin(reached, state[~_stays_unpaid(columns, state, reached)])


def is_padding(columns: Columns, terminal: Sequence[Any] | str) -> np.ndarray:
    """Which steps only carry a terminal state forward."""
    state, reached = shared_codes([columns["state"], columns["next_state"]])
    is_over = (
        is_never_left(columns) if terminal == NEVER_LEFT else is_listed(columns["state"], terminal)
    )
    return is_over & _stays_unpaid(columns, state, reached)


def _stays_unpaid(columns: Columns, state: np.ndarray, reached: np.ndarray) -> np.ndarray:
    stays = (state == reached) & (state >= 0)
    for column in columns["reward"]:
        stays &= column.is_missing | column.is_among(set(filter(_ZERO.fullmatch, column.texts)))
    return stays


def enters_terminal(
    terminal: Sequence[Any], indices: Sequence[np.ndarray], labels: list[Any], column: Column
) -> np.ndarray:
    """Which steps enter a `terminal` state. `indices` are their states and next states."""
    state, next_state = indices
    is_terminal = np.zeros(len(labels), bool)
    is_terminal[[index_of(label, labels, "terminal_states", "state") for label in terminal]] = True
    if (leaves := is_terminal[state]).any():
        row = leaves.argmax()
        deed = "is paid in" if state[row] == next_state[row] else "leaves"
        raise ValueError(
            f"{column.place_of_row(row)}: a step {deed} {label_text(labels[state[row]])!r}, which "
            "is listed as terminal. Remove such rows, or do not list it."
        )
    return is_terminal[next_state]


def warn_of_dead_ends(
    indices: Sequence[np.ndarray], counts: np.ndarray | None, labels: list[Any], source: str
) -> None:
    """The log alone cannot tell an end that is not marked from an unexplored state."""
    departures, arrivals = (np.bincount(column, counts, len(labels)) for column in indices)
    dead_ends = np.flatnonzero((arrivals >= _TELLING_ARRIVALS) & (departures == 0))
    if len(dead_ends):
        warn(
            f"{source} often enters and never leaves {first_few([labels[i] for i in dead_ends])}. "
            "Nothing says whether episodes end there. If they do, give "
            f'terminal_states="{NEVER_LEFT}" or --terminal-states {NEVER_LEFT}. Otherwise list the '
            "states that end one, or none, with terminal_states=, or name a column that marks ends "
            "with terminated= or --terminated.",
            LogWarning,
        )
