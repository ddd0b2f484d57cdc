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
    state = state.without_dots() if options.skips_dots else state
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
        way_out = (
            'Add empty columns for the missing times and give missing="skip", or if time does not '
            "matter, number the columns 1, 2, 3 and so on."
        )
        warn_of_uneven_gaps(heading, time, at[:-1], at[1:], way_out)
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
    if chain := list(_numbered_run(header, free)):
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
    """Dates may stand in any order, such as newest first. Numbers may start again, as weeks do."""
    names, order = [table.header[i] for i in chain], np.arange(len(chain))
    if (time := _times_of(names)) is not None:
        order = np.argsort(time, kind="stable")
        are_dates = time.dtype.kind == "M" or bool(((time > 1800) & (time < 2200)).all())
        if not are_dates and (np.diff(time) < 0).any():
            raise ValueError(
                f"{table.source.name}: the columns {first_few(names)} do not stand in the order of "
                "their numbers, and either order could be that of time. List them from first to "
                "last with state= or --state."
            )
    elif "".join(names).isalpha() and len(chain) > 2:
        time = _times_of([f"{name} 2000" for name in names])
        if time is not None and time.dtype.kind == "M":
            gaps = set(np.diff(time.astype("datetime64[M]").astype(int)) % 12)
            if len(gaps) > 1 and (time[1:] < time[:-1]).any():
                raise ValueError(
                    f"{table.source.name}: the months {first_few(names)} are out of order. List "
                    "them in order with state= or --state."
                )
            order = order[::-1] if min(gaps) > 6 else order
    if (np.diff(order) < 0).any():
        warn(
            f"{table.source.name}: the columns are read in the order of their dates, "
            f"{first_few([names[i] for i in order])}, and not as they stand. To confirm or change "
            "that, list them from first to last with state= or --state.",
            LogWarning,
        )
    return [chain[i] for i in order]


def _heading(names: list[str], source: str = "", row: int = 0) -> Column:
    return Column(
        "(header)", np.arange(len(names)), names, Source(source, np.full(len(names), row))
    )


def _times_of(names: list[str]) -> np.ndarray | None:
    time, run = times(_heading(names), False, None), _numbered_run(names, range(len(names)))
    if time is None and len(run) == len(names):
        return times(_heading(list(run.values())), False, None)
    return time


def _lists_states(values: set[str]) -> bool:
    some = sorted(values)[:: len(values) // 100 + 1]
    are_lists = [re.fullmatch(r"\[.*\]|\(.*\)", v) or separator_in([v], False) for v in some]
    return 2 * sum(map(bool, are_lists)) >= len(some) > 0


def _numbered_run(header: Sequence[str], free: Sequence[int]) -> dict[int, str]:
    """Columns such as wave_1 and wave_2, with their numbers, if most columns are such."""
    runs: dict[tuple[str, str], dict[int, str]] = {}
    for i in free:
        name = header[i].casefold().replace("_", " ")
        # After any other word, a hyphen is no minus sign.
        match = re.fullmatch(r"(t) ?([-+] ?\d{1,9})()", name)
        if match := match or re.fullmatch(r"(\D*)(\d{1,9})(\D*)", name):
            runs.setdefault((match[1].strip(), match[3].strip()), {})[i] = match[2].replace(" ", "")
    run = max(runs.values(), key=len, default={})
    return run if len(run) > 1 and (2 * len(run) > len(free) or len(runs) == 1) else {}
