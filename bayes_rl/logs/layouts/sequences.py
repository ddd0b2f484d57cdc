"""The layout in which each row is one chain of states, across its columns or within a cell."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_rl.logs import roles
from bayes_rl.logs.cells import Column, Source, Table
from bayes_rl.logs.columns import Columns, at_rows
from bayes_rl.logs.episodes import NO_ROW, Links, places_in
from bayes_rl.logs.formats.chains import HYPHEN, separator_in, split_chain
from bayes_rl.logs.layouts.common import Options, StepCells
from bayes_rl.logs.layouts.successive_rows import linked_steps
from bayes_rl.logs.times import times, warn_of_uneven_gaps
from bayes_rl.support.errors import LogWarning, warn
from bayes_rl.support.phrases import first_few

_ID = re.compile(r"(?i)^$|^unnamed|^(.*[\W_])?id$|^(index|name|patient|person|subject|user)(id)?$")
_CHAIN = re.compile(r"(path|sequence|seq|chain|journey|states|history|trajectory)")


def steps(columns: Columns, options: Options) -> StepCells:
    listed = columns["state"]
    state, row = _within_cells(listed[0]) if len(listed) == 1 else _across(listed)
    # Gaps after a chain's last state only pad its row.
    last = np.full(len(listed[0].codes), -1)
    known = np.flatnonzero(~state.is_missing)
    last[row[known]] = known
    if not options.skips:
        state.refuse_excel_errors()
    kept = np.flatnonzero(np.arange(len(row)) <= last[row])
    row = row[kept]
    at, is_last = np.arange(len(row)), np.diff(row, append=-1) != 0
    if len(listed) == 1 and len(row) and is_last.all():
        raise ValueError(
            f'{state.place_of_row(0)}: no cell lists two states. Separate them, as in "a > b", or '
            "list a column for each with state= or --state."
        )
    long = at_rows(columns | {"state": []}, row) | {"state": [state[kept]]}
    links = Links(np.where(is_last, NO_ROW, at + 1), *places_in(at, is_last))
    return linked_steps(long, links, options)[0]


def _across(listed: list[Column]) -> tuple[Column, np.ndarray]:
    """Every state, chain after chain, and the row of each."""
    n_rows, names = len(listed[0].codes), [column.name for column in listed]
    at = np.arange(len(names))
    if (time := _times_of(names)) is not None and (time[1:] > time[:-1]).all():
        source = listed[0].source
        heading = _heading(names, source.name, source.rows[:1].sum() - 1)
        warn_of_uneven_gaps(heading, time, at[:-1], at[1:])
    cell = (np.arange(n_rows)[:, None] + n_rows * at).ravel()
    return Column.stacked(listed)[cell], cell % max(n_rows, 1)


def _within_cells(column: Column) -> tuple[Column, np.ndarray]:
    separator = separator_in(column.texts, is_chain=True)
    chains = [split_chain(text, separator) for text in column.texts]
    if separator == HYPHEN:
        for text, chain in zip(column.texts, chains, strict=True):
            if any(" " in state for state in chain):
                raise column.error(
                    text, 'could be split at "-" or at spaces. Put ">" between states.'
                )
    codes, texts = pd.factorize(np.array([state for chain in chains for state in chain], object))
    lengths = np.array([len(chain) for chain in chains], int)
    row = np.repeat(np.arange(len(column.codes)), lengths[column.codes])
    place = np.arange(len(row)) - np.searchsorted(row, row)
    codes = codes[(lengths.cumsum() - lengths)[column.codes[row]] + place]
    return replace(column, codes=codes, texts=texts.tolist(), source=column.source[row]), row


def find_states(table: Table, taken: Sequence[int]) -> list[int]:
    """The column whose cells are chains, or else those along which the chains run."""
    header = table.header
    columns = {i: table.column(i) for i in range(len(header)) if i not in taken}
    values = {i: set(column.blanked().texts) - {""} for i, column in columns.items()}
    free = [i for i in columns if not _ID.search(header[i])]
    by_name = [i for i in free if _CHAIN.fullmatch(roles.plain(header[i]))]
    by_cells = [i for i in free if _lists_states(values[i])]
    for in_cell in (by_name, by_cells):
        if len(in_cell) == 1:
            return in_cell
    uses = Counter(value for i in free for value in values[i])
    n_own = {i: sum(uses[value] == 1 for value in values[i]) for i in free}
    # Ids, under some other name, would differ from row to row and be found in no other column.
    if len(free) > 1 and len(values[free[0]]) == (~columns[free[0]].is_blank).sum():
        free = free[2 * n_own[free[0]] > max(2, len(values[free[0]])) :]
    shared = [i for i in free if n_own[i] < len(values[i]) or not values[i]]
    if chain := _numbered_run(header, free):
        states = set().union(*(values[i] for i in chain))
        doubted = [i for i in free if i not in chain and values[i] and values[i] <= states]
    elif len(table.cells) > 2 and len(free) > 1:
        chain = shared if len(shared) > 1 else free
        doubted = [i for i in free if i not in shared]
    else:
        chain, doubted = free, []
    for i in doubted[:1]:
        warn(
            f"{table.source.name}: column {header[i]!r} is {'' if i in chain else 'not '}read as "
            "part of each chain, which may be wrong. List the columns of states with state= or "
            "--state.",
            LogWarning,
        )
    return _in_time_order(table, chain)


def _in_time_order(table: Table, chain: list[int]) -> list[int]:
    """Columns that are named for dates or months may stand in any order, such as newest first."""
    names = [table.header[i] for i in chain]
    if (time := _times_of(names)) is not None:
        return [chain[i] for i in np.argsort(time, kind="stable")]
    time = _times_of([f"{name} 2000" for name in names]) if "".join(names).isalpha() else None
    if time is None or len(chain) < 3:
        return chain
    gaps = set(np.diff(time.astype("datetime64[M]").astype(int)) % 12)
    if len(gaps) > 1 and (time[1:] < time[:-1]).any():
        raise ValueError(
            f"{table.source.name}: the months {first_few(names)} are out of order. List them in "
            "order with state= or --state."
        )
    return chain[::-1] if min(gaps) > 6 else chain


def _heading(names: list[str], source: str = "", row: int = 0) -> Column:
    return Column(
        "(header)", np.arange(len(names)), names, Source(source, np.full(len(names), row))
    )


def _times_of(names: list[str]) -> np.ndarray | None:
    return times(_heading(names), False, None)


def _lists_states(values: set[str]) -> bool:
    some = sorted(values)[:: len(values) // 100 + 1]
    are_lists = [re.fullmatch(r"\[.*\]|\(.*\)", v) or separator_in([v], False) for v in some]
    return 2 * sum(map(bool, are_lists)) >= len(some) > 0


def _numbered_run(header: Sequence[str], free: list[int]) -> list[int]:
    """Columns such as wave_1, wave_2 and so on, by number, if they are most of those there are."""
    runs: dict[tuple[str, str], list[tuple[int, int]]] = {}
    for i in free:
        if match := re.fullmatch(r"(\D*)(\d{1,9})(\D*)", header[i].casefold().replace("_", " ")):
            runs.setdefault((match[1].strip(), match[3].strip()), []).append((int(match[2]), i))
    run = max(runs.values(), key=len, default=[])
    is_most = len(run) > 1 and (2 * len(run) > len(free) or len(runs) == 1)
    return [i for _, i in sorted(run)] if is_most else []
