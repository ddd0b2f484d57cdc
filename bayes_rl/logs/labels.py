"""From the cells that name states or actions to indices and labels."""

import re
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from bayes_rl.logs.cells import DOTS, MISSING, OR_SKIP, Column, as_text, without_exponent
from bayes_rl.support.errors import LogWarning, TooLargeError, warn
from bayes_rl.support.phrases import first_few

MOST_LABELS = 50_000
START = "(start)"  # the state of a stage that has none
_TOTALS = ("total", "totals", "grand total", "sum", "average", "mean")
_NUMBER = re.compile(r"[-+]?(\d{1,300}\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", re.ASCII)
_FRACTIONS = re.compile(r"(?=.*\.\d*[1-9])[-+\d.eE,()\[\] ]+")  # alone, or in a vector
_WHOLE = re.compile(r"(0|-?[1-9]\d*)(\.0*)?")


def index_labels(
    kind: str, groups: Sequence[Sequence[Column]], order: Sequence[Any] | None
) -> tuple[list[np.ndarray], list[Any]]:
    """Indices for each group of columns, and the labels that they share.

    A state and its next state are two groups. A group of several columns has tuples for labels.
    """
    wanted = None if order is None else [_parts(kind, label, len(groups[0])) for label in order]
    combined, labels_by_part, wanted_by_part = [], [], []
    for i, columns in enumerate(zip(*groups, strict=True)):
        listed = [parts[i] for parts in wanted or []]
        label_of = _labels_of(kind, columns, listed)
        labels = [START, *sorted(set(label_of.values()), key=_sort_key(label_of))]
        label_of[START] = START
        position = {label: index for index, label in enumerate(labels)}
        codes = [np.array([position[label_of[t]] for t in c.texts], int)[c.codes] for c in columns]
        combined.append(np.concatenate(codes))
        labels_by_part.append(labels)
        wanted_by_part.append([position[label_of[text]] for text in listed])
    index, distinct = (
        pd.MultiIndex.from_arrays(combined).factorize(sort=True)
        if len(combined) > 1
        else pd.factorize(combined[0], sort=True)
    )
    _check_size(kind, len(distinct), groups[0][0])
    seen = [key if isinstance(key, tuple) else (key,) for key in distinct.tolist()]
    bounds = np.cumsum([len(group[0].codes) for group in groups])[:-1]
    if order is None:
        found = [
            tuple(labels[i] for labels, i in zip(labels_by_part, key, strict=True)) for key in seen
        ]
        return np.split(index, bounds), [label[0] if len(label) == 1 else label for label in found]
    place_of = {key: place for place, key in enumerate(zip(*wanted_by_part, strict=True))}
    if len(place_of) < len(order):
        raise ValueError(f"{kind}s lists a label twice.")
    indices = np.split(np.array([place_of.get(key, -1) for key in seen], int)[index], bounds)
    for (column, *others), found_indices in zip(groups, indices, strict=True):
        if (found_indices < 0).any():
            row = (found_indices < 0).argmax()
            label = ", ".join(c.texts[c.codes[row]] for c in (column, *others))
            raise ValueError(
                f"{column.place_of_row(row)}: {label!r} is not among the {kind}s given."
            )
    return indices, [tuple(label) if isinstance(label, list) else label for label in order]


def index_of(label: Any, labels: list[Any], keyword: str, kind: str) -> int:
    """Where a label that the user gave stands. On the command line, 3 is given as "3"."""
    if label in labels:
        return labels.index(label)
    if as_text(label) in (texts := [as_text(x) for x in labels]):
        return texts.index(as_text(label))
    raise ValueError(f"{keyword} lists {label!r}, but the {kind}s are {first_few(labels)}.")


def shared_codes(groups: Sequence[Sequence[Column]]) -> list[np.ndarray]:
    """For each group of columns, numbers that are equal where the labels are, and -1 for gaps."""
    bounds = np.cumsum([len(group[0].codes) for group in groups])
    combined, is_gap = np.zeros(bounds[-1], int), np.zeros(bounds[-1], bool)
    for i, columns in enumerate(zip(*groups, strict=True)):
        _check_size("state", len(set(columns[0].texts) - MISSING - {""}), columns[0])
        code_of: dict[str, int] = {}
        by_text = [
            [code_of.setdefault(_spelling(t, c), len(code_of)) for t in c.texts] for c in columns
        ]
        codes = [np.array(x, int)[c.codes] for x, c in zip(by_text, columns, strict=True)]
        combined = combined * len(code_of) + np.concatenate(codes)
        combined = pd.factorize(combined)[0] if i else combined
        is_gap |= np.concatenate([column.is_missing for column in columns])
    return np.split(np.where(is_gap, -1, combined), bounds[:-1])


def _spelling(text: str, column: Column) -> str:
    """One text for the ways to write a whole number."""
    if text.isdecimal():
        return text
    whole = _WHOLE.fullmatch(without_exponent(_plain_number(text, column.source.decimal_comma)))
    return whole[1] if whole else text


def index_units(columns: Sequence[Column]) -> tuple[np.ndarray, list[Any]]:
    """Indices and sorted labels. Unlike states, units may be any number."""
    parts = []
    for column in columns:
        texts = [_spelling(text, column) for text in column.texts]
        are_whole = all(_WHOLE.fullmatch(t) and len(t) < 300 for t in set(texts) - MISSING - {""})
        for gap in sorted((MISSING | {""} if are_whole else {""}).intersection(texts)):
            raise column.error(gap, "is missing, but every step needs its unit.")
        codes, labels = pd.factorize(
            np.array([int(t) for t in texts] if are_whole else texts, object), sort=True
        )
        parts.append((codes[column.codes], labels))
    if len(parts) == 1:
        return parts[0][0], parts[0][1].tolist()
    index, keys = pd.MultiIndex.from_arrays([codes for codes, _ in parts]).factorize(sort=True)
    return index, [tuple(part[1][i] for part, i in zip(parts, key, strict=True)) for key in keys]


def warn_of_measurements(kind: str, columns: Sequence[Column]) -> None:
    """Fractions that seldom recur are no labels: nothing learned of one carries to the next."""
    for column in columns:
        n_labels, n_single = len(column.texts), (np.bincount(column.codes) == 1).sum()
        share = 0.1 if n_labels > 100 else 0.5 if n_labels > 20 else 1
        if n_labels < 10 or n_single < share * n_labels:
            continue
        texts = [_plain_number(text, column.source.decimal_comma) for text in column.texts[:1000]]
        if 2 * sum(bool(_FRACTIONS.fullmatch(text)) for text in texts) > len(texts):
            keep = f" Or keep them as numbers, with features=[{column.name!r}] or --features."
            warn(
                f"{column.source.name}: column {column.name!r} seems to hold measurements, but "
                f"each of its {n_labels:,} values is read as a separate {kind}. Bin them first, "
                f"with pandas.qcut for example.{keep * (kind == 'state')} If they are labels, list "
                f"them with {kind}s=.",
                LogWarning,
            )
            return


def warn_of_totals(columns: Sequence[Column], anywhere: bool = False) -> None:
    """A row of totals is the last. The margins of a table of counts may stand `anywhere`."""
    for column in columns:
        for text in column.texts if anywhere else [column.texts[column.codes[-1]]]:
            is_total = text.lower().rstrip(":") in (_TOTALS[:4] if anywhere else _TOTALS)
            if is_total and (anywhere or column.is_among({text}).sum() == 1):
                warn(
                    f"{column.place(text)}: {text!r} is read as a label, not as a total.",
                    LogWarning,
                )
                return


def are_words(labels: Sequence[Any]) -> bool:
    """Whether sorting these labels has put words, rather than numbers, in order."""
    parts = [label if isinstance(label, tuple) else (label,) for label in labels]
    return any(
        len(set(column)) > 1
        and any(isinstance(x, str) and x != START and not _NUMBER.fullmatch(x) for x in column)
        for column in zip(*parts, strict=True)
    )


def with_decimal_points(column: Column) -> Column:
    """A column of labels as a file without decimal commas would have it."""
    if not column.source.decimal_comma:
        return column
    pointed = [_plain_number(text, True) for text in column.texts]
    are_numbers = all(_NUMBER.fullmatch(text) for text in set(pointed) - MISSING - {""})
    return replace(column, texts=pointed) if are_numbers else column


def _parts(kind: str, label: Any, n_parts: int) -> list[str]:
    if n_parts == 1:
        return [as_text(label)]
    if not isinstance(label, tuple | list) or len(label) != n_parts:
        raise ValueError(f"Each of {kind}s must be a tuple of {n_parts} values, not {label!r}.")
    return [as_text(part) for part in label]


def _check_size(kind: str, n_labels: int, column: Column) -> None:
    if n_labels > MOST_LABELS:
        raise TooLargeError(
            f"{column.source.name} has at least {n_labels:,} distinct {kind}s, and the limit is "
            f"{MOST_LABELS:,}. Bin the values first, with pandas.qcut for example."
            + " Or read measurements with features= or --features."
            * (kind == "state")
        )


def _labels_of(kind: str, columns: Sequence[Column], listed: list[str]) -> dict[str, Any]:
    """Each text's label: a number if all can be numbers without changing how they read."""
    _check_size(kind, max(len(column.texts) for column in columns), columns[0])
    for column in columns:
        column.refuse_excel_errors()
    texts = {text for column in columns for text in column.texts}.union(listed) - {START}
    has_comma = columns[0].source.decimal_comma
    pointed = {text: without_exponent(_plain_number(text, has_comma)) for text in texts}
    gaps = texts & (MISSING | {""}) - set(listed)
    are_numbers = all(_NUMBER.fullmatch(pointed[text]) for text in texts - gaps)
    for column in columns:
        for gap in sorted(gaps.intersection(column.texts)):
            if are_numbers or not gap:
                raise column.error(
                    gap, f"is {'missing' if gap else 'empty'}, but a value is needed."
                )
            warn(f"{column.place(gap)}: {gap!r} is read as a label, not as a gap.", LogWarning)
    dots, others = texts & DOTS - set(listed), texts - gaps - DOTS
    if dots and others and all(_NUMBER.fullmatch(pointed[text]) for text in others):
        dot = min(dots)
        warn(
            f"{next(c for c in columns if dot in c.texts).place(dot)}: {dot!r} is read as a label, "
            f"but SAS and Stata write a missing value so. {OR_SKIP} If it is a label, list it with "
            f"{kind}s=.",
            LogWarning,
        )
    if not are_numbers:
        return _warned({text: text for text in texts}, _word, columns[0])
    # pandas writes 3 as 3.0 in any column that has a gap.
    wholes = {text: int(m[1]) for text in texts if (m := _WHOLE.fullmatch(pointed[text]))}
    if len(wholes) == len(texts):
        return wholes
    if all(
        abs(wholes[t]) < 2**53 if t in wholes else repr(float(pointed[t])) == pointed[t]
        for t in texts
    ):
        return {text: float(pointed[text]) for text in texts}
    plain = {
        text: str(wholes[text]) if text in wholes and str(wholes[text]) in texts else pointed[text]
        for text in texts
    }
    return _warned(plain, Decimal, columns[0])


def _plain_number(text: str, has_decimal_comma: bool) -> str:
    """Without thousands marks, and with a decimal point."""
    marks = ". " if has_decimal_comma else ", "
    if re.fullmatch(rf"-?[1-9]\d{{0,2}}([{marks}]\d{{3}})+", text):
        return re.sub(f"[{marks}]", "", text)
    return text.replace(",", ".") if has_decimal_comma else text


def _word(label: str) -> str:
    return " ".join(label.casefold().rstrip(".,;").split())


def _warned(label_of: dict[str, str], likeness: Any, column: Column) -> dict[str, str]:
    first_alike: dict[Any, str] = {}
    for label in sorted(set(label_of.values())):
        if (other := first_alike.setdefault(likeness(label), label)) != label:
            warn(
                f"{column.source.name}: {other!r} and {label!r} are read as different labels.",
                LogWarning,
            )
            break
    return label_of


def _sort_key(label_of: dict[str, Any]) -> Any:
    if all(isinstance(label, str) and _NUMBER.fullmatch(label) for label in label_of.values()):
        return lambda label: (Decimal(label), label)
    return None
