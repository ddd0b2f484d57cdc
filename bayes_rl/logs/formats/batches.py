"""Tables in which a cell lists the values of many steps, as RLlib and Minari write them."""

import ast
import contextlib
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_rl.logs import roles
from bayes_rl.logs.cells import Table, as_text
from bayes_rl.logs.roles import Names

_OF_EACH_STEP = ("state", "action", "reward", "next_state")


def unbatched(table: Table, given: Mapping[str, Names], layout: str | None) -> Table:
    """The table with a row for each step. It is unchanged unless its cells list steps."""
    try:
        found = roles.find_columns(table.header, given, table.source.name)
    except ValueError:
        return table  # the choice of layout says what is wrong
    if (lengths := _batch_lengths(table, found)) is None:
        return table
    row = np.repeat(np.arange(len(lengths)), lengths)
    header, cells = list(table.header), table.cells.iloc[row].reset_index(drop=True)
    cells.columns = range(len(header))
    added: dict[str, Any] = {}
    for role, position in ((role, i) for role, group in found.items() for i in group):
        values = table.cells.iloc[:, position].tolist()
        lists = [as_list(value) for value in values]
        # Minari lists the state in which the episode ended, too.
        has_end = role == "state" and not found["next_state"]
        has_end &= all(x and len(x) == n + 1 for x, n in zip(lists, lengths, strict=True) if n)
        steps, following = [], []
        for i, n in ((i, n) for i, n in enumerate(lengths) if n):
            if (items := lists[i]) is None and role not in _OF_EACH_STEP:
                is_flag = role in ("terminated", "truncated")
                items = [False if is_flag else values[i]] * (n - 1) + [values[i]]
            if items is None or len(items) != n + has_end:
                raise ValueError(
                    f"{table.column(position).place_of_row(i)}: the row lists {n:,} steps, but "
                    f"this cell {'is not a list' if items is None else f'lists {len(items):,}'}. "
                    "It needs a value for each step, uncompressed."
                )
            steps += items[:n]
            following += items[1:]
        cells[position] = pd.Series(steps, dtype=object)
        if has_end:
            added[f"next {header[position]}"] = pd.Series(following, dtype=object)
    is_episode = added or (len(lengths) > 1 and layout != "stream" and not found["next_state"])
    if is_episode and not found["episode"]:
        added["episode"] = row
    for name, column in added.items():
        cells[len(header)] = column
        header.append(name)
    return Table(header, cells, table.source[row])


def _batch_lengths(table: Table, found: roles.Positions) -> list[int] | None:
    """A reward or a flag is never a list. An action may be one, but then of a fixed length."""
    for role in ("reward", "terminated", "action"):
        for position in found[role]:
            cells = table.cells.iloc[:, position]
            if all(as_list(cell) is None for cell in cells.head(5)):
                continue
            lists = [as_list(cell) for cell in cells]
            lengths = [
                bool(as_text(c)) if x is None else len(x) for x, c in zip(lists, cells, strict=True)
            ]
            if role != "action" or (not found["reward"] and _are_paired(table, found, lengths)):
                return lengths
    return None


def _are_paired(table: Table, found: roles.Positions, n_actions: list[int]) -> bool:
    """Whether the lists of actions vary in length, and those of states vary with them."""
    states = table.cells.iloc[:, found["state"][0]] if found["state"] else []
    spare = {len(as_list(cell) or []) - n for cell, n in zip(states, n_actions, strict=False)}
    return len(set(n_actions)) > 1 and spare in ({0}, {1})


def as_list(cell: Any) -> list[Any] | None:
    if isinstance(cell, str) and cell.lstrip().startswith("["):
        text = as_text(cell)
        # NumPy prints an array without commas.
        text = (
            text
            if re.search('[,"]', text)
            else re.sub(r"""(?<=[\w.\]'])\s+(?=[-\w.\['])""", ",", text)
        )
        for parse in (json.loads, ast.literal_eval):
            with contextlib.suppress(
                ValueError, TypeError, SyntaxError, RecursionError, MemoryError
            ):
                return as_list(parse(text))
    if isinstance(cell, dict):  # a state of several parts, each listed apart
        parts = [as_list(part) or [] for part in cell.values()]
        return list(zip(*parts, strict=True)) or None if len(set(map(len, parts))) == 1 else None
    is_list = isinstance(cell, list | tuple) or (isinstance(cell, np.ndarray) and cell.ndim)
    return list(cell) if is_list else None
