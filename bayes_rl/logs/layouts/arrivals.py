"""The layout in which a row's action and reward led to its state."""

import numpy as np

from bayes_rl.logs.cells import MISSING
from bayes_rl.logs.columns import Columns, at_rows, marked_ends, truncations
from bayes_rl.logs.episodes import (
    NO_ROW,
    episode_numbers,
    link_rows,
    split_at,
)
from bayes_rl.logs.layouts.common import Options, StepCells
from bayes_rl.support.errors import LogWarning, warn

# What people put for the action of a first row, to which nothing led.
NO_ACTIONS = frozenset(
    form
    for word in ("", "-", "--", ".", "-1", "-1.0", "none", "start", "reset", "init", "initial")
    for form in (word, word.title(), word.upper())
)
_NO_REWARDS = frozenset({"", "-", "0", "0.0", "0,0", "0.00", "0,00"})


def steps(columns: Columns, options: Options) -> StepCells:
    flags = columns["terminated"] + columns["truncated"]
    if columns["episode"] or not flags:
        episode = episode_numbers(columns, options.sorts)
    else:
        is_end = np.logical_or.reduce([column.blanked().flags() for column in flags])
        episode = split_at(is_end, columns, options.sorts, options.decimal)
    following, episode, step = link_rows(columns, episode, options.sorts, options.decimal)
    is_first, is_last = step == 0, following == NO_ROW
    ends = marked_ends(columns, ~is_first)
    if ends is not None and (goes_on := ends & ~is_last).any():
        raise ValueError(
            f"{columns['terminated'][0].place_of_row(goes_on.argmax())}: the episode ends here, "
            "but has more steps. Give each episode an id of its own."
        )
    if options.last_row_ends:
        is_end = is_last & ~truncations(columns)
        ends = is_end if ends is None else ends | is_end
    left = np.flatnonzero(~is_last)
    reached = following[left]
    states = {
        "state": [column[left] for column in columns["state"]],
        "next_state": [column[reached] for column in columns["state"]],
    }
    return StepCells(
        at_rows(columns | {"state": []}, reached) | states,
        None if ends is None else ends[reached],
        episode[left],
        step[left],
        _count_unused(columns, is_first),
    )


def _count_unused(columns: Columns, is_first: np.ndarray) -> int:
    is_unused = np.zeros(len(is_first), bool)
    for role, nothing in (("action", NO_ACTIONS), ("reward", _NO_REWARDS)):
        for column in columns[role]:
            is_unused |= is_first & ~column.is_among(nothing | MISSING)
    if is_unused.any():
        source = columns["state"][0].source
        warn(
            f"{source.name}: an episode's first row gives only a state, so the action and reward "
            f"of {is_unused.sum():,} such rows are not used (the first is "
            f"{source.row(is_unused.argmax())}). If they leave that state, give no layout.",
            LogWarning,
        )
    return int(is_unused.sum())
