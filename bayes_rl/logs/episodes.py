"""Which row follows which, in a log whose rows are the successive states of episodes."""

import contextlib

import numpy as np
import pandas as pd

from bayes_rl.logs.cells import MISSING, Column
from bayes_rl.logs.columns import Columns
from bayes_rl.support.errors import LogWarning, warn

NO_ROW = -1
_RESTARTS = 0.2


def episode_numbers(columns: Columns, sorts: bool) -> np.ndarray:
    """A number for each row's episode. Files share episodes only if an order places their rows."""
    ids, file = _id_numbers(columns["episode"]), columns["episode"][0].source.part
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
            f"{columns['episode'][0].place_of_row(later)}: another file has this id too, and they "
            "are read as different episodes. If episodes go on from file to file, name the column "
            "that orders their rows with order= or --order.",
            LogWarning,
        )
    return apart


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
    if columns["episode"]:
        group = _paired(_id_numbers(columns["episode"]), group)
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


def _id_numbers(columns: list[Column]) -> np.ndarray:
    numbers = np.zeros(len(columns[0].codes), int)
    for column in columns:
        if (gap := gap_among_ids(column)) is not None:
            problem = f"is {'missing' if gap else 'empty'}, but every row needs its episode."
            raise column.error(gap, problem)
        # Distinct cells can be one text once stray spaces are gone.
        codes, texts = pd.factorize(np.array(column.texts, object))
        numbers = pd.factorize(numbers * len(texts) + codes[column.codes])[0]
    return numbers


def following_rows(
    columns: Columns, episode: np.ndarray, sorts: bool, decimal: str | None
) -> np.ndarray:
    """For each row, the next of its episode, or `NO_ROW`.

    Rows follow as they stand, unless `sorts`. An `order` that was only found is only checked.
    """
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
        _check_order(order, time[later] - time[earlier], later)
    following = np.full(len(episode), NO_ROW)
    following[earlier] = later
    _check_calendar(columns["calendar"], following, decimal)
    return following


def first_rows(following: np.ndarray) -> np.ndarray:
    return np.bincount(following[following != NO_ROW], minlength=len(following)) == 0


def _check_calendar(columns: list[Column], following: np.ndarray, decimal: str | None) -> None:
    """Warn if every column that looks like a time says that the rows are out of order."""
    earlier, places = np.flatnonzero(following != NO_ROW), []
    for column in columns:
        if (time := times(column, False, decimal)) is None:
            continue
        is_back = time[following[earlier]] < time[earlier]
        # Hours, days and months start again now and then. Dates do not.
        if is_back.sum() <= (_RESTARTS * len(is_back) if time.dtype.kind == "f" else 0):
            return
        places.append(column.place_of_row(following[earlier][is_back].min()))
    if places:
        warn(
            f"{places[0]}: this comes before the episode's previous row, but rows are read in the "
            "order that they stand. To sort them, name the column with order= or --order.",
            LogWarning,
        )


def times(order: Column, is_needed: bool, decimal: str | None) -> np.ndarray | None:
    with contextlib.suppress(ValueError):
        return order.numbers(decimal)
    dates = pd.to_datetime(order.texts, format="ISO8601", utc=True, errors="coerce")
    if not dates.isna().any():
        return dates.to_numpy("datetime64[us]")[order.codes]
    if is_needed:
        raise order.error(
            order.texts[dates.isna().argmax()], "is not a number, or a date like 2024-01-31."
        )
    return None


def _check_order(order: Column, gaps: np.ndarray, later: np.ndarray) -> None:
    def place(is_odd: np.ndarray) -> str:
        return order.place_of_row(later[is_odd].min())

    if (is_back := gaps.astype(float) <= 0).any():
        raise ValueError(
            f"{place(is_back)}: this does not come after the episode's previous row. Sort the rows "
            "by naming the column (order=, --order), or give each episode an id of its own."
        )
    if gaps.dtype.kind == "f" and (gaps > 1).any() and np.median(gaps) == 1:
        warn(
            f"{place(gaps > 1)}: a step seems to be missing, but the rows are read as successive.",
            LogWarning,
        )
