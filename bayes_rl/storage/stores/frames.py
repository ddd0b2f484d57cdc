"""A store as a data frame, with a row for each decision."""

import json
import sqlite3
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_rl.core.generative.fields import Fields
from bayes_rl.storage.stores import database
from bayes_rl.storage.stores.label_texts import fields_from, from_json, numbers_from
from bayes_rl.storage.stores.reading import opened_to_read

# In a frame's `attrs`: every state and every action, in the cohort's order.
LISTED = "bayes_rl.labels"

_NUMBERS = {"id": int, "episode": int, "step": int, "time": float, "state": int, "action": int}
_NUMBERS |= {"probability": float, "reward": float, "next_state": int, "terminated": bool}
_NUMBERS |= {"truncated": bool, "reported": float}
_ROWS = """
    SELECT unit, allowed, id, episode, step, decisions.time, state, action, probability, reward,
        ifnull(next_state, 0), terminated, truncated, outcomes.time
    FROM decisions LEFT JOIN outcomes ON decision = id ORDER BY id"""


def read_store(path: Path, own_labels: Mapping[int, Any] | None = None) -> pd.DataFrame | None:
    """None if the file is not a database."""
    with opened_to_read(path) as connection:
        if connection is None:
            return None
        connection.execute("BEGIN")  # all that follows sees the store at one moment
        database.check_is_sound(connection, path)
        try:
            return frame_of(connection, own_labels or {})
        except (KeyError, TypeError, ValueError) as error:
            raise database.damaged(path, f"it holds an unreadable value: {error}") from None


def frame_of(connection: sqlite3.Connection, own_labels: Mapping[int, Any]) -> pd.DataFrame:
    """`own_labels` are the user's objects, by the store's numbers, in place of their JSON."""
    has_features, states = database.has_features(connection), ("state", "next_state")
    types = {"unit": object, "allowed": object} | _NUMBERS
    types |= dict.fromkeys(states * has_features, object)
    rows = np.fromiter(connection.execute(_ROWS), list(types.items()))
    listed = connection.execute(
        "SELECT id, kind, label, position FROM labels WHERE kind != 'field' ORDER BY position"
    )
    labels: dict[int, Any] = {0: None}
    order: dict[str, list[Any]] = {"state": [], "action": []}
    used = set(
        np.unique([rows[name] for name in ("action", *states * (not has_features))]).tolist()
    )
    for number, kind, text, position in listed:
        labels[number] = own_labels.get(number, from_json(text))
        if position is not None or number in used:
            order[kind].append(from_json(text))
    columns: dict[str, Any] = {name: rows[name] for name in types} | {
        "unit": _mapped(rows["unit"], from_json),
        "allowed": _mapped(rows["allowed"], lambda t: tuple(labels[n] for n in json.loads(t))),
        "action": _mapped(rows["action"], labels.__getitem__),
    }
    if not has_features:
        columns |= {name: _mapped(rows[name], labels.__getitem__) for name in states}
        return log_frame(columns, None, order)
    listed = connection.execute("SELECT label FROM labels WHERE kind = 'field' ORDER BY id")
    fields = fields_from(text for (text,) in listed)
    columns |= {name: numbers_from(columns[name], fields.size) for name in states}
    return log_frame(columns, fields, order)


def log_frame(rows: Mapping[str, Any], fields: Fields | None, order: Any) -> pd.DataFrame:
    """Times are in seconds. `order` has every "state" and every "action"."""
    is_open = np.isnan(rows["reward"])
    before, after = (
        ({name: rows[name]} for name in ("state", "next_state"))
        if fields is None
        else _feature_columns(fields, rows)
    )
    frame = pd.DataFrame(
        {
            "id": rows["id"],
            "unit": rows["unit"],
            "episode": rows["episode"],
            "step": rows["step"],
            "time": _moments(rows["time"]),
            **before,
            "action": rows["action"],
            "probability": rows["probability"],
            "reward": rows["reward"],
            **after,
            "terminated": pd.arrays.BooleanArray(rows["terminated"].copy(), is_open),
            "truncated": pd.arrays.BooleanArray(rows["truncated"].copy(), is_open.copy()),
            "reported": _moments(rows["reported"]),
            "allowed": rows["allowed"],
        }
    )
    frame.attrs[LISTED] = json.dumps(order)  # as text, since pandas copies it at every operation
    return frame


def _feature_columns(fields: Fields, rows: Mapping[str, Any]) -> list[dict[str, Any]]:
    """One for each number of the state, and one for each of the next state."""
    taken = {*rows, *(f"next_{name}" for name in fields.names)}
    clashes = fields.mask([name for name in fields.names if name in taken])
    names = ["state." * int(c) + n for c, n in zip(clashes, fields.number_names, strict=True)]
    before, after = rows["state"].T, rows["next_state"].T
    is_whole = fields.is_whole & ((before % 1 == 0) & (np.abs(before) < 2**53)).all(1)
    return [
        {n: x.astype(int) if w else x for n, x, w in zip(names, before, is_whole, strict=True)},
        {f"next_{name}": column for name, column in zip(names, after, strict=True)},
    ]


def _mapped(column: np.ndarray, label_of: Callable[[Any], Any]) -> pd.Series:
    codes, distinct = pd.factorize(column)
    labels = np.fromiter([*map(label_of, distinct.tolist()), None], object)[codes]
    # Left to itself, pandas would make floats of whole numbers that stand beside a gap.
    kinds = {type(label) for label in labels[np.unique(codes, return_index=True)[1]]}
    series = pd.Series(labels, dtype=object)
    return series.infer_objects() if len(kinds) == 1 else series


def _moments(seconds: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex((seconds * 1e6).round().astype("datetime64[us]"), tz="UTC")
