"""`read_transitions`: a table of what happened, as `Transitions`."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from bayes_rl.core.labels import END, NO_ACTION
from bayes_rl.core.transitions import Reading, Transitions, starts_after
from bayes_rl.logs import roles
from bayes_rl.logs.cohort_logs import is_cohort_log, labels_listed
from bayes_rl.logs.columns import Columns, data_columns, warn_of_excel_errors
from bayes_rl.logs.endings import enters_terminal, warn_of_dead_ends
from bayes_rl.logs.files import joined, listed_sources
from bayes_rl.logs.formats.headers import HeaderRule, no_header
from bayes_rl.logs.formats.tables import Table, read_table
from bayes_rl.logs.labels import are_words, index_labels
from bayes_rl.logs.layouts.choice import ASKED_FOR, LAYOUTS, choose_layout
from bayes_rl.logs.layouts.steps import Options, Steps
from bayes_rl.logs.layouts.wide import staged_labels
from bayes_rl.logs.roles import Names
from bayes_rl.support.arguments import one_of


def read_transitions(
    source: Any,
    *,
    state: Names = None,
    action: Names = None,
    reward: Names = None,
    next_state: Names = None,
    episode: Names = None,
    states: Iterable[Any] | None = None,
    actions: Iterable[Any] | None = None,
    terminated: str | int | None = None,
    terminal_states: Iterable[Any] | None = None,
    order: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    layout: str | None = None,
    last_row: str = "state",
    header: bool | None = None,
) -> Transitions:
    """Read a log from CSV, TSV, Excel, JSON Lines, Parquet, a cohort's store, a data frame, or a
    list of these.

    Without a layout, rows either have a next state, or are the successive states of the episodes
    that an episode column names. A row's action and reward are those of the step that leaves its
    state. The result's `reading` says which column was taken for what.

    Args:
        state, action, reward, next_state, episode, terminated: column names, needed only if they
            are unusual, or positions from 0. A state, an action or an episode may be a list.
        states, actions: every label, in the order of the prior's indices. Default: those seen,
            sorted.
        terminal_states: the labels of states that end an episode, if no column marks the ends.
        order: a column of numbers or ISO dates to sort each episode's rows by.
        encoding: of a text file that is neither Unicode nor Windows-1252.
        decimal: "." or ",", where the numbers themselves leave it open.
        sheet: of a workbook with several logs.
        layout: "one_step" if each row is a step that ends its episode. "arrivals" if a row's
            action and reward led to its state. "stream" if rows follow one another, and only flags
            end episodes. "wide" if each row is an episode; state, action and reward then list
            columns by stage, or one reward is paid at the end.
        last_row: "ends" if an episode's last row is a step that terminates, not just a "state".
        header: whether a file has one, where its first row leaves that in doubt.
    """
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    if layout is not None:
        one_of("layout", layout, ASKED_FOR)
    if header is not None and not isinstance(header, bool):
        raise ValueError(f"header must be True, False or None, not {header!r}.")
    last_row_ends = one_of("last_row", last_row, ("state", "ends")) == "ends"
    state_order, action_order = _as_list("states", states), _as_list("actions", actions)
    terminal = _as_list("terminal_states", terminal_states)
    given = {"state": state, "action": action, "reward": reward, "next_state": next_state}
    given |= {"episode": episode, "terminated": terminated, "order": order}

    sources, files, headers, notes = listed_sources(source), [], [], []
    for i, item in enumerate(sources):
        number = f" at [{i}]" * (len(sources) > 1)
        table = read_table(item, HeaderRule(given, header), encoding, sheet, number)
        chosen, positions = _layout_of(table, given, layout)
        files.append(data_columns(table, positions))
        headers += table.header
        notes.append(table.cells.attrs)
    columns = joined(files, given)

    sorts, awaits = bool(roles.listed(order)), is_cohort_log(headers)
    options = Options(sorts, decimal, last_row_ends, terminal or [], awaits)
    steps = LAYOUTS[chosen].steps(columns, options)
    if not len(steps.columns["state"][0].codes):
        name = steps.columns["state"][0].source.name
        raise ValueError(f"{name} has no steps: no row has a next state.")
    if state_order is None:
        state_order = labels_listed(notes, steps.columns, "state")
    if action_order is None:
        action_order = labels_listed(notes, steps.columns, "action")
    if chosen == "wide" and state_order is not None:
        has_end = bool(steps.columns["next_state"][0].is_blank.any())
        state_order = staged_labels(state_order, len(columns["state"]), has_end)
    if not roles.listed(reward) and _lacks_rewards(steps.columns):
        columns, steps.columns["reward"] = columns | {"reward": []}, []
    data = _transitions(steps, state_order, action_order, terminal, decimal)
    warn_of_excel_errors(columns)

    taken = _names_taken(columns)
    used = {name for names in taken.values() for name in names}
    data.reading = Reading(
        _alphabetical(data, state_order, action_order),
        chosen,
        LAYOUTS[chosen].meaning,
        taken,
        tuple(name for name in dict.fromkeys(headers) if name and name not in used),
        last_row,
        steps.n_unused,
    )
    return data


def _layout_of(
    table: Table, given: Mapping[str, Names], layout: str | None
) -> tuple[str, roles.Positions]:
    # These layouts need only one column, which a label such as "a" or "s" could pass for.
    is_unnamed = not any(roles.listed(names) for names in given.values())
    if table.seems_headerless and is_unnamed and layout in ("one_step", "stream"):
        raise no_header(table.source.name)
    try:
        return choose_layout(table.header, given, layout, table.source.name)
    except ValueError:
        if table.seems_headerless:
            raise no_header(table.source.name) from None
        raise


def _transitions(
    steps: Steps,
    states: list[Any] | None,
    actions: list[Any] | None,
    terminal: list[Any] | None,
    decimal: str | None,
) -> Transitions:
    columns, ends, first, _ = steps
    indices, state_labels = _index_states(columns, ends, states)
    if terminal:
        enters = enters_terminal(terminal, indices, state_labels, columns["state"][0])
        ends = enters if ends is None else ends | enters
    elif terminal is None and ends is None:
        warn_of_dead_ends(indices, state_labels, columns["state"][0].source.name)
    if first is None:
        first = _starts(columns, ends, indices)
    chosen, action_labels = np.zeros(len(indices[0]), int), [NO_ACTION]
    if columns["action"]:
        (chosen,), action_labels = index_labels("action", [columns["action"]], actions)
    rewards = columns["reward"][0].numbers(decimal) if columns["reward"] else None
    labels = {"state_labels": state_labels, "action_labels": action_labels}
    return Transitions(indices[0], chosen, rewards, indices[1], ends, first=first, **labels)


def _lacks_rewards(columns: Columns) -> bool:
    return all(c.is_missing.all() and not c.first_excel_error() for c in columns["reward"])


def _names_taken(columns: Columns) -> dict[str, tuple[str, ...]]:
    columns = columns | {"truncated": [c for c in columns["truncated"] if c.holds_flags]}
    return {
        role: tuple(dict.fromkeys(part.column for column in group for part in column.parts))
        for role, group in columns.items()
        if group and role != "calendar"
    }


def _alphabetical(
    data: Transitions, states: Sequence[Any] | None, actions: Sequence[Any] | None
) -> tuple[str, ...]:
    kinds = (("state", states, data.state_labels), ("action", actions, data.action_labels))
    return tuple(
        kind
        for kind, listed, found in kinds
        if listed is None and are_words([label for label in found or [] if label != END])
    )


def _as_list(name: str, labels: Iterable[Any] | None) -> list[Any] | None:
    if labels is None:
        return None
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise ValueError(f"{name} must be a list or a range of labels, not {labels!r}.")
    return labels.tolist() if hasattr(labels, "tolist") else list(labels)


def _starts(
    columns: Columns, ends: np.ndarray | None, indices: list[np.ndarray]
) -> np.ndarray | None:
    is_last = np.zeros(len(indices[0]), bool) if ends is None else ends
    # A column of this name may hold something else, such as a number of seconds.
    with contextlib.suppress(ValueError):
        is_last = is_last | (bool(columns["truncated"]) and columns["truncated"][0].flags())
    if is_last.any() and (file := columns["state"][0].source.part) is not None:
        is_last = is_last | np.r_[file[1:] != file[:-1], False]
    return starts_after(is_last, *indices)


def _index_states(
    columns: Columns, ends: np.ndarray | None, order: list[Any] | None
) -> tuple[list[np.ndarray], list[Any]]:
    """A step that terminates without a next state leads to one more state, `END`."""
    is_open = np.logical_and.reduce([column.is_missing for column in columns["next_state"]])
    is_open &= False if ends is None else ends
    known, listed = np.flatnonzero(~is_open), order and [x for x in order if x != END]
    groups = [columns["state"], [column[known] for column in columns["next_state"]]]
    (state, reached), labels = index_labels("state", groups, listed)
    if not is_open.any() and END not in (order or []):
        return [state, reached], labels
    if order is not None and order[-1:] != [END]:
        raise ValueError(
            f"Steps that terminate without a next state lead to {END!r}. List it last in states."
        )
    next_state = np.full(len(state), len(labels))
    next_state[known] = reached
    return [state, next_state], [*labels, END]
