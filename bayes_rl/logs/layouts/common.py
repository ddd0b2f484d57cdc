"""What every layout takes and gives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayes_rl.logs.columns import Columns, at_rows
from bayes_rl.logs.features.finding import Feature


class Options(NamedTuple):
    sorts: bool  # the order column was named, not just found
    decimal: str | None
    last_row_ends: bool
    terminal_states: Sequence[Any] | str | None
    skips: bool  # a step that touches a missing value will be left out
    of_cohort: bool  # a row with no outcome is then a decision still open
    skips_dots: bool  # "." is among the missing values
    features: Sequence[Feature] = ()  # to which the columns of states belong, in turn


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

    def following(self) -> np.ndarray:
        """For each step, the position of the next in its episode, or -1."""
        following = np.full(len(self.columns["state"][0].codes), -1)
        if self.episode is not None and self.step is not None:
            rows = np.lexsort([self.step, self.episode])
            is_link = (np.diff(self.episode[rows]) == 0) & (np.diff(self.step[rows]) == 1)
            following[rows[:-1][is_link]] = rows[1:][is_link]
        return following


def spelled(keyword: str, value: str) -> str:
    """An option as Python and the command take it."""
    return f'{keyword}="{value}" or --{keyword.replace("_", "-")} {value}'
