"""Which row follows which, in a log whose rows are the successive states of episodes."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_rl.logs.cells import MISSING, Column
from bayes_rl.logs.columns import Columns
from bayes_rl.logs.times import check_calendar, check_order, times
from bayes_rl.support.errors import LogWarning, warn

NO_ROW = -1


class Links(NamedTuple):
    following: np.ndarray  # for each row, the next of its episode, or `NO_ROW`
    episode: np.ndarray
    step: np.ndarray


def episode_numbers(columns: Columns, sorts: bool) -> np.ndarray:
    """A number for each row's episode. Files share episodes only if an order places their rows."""
    keys = _keys(columns)
    ids, file = id_numbers(keys), keys[0].source.part
    if file is None or not len(ids):
        return ids
    apart = _paired(ids, file)
    is_shared = _spans(ids, apart)
    if not is_shared.any():
        return ids
    if columns["order"]:
        is_repeated = _spans(_paired(ids, columns["order"][0].codes), apart)
        if _each_has(is_repeated, apart, is_shared):  # each file numbers its episodes afresh
            return apart
        if sorts:
            return ids
    flags = [c for c in columns["terminated"] + columns["truncated"] if c.holds_flags]
    is_end = np.logical_or.reduce([np.zeros(len(ids), bool), *(c.blanked().flags() for c in flags)])
    if not _each_has(is_end, apart, is_shared):
        later = (is_shared & (file > file[is_shared.argmax()])).argmax()
        warn(
            f"{keys[-1].place_of_row(later)}: another file has this id too, and they "
            "are read as different episodes. If episodes go on from file to file, name the column "
            "that orders their rows with order= or --order.",
            LogWarning,
        )
    return apart


def _keys(columns: Columns) -> list[Column]:
    """Each unit may number its episodes afresh, or be one long episode."""
    has_own = columns["episode"] and any(gap_among_ids(c) is not None for c in columns["unit"])
    return columns["episode"] if has_own else columns["unit"] + columns["episode"]


def split_at(
    is_end: np.ndarray,
    columns: Columns,
    sorts: bool,
    decimal: str | None,
    has_deed: np.ndarray | None = None,
) -> np.ndarray:
    """A number for each row's episode, where one begins after each end, and with each file or id.

    A row without a deed that follows an end with one is the state in which that episode ended.
    """
    group = columns["state"][0].source.part_of_rows
    if keys := _keys(columns):
        group = _paired(id_numbers(keys), group)
    time = times(columns["order"][0], True, decimal) if sorts else None
    rows = np.argsort(group, kind="stable") if time is None else np.lexsort([time, group])
    is_new_group, is_last = group[rows[1:]] != group[rows[:-1]], is_end[rows]
    if has_deed is not None:
        is_outcome = is_last[:-1] & has_deed[rows[:-1]] & ~has_deed[rows[1:]] & ~is_new_group
        is_last[:-1] &= ~is_outcome
        is_last[1:] |= is_outcome
    episode = np.zeros(len(rows), int)
    episode[rows[1:]] = np.cumsum(is_last[:-1] | is_new_group)
    return episode


def gap_among_ids(column: Column) -> str | None:
    """A cell that names no episode. Among words, "NA" may be an id."""
    if "" in column.texts:
        return ""
    if not (gaps := MISSING.intersection(column.texts)):
        return None
    are_numbers = all(text[0].isdecimal() for text in column.texts if text not in gaps)
    return column.first_excel_error() or (min(gaps) if are_numbers else None)


def _paired(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return pd.factorize(first * (int(second.max(initial=0)) + 1) + second)[0]


def _spans(group: np.ndarray, episode: np.ndarray) -> np.ndarray:
    """Which rows are in a group that holds several episodes."""
    one_episode = np.zeros(group.max() + 1, int)
    one_episode[group] = episode
    return np.bincount(group, episode != one_episode[group])[group] > 0


def _each_has(is_marked: np.ndarray, episode: np.ndarray, among: np.ndarray) -> bool:
    return bool(np.bincount(episode, is_marked)[episode[among]].all())


def id_numbers(columns: list[Column]) -> np.ndarray:
    numbers = np.zeros(len(columns[0].codes), int)
    for column in columns:
        if (gap := gap_among_ids(column)) is not None:
            problem = f"is {'missing' if gap else 'empty'}, but every row needs its episode."
            raise column.error(gap, problem, can_skip=False)
        numbers = _paired(numbers, column.text_codes)
    return numbers


def link_rows(columns: Columns, episode: np.ndarray, sorts: bool, decimal: str | None) -> Links:
    """Rows follow as they stand, unless `sorts`. An `order` that was only found is only checked."""
    order = next(iter(columns["order"]), None)
    time = None if order is None else times(order, sorts, decimal)
    rows = (
        np.lexsort([time, episode])
        if sorts and time is not None
        else np.argsort(episode, kind="stable")
    )
    is_linked = episode[rows[1:]] == episode[rows[:-1]]
    earlier, later = rows[:-1][is_linked], rows[1:][is_linked]
    if order is not None and time is not None:
        check_order(order, time, earlier, later)
    check_calendar(columns["calendar"], earlier, later, decimal)
    following = np.full(len(episode), NO_ROW)
    following[earlier] = later
    return Links(following, *places_in(rows, np.r_[~is_linked, True][: len(rows)]))


def places_in(rows: np.ndarray, is_last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's episode and its place there, given the rows in turn and which of them end one."""
    is_first = np.roll(is_last, 1)
    episode, step = np.empty((2, len(rows)), int)
    episode[rows] = number = is_first.cumsum() - 1
    step[rows] = np.arange(len(rows)) - np.flatnonzero(is_first)[number]
    return episode, step
