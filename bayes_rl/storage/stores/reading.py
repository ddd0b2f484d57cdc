"""Opening a store to read it, without changing any of its files."""

import contextlib
import os
import shutil
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from bayes_rl.storage.stores import database, pairing
from bayes_rl.storage.stores.locks import beside, borrowed, is_in_use, lock_on

# Seconds that another program may take between locking the file and making its -shm file.
START_UP = 5.0


@contextlib.contextmanager
def opened_to_read(path: Path) -> Iterator[sqlite3.Connection | None]:
    """None if the file is absent, unreadable, empty or not a database."""
    # The file of /dev/stdin, say, may have no name of its own.
    if not (path.is_file() and os.access(path.resolve(), os.R_OK)):
        # SQLite would delete the log, whose calls the file lacks if it has only been moved.
        has_log = os.path.isfile(f"{path}-wal")
        if has_log and pairing.summary_of_log(path).n_commits and not path.exists():
            raise pairing.mismatch(path)
        yield None
        return
    with contextlib.ExitStack() as stack, database.explained(path):
        descriptor = stack.enter_context(borrowed(path))
        _check_has_one_name(path, descriptor)
        connection = _connection(_file_to_read(path, descriptor, stack), path)
        yield connection and stack.enter_context(contextlib.closing(connection))


def _check_has_one_name(path: Path, descriptor: int) -> None:
    deadline = time.monotonic() + START_UP
    while (
        pairing.header_of(descriptor).uses_log
        and not beside(path, "-shm").exists()
        and lock_on(descriptor) == "shared"
    ):
        if time.monotonic() > deadline:
            raise ValueError(
                f"{path} is open under another name, or its -shm file was deleted while it was "
                "open, so its latest calls cannot be found. Use the name that it was opened by, "
                "or close the cohorts that have it open."
            )
        time.sleep(0.01)


def _file_to_read(path: Path, descriptor: int, stack: contextlib.ExitStack) -> Path:
    """The store; or a private copy after a kill, since SQLite would merge and delete the log."""
    if not any(beside(path, suffix).exists() for suffix in ("-wal", "-shm")):
        return path
    before, log, copy = _last_changes(path), pairing.summary_of_log(path), None
    is_paired = not pairing.contradicts(log, descriptor)
    if is_paired and not is_in_use(path):
        copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), "store")
        with open(descriptor, "rb", closefd=False) as source, copy.open("wb") as target:
            source.seek(0)
            shutil.copyfileobj(source, target)
        with contextlib.suppress(FileNotFoundError):
            shutil.copyfile(beside(path, "-wal"), beside(copy, "-wal"))
    if _last_changes(path) != before:
        return path  # another program is writing, so what was read may be of two moments
    if copy and log.n_commits and not log.stamps:
        is_paired = pairing.continues(log, copy, path)
    if not is_paired:
        raise pairing.mismatch(path)
    return copy or path


def _last_changes(path: Path) -> list[tuple[int, int]]:
    changes = []
    for suffix in ("", "-wal"):
        with contextlib.suppress(FileNotFoundError):
            file = beside(path, suffix).stat()
            changes.append((file.st_mtime_ns, file.st_size))
    return changes


def _connection(file: Path, store: Path) -> sqlite3.Connection | None:
    has_log = beside(file, "-wal").exists()
    for options in ("mode=rw", "immutable=1"):
        try:
            with database.closed_on_failure(database.connect(file, options)) as connection:
                connection.execute("PRAGMA query_only = ON")
                if database.is_store(connection, store):
                    return connection
                connection.close()
                break
        except sqlite3.DatabaseError as error:
            if (code := database.code_of(error)) == sqlite3.SQLITE_NOTADB:
                break
            # In a folder that cannot be written to, there is nowhere for SQLite's own files.
            if has_log or code not in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY):
                raise
    return None
