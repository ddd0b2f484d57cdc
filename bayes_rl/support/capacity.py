"""What this process can hold and run at once, within the limits of its machine and container."""

import functools
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

from bayes_rl.support.errors import TooLargeError

_PROCESS = Path("/proc/self")
# Reading the limits takes longer than building an array smaller than this.
_ALWAYS_FITS = 2**24


def require_memory(n_bytes: float, what: str, advice: str) -> None:
    """Refuse, before anything is allocated, a request for most of the memory that there is."""
    if n_bytes < _ALWAYS_FITS:
        return
    room, limit = min(_memory_limits())
    if n_bytes > 0.8 * room:
        raise TooLargeError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB of memory, and {limit} "
            f"{max(room, 0) / 1e9:,.1f} GB. {advice}"
        )


def _memory_limits() -> Iterator[tuple[float, str]]:
    """The bytes that each limit leaves, and the words for it."""
    yield psutil.virtual_memory().total, "this machine has"
    used = psutil.Process().memory_info()
    yield container_memory() - used.rss, "this container's limit leaves"
    if sys.platform != "win32":
        import resource

        for kind, taken, flag in (
            (resource.RLIMIT_AS, used.vms, "-v"),
            (resource.RLIMIT_DATA, getattr(used, "data", used.rss), "-d"),
        ):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - taken, f"this process's limit (ulimit {flag}) leaves"


def n_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    present = len(affinity(0)) if affinity else os.cpu_count() or 1
    return math.ceil(min(present, container_cores()))


def container_memory(process: Path = _PROCESS) -> float:
    """The tightest limit in bytes on the process's control groups, or infinity."""
    names = "memory.max", "memory.limit_in_bytes"
    files = [group / name for group in _control_groups(process, "memory") for name in names]
    return min((limit for file in files for limit in _numbers(file)), default=math.inf)


@functools.cache
def container_cores(process: Path = _PROCESS) -> float:
    """The tightest quota of processor time on the process's control groups, or infinity."""
    quotas = (
        _numbers(group / "cpu.max")
        or _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        for group in _control_groups(process, "cpu")
    )
    return min((each[0] / each[1] for each in quotas if len(each) == 2), default=math.inf)


def _control_groups(process: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's own group and of those above it, in cgroup v1 and v2."""
    own = {}
    for controllers, path in re.findall(r"^\d+:([^:\n]*):(.*)$", _text(process / "cgroup"), re.M):
        if not controllers or controller in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    mounts = r"^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for root, folder, kind, options in re.findall(mounts, _text(process / "mountinfo"), re.M):
        if kind not in own or (kind == "cgroup" and controller not in options.split(",")):
            continue
        # A container often has only its own part of the tree mounted.
        root = _unescaped(root)
        below = own[kind].relative_to(root).parts if own[kind].is_relative_to(root) else ()
        yield from (Path(_unescaped(folder), *below[:depth]) for depth in range(len(below) + 1))


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _numbers(file: Path) -> list[int]:
    """No limit is written as "max" or -1, and those are left out."""
    return [int(word) for word in _text(file).split() if word.isdecimal() and int(word)]


def _text(file: Path) -> str:
    try:
        return os.fsdecode(file.read_bytes())
    except OSError:
        return ""
