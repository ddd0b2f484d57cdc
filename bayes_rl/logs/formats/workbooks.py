"""The cells of an Excel workbook's sheets."""

import io
import zipfile
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd


def read_sheets(contents: bytes, name: str) -> dict[str, pd.DataFrame]:
    """Each sheet from its cell A1. pandas' own reader would leave a gap for #DIV/0! and its kin."""
    import openpyxl

    try:
        book = openpyxl.load_workbook(
            io.BytesIO(contents), read_only=True, data_only=True, keep_links=False
        )
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs record them wrongly
        return {sheet.title: _frame(sheet.iter_rows(values_only=True)) for sheet in book.worksheets}
    except (ValueError, KeyError, OSError, SyntaxError, zipfile.BadZipFile) as error:
        raise ValueError(f"{name} is not a readable Excel workbook: {error}") from None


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
