"""A column's cells as text, numbers or flags. Each distinct value is handled once."""

import re
import string
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# What a formula that failed shows, in English, German, French and Spanish. A CSV export keeps it.
EXCEL_ERRORS = frozenset(
    {"#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!", "#SPILL!", "#CALC!"}
    | {"#FIELD!", "#BLOCKED!", "#CONNECT!", "#BUSY!", "#UNKNOWN!", "#GETTING_DATA", "#ERROR!"}
    | {"#NV", "#WERT!", "#BEZUG!", "#ZAHL!", "#VALEUR!", "#NOM?", "#NOMBRE!", "#NUL!"}
    | {"#N/D", "#¡DIV/0!", "#¡REF!", "#¡VALOR!", "#¡NUM!", "#¡NULO!", "#¿NOMBRE?"}
)
# How programs write a gap. In a column of words, any but Excel's errors may be a real label.
MISSING = frozenset({"NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "<NA>"}) | EXCEL_ERRORS
# The gaps of SAS and Stata. In a grid world, "." is a real label.
DOTS = frozenset({".", "._", *(f".{letter}" for letter in string.ascii_letters)})
OR_SKIP = 'To leave out the steps that touch it, give missing="skip" or --missing skip.'

# Characters that cannot be seen, or cannot be told from plain ones: no-break and full-width forms.
_PLAIN = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"), "")
_PLAIN |= dict.fromkeys(map(ord, "\u00a0\u202f\u2009\u3000"), " ")
_PLAIN |= {0xFF01 + i: chr(0x21 + i) for i in range(94)}
_PLAIN_TYPES = (pd.StringDtype, pd.CategoricalDtype)
FLAGS = dict.fromkeys(["1", "true", "t", "yes", "y", "wahr", "vrai", "verdadero"], True)
FLAGS |= dict.fromkeys(["", "0", "false", "f", "no", "n", "falsch", "faux", "falso"], False)
_POINT = re.compile(r"[-+]?(\d{1,3}(,\d{3})+|\d*)(\.\d*)?([eE][-+]?\d+)?")
_COMMA = re.compile(r"[-+]?(\d{1,3}(\.\d{3})+|\d*)(,\d*)?([eE][-+]?\d+)?")
# Without its sign, an exponent may be part of a code such as 2E10. Past 15 digits, some are lost.
_SCIENTIFIC = re.compile(r"-?\d(\.\d{1,30})?[eE]\+(0\d|1[0-4])", re.ASCII)
_THOUSANDS = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}\b)")
_SIGN = re.compile(r"\s?[%$€£¥₹]\s?")
_ACCOUNTANTS_MINUS = re.compile(r"^\(([\d.,]+)\)$|^([\d.,]+)-$")


def without_exponent(text: str) -> str:
    """A whole number as NumPy's savetxt or Excel's scientific format writes it, in digits."""
    is_whole = _SCIENTIFIC.fullmatch(text) and Decimal(text) == int(Decimal(text))
    return str(int(Decimal(text))) if is_whole else text


def as_text(cell: Any) -> str:
    if not isinstance(cell, str):
        if isinstance(cell, tuple | list) or (isinstance(cell, np.ndarray) and cell.ndim):
            return f"({', '.join(map(as_text, cell))})"
        cell = "" if pd.isna(cell) else str(cell)
    cell = cell.strip()
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell.translate(_PLAIN).strip())


class Part(NamedTuple):
    """One column of one file."""

    file: str
    column: str
    decimal_comma: bool


@dataclass(frozen=True)
class Source:
    name: str
    rows: np.ndarray  # the number that the user sees for each row
    decimal_comma: bool = False  # likely, since semicolons separate the cells
    parts: tuple[Part, ...] = ()  # if several columns were laid end to end
    part: np.ndarray | None = None  # into `parts`, for each row

    def __getitem__(self, rows: np.ndarray) -> "Source":
        part = None if self.part is None else self.part[rows]
        return replace(self, rows=self.rows[rows], part=part)

    @property
    def part_of_rows(self) -> np.ndarray:
        return np.zeros(len(self.rows), np.int32) if self.part is None else self.part

    def row(self, position: Any) -> str:
        """Such as "row 5", with its file if there are several."""
        file = "" if self.part is None else f" of {self.parts[self.part[position]].file}"
        return f"row {self.rows[position]}{file}"


@dataclass(frozen=True)
class Column:
    name: str
    codes: np.ndarray  # into `texts`, for each row
    texts: list[str]
    source: Source
    is_numeric: bool = False  # by its type, so that `decimal` has no bearing on it

    @classmethod
    def of(cls, cells: pd.Series, name: str, source: Source) -> "Column":
        try:
            if cells.dtype.kind == "O" and not isinstance(cells.dtype, _PLAIN_TYPES):
                cells = cells.astype(object).map(as_text)  # may hold lists, and True beside 1
            codes, distinct = pd.factorize(cells, use_na_sentinel=False)
            is_numeric = cells.dtype.kind in "iuf"
            texts = map(str if is_numeric and not distinct.hasnans else as_text, distinct.tolist())
            return cls(name, codes, list(texts), source, is_numeric)
        except Exception as error:  # Arrow decodes late, and a frame may hold any object
            raise ValueError(f"{source.name}, column {name!r}, cannot be read: {error}") from None

    @classmethod
    def stacked(cls, columns: Sequence["Column"]) -> "Column":
        """The columns laid end to end. Each cell remembers where it stood."""
        shared, texts = pd.factorize(np.array([t for c in columns for t in c.texts], object))
        codes, part, n_texts = [], [], 0
        parts: list[Part] = []
        for column in columns:
            codes.append(shared[n_texts + column.codes])
            part.append(column.source.part_of_rows + len(parts))
            n_texts += len(column.texts)
            parts += column.parts
        first, *others = dict.fromkeys(part.file for part in parts)
        source = Source(
            f"{first} (with {len(others):,} more)" if others else first,
            np.concatenate([column.source.rows for column in columns]),
            all(part.decimal_comma for part in parts),
            tuple(parts),
            np.concatenate(part),
        )
        is_numeric = all(column.is_numeric for column in columns)
        return cls(columns[0].name, np.concatenate(codes), texts.tolist(), source, is_numeric)

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.source.parts or (Part(self.source.name, self.name, self.source.decimal_comma),)

    def __getitem__(self, rows: np.ndarray) -> "Column":
        return self._of_codes(self.codes[rows], self.texts, rows)

    def at_or_blank(self, rows: np.ndarray, blank: str = "") -> "Column":
        """The cells of `rows`, and `blank` for any that is negative."""
        codes = self.codes[rows]
        codes[rows < 0] = len(self.texts)
        return self._of_codes(codes, [*self.texts, blank], rows)

    def _of_codes(self, codes: np.ndarray, texts: list[str], rows: np.ndarray) -> "Column":
        used, codes = _renumbered(codes, len(texts))
        kept = [texts[i] for i in used.tolist()]
        return replace(self, codes=codes, texts=kept, source=self.source[rows])

    @property
    def text_codes(self) -> np.ndarray:
        """Equal where the texts are. Distinct cells can be one text once stray spaces are gone."""
        return pd.factorize(np.array(self.texts, object))[0][self.codes]

    def filled_with(self, text: str) -> "Column":
        return replace(self, codes=np.zeros_like(self.codes), texts=[text])

    def blanked(self) -> "Column":
        """With every way of writing a gap made blank."""
        return replace(self, texts=["" if text in MISSING else text for text in self.texts])

    def without_dots(self, gap: str = "") -> "Column":
        return replace(self, texts=[gap if text in DOTS else text for text in self.texts])

    def is_among(self, texts: frozenset[str] | set[str]) -> np.ndarray:
        if texts.isdisjoint(self.texts):
            return np.zeros(len(self.codes), bool)
        return np.array([text in texts for text in self.texts], bool)[self.codes]

    @property
    def is_blank(self) -> np.ndarray:
        return self.is_among({""})

    @property
    def is_missing(self) -> np.ndarray:
        return self.is_among(MISSING | {""})

    def place(self, text: str) -> str:
        """Where a value first stands."""
        return self.place_of_row(self.is_among({text}).argmax())

    def place_of_row(self, position: Any) -> str:
        part = self.parts[self.source.part_of_rows[position]]
        return f"{part.file}, row {self.source.rows[position]}, column {part.column!r}"

    def error(self, text: str, problem: str, can_skip: bool = True) -> ValueError:
        if text in EXCEL_ERRORS:
            problem = "is an Excel error. Mend the formula that gave it, or remove the row."
        elif can_skip and (not text or text in MISSING | DOTS):
            problem += f" {OR_SKIP}"
        return ValueError(
            f"{self.place(text)}: {f'{text[:60]!r}' if text else 'the cell'} {problem}"
        )

    def first_excel_error(self) -> str | None:
        if EXCEL_ERRORS.isdisjoint(self.texts):
            return None
        return self.texts[self.codes[self.is_among(EXCEL_ERRORS).argmax()]]

    def refuse_excel_errors(self) -> None:
        if text := self.first_excel_error():
            raise self.error(text, "")

    @property
    def holds_flags(self) -> bool:
        return all(text in MISSING or _flag(text) is not None for text in self.texts)

    def flags(self) -> np.ndarray:
        for text in self.texts:
            if _flag(text) is None:
                raise self.error(text, "is not true or false.")
        return np.array([_flag(text) for text in self.texts], bool)[self.codes]

    def numbers(self, decimal: str | None) -> np.ndarray:
        """Finite numbers. `decimal` is the decimal mark, or None to tell it from the column."""
        decimal = "." if self.is_numeric else decimal
        if len({part.decimal_comma for part in self.parts}) > 1:
            return self._numbers_of_unlike_files(decimal)
        try:
            if decimal == "," or (decimal is None and self.source.decimal_comma):
                raise ValueError
            if "_" in "".join(self.texts):  # which Python would take for a thousands mark
                raise ValueError
            values = np.array([float(text) for text in self.texts])
        except ValueError:
            values = self._local_numbers(decimal)
        if not (is_finite := np.isfinite(values)).all():
            raise self.error(self.texts[is_finite.argmin()], "is not a finite number.")
        return values[self.codes]

    def _numbers_of_unlike_files(self, decimal: str | None) -> np.ndarray:
        has_comma = np.array([part.decimal_comma for part in self.parts])[self.source.part_of_rows]
        values = np.empty(len(self.codes))
        for comma in (False, True):
            parts = tuple(part._replace(decimal_comma=comma) for part in self.parts)
            alike = replace(self, source=replace(self.source, decimal_comma=comma, parts=parts))
            rows = np.flatnonzero(has_comma == comma)
            values[rows] = alike[rows].numbers(decimal)
        return values

    def _local_numbers(self, decimal: str | None) -> np.ndarray:
        plain = [_THOUSANDS.sub("", text.replace("\u2212", "-")) for text in self.texts]
        # A currency or per cent sign is dropped only if every number but 0 has that one.
        signs = {"".join(_SIGN.findall(t)).strip() for t in plain if re.search("[1-9]", t)}
        if len(signs) == 1 and len(sign := signs.pop()) == 1:
            plain = [_SIGN.sub("", text) for text in plain]
        else:
            sign = ""
        plain = [_ACCOUNTANTS_MINUS.sub(r"-\1\2", text) for text in plain]
        readings = {
            ".": [_number(text, _POINT, ",", ".") for text in plain],
            ",": [_number(text, _COMMA, ".", ",") for text in plain],
        }
        marks = [decimal] if decimal else list(readings)
        fitting = [mark for mark in marks if None not in readings[mark]]
        if not fitting:
            nearest = min((readings[mark] for mark in marks), key=lambda values: values.count(None))
            text = self.texts[nearest.index(None)]
            raise self.error(
                text, "is not a number." if text else "is empty, but a number is needed."
            )
        if len(fitting) == 2 and readings["."] != readings[","]:
            text = next(t for t, a, b in zip(self.texts, *readings.values(), strict=True) if a != b)
            if not ("," in text and self.source.decimal_comma):
                raise self.error(
                    text, 'could have a decimal mark or a thousands mark. Give decimal "." or ",".'
                )
            fitting = [","]
        return np.array(readings[fitting[0]], float) / (100 if sign == "%" else 1)


@dataclass
class Table:
    header: list[str]
    cells: pd.DataFrame  # with a column for each entry of the header
    source: Source
    seems_headerless: bool = False  # its header looks like a row of data
    uncalculated: dict[int, int] = field(default_factory=dict)  # by column, a formula's row

    def column(self, position: int) -> Column:
        return Column.of(self.cells.iloc[:, position], self.header[position], self.source)


def _flag(text: str) -> bool | None:
    return FLAGS.get(re.sub(r"(?<=^[01])[.,]0+$", "", without_exponent(text)).lower())


def _number(text: str, form: re.Pattern[str], thousands: str, decimal: str) -> float | None:
    if not form.fullmatch(text) or text.lstrip("+-").startswith(f"0{thousands}"):
        return None
    try:
        return float(text.replace(thousands, "").replace(decimal, "."))
    except ValueError:
        return None


def _renumbered(codes: np.ndarray, n_codes: int) -> tuple[np.ndarray, np.ndarray]:
    """The codes in use, and each entry's position among them."""
    is_used = np.bincount(codes, minlength=n_codes) > 0
    return np.flatnonzero(is_used), (is_used.cumsum() - 1)[codes]
