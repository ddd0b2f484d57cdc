"""A file or a data frame as a table of cells, each row with the number that its user sees."""

import csv
import io
import itertools
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_rl.logs.cells import Column, Source, as_text
from bayes_rl.logs.formats.headers import HeaderRule
from bayes_rl.logs.formats.workbooks import read_sheets
from bayes_rl.logs.text import decode, read_bytes
from bayes_rl.storage.stores.frames import read_store
from bayes_rl.support.phrases import kind_of

_DELIMITERS = (",", ";", "\t", "|", " ")
_TITLE_ROWS = 200
_SPARE_COLUMNS = 2
_INSTALL = 'needs {0}: pip install {0}, or install the extra "tables"'


@dataclass
class Table:
    header: list[str]
    cells: pd.DataFrame  # with a column for each entry of the header
    source: Source
    seems_headerless: bool = False  # its header looks like a row of data

    def column(self, position: int) -> Column:
        return Column.of(self.cells.iloc[:, position], self.header[position], self.source)


def read_table(
    source: Any, rule: HeaderRule, encoding: str | None, sheet: str | None, number: str = ""
) -> Table:
    """`number` tells this source from others in messages, if it has no name."""
    if isinstance(source, pd.DataFrame) or hasattr(source, "to_pandas"):
        frame = source if isinstance(source, pd.DataFrame) else source.to_pandas()
        return _from_frame(frame, f"The data frame{number}", first_row=0)
    if hasattr(source, "read"):
        name, contents = str(getattr(source, "name", f"The log{number}")), source.read()
        contents = contents.encode() if isinstance(contents, str) else contents
    elif isinstance(source, str | Path):
        if (stored := read_store(Path(source).expanduser())) is not None:
            return _from_frame(stored, str(source), first_row=1)
        name, contents = str(source), read_bytes(Path(source).expanduser())
    else:
        raise ValueError(f"A log is a file or a data frame, not {kind_of(source)}.")
    # The contents decide, since people rename files and programs export under the wrong ending.
    if contents.startswith(b"SQLite format 3\0"):
        raise ValueError(f"{name} is a SQLite database. If it is a cohort's store, give its path.")
    if contents.startswith(b"PAR1"):
        return _from_parquet(contents, name)
    if contents.startswith(b"PK\x03\x04"):
        return _from_workbook(contents, name, rule, sheet)
    if contents.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            f"{name} is an old or encrypted Excel file. Save it as plain .xlsx or CSV."
        )
    text = decode(contents, name, encoding)
    if not text.strip():
        raise ValueError(f"{name} is empty.")
    is_json = re.match(r'\s*(//.*\s*)*(\[\s*)?\{\s*"', text)
    return _from_json(text, name) if is_json else _from_delimited(text, name, rule)


def _from_frame(frame: pd.DataFrame, name: str, first_row: int) -> Table:
    if named := [level for level in frame.index.names if level is not None and level not in frame]:
        # Put last, so that the columns keep their positions.
        frame = frame.reset_index(named)
        frame = frame.iloc[:, np.roll(np.arange(frame.shape[1]), -len(named))]
    rows = np.arange(first_row, first_row + len(frame))
    return Table([as_text(column) for column in frame.columns], frame, Source(name, rows))


def _from_parquet(contents: bytes, name: str) -> Table:
    try:
        frame = pd.read_parquet(io.BytesIO(contents), dtype_backend="numpy_nullable")
    except ImportError:
        raise ImportError(f"Reading {name} {_INSTALL.format('pyarrow')}.") from None
    except (ValueError, OSError) as error:
        raise ValueError(f"{name} is a damaged Parquet file: {error}") from None
    return _from_frame(frame, name, first_row=1)


def _from_json(text: str, name: str) -> Table:
    records, rows, decoder, position, line = [], [], json.JSONDecoder(), 0, 1
    between = re.compile(r"([\s,\[\]]|//.*)*")
    while (start := between.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        line += text.count("\n", position, start)
        try:
            record, position = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            raise ValueError(
                f"{name}, line {error.lineno}, is not valid JSON: {error.msg}."
            ) from None
        if not isinstance(record, dict):
            raise ValueError(f"{name}, line {line}, is not a JSON object.")
        records.append(record)
        rows.append(line)
        line += text.count("\n", start, position)
    # As objects, since a gap would otherwise turn huge ids into rounded floats.
    frame = pd.DataFrame(records, dtype=object)
    return Table([as_text(column) for column in frame.columns], frame, Source(name, np.array(rows)))


def _from_workbook(contents: bytes, name: str, rule: HeaderRule, sheet: str | None) -> Table:
    try:
        sheets = read_sheets(contents, name)
    except ImportError:
        raise ImportError(f"Reading {name} {_INSTALL.format('openpyxl')}.") from None
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"{name} has no sheet {sheet!r}. It has: {', '.join(sheets)}.")
    tops = {
        title: [[as_text(cell) for cell in row] for row in frame.head(_TITLE_ROWS).to_numpy()]
        for title, frame in sheets.items()
        if sheet in (None, title) and len(frame)
    }
    if not tops:
        raise ValueError(f"{name} is empty.")
    logs = [title for title, top in tops.items() if max(map(rule.score, top)) > 1] or list(tops)[:1]
    if len(logs) > 1:
        raise ValueError(f"{name} has a log in each of {', '.join(logs)}. Say which sheet to read.")
    frame, top = sheets[logs[0]], tops[logs[0]]
    at, is_header, seems_data = rule.top(top, name)
    header = top[at] if is_header else _positions(frame.shape[1])
    rows = np.arange(at + is_header, len(frame)) + 1
    return Table(header, frame.iloc[at + is_header :], Source(name, rows), seems_data)


def _positions(n_columns: int) -> list[str]:
    return [str(position) for position in range(n_columns)]


def _from_delimited(text: str, name: str, rule: HeaderRule) -> Table:
    readings = []
    for delimiter in _DELIMITERS:
        reader = csv.reader(
            io.StringIO(text[:1_000_000]), delimiter=delimiter, skipinitialspace=delimiter != "\t"
        )
        try:
            top = [
                ([as_text(c) for c in row], reader.line_num)
                for row in itertools.islice(reader, _TITLE_ROWS)
            ]
        except csv.Error:
            continue
        rows = [row for row, _ in top]
        score, n_cells = rule.best_row(rows)[0]
        # A title can be split on spaces into anything, so spaces must win on names alone, or else
        # split every row alike where nothing else splits any.
        if delimiter == " ":
            is_even = len({sum(map(bool, row)) for row in rows if any(row)}) == 1
            n_cells = int(is_even and not score and n_cells > 1)
        readings.append(((score, n_cells, delimiter == " "), delimiter, top))
    if not readings:
        raise ValueError(f"{name} has a quotation mark that is never closed.")
    _, delimiter, top = max(readings, key=lambda reading: reading[0])
    at, is_header, seems_data = rule.top([row for row, _ in top], name)
    rows = [row for row, _ in top[at + is_header :] if any(row)]
    if is_header:
        header, n_skipped = top[at]
        n_named = max((i + 1 for i, cell in enumerate(header) if cell), default=0)
        if rows and all(len(row) > n_named for row in rows) and _has_row_names(rows, n_named):
            header = ["", *header]  # R's write.table has no heading for them
    else:
        header, n_skipped = _positions(max(map(len, rows), default=0)), top[at - 1][1] if at else 0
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
