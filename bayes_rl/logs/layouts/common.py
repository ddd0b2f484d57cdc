"""What every layout takes and gives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayes_rl.logs.columns import Columns, at_rows


class Options(NamedTuple):
    sorts: bool  # the order column was named, not just found
    decimal: str | None
    last_row_ends: bool
    terminal_states: Sequence[Any] | str | None
    skips: bool  # a step that touches a missing value will be left out
    of_cohort: bool  # a row with no outcome is then a decision still open
    skips_dots: bool  # "." is among the missing values


class StepCells(NamedTuple):
    """The cells that make each step, and its place. What the log does not say is None."""

    columns: Columns  # a row for each step; a blank next state stands for the end
    ends: np.ndarray | None
    episode: np.ndarray | None  # any numbers that tell episodes apart
    step: np.ndarray | None
    n_unused: int = 0  # rows whose action and reward belong to no step

    def at(self, rows: np.ndarray) -> "StepCells":
        ends, episode, step = (None if x is None else x[rows] for x in self[1:4])
        return StepCells(at_rows(self.columns, rows), ends, episode, step, self.n_unused)


def spelled(keyword: str, value: str) -> str:
    """An option as Python and the command take it."""
    return f'{keyword}="{value}" or --{keyword.replace("_", "-")} {value}'
