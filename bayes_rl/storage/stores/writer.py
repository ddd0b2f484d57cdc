"""A store's files, open for writing: no call is acknowledged that the next reader could miss."""

import contextlib
import ctypes
import errno
import os
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path

from bayes_rl.storage.stores import database, locks, pairing
from bayes_rl.support.errors import warn

CLOSING_PATIENCE = 10.0  # seconds
_SUFFIXES = ("", "-wal", "-shm")


class StoreWriter:
    """One thread at a time may use it."""

    def __init__(self, path: Path) -> None:
        self._path, self._process, self._is_open = path, os.getpid(), False
        self._names = [str(path), *(str(locks.beside(path, end)) for end in _SUFFIXES[1:])]
        self._last_change: tuple[int, int] | None = None
        self._stamp = self._stamp_place = self._schema = 0
        self._is_held, self._is_first_write = False, True
        with contextlib.ExitStack() as stack:
            self.connection = stack.enter_context(database.closed_on_failure(database.opened(path)))
            pairing.latest_stamp(self.connection)  # any read makes the -wal and -shm files
            descriptors = [stack.enter_context(locks.borrowed(path, end)) for end in _SUFFIXES]
            self._main, self._log, self._index = descriptors
            self._files = [os.fstat(descriptor) for descriptor in descriptors]
            self._descriptors, self._is_open = stack.pop_all(), True

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """A transaction, which is refused if the store's files are no longer in their place."""
        with self._alone():
            with database.writing(self.connection):
                is_log_empty, needs_stamp = self._checked()
                is_start = is_log_empty or self._is_first_write
                last_change, self._last_change = self._last_change, None  # in case it is undone
                yield
                if needs_stamp or is_start:
                    pairing.renew_stamp(self.connection)
            self._last_change, self._is_first_write = last_change, False
            if is_start:
                self._outdate_copies()

    def _outdate_copies(self) -> None:
        """Stamp the database itself, so that no copy made after a `close` is taken for it."""
        with contextlib.suppress(sqlite3.OperationalError, OSError):  # the call is already safe
            self.connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
            with database.writing(self.connection):
                self._checked()
                pairing.renew_stamp(self.connection)

    @contextlib.contextmanager
    def _alone(self) -> Iterator[None]:
        """Keep other cohorts from writing or checkpointing.

        SQLite's own lock would not do. A stray `close` on another thread drops it, and it does not
        cover checkpoints, which before SQLite 3.51.3 can lose a commit that they overlap (the
        WAL-reset bug). This one is on the log, where SQLite has no locks for it to disturb.
        """
        deadline = time.monotonic() + database.PATIENCE
        try:
            while not self._take_locks():
                if time.monotonic() > deadline:
                    raise database.stayed_locked(self._path)
                time.sleep(0.002)
            yield
        finally:
            locks.set_exclusive(self._log, False)

    def _take_locks(self) -> bool:
        try:
            if not self._is_held:
                self._is_held = locks.hold(self._main, "") & locks.hold(self._index, "-shm")
            locks.set_exclusive(self._log, True)
        except BlockingIOError:
            return False
        return True

    def _checked(self) -> tuple[bool, bool]:
        """Whether the log is empty, and whether it lacks a stamp. It raises if a file is amiss."""
        main, log, _ = map(self._in_place, range(len(_SUFFIXES)))
        return log.st_size == 0, self._has_caught_up(main)

    def _in_place(self, number: int) -> os.stat_result:
        try:
            if os.path.samestat(file := os.stat(self._names[number]), self._files[number]):
                return file
        except (FileNotFoundError, NotADirectoryError):
            pass
        raise OSError(
            errno.ENOENT,
            f"{self._names[number]} was moved, deleted or replaced while this cohort had it open, "
            "so this call was not recorded. Put it back; or save the earlier calls with this "
            "cohort's backup(path), and open a cohort on that.",
        )

    def _has_caught_up(self, main: os.stat_result) -> bool:
        """Whether a checkpoint has just brought the latest stamp into the database."""
        if (change := (main.st_ctime_ns, main.st_size)) == self._last_change:
            return False
        header = pairing.header_of(self._main)
        stamp, self._stamp_place = pairing.stamp_in_file(self._main, self._stamp_place)
        is_older = stamp < self._stamp or header.schema < self._schema or not header.uses_log
        if is_older or stamp > (latest := pairing.latest_stamp(self.connection)):
            raise OSError(
                errno.ESTALE,
                f"{self._path} was overwritten while this cohort had it open, so this call was not "
                "recorded. Stop every cohort, and put a copy in place with `bayes-rl restore`.",
            )
        self._last_change, self._stamp, self._schema = change, stamp, header.schema
        return stamp == latest

    def check_is_in_place(self) -> None:
        last_change = self._last_change
        self._checked()
        self._last_change = last_change  # so that the next write still sees a checkpoint

    def close(self) -> None:
        """Move every call so far into the database, even if others have it open."""
        try:
            if self._is_open and self._process == os.getpid() and not self._checkpointed():
                warn(
                    f"The cohort is closed, but its latest calls may still be in {self._names[1]}: "
                    "another program is in the middle of reading the store, its files were moved "
                    "or replaced, or the disk is full. Copy it only with `bayes-rl backup`.",
                    RuntimeWarning,
                )
        finally:
            self._disconnect()

    def _checkpointed(self) -> bool:
        deadline = time.monotonic() + CLOSING_PATIENCE
        self.connection.execute("PRAGMA busy_timeout = 20")  # other cohorts wait meanwhile
        while time.monotonic() < deadline:
            try:
                with self._alone():
                    self._checked()
                    result = self.connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
            except (OSError, sqlite3.DatabaseError):
                break
            _, n_frames, n_moved = result[0]
            if n_frames == n_moved >= 0:
                return True
            time.sleep(0.05)
        return False

    def _may_merge_log(self) -> bool:
        """A log that was merely deleted may be merged, which saves its calls."""
        try:
            self._has_caught_up(self._in_place(0))
            if os.path.exists(self._names[1]):
                self._in_place(1)
        except (OSError, sqlite3.DatabaseError):
            return False
        return True

    def _disconnect(self) -> None:
        """SQLite's last connection merges the log and deletes it, unless a lock is in its way."""
        if not self._is_open:
            return
        self._is_open, is_own = False, self._process == os.getpid()
        if is_own and self._may_merge_log():
            locks.release(self._main)
            self.connection.close()
        elif is_own and self._is_held:
            self.connection.close()
        else:
            # After a fork, or with no such lock, it must never be closed: not even at exit.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(self.connection))
        if is_own:
            locks.release(self._main)
            locks.release(self._index)
        self._descriptors.close()

    def __del__(self) -> None:
        self._disconnect()
