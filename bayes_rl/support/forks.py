"""Refusing to run JAX in a process that was forked after JAX had started, where it would hang."""

import contextlib
import os
from pathlib import Path

from jax._src.xla_bridge import backends_are_initialized

WAY_OUT = (
    "Make cohorts, and do all other work with bayes_rl or JAX, only after the fork; importing them "
    "earlier is safe. With gunicorn, leave out --preload; with uWSGI, set lazy-apps; with "
    'multiprocessing, use get_context("spawn").'
)
_FORKED_WITHOUT_EXEC = 0x40  # among a Linux process's flags


def check_jax_is_usable() -> None:
    if _has_lost_threads:
        raise RuntimeError(
            "This process was forked from one that had already used JAX. A fork leaves JAX's "
            f"threads behind, so it would hang. {WAY_OUT}"
        )


def _was_forked_before_import() -> bool:
    """No hook of ours saw such a fork. Linux tells of it, and lists the threads that are left."""
    with contextlib.suppress(OSError):
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        if flags & _FORKED_WITHOUT_EXEC and backends_are_initialized():
            names = Path("/proc/self/task").glob("*/comm")
            return not any(b"XLA" in name.read_bytes() for name in names)
    return False


def _before_fork() -> None:
    global _had_started
    _had_started = backends_are_initialized()


def _in_child() -> None:
    global _has_lost_threads
    _has_lost_threads = _had_started


_had_started, _has_lost_threads = False, _was_forked_before_import()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
