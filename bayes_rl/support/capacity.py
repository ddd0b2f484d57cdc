"""What this machine can hold and run at once."""

import os
from pathlib import Path

import psutil

from bayes_rl.support.errors import TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> int:
    """Bytes of memory on this machine, or in this container if that is less."""
    limit = psutil.virtual_memory().total
    for path in map(Path, _CONTAINER_LIMITS):
        if path.exists() and (text := path.read_text().strip()).isdigit():
            limit = min(limit, int(text))
    return limit


def require_memory(n_bytes: float, what: str, advice: str) -> None:
    """Refuse, before anything is allocated, a request for most of the machine's memory."""
    limit = memory_limit()
    if n_bytes > 0.8 * limit:
        raise TooLargeError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB of memory, and this machine has "
            f"{limit / 1e9:,.1f} GB. {advice}"
        )


def n_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1
