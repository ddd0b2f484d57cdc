"""What a cohort asks of its store. States and actions are the store's own numbers for them,
or for states with features, JSON text.
"""

import contextlib
import json
import os
import sqlite3
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayes_rl.core.steps import Steps, single
from bayes_rl.storage.stores import backups, database
from bayes_rl.storage.stores.reading import opened_to_read
from bayes_rl.storage.stores.writer import StoreWriter
from bayes_rl.support.forks import WAY_OUT

# In place of a next state that was not given. Labels are numbered from 1.
NO_LABEL = 0

# In the order of `single`'s arguments.
_STEP_FIELDS = [("state", int), ("action", int), ("reward", float), ("next_state", int)]
_STEP_FIELDS += [("terminated", bool), ("step", int), ("unit", object), ("episode", int)]
_STEP_FIELDS += [("probability", float)]
_STEP = (
    f"state, action, reward, ifnull(next_state, {NO_LABEL}), terminated, step, unit, episode, "
    "probability"
)
_STEPS_AFTER = (
    f"SELECT {_STEP} FROM outcomes LEFT JOIN decisions ON id = decision WHERE number > ? "
    "ORDER BY number"
)
_DECISION = (
    f"SELECT {_STEP}, truncated FROM decisions LEFT JOIN outcomes ON decision = id WHERE id = ?"
)


class Outcome(NamedTuple):
    reward: float
    next_state: int | str | None
    terminated: bool
    truncated: bool


class Store:
    """One thread at a time may use it. Without a path it is the same database, in memory.

    A file is only read until the first `writing`, so a cohort that is refused changes nothing.
    """

    def __init__(self, path: Path | None) -> None:
        self.path, self._process, self._is_open = path, os.getpid(), True
        self._writer: StoreWriter | None = None
        self._first_connection = stack = contextlib.ExitStack()
        if path is None:
            self._use(stack.enter_context(contextlib.closing(database.opened(None))))
        elif connection := stack.enter_context(opened_to_read(path)):
            self._use(connection)
        else:
            stack.close()
            self._writer_of(path)

    def _use(self, connection: sqlite3.Connection) -> None:
        self._database, self._execute = connection, connection.execute

    def _writer_of(self, path: Path) -> StoreWriter:
        if self._writer is None:
            self._writer = StoreWriter(path)
            self._use(self._writer.connection)
            self._first_connection.close()
        return self._writer

    def close(self) -> None:
        self._is_open = False
        self._first_connection.close()
        if self._writer is not None:
            self._writer.close()

    def check_is_usable(self) -> None:
        if not self._is_open:
            raise ValueError("This cohort is closed.")
        if self._process != os.getpid():
            raise RuntimeError(
                "This cohort was made before the process forked, which neither SQLite nor JAX "
                f"survives. {WAY_OUT}"
            )

    def check_is_sound(self) -> None:
        database.check_is_sound(self._database, self.path)

    def check_is_in_place(self) -> None:
        if self._writer is not None:
            self._writer.check_is_in_place()

    def writing(self) -> contextlib.AbstractContextManager[None]:
        # In memory there is nobody to keep out, and each call writes one row.
        if self.path is None:
            return contextlib.nullcontext()
        return self._writer_of(self.path).writing()

    def copy_in_memory(self) -> sqlite3.Connection:
        self._database.backup(copy := sqlite3.connect(":memory:"))
        return copy

    def back_up(self, target: Path, lock: contextlib.AbstractContextManager[Any]) -> None:
        """`lock` keeps other threads from this store. It is not held while the copy is written."""
        with lock, database.explained(self.path):
            try:
                self.check_is_in_place()
                copy = None if self.path else self.copy_in_memory()
            except FileNotFoundError:  # only the open connection can still read it all
                copy = self.copy_in_memory()
        if copy is not None:
            with contextlib.closing(copy):
                backups.write_backup(copy, self.path, target)
        elif self.path is not None:
            backups.back_up(self.path, target)

    def labels(self, kind: str) -> dict[int, str]:
        query = "SELECT id, label FROM labels WHERE kind = ? ORDER BY id"
        return dict(self._execute(query, (kind,)))

    def list_labels(self, kind: str, labels: Sequence[str]) -> None:
        """Add those that are new, and note the order of them all."""
        self._execute("UPDATE labels SET position = NULL WHERE kind = ?", (kind,))
        self._database.executemany(
            "INSERT INTO labels (kind, label, position) VALUES (?, ?, ?) "
            "ON CONFLICT (kind, label) DO UPDATE SET position = excluded.position",
            [(kind, label, position) for position, label in enumerate(labels)],
        )

    @property
    def has_features(self) -> bool:
        return database.has_features(self._database)

    def list_fields(self, texts: Sequence[str]) -> None:
        database.raise_version(self._database, 3)
        self.list_labels("field", texts)

    def offers(self) -> list[tuple[int, list[int] | None]]:
        """Each state in which a decision was made, with each list of actions that it allowed."""
        rows = self._execute("SELECT DISTINCT state, allowed FROM decisions")
        return [(state, allowed and json.loads(allowed)) for state, allowed in rows]

    def actions_taken(self) -> list[int]:
        return [action for (action,) in self._execute("SELECT DISTINCT action FROM decisions")]

    def steps_after(self, number: int) -> list[Steps]:
        """In the order reported. A unit is given by its name."""
        return [single(*row) for row in self._execute(_STEPS_AFTER, (number,))]

    def all_steps(self) -> Steps:
        texts = dict.fromkeys(("state", "next_state") * self.has_features, object)
        try:
            types = list((dict(_STEP_FIELDS) | texts).items())
            rows = np.fromiter(self._execute(_STEPS_AFTER, (0,)), types)
        except (TypeError, ValueError):
            raise database.damaged(self.path, "an outcome has no readable decision") from None
        return Steps(**{name: rows[name] for name, _ in _STEP_FIELDS})

    def next_id(self) -> int:
        return 1 + database.last_id(self._database)

    def lost_ids(self) -> list[range]:
        return database.lost_ids(self._database)

    def latest_of(self, unit: str) -> tuple[int, int, int, bool] | None:
        """The id, episode and step of a unit's last decision, and whether an outcome ended that."""
        return self._execute(
            "SELECT id, episode, step, EXISTS (SELECT 1 FROM outcomes WHERE ends_episode = episode)"
            " FROM decisions WHERE unit = ? ORDER BY id DESC LIMIT 1",
            (unit,),
        ).fetchone()

    def history_of(self, unit: str, length: int, after: int) -> list[tuple[int, Any, Any, int]]:
        """Step, state, allowed actions and action, of a unit's last decisions with ids `after`."""
        rows = self._execute(
            "SELECT step, state, allowed, action FROM decisions WHERE unit = ? AND id > ? "
            "ORDER BY id DESC LIMIT ?",
            (unit, after, length),
        ).fetchall()
        return [(step, s, allowed and json.loads(allowed), a) for step, s, allowed, a in rows[::-1]]

    def add_decision(
        self, place: tuple[int, str, int, int], choice: tuple[Any, list[int] | None, int, float]
    ) -> None:
        """Its id, unit, episode and step; and its state, allowed actions, action and chance."""
        state, allowed, action, probability = choice
        row = *place, time.time(), state, allowed and json.dumps(allowed), action, probability
        self._execute("INSERT INTO decisions VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", row)

    def decision(self, id: int) -> tuple[Steps, Outcome | None] | None:
        """Its step so far, and its outcome if that is in."""
        if (row := self._execute(_DECISION, (id,)).fetchone()) is None:
            return None
        step = single(*row[:-1])
        if step.reward is None:
            return step, None
        return step, Outcome(
            step.reward, step.next_state or None, bool(step.terminated), bool(row[-1])
        )

    def add_outcome(self, id: int, episode: int, outcome: Outcome) -> None:
        ends = episode if outcome.terminated or outcome.truncated else None
        row = id, time.time(), *outcome, ends
        self._execute("INSERT INTO outcomes VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", row)
