"""A store as a data frame, with a row for each decision."""

import json
import sqlite3
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_rl.storage.stores import database
from bayes_rl.storage.stores.label_texts import from_json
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
    fields = [("unit", object), ("allowed", object), *_NUMBERS.items()]
    rows = np.fromiter(connection.execute(_ROWS), fields)
    listed = connection.execute("SELECT id, kind, label, position FROM labels ORDER BY position")
    labels: dict[int, Any] = {0: None}
    order: dict[str, list[Any]] = {"state": [], "action": []}
    used = set(np.unique([rows[name] for name in ("state", "action", "next_state")]).tolist())
    for number, kind, text, position in listed:
        labels[number] = own_labels.get(number, from_json(text))
        if position is not None or number in used:
            order[kind].append(from_json(text))
    is_open = np.isnan(rows["reward"])
    frame = pd.DataFrame(
        {
            "id": rows["id"],
            "unit": _mapped(rows["unit"], from_json),
            "episode": rows["episode"],
            "step": rows["step"],
            "time": _moments(rows["time"]),
            "state": _mapped(rows["state"], labels.__getitem__),
            "action": _mapped(rows["action"], labels.__getitem__),
            "probability": rows["probability"],
            "reward": rows["reward"],
            "next_state": _mapped(rows["next_state"], labels.__getitem__),
            "terminated": pd.arrays.BooleanArray(rows["terminated"].copy(), is_open),
            "truncated": pd.arrays.BooleanArray(rows["truncated"].copy(), is_open.copy()),
            "reported": _moments(rows["reported"]),
            "allowed": _mapped(rows["allowed"], lambda t: tuple(labels[n] for n in json.loads(t))),
        }
    )
    frame.attrs[LISTED] = json.dumps(order)  # as text, since pandas copies it at every operation
    return frame


def _mapped(column: np.ndarray, label_of: Callable[[Any], Any]) -> pd.Series:
    codes, distinct = pd.factorize(column)
    labels = np.fromiter([*map(label_of, distinct.tolist()), None], object)[codes]
    # Left to itself, pandas would make floats of whole numbers that stand beside a gap.
    kinds = {type(label) for label in labels[np.unique(codes, return_index=True)[1]]}
    series = pd.Series(labels, dtype=object)
    return series.infer_objects() if len(kinds) == 1 else series


def _moments(seconds: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex((seconds * 1e6).round().astype("datetime64[us]"), tz="UTC")
