"""Which row of a file is its header, if any is."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bayes_rl.logs import roles
from bayes_rl.logs.cells import MISSING
from bayes_rl.logs.roles import Names
from bayes_rl.support.errors import LogWarning, warn

Rows = Sequence[Sequence[str]]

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

    @property
    def names(self) -> list[str]:
        return [name for names in self.given.values() for name in roles.listed(names)]

    @property
    def is_by_position(self) -> bool:
        return bool(self.names) and all(name.isdecimal() for name in self.names)

    def score(self, row: Sequence[str]) -> int:
        """How much a row looks like the header: 0 for not at all."""
        if not self.is_by_position:
            return roles.header_score(row, self.given)
        # Any row of data may hold the numbers given, or one label such as "a" or "done".
        score = roles.header_score(row, {})
        return score if score > 1 else 0

    def best_row(self, rows: Rows) -> tuple[tuple[int, int], int]:
        """The merit and position of the row most like a header, or failing that the fullest."""
        merits = [(self.score(row), sum(map(bool, row))) for row in rows]
        best = max(merits)
        return best, next(
            i for i, merit in enumerate(merits) if merit == best or merit[0] == best[0] > 1
        )

    def top(self, rows: Rows, name: str) -> Top:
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
            warn(
                f"{name}, row {start + 1}, is read as data, but could be a header. Say which, with "
                "header=True or header=False (--header, --no-header).",
                LogWarning,
            )
        return Top(start, False)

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
            warn(
                f"{name}, row {at + 1}, is read as a header of numbers, but could be data. Say "
                "which, with header=True or header=False (--header, --no-header).",
                LogWarning,
            )
        return at


def no_header(name: str) -> ValueError:
    return ValueError(
        f"{name} seems to have no header: its first row looks like the others. Give each column's "
        "position, counted from 0, as in state=0, action=1, reward=2, next_state=3 (--state 0 "
        "--action 1 --reward 2 --next-state 3). If it is a header, add header=True or --header."
    )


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
