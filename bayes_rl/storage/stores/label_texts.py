"""Users' labels as JSON text, which keeps 1, "1" and (1,) apart."""

import datetime
import enum
import json
import math
import uuid
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from bayes_rl.core.generative.fields import Fields
from bayes_rl.support.phrases import kind_of


def as_json(kind: str, label: Any) -> str:
    """Labels that are equal in Python, such as 1, 1.0 and True, have one text only for a unit."""
    if type(label) is int:
        return str(label)
    text = json.dumps(_plain(kind, label), ensure_ascii=False)
    # SQLite takes only valid Unicode, and a Python string may hold half a character.
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


def from_json(text: str) -> Any:
    return hashable(json.loads(text))


def field_texts(fields: Fields) -> list[str]:
    each = zip(fields.names, fields.shapes, fields.kinds, strict=True)
    return [as_json("field", (name, shape, kind is not float)) for name, shape, kind in each]


def fields_from(texts: Iterable[str]) -> Fields:
    names, shapes, are_whole = list(zip(*map(from_json, texts), strict=True)) or [()] * 3
    return Fields(names, shapes, tuple(int if is_whole else float for is_whole in are_whole))


def numbers_as_json(numbers: Sequence[float]) -> str:
    """A state with features. What is not known is null."""
    return str([x + 0.0 for x in numbers]).replace("nan", "null")


def numbers_from(texts: Sequence[Any], size: int) -> np.ndarray:
    """`[state, size]`, with NaN for what is not known, and for a state that is absent."""
    absent = json.dumps([None] * size)
    listed = json.loads(f"[{','.join(text or absent for text in texts)}]")
    return np.array(listed, float).reshape(len(texts), size)


def hashable(label: Any) -> Any:
    """JSON and NumPy give lists and arrays where a label has tuples."""
    label = label.tolist() if hasattr(label, "tolist") else label
    return tuple(map(hashable, label)) if isinstance(label, list | tuple) else label


def _plain(kind: str, label: Any) -> Any:
    label = label.tolist() if isinstance(label, np.generic | np.ndarray) else label
    if isinstance(label, tuple | list):
        return [_plain(kind, part) for part in label]
    if kind == "unit" and isinstance(label, bool | float) and label % 1 == 0:
        return int(label)
    if isinstance(label, str | int) or (isinstance(label, float) and math.isfinite(label)):
        return label
    if isinstance(label, enum.Enum | uuid.UUID | datetime.date):
        return str(label)
    what = label if isinstance(label, float) else kind_of(label)
    raise ValueError(f"Each {kind} must be text, a finite number or a tuple of those, not {what}.")
