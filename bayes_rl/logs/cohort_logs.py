"""What is particular to a cohort's log, or to its store."""

import json
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rl.core.labels import END
from bayes_rl.logs.cells import MISSING, Column, Source, Table, as_text
from bayes_rl.logs.columns import Columns
from bayes_rl.logs.episodes import gap_among_ids
from bayes_rl.logs.labels import index_labels, with_decimal_points
from bayes_rl.storage.stores.frames import LISTED
from bayes_rl.storage.stores.label_texts import hashable
from bayes_rl.support.errors import LogWarning, silenced
from bayes_rl.support.phrases import first_few

_TELLING_COLUMNS = {"unit", "step", "probability", "reported"}


def is_cohort_log(header: Sequence[str]) -> bool:
    return _TELLING_COLUMNS.issubset(header)


def without_repeats(tables: list[Table]) -> list[Table]:
    """A decision that several logs share, as backups do, is kept in one that has its outcome."""
    needed = _TELLING_COLUMNS | {"id", "time", "reward"}
    logs = [i for i, t in enumerate(tables) if needed.issubset(t.header) and _states_in(t.header)]
    if len(logs) < 2:
        return tables
    logs.sort(key=lambda i: -len(tables[i].cells))  # so that episodes stay in one file
    rows = pd.concat({i: _decisions(tables[i]) for i in logs}, names=["log", "row"]).reset_index()
    rows = rows.dropna(subset=["id", "time"]).sort_values("is_open", kind="stable")
    kept = rows.groupby(["id", "time"])[["log", "reward", "next_state"]].transform("first")
    is_repeat, outcome = rows["log"] != kept["log"], ["reward", "next_state"]
    differs = is_repeat & ~rows["is_open"] & (rows[outcome] != kept[outcome]).any(axis=1)
    if differs.any():
        at = differs.idxmax()
        first, second = (tables[frame["log"][at]].source.name for frame in (kept, rows))
        raise ValueError(
            f"{first} and {second} give different outcomes for decision {rows['id'][at]:.0f}. Read "
            "only one of them, or remove that row from one."
        )
    left = dict(enumerate(tables))
    for i in logs:
        is_new = np.ones(len(tables[i].cells), bool)
        is_new[rows["row"][is_repeat & (rows["log"] == i)]] = False
        left[i] = replace(tables[i], cells=tables[i].cells[is_new], source=tables[i].source[is_new])
    return [table for i, table in left.items() if len(table.cells) or not len(tables[i].cells)]


def _decisions(table: Table) -> pd.DataFrame:
    """Ids recur from store to store, but not with the same time to the microsecond."""

    def texts(name: str) -> np.ndarray:
        column = with_decimal_points(table.column(table.header.index(name)).blanked())
        # An export quotes the words in a tuple, and may write 3 as 3.0.
        plain = [text.replace("'", "").removesuffix(".0") for text in column.texts]
        return np.array(plain, object)[column.codes]

    def rounded(name: str) -> list[str]:
        return [f"{x:.12g}" for x in pd.to_numeric(texts(name), errors="coerce")]

    names = [f"next_{name}" for name in _states_in(table.header)]
    reached = [texts(name) if name == "next_state" else rounded(name) for name in names]
    return pd.DataFrame(
        {
            "id": pd.to_numeric(texts("id"), errors="coerce"),
            "time": pd.to_datetime(texts("time"), format="ISO8601", utc=True, errors="coerce"),
            "reward": rounded("reward"),
            "next_state": ["|".join(row) for row in zip(*reached, strict=True)],
            "is_open": texts("reward") == "",
        }
    )


def _states_in(header: Sequence[str]) -> list[str]:
    """The column of states, or else those of features."""
    if "next_state" in header:
        return ["state"]
    return [name for name in header if f"next_{name}" in header]


def own_features(table: Table) -> list[str] | None:
    """The names of the fields, if this is the log of a cohort whose states have features."""
    if not is_cohort_log(table.header) or "next_state" in table.header:
        return None
    names = (re.sub(r"^state\.|\[\d+\]$", "", name) for name in _states_in(table.header))
    return list(dict.fromkeys(names)) or None


def own_columns(table: Table) -> dict[str, str]:
    """The columns of units and probabilities, as far as every row has a value that can be used."""
    if not is_cohort_log(table.header):
        return {}
    if "seed" in table.header and len(table.column(table.header.index("seed")).texts) > 1:
        raise ValueError(
            f"{table.source.name} holds several simulated studies, whose units and episodes have "
            "the same numbers. Read one at a time, as in read_transitions(logs[logs.seed == 0])."
        )
    unit, chance = (table.column(table.header.index(name)) for name in ("unit", "probability"))
    chances = pd.to_numeric(np.array(with_decimal_points(chance).texts, object), errors="coerce")
    is_whole = {
        "unit": gap_among_ids(unit) is None and not MISSING.issuperset(unit.texts),
        "probability": ((chances > 0) & (chances <= 1 + 1e-6)).all(),
    }
    return {name: name for name in is_whole if is_whole[name]}


def own_units(table: Table) -> dict[str, Any]:
    """By their text, the units as the cohort was given them, where the log has kept their types."""
    if LISTED not in table.cells.attrs or not is_cohort_log(table.header):
        return {}
    units = table.cells.iloc[:, table.header.index("unit")].tolist()
    return {as_text(unit): unit for unit in {u for u in units if isinstance(u, str | tuple)}}


def _column_of(labels: list[Any], like: Column) -> Column:
    rows = np.arange(len(labels))
    return Column(like.name, rows, [as_text(x) for x in labels], Source(like.source.name, rows))


def labels_listed(notes: Sequence[Any], columns: Columns, kind: str) -> list[Any] | None:
    """The cohort's states or actions, in its order, unless its log has since been recoded.

    `notes` are the `attrs` of each frame.
    """
    listed = {note.get(LISTED) for note in notes}
    if len(listed) > 1 or None in listed or len(columns[kind]) != 1:
        return None
    labels = list(hashable(json.loads(listed.pop())[kind]))
    group = columns[kind] + (columns["next_state"] if kind == "state" else [])
    texts, seen = {as_text(x) for x in labels}, {text for column in group for text in column.texts}
    if not seen - {""} <= texts:
        return None
    ending = [END] * (kind == "state" and "" in seen)
    try:
        with silenced(LogWarning):
            n_told_apart = len(
                index_labels(kind, [[_column_of(labels, columns[kind][0])]], None)[1]
            )
    except ValueError:
        return None  # the reader says what is wrong, and where
    if n_told_apart < len(labels) or (ending and END in texts):
        raise ValueError(
            f"Some of this cohort's {kind}s cannot be told apart as text, or from {END!r}: "
            f"{first_few(labels)}. Rename them in cohort.log(), and read that."
        )
    return labels + ending
