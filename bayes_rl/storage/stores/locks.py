"""File locks that a stray `close` does not drop, and descriptors that drop nobody else's.

SQLite's POSIX locks belong to the process: closing any descriptor of a file releases them all.
Another program then takes itself for the store's last user, and deletes the write-ahead log.
"""

import contextlib
import os
import struct
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

# Windows needs none of this: its locks belong to a handle, and an open file cannot be deleted.
_IS_POSIX = sys.platform != "win32"
if _IS_POSIX:
    import fcntl

# Linux's open-file-description locks belong to one descriptor, and exclude POSIX locks. Some
# builds of Python lack the names of the commands.
HAS_DESCRIPTION_LOCKS, _F_OFD_GETLK, _F_OFD_SETLK = sys.platform == "linux", 36, 37
# The start and length of what each SQLite connection keeps locked, by the file's suffix.
_BYTES = {"": (0x40000002, 510), "-shm": (128, 1)}

_lent: dict[int, tuple[Path, str]] = {}
_spare: dict[int, tuple[Path, str]] = {}
_bookkeeping = threading.RLock()


def beside(store: Path, suffix: str) -> Path:
    """One of a store's files. SQLite follows links before it adds the suffix."""
    return Path(f"{store.resolve()}{suffix}")


@contextlib.contextmanager
def borrowed(store: Path, suffix: str = "") -> Iterator[int]:
    """A descriptor for reading. It is closed only once that can cost no connection its locks."""
    key, process = (store.resolve(), suffix), os.getpid()
    with _bookkeeping:
        file = (name := beside(store, suffix)).stat()
        same = [spare for spare in list(_spare) if os.path.samestat(os.fstat(spare), file)]
        descriptor = same[0] if same else os.open(name, os.O_RDONLY | getattr(os, "O_BINARY", 0))
        _lent[descriptor] = key
        _spare.pop(descriptor, None)
    try:
        yield descriptor
    finally:
        if process == os.getpid():
            with _bookkeeping:
                _spare[descriptor] = _lent.pop(descriptor)
                _close_spares()


def _close_spares() -> None:
    in_use = {store for store, _ in list(_lent.values())}
    for descriptor, (store, _) in list(_spare.items()):
        is_free = store not in in_use and descriptor in _spare and not lock_on(descriptor)
        if is_free and _spare.pop(descriptor, None) is not None:
            os.close(descriptor)


def read_at(descriptor: int, start: int, length: int) -> bytes:
    os.lseek(descriptor, start, os.SEEK_SET)
    return os.read(descriptor, length)


def lock_on(descriptor: int) -> str | None:
    """The kind of lock, "shared" or "exclusive", that some connection has on the file."""
    if not _IS_POSIX:
        return None
    kind = _description_lock(descriptor, _F_OFD_GETLK, fcntl.F_WRLCK, 0, 0)
    if kind is None:
        kind = _lock_command(descriptor, fcntl.F_GETLK, fcntl.F_WRLCK, 0, 0)
    return {fcntl.F_RDLCK: "shared", fcntl.F_WRLCK: "exclusive"}.get(kind)


def is_in_use(store: Path) -> bool:
    """Whether a cohort or another program has the store open."""
    with borrowed(store) as descriptor:
        # F_GETLK does not see this process's own locks.
        return bool(lock_on(descriptor)) or (store.resolve(), "-shm") in list(_lent.values())


def hold(descriptor: int, suffix: str) -> bool:
    """Lock what SQLite does. False if this is only a POSIX lock, which must be taken again."""
    start, length = _BYTES[suffix]
    if not _IS_POSIX:
        return True
    if _description_lock(descriptor, _F_OFD_SETLK, fcntl.F_RDLCK, start, length) is not None:
        return True
    _lock_command(descriptor, fcntl.F_SETLK, fcntl.F_RDLCK, start, length)
    return False


def release(descriptor: int) -> None:
    """Undo `hold`. A POSIX lock is one with SQLite's, and goes with that."""
    if _IS_POSIX:
        _description_lock(descriptor, _F_OFD_SETLK, fcntl.F_UNLCK, 0, 0)


def set_exclusive(descriptor: int, is_exclusive: bool) -> None:
    """Take or give up a `flock`. It raises BlockingIOError if another descriptor has it."""
    if _IS_POSIX:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if is_exclusive else fcntl.LOCK_UN)


def _description_lock(descriptor: int, command: int, kind: int, *span: int) -> int | None:
    """None if the system or the file system has no such locks."""
    try:
        return _lock_command(descriptor, command, kind, *span) if HAS_DESCRIPTION_LOCKS else None
    except BlockingIOError:
        raise
    except OSError:
        return None


def _lock_command(descriptor: int, command: int, kind: int, *span: int) -> int:
    """The fields of `struct flock` have one order on Linux, and another on macOS and the BSDs."""
    if sys.platform == "linux":
        request, place = struct.pack("hhqqi4x", kind, os.SEEK_SET, *span, 0), 0
    else:
        request, place = struct.pack("qqihh8x", *span, 0, kind, os.SEEK_SET), 20
    return struct.unpack_from("h", fcntl.fcntl(descriptor, command, request), place)[0]


def _forget_in_child() -> None:
    """A child that kept these descriptors would keep its parent's locks alive after a kill."""
    global _bookkeeping
    _bookkeeping = threading.RLock()
    for descriptors in (_lent, _spare):
        while descriptors:
            os.close(descriptors.popitem()[0])


if _IS_POSIX:
    os.register_at_fork(after_in_child=_forget_in_child)
