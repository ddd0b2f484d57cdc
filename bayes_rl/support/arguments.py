"""Checks of users' arguments, shared so that one mistake always reads the same."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np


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
