"""The cells of an Excel workbook's sheets."""

import io
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple
from xml.etree import ElementTree

import pandas as pd

from bayes_rl.logs import roles
from bayes_rl.logs.cells import Source, Table, as_text
from bayes_rl.logs.formats.headers import TITLE_ROWS, HeaderRule, positions
from bayes_rl.logs.text import explained


class Sheet(NamedTuple):
    cells: pd.DataFrame  # from A1
    merged: list[tuple[int, int, int, int]]  # left, top, right and bottom, from 1
    uncalculated: list[tuple[int, int]]  # the row and column of formulas with no value, from 1


def from_workbook(contents: bytes, name: str, rule: HeaderRule, sheet: str | None) -> Table:
    with explained(name, "is not a readable Excel workbook", needs="openpyxl"):
        sheets = _read_sheets(contents)
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"{name} has no sheet {sheet!r}. It has: {', '.join(sheets)}.")
    tops = {
        title: [[as_text(cell) for cell in row] for row in cells.head(TITLE_ROWS).to_numpy()]
        for title, (cells, _, _) in sheets.items()
        if sheet in (None, title) and len(cells)
    }
    if not tops:
        raise ValueError(f"{name} is empty.")
    logs = [title for title, top in tops.items() if max(map(rule.score, top)) > 1]
    logs = list(tops) if rule.holds_chains and not logs else logs or list(tops)[:1]
    if len(logs) > 1:
        raise ValueError(f"{name} has a log in each of {', '.join(logs)}. Say which sheet to read.")
    (cells, merged, uncalculated), top = sheets[logs[0]], tops[logs[0]]
    at, is_header, seems_data = rule.top(top, name)
    header, start = top[at] if is_header else positions(cells.shape[1]), at + is_header
    grid, paid = cells.to_numpy(copy=True), roles.listed(rule.given["reward"])
    for left, upper, right, lower in merged:
        if not start < upper <= len(grid) or left > len(header):
            continue
        # A merged reward may be a total, and what is merged from the margin is often a note.
        title = header[left - 1]
        is_repeated = title not in paid and roles.role_of(title) not in ("reward", "terminated")
        if is_repeated and (left == right or (rule.holds_chains and left > 1)):
            grid[upper - 1 : lower, left - 1 : right] = grid[upper - 1, left - 1]
    formulas = {column - 1: row for row, column in reversed(uncalculated) if row > start}
    body = pd.DataFrame(grid[start:], dtype=object)
    return Table(
        header, body, Source(name, body.index.to_numpy() + start + 1), seems_data, formulas
    )


def refuse_uncalculated(table: Table, used: Iterable[int]) -> None:
    for position in sorted(table.uncalculated.keys() & used):
        from openpyxl.utils import get_column_letter

        row = table.uncalculated[position]
        raise ValueError(
            f"{table.source.name}, row {row}, column {table.header[position]!r}: the formula in "
            f"{get_column_letter(position + 1)}{row} was never calculated. Open and save the "
            "workbook in Excel or LibreOffice."
        )


def _read_sheets(contents: bytes) -> dict[str, Sheet]:
    """pandas' own reader would leave a gap for #DIV/0! and its kin."""
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(io.BytesIO(contents), read_only=True, data_only=True, keep_links=False)
    reader.read()
    paths = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
    book = reader.archive.read(reader.parser.workbook_part_name)
    is_stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', book))
    sheets = {}
    for sheet in reader.wb.worksheets:
        sheet.reset_dimensions()  # some programs record them wrongly
        marks = _marks(reader.archive.read(paths[sheet.title]), is_stale)
        sheets[sheet.title] = Sheet(_frame(sheet.iter_rows(values_only=True)), *marks)
    return sheets


def _marks(xml: bytes, is_stale: bool) -> tuple[list[Any], list[tuple[int, int]]]:
    """Merged ranges and uncalculated formulas, which openpyxl's quick reader gives as gaps."""
    from openpyxl.utils import coordinate_to_tuple, range_boundaries

    merged, values, row = [], {}, 0
    if not re.search(rb"[<:](f|mergeCell)[ >/]", xml):
        return [], []
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.endswith("}mergeCell"):
            merged.append(range_boundaries(element.get("ref")))
        elif element.tag.endswith("}row"):
            row, prefix = int(element.get("r", row + 1)), element.tag.removesuffix("row")
            for i, cell in enumerate(element):
                if cell.find(f"{prefix}f") is not None:
                    at = coordinate_to_tuple(cell.get("r")) if cell.get("r") else (row, i + 1)
                    value = cell.findtext(f"{prefix}v")
                    is_text = cell.get("t") == "inlineStr" or (cell.get("t"), value) == ("str", "")
                    values[at] = "text" if is_text else value
            element.clear()
    # XlsxWriter stores 0 for every formula, and asks for them all to be calculated on opening.
    are_zeros = is_stale and set(values.values()) == {"0"}
    return [m for m in merged if all(m)], [at for at, v in values.items() if are_zeros or not v]


def _frame(rows: Iterable[Sequence[Any]]) -> pd.DataFrame:
    # Formatting alone can stretch a sheet to its last row and column.
    filled = _trimmed([_trimmed(list(row), (None, "")) for row in rows], ([],))
    width = max(map(len, filled), default=0)
    padded = [[*map(_whole, row), *[""] * (width - len(row))] for row in filled]
    return pd.DataFrame(padded, dtype=object)


def _trimmed(items: list[Any], blanks: tuple[Any, ...]) -> list[Any]:
    while items and items[-1] in blanks:
        items.pop()
    return items


def _whole(cell: Any) -> Any:
    """Excel has one kind of number, and shows 3.0 as 3."""
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell
