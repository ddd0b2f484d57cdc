"""Checks of users' arguments, shared so that one mistake always reads the same."""

import numbers
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from bayes_rl.support.errors import TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def whole_number(name: str, value: Any, *, least: int = 1) -> int:
    """`value` as an int. Floats such as 1e4 pass when they are whole."""
    if isinstance(value, bool) or not _is_real(value) or value % 1 != 0 or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def number(name: str, value: Any, interval: str = "(-inf, inf)") -> float:
    """`value` as a float within `interval`, which is written like "(0, 1]"."""
    low, high = (float(end) for end in interval[1:-1].split(","))
    if _is_real(value):
        above = value >= low if interval[0] == "[" else value > low
        below = value <= high if interval[-1] == "]" else value < high
        if above and below:
            return float(value)
    raise ValueError(f"{name} must be a number in {interval}, not {value!r}.")


def _is_real(value: Any) -> bool:
    is_scalar_array = getattr(value, "shape", None) == () and value.dtype.kind in "iuf"
    return isinstance(value, numbers.Real) or is_scalar_array


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    return value


def first_true(mask: Any) -> tuple[int, ...] | None:
    """The index of the first true entry, or None."""
    mask = np.asarray(mask)
    if not mask.any():
        return None
    return tuple(int(i) for i in np.unravel_index(mask.argmax(), mask.shape))


def place(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name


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
