"""Opening a store's file, and saying what went wrong with it."""

import contextlib
import errno
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path

STORE_VERSION = 3
_APPLICATION = int.from_bytes(b"bRLc", "big")
SET_APPLICATION = f"PRAGMA application_id = {_APPLICATION}"
PATIENCE = 60.0  # seconds

# docs/formats.md describes these.
_SCHEMA = (
    """CREATE TABLE labels (
        id INTEGER PRIMARY KEY, kind TEXT NOT NULL, label TEXT NOT NULL, position INTEGER,
        UNIQUE (kind, label))""",
    """CREATE TABLE decisions (
        id INTEGER PRIMARY KEY, unit TEXT NOT NULL, episode INTEGER NOT NULL,
        step INTEGER NOT NULL, time REAL NOT NULL, state INTEGER NOT NULL, allowed TEXT,
        action INTEGER NOT NULL, probability REAL NOT NULL,
        CHECK (step >= 0 AND episode <= id AND probability BETWEEN 0 AND 1.000001))""",
    """CREATE TABLE outcomes (
        number INTEGER PRIMARY KEY, decision INTEGER NOT NULL UNIQUE, time REAL NOT NULL,
        reward REAL NOT NULL, next_state INTEGER, terminated INTEGER NOT NULL,
        truncated INTEGER NOT NULL, ends_episode INTEGER)""",
    "CREATE INDEX by_unit ON decisions (unit)",
    "CREATE INDEX endings ON outcomes (ends_episode) WHERE ends_episode IS NOT NULL",
    SET_APPLICATION,
    "PRAGMA user_version = 1",  # until it needs more, so that earlier releases can open it
)


def opened(path: Path | None) -> sqlite3.Connection:
    """For writing. A file that is absent or empty becomes a store; any other is left as it was."""
    with explained(path), closed_on_failure(connect(path, "mode=rwc")) as database:
        is_new = path is None or not is_store(database, path)
        if path is not None:
            _use_write_ahead_log(database)
            database.execute("PRAGMA synchronous = FULL")
        if is_new:
            with writing(database):
                # Another process may have got there first.
                for statement in () if _has_tables(database) else _SCHEMA:
                    database.execute(statement)
        return database


@contextlib.contextmanager
def writing(database: sqlite3.Connection) -> Iterator[None]:
    """A transaction that has the file to itself from its start, so what it reads stays true."""
    with database:
        database.execute("BEGIN IMMEDIATE")
        yield


@contextlib.contextmanager
def explained(path: Path | None) -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        raise explanation(error, path) from None


def explanation(error: sqlite3.Error, path: Path | None) -> Exception:
    code, name = code_of(error), "The cohort's memory" if path is None else f"The store {path}"
    if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
        return OSError(
            errno.ENOSPC if code == sqlite3.SQLITE_FULL else errno.EIO,
            f"{name} could not be written: the disk is full or failing ({error}). Earlier calls "
            "are safe. Make room, and repeat this one.",
        )
    if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
        return stayed_locked(path)
    if code in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_PERM):
        return OSError(
            f"{name} cannot be opened ({error}). It must be a file, in a folder that exists and "
            "may be written to."
        )
    return damaged(path, str(error))


def stayed_locked(path: Path | None) -> TimeoutError:
    return TimeoutError(
        f"The store {path} stayed locked by another program for {PATIENCE:.0f} s. Nothing was "
        "changed."
    )


def damaged(path: Path | None, sign: str) -> ValueError:
    return ValueError(
        f"{path} is damaged, or is not a cohort's store ({sign}). Put a copy in its place with "
        "`bayes-rl restore`, or save what can be saved with the sqlite3 program's .recover command."
    )


def check_is_sound(database: sqlite3.Connection, path: Path | None) -> None:
    if (verdict := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
        raise damaged(path, verdict.splitlines()[-1])
    lost = lost_ids(database)
    for table, gaps in (("decisions", lost), ("outcomes", [])):
        counts = f"SELECT (SELECT count(*) FROM {table}), (SELECT max(rowid) FROM {table})"
        n_rows, last = database.execute(counts).fetchone()
        n_due = max([last or 0, *(ids[-1] for ids in gaps)]) - sum(map(len, gaps))
        if n_rows != n_due:
            raise damaged(path, f"only {n_rows:,} of its {n_due:,} {table} are there")
    orphans = "SELECT 1 FROM outcomes WHERE decision > (SELECT ifnull(max(id), 0) FROM decisions)"
    if database.execute(orphans).fetchone():
        raise damaged(path, "an outcome has no decision")


def lost_ids(database: sqlite3.Connection) -> list[range]:
    """The ids that may have been given out after a backup that was then restored."""
    if version_of(database) < 2:
        return []
    rows = database.execute("SELECT first, last FROM lost WHERE first <= last")
    return [range(first, last + 1) for first, last in rows]


def last_id(database: sqlite3.Connection) -> int:
    """The highest that is used or lost."""
    used = database.execute("SELECT max(id) FROM decisions").fetchone()[0] or 0
    return max([used, *(ids[-1] for ids in lost_ids(database))])


def lose_ids_up_to(database: sqlite3.Connection, last: int) -> None:
    if last >= (first := last_id(database) + 1):
        with writing(database):
            raise_version(database, 2)
            database.execute("INSERT INTO lost VALUES (?, ?)", (first, last))


def version_of(database: sqlite3.Connection) -> int:
    return database.execute("PRAGMA user_version").fetchone()[0]


def raise_version(database: sqlite3.Connection, version: int) -> None:
    """Within a transaction: to 2 for lost ids, or to 3 for states with features."""
    database.execute(
        "CREATE TABLE IF NOT EXISTS lost (first INTEGER PRIMARY KEY, last INTEGER NOT NULL)"
    )
    database.execute(f"PRAGMA user_version = {max(version, version_of(database))}")


def has_features(database: sqlite3.Connection) -> bool:
    return version_of(database) >= 3


def code_of(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def connect(path: Path | None, options: str) -> sqlite3.Connection:
    name = "file::memory:" if path is None else f"{path.resolve().as_uri()}?{options}"
    database = sqlite3.connect(
        name, timeout=PATIENCE, isolation_level=None, check_same_thread=False, uri=True
    )
    # On macOS a plain sync leaves the data in the drive's cache. Elsewhere this has no effect.
    database.execute("PRAGMA fullfsync = ON")
    return database


@contextlib.contextmanager
def closed_on_failure(database: sqlite3.Connection) -> Iterator[sqlite3.Connection]:
    try:
        yield database
    except BaseException:
        database.close()
        raise


def _has_tables(database: sqlite3.Connection) -> bool:
    return database.execute("SELECT 1 FROM sqlite_master").fetchone() is not None


def is_store(database: sqlite3.Connection, path: Path) -> bool:
    """False for an empty database. Any other that is not ours to open is refused."""
    if not _has_tables(database):
        # SQLite takes a file of one byte for an empty one.
        if path.stat().st_size == 1:
            error = sqlite3.DatabaseError("file is not a database")
            error.sqlite_errorcode = sqlite3.SQLITE_NOTADB
            raise error
        return False
    if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
        raise ValueError(f"{path} is some other SQLite database, not a cohort's store.")
    if (version := version_of(database)) > STORE_VERSION:
        raise ValueError(
            f"{path} has store version {version}, newer than the {STORE_VERSION} that this "
            "bayes_rl reads. Upgrade bayes_rl."
        )
    return True


def _use_write_ahead_log(database: sqlite3.Connection) -> None:
    """Readers then never hold up a writer. This one statement does not wait for a lock itself."""
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            database.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if code_of(error) != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.01)
