"""From the cells of features to numbers, and to codes for text."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_rl.logs.cells import DOTS, MISSING, Column
from bayes_rl.logs.columns import Columns
from bayes_rl.logs.features.finding import Feature, by_feature
from bayes_rl.logs.formats.batches import as_list
from bayes_rl.logs.labels import index_labels
from bayes_rl.support.errors import LogWarning, warn
from bayes_rl.support.phrases import first_few

_GAPS = MISSING | {""}
# With any signs, but not a band such as <18, 65+ or (0, 5].
_NUMBER = re.compile(r"(?i)[^\w<>≤≥\[]*(\d[\d.,'\u2019 ]*(e[-+]?\d+)?|inf(inity)?)[^\w+\]]*")
# A number with a unit, a date, a time, a ratio or a record. Not 18-25, 65+ or 2nd.
_MEASURE = re.compile(
    r"([A-Z]{3} |R?\$ ?)\d.*|[-+\u2212]?\d[\d.,]* ?(?!st$|nd$|rd$|th$)([^\W\d]|°)\D*\d?"
    r"|\d+[/:]\d+.*|\d+[-./ ]\w+[-./ ]\d+.*|\d{4}-\d\d|[A-Za-z]+ \d+, \d{4}|\{.*"
)
_PAIRS: tuple[list[Any], ...] = ([False, True], ["no", "yes"], ["No", "Yes"], ["NO", "YES"])
_SHOWS_MARK = re.compile(r"[-+]?(0([.,])\d+|\d+([.,])(\d\d?|\d{4,}))")
_DOTTED_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(\.\d{3})*|0")


def feature_values(
    features: Sequence[Feature],
    columns: Columns,
    listed: Mapping[str, list[Any]],
    decimal: str | None,
) -> tuple[dict[str, Any], dict[str, Any], dict[str, list[Any]]]:
    """The states, the next states with NaN for gaps, and the labels of the fields that are text."""
    state, after, labels = {}, {}, {}
    for name in listed.keys() - (names := [feature.name for feature in features]):
        raise ValueError(
            f"states lists labels for {name!r}, but the fields are {first_few(names)}."
        )
    marks = decimal or _usual_mark(columns["state"] + columns["reward"])
    pairs = by_feature(features, list(zip(columns["state"], columns["next_state"], strict=True)))
    for (name, _, is_vector), group in zip(features, pairs, strict=True):
        parts, n_steps = [], len(group[0][0].codes)
        for now, following in group:
            # Among words, "NA" may be a label.
            known = np.flatnonzero(~following.is_among(_GAPS.difference(now.texts)))
            both = Column.stacked([now, following[known]])
            values, found = _values(both, name, listed.get(name), decimal, marks)
            if found is not None and is_vector and not both.holds_flags:
                raise both.error(both.texts[0], f"is text, but the vector {name!r} needs numbers.")
            if found is not None and not is_vector:
                labels[name] = found
            parts.append(np.full((2 * n_steps, *values.shape[1:]), np.nan))
            parts[-1][np.r_[:n_steps, n_steps + known]] = values
        state[name], after[name] = np.split(np.column_stack(parts) if is_vector else parts[0], 2)
        if all(((x % 1 == 0) & (abs(x) < 2**53) | np.isnan(x)).all() for x in parts):
            state[name] = state[name].astype(int)
    return state, after, labels


def _values(
    column: Column, field: str, listed: list[Any] | None, decimal: str | None, usual: str | None
) -> tuple[np.ndarray, list[Any] | None]:
    texts = [text for text in column.texts if text not in _GAPS and text not in DOTS]
    if_labels = f"If these are categories, list them with states={{{field!r}: [...]}}."
    if listed is None:
        if texts and all(t[0] in "[(" and t[-1] in ")]" and _cell_vector(t) for t in texts[:3]):
            return _vectors(column), None
        if not texts or any(map(_NUMBER.fullmatch, texts)):
            try:
                return _numbers(column, decimal, usual), None
            except ValueError as error:
                is_text = str(error).endswith("is not a number.")
                raise ValueError(str(error) + f" {if_labels}" * is_text) from None
        if 2 * len(measures := list(filter(_MEASURE.fullmatch, texts))) > len(texts):
            raise column.error(measures[0], f"is not a plain number. Make it one. {if_labels}")
        if column.holds_flags:
            for gap in sorted(_GAPS.intersection(column.texts)):
                raise column.error(gap, "is missing, but a value is needed.")
            if pair := _pair_of(column, texts):
                return column.flags(), list(pair)
    (codes,), labels = index_labels("state", [[column]], listed)
    if listed is None and len(labels) > 20 and 2 * (np.bincount(codes) <= 2).sum() > len(labels):
        warn(
            f"{column.place(texts[0])}: {texts[0][:40]!r} is one of {len(labels):,} categories, "
            f"most of them rare. Leave out ids and free text. {if_labels}",
            LogWarning,
        )
    return codes, labels


def _pair_of(column: Column, texts: list[str]) -> list[Any] | None:
    """The labels of no and yes, however they are spelled, and even if only one occurs."""
    for pair in _PAIRS:
        if set(texts) <= set(map(str, pair)) or (
            pair[1] is True and {"true", "false"} & set(map(str.lower, texts))
        ):
            return pair
    firsts = np.unique(column.flags(), return_index=True)[1]
    return [column.texts[column.codes[row]] for row in firsts] if len(firsts) == 2 else None


def _usual_mark(columns: Sequence[Column]) -> str | None:
    """The decimal mark of the numbers that show it, if they agree."""
    shown = (_SHOWS_MARK.fullmatch(text) for column in columns for text in column.texts[:200])
    marks = {match[2] or match[3] for match in shown if match}
    return marks.pop() if len(marks) == 1 else None


def _numbers(column: Column, decimal: str | None, usual: str | None) -> np.ndarray:
    """Where a column leaves its decimal mark open, as 1,234 does, the other columns settle it."""
    if usual == "," and all(map(_DOTTED_THOUSANDS.fullmatch, column.texts)):
        return column.numbers(usual)
    try:
        return column.numbers(decimal)
    except ValueError as error:
        if "thousands mark" not in str(error):
            raise
        return column.numbers(usual)


def _cell_vector(text: str) -> list[float] | None:
    items = as_list(f"[{text[1:-1].strip()}]") if text[:1] + text[-1:] in ("[]", "()") else None
    return items if items and all(isinstance(x, int | float) for x in items) else None


def _vectors(column: Column) -> np.ndarray:
    vectors = [_cell_vector(text) or [] for text in column.texts]
    size = len(next(filter(None, vectors)))
    for text, vector in zip(column.texts, vectors, strict=True):
        if len(vector) != size or not np.isfinite(np.array(vector, float)).all():
            raise column.error(text, f"is not a list of {size} finite numbers, as others are.")
    return np.array(vectors, float)[column.codes]


def differ(first: Column, second: Column) -> np.ndarray:
    """In which rows both are known and unequal, beyond rounding."""
    both = Column.stacked([first, second])
    numbers = pd.to_numeric([text.replace(",", ".") for text in both.texts], errors="coerce")
    one, other = np.split(np.asarray(numbers, float)[both.codes], 2)
    is_near = np.isclose(one, other, rtol=1e-5)
    return np.not_equal(*np.split(both.codes, 2)) & ~(
        is_near | first.is_missing | second.is_missing
    )
