"""A log's columns by their roles, as every layout takes them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_rl.logs import roles
from bayes_rl.logs.cells import DOTS, Column, Table, as_text
from bayes_rl.support.errors import LogWarning, warn

Columns = dict[str, list[Column]]


def data_columns(table: Table, positions: roles.Positions) -> Columns:
    """The columns in use, less rows that are wholly blank or that repeat the header."""
    columns = {role: [table.column(i) for i in group] for role, group in positions.items()}
    used = [column for group in columns.values() for column in group]
    is_spare = np.logical_and.reduce([column.is_blank for column in used])
    if is_spare.any():
        others = [
            i for i, name in enumerate(table.header) if name and not name.startswith("Unnamed")
        ]
        rest = replace(table, cells=table.cells[is_spare])
        is_spare[is_spare] = np.logical_and.reduce([rest.column(i).is_blank for i in others])
    if len(table.header) == 1 and not is_spare.all():
        # Between the states of a lone column, a blank row is a state that is missing.
        filled = np.flatnonzero(~is_spare)
        is_spare[filled[0] : filled[-1]] = False
    # Names that are numbers, or one lone letter, could as well be a row of data.
    if len("".join(column.name for column in used if not column.name.isdecimal())) > 1:
        is_spare |= np.logical_and.reduce([column.is_among({column.name}) for column in used])
    return at_rows(columns, np.flatnonzero(~is_spare)) if is_spare.any() else columns


def at_rows(columns: Columns, rows: np.ndarray) -> Columns:
    return {role: [column[rows] for column in group] for role, group in columns.items()}


def lists_dots(labels: Iterable[Any]) -> bool:
    parts = (p for x in labels for p in (x if isinstance(x, tuple | list) else [x]))
    return not DOTS.isdisjoint(map(as_text, parts))


def without_dots(columns: Columns) -> Columns:
    # "NA" may be listed as a label, and a blank flag is false.
    gaps = dict.fromkeys(["state", "action", "next_state"], "")
    return {r: [c.without_dots(gaps.get(r, "NA")) for c in group] for r, group in columns.items()}


def has_deeds(columns: Columns) -> np.ndarray:
    """Which rows have an action or a reward."""
    has_deed = np.zeros(len(columns["state"][0].codes), bool)
    for column in columns["action"] + columns["reward"]:
        has_deed |= ~column.is_missing
    return has_deed


def terminations(columns: Columns) -> np.ndarray | None:
    if not columns["terminated"]:
        return None
    column = columns["terminated"][0]
    # "Done" covers time limits too, and one file may say it where another says "terminated".
    names = [part.column for part in column.parts]
    says_done = np.array(["done" in roles.plain(name) for name in names])
    if columns["truncated"] and says_done.any():
        is_cut = columns["truncated"][0].flags() & says_done[column.source.part_of_rows]
        return column.flags() & ~is_cut
    return column.flags()


def marked_ends(columns: Columns, needs_mark: np.ndarray) -> np.ndarray | None:
    """As `terminations`, where some rows give only a state and may have gaps for flags."""
    for column in columns["terminated"]:
        if column.first_excel_error():
            column[np.flatnonzero(needs_mark)].refuse_excel_errors()
    roles_of_flags = ("terminated", "truncated")
    return terminations({role: [c.blanked() for c in columns[role]] for role in roles_of_flags})


def truncations(columns: Columns) -> np.ndarray:
    if not columns["truncated"]:
        return np.zeros(len(columns["state"][0].codes), bool)
    return columns["truncated"][0].blanked().flags()


def warn_of_excel_errors(columns: Columns) -> None:
    """For a log that could be read, so that any error cell stood where a gap may."""
    for column in (column for group in columns.values() for column in group):
        if text := column.first_excel_error():
            warn(f"{column.place(text)}: {text!r} is an Excel error, read as a gap.", LogWarning)
            return


def warn_of_maximised_cost(names: Iterable[str], reward: np.ndarray | None) -> None:
    name = next(filter(roles.is_named_like_cost, names), None)
    if name is not None and reward is not None and (reward > 0).any():
        warn(
            f"Column {name!r} is read as the reward, so more of it counts as better. If less is "
            "better, name it with cost= or --cost instead. If more is, rename it.",
            LogWarning,
        )
