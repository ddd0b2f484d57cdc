"""Tables in which a row stands for as many steps or episodes as its count says."""

import re

import numpy as np
import pandas as pd

from bayes_rl.logs import roles
from bayes_rl.logs.cells import Column, Table
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.errors import LogWarning, warn

_USUAL = re.compile(r"counts?|freqs?|frequenc(y|ies)|n|occurrences|(n|num)?transitions")
# These so often mean something else that they are never taken unaided.
_POSSIBLE = re.compile(
    r"weights?|size|total|num(ber)?(of.+)?|times|.+counts?|.+freq|(n|num|no|nr)(of)?obs"
    r"|(n|num|no|nr|total)?(of)?(cases|patients|people|persons|subjects|participants|customers)"
)
# Such as n_loans, nLoans, loans_n, "# loans", or any plural.
_VAGUE = re.compile(
    r"(?i:(n|num|no|nr|number|count|freq|total)[\W_].+|.+[\W_](n|total)|#.*|.+[^\Wsui]s|qty|quantity)"
    r"|(n|num)[A-Z].+"
)
_BYTES_PER_STEP = 200


def candidates(header: list[str], taken: list[int]) -> list[int]:
    """The columns with names that counts have, the likeliest first."""
    keys = {i: roles.plain(name) for i, name in enumerate(header) if i not in taken}
    return [i for form in (_USUAL, _POSSIBLE) for i, key in keys.items() if form.fullmatch(key)]


def find_count(
    table: Table, found: roles.Positions, layout: str | None, decimal: str | None
) -> list[int]:
    """A column of counts that nobody named, if the table can be nothing else.

    `layout` is None for a log with features, whose rows are seldom alike whatever they stand for.
    """
    taken = [i for group in found.values() for i in group]
    possible = candidates(table.header, taken)
    vague = [i for i, name in enumerate(table.header) if _VAGUE.fullmatch(name)]
    possible += [
        i
        for i in vague
        if i not in taken + possible and not roles.is_named_like_cost(table.header[i])
    ]
    lists_moves = bool(possible) and _has_a_row_for_each_move(table, found, layout)
    usual = [i for i in possible if _USUAL.fullmatch(roles.plain(table.header[i]))]
    usual = [i for i in usual if not _numbers_rows(table.column(i))]
    if lists_moves and len(usual) == 1 and any(map(_has_digit, table.column(usual[0]).texts)):
        return usual
    for column in map(table.column, possible if lists_moves else usual):
        if _could_count(column, decimal) and not _numbers_rows(column):
            warn(
                f"{table.source.name}: column {column.name!r} is ignored, so each row counts once. "
                f"If it says how often the row occurred, give count={column.name!r} or --count. "
                'If not, give count=False or --count "".',
                LogWarning,
            )
            break
    return []


def _has_digit(text: str) -> bool:
    return any(map(str.isdecimal, text))


def _numbers_rows(column: Column) -> bool:
    """A column called n may count 1, 2, 3 and so on, in the file or in each episode."""
    if roles.plain(column.name) not in ("n", "num", "number") or len(column.codes) < 3:
        return False
    numbers = pd.to_numeric(np.array(column.texts, object), errors="coerce")[column.codes]
    return bool(((np.diff(numbers) == 1) | (numbers[1:] == numbers[0])).all())


def _could_count(column: Column, decimal: str | None) -> bool:
    try:
        return bool((counts_in(column[np.flatnonzero(~column.is_missing)], decimal) != 1).any())
    except ValueError:
        return False


def _has_a_row_for_each_move(table: Table, found: roles.Positions, layout: str | None) -> bool:
    if layout not in ("steps", "one_step", "wide", "sequences") or found["unit"]:
        return False
    used = {i for role in ("state", "action", "reward", "next_state") for i in found[role]}
    others = [name for i, name in enumerate(table.header) if i not in used]
    if found["episode"] or found["order"] or any(map(roles.places_rows, others)):
        return False
    move = [
        table.column(i)
        for role in ("state", "action", "next_state", "terminated")
        for i in found[role]
    ]
    if layout != "steps":  # the reward is the outcome, unless it is measured so finely as to be new
        rewards = map(table.column, found["reward"])
        move += [c for c in rewards if len(c.texts) <= max(3, len(c.codes) / 2)]
    rows = np.flatnonzero(~np.logical_and.reduce([column.is_blank for column in move]))
    codes = pd.DataFrame({i: column.text_codes[rows] for i, column in enumerate(move)})
    names = np.logical_and.reduce([column.is_among({column.name})[rows] for column in move])
    return not codes[~names].duplicated().any()


def counts_in(column: Column, decimal: str | None) -> np.ndarray:
    """Whole numbers from 0, as floats, since their total may be past any integer."""
    # A count has no fraction, so 1,900 is in thousands; so is 1.900 where commas are decimal.
    mark, grouped = (",", r"\.(?!000$)") if column.source.decimal_comma else (".", ",")
    has_thousands = any(re.fullmatch(rf"[1-9]\d?\d?({grouped}\d{{3}})+", t) for t in column.texts)
    counts = column.numbers(decimal or (mark if has_thousands else None))
    if (is_bad := (counts < 0) | (counts % 1 != 0)).any():
        raise column.error(
            column.texts[column.codes[is_bad.argmax()]],
            "is not a count, which is a whole number from 0. Shares and weights do not say how "
            'much was seen. If the column is something else, give count=False or --count "".',
        )
    return counts


def check_total(counts: np.ndarray, source: str) -> None:
    require_memory(
        _BYTES_PER_STEP * counts.sum(),
        f"The {counts.sum():,.0f} steps that {source} counts",
        "Check that the column holds counts, or read a sample of them.",
    )
