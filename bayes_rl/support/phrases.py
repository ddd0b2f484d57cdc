"""Pieces of messages."""

from collections.abc import Sequence
from typing import Any


def counted(count: Any, noun: str) -> str:
    return f"{int(count):,} {noun}{'s' * (int(count) != 1)}"


def kind_of(value: Any) -> str:
    """Such as "a list" or "an int"."""
    if value is None:
        return "None"
    is_array = hasattr(value, "dtype") and getattr(value, "shape", ()) != ()
    name = "array" if is_array else type(value).__name__
    name = "number" if "Tracer" in name else name
    is_spelled_out = name.isupper() and name[0] in "FHLMNRSX"
    return f"{'an' if is_spelled_out or name[0].lower() in 'aeiou' else 'a'} {name}"


def first_few(labels: Sequence[Any], most: int = 6) -> str:
    shown = ", ".join(repr(x[:40] if isinstance(x, str) else x) for x in labels[:most])
    return shown + ", ..." * (len(labels) > most)
