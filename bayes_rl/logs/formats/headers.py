"""Which row of a file is its header, if any is."""

import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import mean
from typing import NamedTuple

from bayes_rl.logs import roles
from bayes_rl.logs.cells import MISSING
from bayes_rl.logs.formats.chains import separator_in, split_chain
from bayes_rl.logs.roles import Names
from bayes_rl.support.errors import LogWarning, warn

Rows = Sequence[Sequence[str]]

TITLE_ROWS = 200  # the header is sought among so many
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")


class Top(NamedTuple):
    """Where a file's table begins."""

    at: int
    is_header: bool
    seems_data: bool = False  # though it is taken for the header, for want of positions


@dataclass(frozen=True)
class HeaderRule:
    given: Mapping[str, Names]
    header: bool | None  # what the user says, if anything
    layout: str | None

    @property
    def holds_chains(self) -> bool:
        """Each row lists states, so the header may have any names."""
        return self.layout == "sequences"

    @property
    def names(self) -> list[str]:
        return [name for names in self.given.values() for name in roles.listed(names)]

    @property
    def is_by_position(self) -> bool:
        return bool(self.names) and all(name.isdecimal() for name in self.names)

    def score(self, row: Sequence[str]) -> int:
        """How much a row looks like the header: 0 for not at all."""
        if not self.is_by_position:
            staged = ("state", "action", "reward") if self.layout == "wide" else ()
            numbered = {row[i] for role in staged for _, i in roles.numbered(row, role)}
            return roles.header_score(row, self.given) + len(numbered - set(self.names))
        # Any row of data may hold the numbers given, or one label such as "a" or "done".
        score = roles.header_score(row, {})
        return score if score > 1 else 0

    def best_row(self, rows: Rows) -> tuple[tuple[int, int], int]:
        """The merit and position of the row most like a header, or failing that the fullest."""
        merits = [(self.score(row), sum(map(bool, row))) for row in rows]
        best = max(merits)
        at = next(i for i, merit in enumerate(merits) if merit == best or merit[0] == best[0] > 1)
        if not self.is_by_position:
            at = self._header_above(rows, at)
        return merits[at], at

    def _header_above(self, rows: Rows, at: int) -> int:
        """A row of data may be fuller than its header, or hold labels such as "a" and "s"."""
        named = {roles.plain(name) for name in self.names}

        def n_named(i: int) -> int:
            return len(named.intersection(map(roles.plain, rows[i])))

        def spans(i: int) -> bool:
            n_filled, lack = sum(map(bool, rows[i])), _extent(rows[at]) - _extent(rows[i])
            # R gives its column of row names no heading.
            is_wide = lack <= 0 or (lack == 1 and n_filled > 1 and _lean(rows, i) > 0)
            return is_wide and 2 * n_filled >= sum(map(bool, rows[at])) > 0

        above = [i for i in range(at) if spans(i) and n_named(i) >= n_named(at)]
        if not above:
            return at
        first = max(above, key=lambda i: (n_named(i), self.score(rows[i]), _lean(rows, i) > 0))
        lean = _lean([rows[at], *(rows[i] for i in above if i > first), *rows[at + 1 :]], 0)
        has_names = self.score(rows[at]) > 1 or any(roles.role_of(c) for c in rows[at] if c[1:])
        is_header = lean > 0 or (lean == 0 and has_names)
        return at if is_header and n_named(first) <= n_named(at) else first

    def top(self, rows: Rows, name: str) -> Top:
        if not any(map(any, rows)):
            raise ValueError(f"{name} is empty, at least in its first {TITLE_ROWS} rows.")
        if self.holds_chains and (self.is_by_position or not self.names):
            return self._top_of_chains(rows, name)
        (score, _), best = self.best_row(rows)
        filled = [sum(map(bool, row)) for row in rows]
        start = next(i for i, n in enumerate(filled) if n >= min(2, max(filled)))  # below any title
        if self.header is False:
            return Top(start, False)
        if not self.is_by_position:
            is_doubted = self.header is None and score < 2
            return Top(best, True, is_doubted and _lean(rows, best) < 0 and _lean(rows, start) < 0)
        if (numbered := self._numbered_header(rows, start, name)) is not None:
            return Top(numbered, True)
        if score and _lean(rows, best) >= 0:
            return Top(best, True)
        above_data = []
        for i in range(start, len(rows)):
            if (lean := _lean(rows, i)) < 0:
                break
            above_data += [i] * (lean > 0)
        if above_data or self.header:
            return Top(max(above_data, key=filled.__getitem__, default=start), True)
        if _lean(rows, start) == 0:
            _doubt(name, start, "data, but could be a header")
        return Top(start, False)

    def _top_of_chains(self, rows: Rows, name: str, splits: bool = True) -> Top:
        """States recur from row to row, and the names of columns do not."""
        filled = [i for i, row in enumerate(rows) if any(row)]
        separator = separator_in([cell for row in rows for cell in row] * splits, is_chain=True)
        # Equal rows count once, since joined exports repeat their header.
        uses = Counter(
            state
            for row in set(map(tuple, rows))
            for state in {state for cell in row for state in split_chain(cell, separator)}
        )

        def recurs(chain: list[str]) -> bool:
            distinct = set(chain)
            return 2 * sum(uses[state] > 1 for state in distinct) >= len(distinct)

        def recurring(i: int) -> float:
            chains = [split_chain(cell, separator) for cell in rows[i] if cell]
            if any(separator_in([cell], is_chain=False) for cell in rows[i]):
                return 1
            return mean(map(recurs, chains))

        body = next((i for i in filled if recurring(i) >= 0.5), filled[-1])
        width = _extent(rows[body])
        # Anything narrower is a title.
        at = next(i for i in filled if _extent(rows[i]) >= min(width, max(2, width - 1)))
        if self.header is not None:
            return Top(at, self.header)
        if separator and _has_names_of_several_words(rows, at):
            return self._top_of_chains(rows, name, splits=False)
        cells = [cell for cell in rows[at] if cell]
        numbers = [int(m[1]) for cell in cells if (m := re.fullmatch(r"\D*(\d{1,9})", cell))]
        counts_up = len(numbers) > 1 and all(b == a + 1 for a, b in itertools.pairwise(numbers))
        is_distinct = len(set(cells)) == len(cells)
        if (is_distinct and recurring(at) == 0) or (
            counts_up and not all(map(str.isdecimal, cells))
        ):
            return Top(at, True)
        if is_distinct and (counts_up or recurring(at) < 0.5):
            _doubt(name, at, "a header, but could be data")
            return Top(at, True)
        return Top(at, False)

    def _numbered_header(self, rows: Rows, start: int, name: str) -> int | None:
        """The numbers given may be names: years, say, or those that pandas makes up."""
        holding = [i for i, row in enumerate(rows) if all(row.count(n) == 1 for n in self.names)]
        if not holding:
            return None
        at, row = holding[0], rows[holding[0]]
        if max(map(int, self.names)) >= len(row):
            return at if _signs(rows, at)[0] or at <= start else None
        if at > start:
            return None
        if self.header or _signs(rows, at)[0]:
            return at
        numbers = [int(cell) for cell in row if cell.isdecimal()]
        if len(numbers) < sum(map(bool, row)) or numbers != sorted(set(numbers)):
            return None
        if row[0]:
            _doubt(name, at, "a header of numbers, but could be data")
        return at


def no_header(name: str) -> ValueError:
    return ValueError(
        f"{name} seems to have no header: its first row looks like the others. Give each column's "
        "position, counted from 0, as in state=0, action=1, reward=2, next_state=3 (--state 0 "
        "--action 1 --reward 2 --next-state 3). If it is a header, add header=True or --header."
    )


def positions(n_columns: int) -> list[str]:
    """The names of columns that have no header."""
    return [str(position) for position in range(n_columns)]


def _doubt(name: str, at: int, reading: str) -> None:
    warn(
        f"{name}, row {at + 1}, is read as {reading}. Say which, with header=True or header=False "
        "(--header, --no-header).",
        LogWarning,
    )


def _has_names_of_several_words(rows: Rows, at: int) -> bool:
    """Whether cells such as "week 2" or "t-1" stand above single states, and so are no chains."""
    below = [row for row in rows[at + 1 :] if row != rows[at]]
    columns = [
        {row[i] for row in below if i < len(row)} - {""}
        for i, cell in enumerate(rows[at])
        if separator_in([cell], is_chain=True)
    ]
    values = [value for column in columns for value in column]
    are_shared = len(set(values)) < len(values)
    return len(columns) > 1 and (are_shared or not separator_in(values, is_chain=True))


def _extent(row: Sequence[str]) -> int:
    return max((i + 1 for i, cell in enumerate(row) if cell), default=0)


def _lean(rows: Rows, at: int) -> int:
    """Above 0 if a row looks like a header, and below if it looks like data."""
    of_header, of_data = _signs(rows, at)
    return of_header - of_data


def _signs(rows: Rows, at: int) -> tuple[int, int]:
    """How many of a row's cells look like names, and how many like values."""
    # Joined exports repeat their header.
    below = [row for row in rows[at + 1 :] if row != rows[at] or len(row) == 1]
    elsewhere = {cell for row in below for cell in row}
    of_header = of_data = 0
    for i, cell in enumerate(rows[at]):
        if not cell or cell in MISSING:
            continue
        column = [row[i] for row in below if i < len(row) and row[i] and row[i] not in MISSING]
        if _NUMBER.fullmatch(cell) or cell in column:
            of_data += 1
        elif 2 * sum(bool(_NUMBER.fullmatch(value)) for value in column) > len(column):
            of_header += 1
        elif cell in elsewhere:
            of_data += 1
    return of_header, of_data
