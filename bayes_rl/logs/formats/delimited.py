"""CSV and its kin: which character separates the cells, and where the table begins."""

import csv
import io
import itertools
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_rl.logs.cells import Source, Table, as_text
from bayes_rl.logs.formats.headers import TITLE_ROWS, HeaderRule, positions

_DELIMITERS = (",", ";", "\t", "|", " ")
_SPARE_COLUMNS = 2
_SAMPLE = 1_000_000  # characters


class Split(NamedTuple):
    """The first rows of a file, if `delimiter` separates its cells."""

    delimiter: str
    rows: list[list[str]]
    lines: list[int]  # on which each row ends


def _split(text: str, delimiter: str) -> Split:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    limit = csv.field_size_limit(max(csv.field_size_limit(), _SAMPLE))
    try:
        top = [(row, reader.line_num) for row in itertools.islice(reader, TITLE_ROWS)]
    finally:
        csv.field_size_limit(limit)
    rows = [[as_text(cell) for cell in row] for row, _ in top]
    return Split(delimiter, rows, [line for _, line in top])


def _best_split(text: str, rule: HeaderRule) -> Split:
    splits = [_split(text[:_SAMPLE], delimiter) for delimiter in _DELIMITERS]
    # A title can be split on spaces into anything, so spaces must win on names alone, or else
    # split every row alike where nothing else splits any.
    are_even = len({sum(map(bool, row)) for row in splits[-1].rows if any(row)}) == 1
    if rule.holds_chains:  # a cell may have separators of its own, but its header has none
        splits = splits if are_even and ">" not in text[:_SAMPLE] else splits[:-1]
        return max(splits, key=lambda split: sum(len(row) > 1 for row in split.rows))
    found = [(split, *rule.best_row(split.rows)) for split in splits]
    merits = []
    for split, (score, n_cells), at in found:
        # The words of a note, in what is plainly a row of another table, are not a header.
        is_data = any(
            other_score and above < at < len(other.rows) and 1 < width <= len(other.rows[at])
            for other, (other_score, width), above in found[:-1]
            if other.lines[at : at + 1] == split.lines[at : at + 1]
        )
        if split.delimiter == " ":
            n_cells = int(are_even and not score and n_cells > 1)
        merits.append((not is_data, score, n_cells, split.delimiter == " "))
    return splits[merits.index(max(merits))]


def from_delimited(text: str, name: str, rule: HeaderRule) -> Table:
    delimiter, top, lines = _best_split(text, rule)
    at, is_header, seems_data = rule.top(top, name)
    rows = [row for row in top[at + is_header :] if any(row)]
    if is_header:
        header, n_skipped = top[at], lines[at]
        n_named = max((i + 1 for i, cell in enumerate(header) if cell), default=0)
        if rows and all(len(row) > n_named for row in rows) and _has_row_names(rows, n_named):
            header = ["", *header]  # R's write.table has no heading for them
    else:
        n_cells = max(map(len, rows), default=0)
        if rule.holds_chains:  # the longest may come late
            n_cells = 1 + max(line.count(delimiter) for line in text.split("\n"))
        header, n_skipped = positions(n_cells), lines[at - 1] if at else 0
    width = max(map(len, [header, *rows])) + _SPARE_COLUMNS
    body = text.split("\n", n_skipped)[n_skipped:]
    try:
        cells = pd.read_csv(
            # A first row of full width stops pandas from taking a long one for an index.
            io.BytesIO("\n".join([delimiter.join("." * width), *body]).encode()),
            sep=delimiter,
            header=None,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=delimiter != "\t",
        ).iloc[1:]
    except pd.errors.ParserError as error:
        if (long := re.search(r"in line (\d+), saw (\d+)", str(error))) is None:
            raise ValueError(f"{name} has a quotation mark that is never closed.") from None
        raise _too_many_cells(name, int(long[1]) - 1 + n_skipped) from None
    source = Source(name, np.arange(len(cells)) + n_skipped + 1, decimal_comma=delimiter == ";")
    table = Table(header + [""] * (width - len(header)), cells, source)
    for position in range(len(header), width):
        if (is_filled := ~table.column(position).is_blank).any():
            raise _too_many_cells(name, source.rows[is_filled.argmax()])
    return Table(header, cells.iloc[:, : len(header)], source, seems_data)


def _has_row_names(rows: list[list[str]], n_named: int) -> bool:
    """R numbers its rows from 1, and a subset of them still increases."""
    numbers = [int(row[0]) for row in rows if row[0].isdecimal() and row[0] != "0"]
    increases = len(numbers) == len(rows) and numbers == sorted(set(numbers))
    return increases and any(row[n_named] for row in rows)


def _too_many_cells(name: str, row: int) -> ValueError:
    return ValueError(
        f"{name}, row {row}, has more cells than the header. Put quotation marks around any value "
        "that holds the separator, such as a decimal comma."
    )
