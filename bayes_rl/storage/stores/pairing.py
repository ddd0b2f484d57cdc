"""Whether a write-ahead log (the -wal file) belongs to the database beside it.

SQLite does not ask: it lays the log's pages over whatever file has the name. So each log starts by
replacing the store's stamp, and records the one that it replaced. Stamps are found by their bytes,
since a database that was killed in a checkpoint cannot be queried without its log.
"""

import contextlib
import os
import re
import sqlite3
import struct
import time
from pathlib import Path
from typing import NamedTuple

from bayes_rl.storage.stores import database
from bayes_rl.storage.stores.locks import beside, read_at

_MARK = b"\0\xffbRLstamp"  # no label's JSON has such bytes
_STAMPS = re.compile(re.escape(_MARK) + b"(.{8})(.{8})", re.DOTALL)
_CHUNK = 2**16  # a whole number of pages
_FIRST_SCHEMA = 5  # SQLite's count of changes to the schema, in a new store of any release
_ROWS = {"labels": "id, kind, label", "decisions": "*", "outcomes": "*"}


class FileHeader(NamedTuple):
    uses_log: bool
    schema: int


class LogSummary(NamedTuple):
    n_commits: int
    stamps: set[int]
    schemas: set[int]


def header_of(descriptor: int) -> FileHeader:
    header = read_at(descriptor, 0, 44)
    return FileHeader(header[18:20] == b"\2\2", int.from_bytes(header[40:]))


def stamp_in_file(descriptor: int, likely: int = 0) -> tuple[int, int]:
    """The stamp of the database without its log, or 0; and the `likely` place for the next call."""
    for start in (likely, *range(0, os.fstat(descriptor).st_size, _CHUNK)):
        if found := _STAMPS.search(read_at(descriptor, start, _CHUNK)):
            return int.from_bytes(found[2]), start
    return 0, 0


def latest_stamp(connection: sqlite3.Connection) -> int:
    if not connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'stamp'").fetchone():
        return 0
    row = connection.execute("SELECT value FROM stamp").fetchone()
    return int.from_bytes(row[0][-8:]) if row else 0


def renew_stamp(connection: sqlite3.Connection) -> None:
    """Within a transaction. Stamps only grow, and the clock keeps two stores' apart."""
    old = latest_stamp(connection)
    value = _MARK + struct.pack(">QQ", old, max(old + 1, time.time_ns()))
    connection.execute("CREATE TABLE IF NOT EXISTS stamp (value BLOB NOT NULL)")
    if not connection.execute("UPDATE stamp SET value = ?", (value,)).rowcount:
        connection.execute("INSERT INTO stamp VALUES (?)", (value,))
    connection.execute(database.SET_APPLICATION)  # which puts the file's header in the log too


def summary_of_log(store: Path) -> LogSummary:
    """Frames with another salt than the log's header are left over from before it restarted."""
    n_commits, stamps, schemas = 0, set[int](), set[int]()
    with contextlib.suppress(FileNotFoundError), beside(store, "-wal").open("rb") as log:
        header = log.read(32)
        size = 24 + min(int.from_bytes(header[8:12]), _CHUNK)
        while len(frame := log.read(size)) == size and frame[8:16] == header[16:24]:
            n_commits += any(frame[4:8])
            stamps.update(int.from_bytes(s) for pair in _STAMPS.findall(frame) for s in pair)
            if int.from_bytes(frame[:4]) == 1:
                schemas.add(int.from_bytes(frame[64:68]))
    return LogSummary(n_commits, stamps, schemas)


def contradicts(log: LogSummary, descriptor: int) -> bool:
    """Whether the database's header or stamp shows that the log was written for another file."""
    if not log.n_commits:
        return False
    header = header_of(descriptor)
    # The sqlite3 program's .backup keeps the stamp, but counts changes to the schema afresh.
    is_recounted = 0 < header.schema < min(_FIRST_SCHEMA, min(log.schemas, default=0) - 1)
    has_other_stamp = bool(log.stamps) and stamp_in_file(descriptor)[0] not in log.stamps
    return not header.uses_log or is_recounted or has_other_stamp


def continues(log: LogSummary, copy: Path, store: Path) -> bool:
    """For a log without stamps: whether its rows carry on from the database's, in a private copy.

    A cohort only adds rows, and at most one decision or outcome in a commit.
    """
    with contextlib.closing(database.connect(copy, "mode=ro")) as both:
        try:
            if not database.is_store(both, store):
                return True
            if both.execute("PRAGMA integrity_check(1)").fetchone()[0] != "ok":
                return False
        except sqlite3.DatabaseError:
            return False
        try:
            both.execute("ATTACH ? AS alone", (f"{copy.resolve().as_uri()}?immutable=1",))
            if both.execute("PRAGMA alone.integrity_check(1)").fetchone()[0] != "ok":
                return True  # killed in a checkpoint, which the log completes
            n_added = 0
            for table, columns in _ROWS.items():
                before, after = (f"SELECT {columns} FROM {db}.{table}" for db in ("alone", "main"))
                if both.execute(f"{before} EXCEPT {after}").fetchone():
                    return False
                added = f"SELECT (SELECT count(*) FROM main.{table}) - count(*) FROM alone.{table}"
                n_added += both.execute(added).fetchone()[0] if table != "labels" else 0
        except sqlite3.DatabaseError:
            return True  # likewise, or killed before the first checkpoint
    return n_added <= log.n_commits


def mismatch(store: Path) -> ValueError:
    log = beside(store, "-wal")
    return ValueError(
        f"{log} does not belong with {store}, which has been replaced, removed or damaged since "
        f"that log was written. Nothing was changed. To go on without the calls in {log.name}, "
        "stop every cohort and move it away. To keep them, put back the file that it belongs to."
    )
