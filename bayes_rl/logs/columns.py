"""A log's columns by their roles, as every layout takes them."""

import numpy as np

from bayes_rl.logs import roles
from bayes_rl.logs.cells import Column

Columns = dict[str, list[Column]]


def at_rows(columns: Columns, rows: np.ndarray) -> Columns:
    return {role: [column[rows] for column in group] for role, group in columns.items()}


def terminations(columns: Columns) -> np.ndarray | None:
    if not columns["terminated"]:
        return None
    column = columns["terminated"][0]
    if columns["truncated"] and "done" in roles.plain(column.name):
        return column.flags() & ~columns["truncated"][0].flags()
    return column.flags()
