"""Copying a store to a single file, and putting such a copy back."""

import contextlib
import itertools
import os
import shutil
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from bayes_rl.storage.stores import database
from bayes_rl.storage.stores.locks import beside, is_in_use
from bayes_rl.storage.stores.reading import opened_to_read
from bayes_rl.support.output.files import written_atomically

_SIDE_FILES = ("-wal", "-shm", "-journal")
# More than a store can give out, so ids taken from the clock pass those of any earlier restore.
_IDS_PER_SECOND = 10_000


class Restoration(NamedTuple):
    kept: Path | None  # what was in the store's place
    next_id: int
    is_from_clock: bool  # nothing told which ids had been given out


def back_up(store: Path, target: Path) -> None:
    with _source(store) as source:
        write_backup(source, store, target)


def write_backup(source: sqlite3.Connection, store: Path | None, target: Path) -> None:
    _check_is_apart(store, target)
    log = beside(target, "-wal")
    if log.exists() and (log.stat().st_size or (target.is_file() and is_in_use(target))):
        raise ValueError(
            f"{log} exists, so {target} is a store that is open or was not closed. Choose another "
            "name, or use `bayes-rl restore` to replace that store."
        )
    with written_atomically(target) as partial:
        _copy(source, store, partial, target)
        _check_may_replace(partial, target)
    _sync_folder(target)


def _check_may_replace(copy: Path, target: Path) -> None:
    if not target.exists() or (target.is_file() and not target.stat().st_size):
        return
    problem = "is not a readable backup"
    with contextlib.suppress(ValueError), _source(target) as old, _source(copy) as new:
        if _continues(new, old):
            return
        problem = "has calls that this backup would lack"
    raise ValueError(
        f"{target} {problem}, so it was not replaced. Check that the store comes first and its "
        "copy second. Otherwise choose another name, or move that file away."
    )


def _continues(new: sqlite3.Connection, old: sqlite3.Connection) -> bool:
    """Rows are only ever added, so an earlier backup's are the first of a later one's."""
    for query in (f"SELECT * FROM {table} ORDER BY rowid" for table in ("decisions", "outcomes")):
        with contextlib.closing(new.execute(query)) as rows:
            if any(row != rows.fetchone() for row in old.execute(query)):
                return False
    return database.last_id(old) <= database.last_id(new)


def restore(backup: Path, store: Path, last_id: int | None = None) -> Restoration:
    """Put a copy in a store's place. No id up to the store's last, or `last_id`, is used again."""
    _check_is_apart(backup, store)
    with _source(backup) as source, written_atomically(store) as partial:
        _copy(source, backup, partial, store)
        if store.is_file() and is_in_use(store):
            raise ValueError(f"{store} is open. Stop every cohort that uses it, and then restore.")
        with database.explained(store):
            next_id, is_from_clock = _retire_ids(partial, store, last_id)
        old = [suffix for suffix in ("", "-wal", "-journal") if beside(store, suffix).is_file()]
        names = (beside(store, f".replaced-{number}") for number in itertools.count(1))
        kept = next(n for n in names if not any(beside(n, end).exists() for end in ("", "-wal")))
        for suffix in old:
            with written_atomically(beside(kept, suffix)) as copy:
                shutil.copy(beside(store, suffix), copy)
        beside(store, "-journal").unlink(missing_ok=True)
    # After a kill just here, the old log is refused: a backup's header says that it has none.
    for suffix in _SIDE_FILES:
        beside(store, suffix).unlink(missing_ok=True)
    _sync_folder(store)
    return Restoration(kept if old else None, next_id, is_from_clock)


def _retire_ids(partial: Path, store: Path, told: int | None) -> tuple[int, bool]:
    """The copy's next id, and whether it had to be taken from the clock."""
    last, is_known = told or 0, told is not None
    with contextlib.closing(database.connect(partial, "mode=rw")) as copy:
        latest = copy.execute("SELECT id, time FROM decisions ORDER BY id DESC LIMIT 1").fetchone()
        with contextlib.suppress(ValueError, OSError), _source(store) as old:
            last = max(last, database.last_id(old))
            database.check_is_sound(old, store)
            # A store that was begun afresh, after the real one was lost, knows nothing of its ids.
            is_known |= database.last_id(old) >= max(1, database.last_id(copy)) and (
                latest is None
                or any(latest[0] in ids for ids in database.lost_ids(old))
                or latest in old.execute("SELECT id, time FROM decisions WHERE id = ?", latest[:1])
            )
        by_clock = 0 if is_known else int(time.time() * _IDS_PER_SECOND)
        database.lose_ids_up_to(copy, max(last, by_clock))
        return database.last_id(copy) + 1, not is_known


@contextlib.contextmanager
def _source(store: Path) -> Iterator[sqlite3.Connection]:
    with opened_to_read(store) as source:
        if source is None:
            reason = "is not a cohort's store" if store.exists() else "does not exist"
            raise ValueError(f"{store} {reason}.")
        yield source


def _check_is_apart(source: Path | None, target: Path) -> None:
    for own in () if source is None else (beside(source, end) for end in ("", *_SIDE_FILES)):
        if own == target.resolve() or (own.exists() and target.exists() and own.samefile(target)):
            raise ValueError(f"{target} is {source} itself, or part of it. Choose another name.")


def _copy(source: sqlite3.Connection, store: Path | None, partial: Path, target: Path) -> None:
    partial.touch()
    if store is not None and store.exists():  # a private store gets a private copy
        partial.chmod(store.stat().st_mode & 0o777 | 0o600)
    with contextlib.closing(database.connect(partial, "mode=rw")) as copy:
        try:
            source.backup(copy)
            # Without a write-ahead log it stays one file, whoever reads it.
            copy.execute("PRAGMA journal_mode = DELETE")
            database.check_is_sound(copy, store)
        except sqlite3.DatabaseError as error:
            is_full = database.code_of(error) in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)
            raise database.explanation(error, target if is_full else store) from None


def _sync_folder(file: Path) -> None:
    """A new name outlasts a power cut only once its folder is synced, which not all systems do."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        stack.callback(os.close, folder := os.open(file.resolve().parent, os.O_RDONLY))
        os.fsync(folder)
