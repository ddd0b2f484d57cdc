"""From the cells of each step, whatever their layout, to `Transitions`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_rl.core.labels import END, NO_ACTION
from bayes_rl.core.transitions import Transitions, rows_of
from bayes_rl.logs.cells import MISSING, Column, as_text
from bayes_rl.logs.columns import Columns
from bayes_rl.logs.counts import check_total, counts_in
from bayes_rl.logs.endings import (
    NEVER_LEFT,
    enters_terminal,
    is_never_left,
    is_padding,
    warn_of_dead_ends,
)
from bayes_rl.logs.features.values import feature_values
from bayes_rl.logs.labels import (
    index_labels,
    index_of,
    index_units,
    warn_of_measurements,
    warn_of_totals,
)
from bayes_rl.logs.layouts.common import Options, StepCells
from bayes_rl.support.errors import LogWarning, warn
from bayes_rl.support.phrases import counted, first_few


class Listed(NamedTuple):
    """The labels that the user or a cohort gave."""

    states: list[Any] | None
    actions: list[Any] | None
    with_chances: list[Any] | None  # the actions whose probabilities have a column each
    categories: dict[str, list[Any]]  # of features, by field


def assembled(cells: StepCells, listed: Listed, options: Options) -> tuple[Transitions, int, int]:
    """The steps, and how many were left out for a missing value and as padding."""
    name = cells.columns["state"][0].source.name
    counts = _counts(cells.columns, options)
    if counts is not None and not counts.all():
        cells, counts = cells.at(np.flatnonzero(counts)), counts[counts > 0]
    if options.terminal_states == NEVER_LEFT:  # before skipping, which may hide a departure
        cells = cells._replace(ends=_either(cells.ends, is_never_left(cells.columns)))
    n_skipped = n_padding = 0
    if (
        options.terminal_states
        and (pads := is_padding(_labelled(cells.columns, options), options.terminal_states)).any()
    ):
        if pads.all():
            raise ValueError(f"{name} has no steps: each only stays in a terminal state.")
        n_padding = int(pads.sum() if counts is None else counts[pads].sum())
        cells, counts = cells.at(np.flatnonzero(~pads)), None if counts is None else counts[~pads]
    if cells.episode is not None:
        cells = cells._replace(episode=pd.factorize(cells.episode)[0])
    if options.skips and (gap := _gaps(cells, listed, options)) is not None:
        is_gap, place = gap
        n_skipped = int(is_gap.sum() if counts is None else counts[is_gap].sum())
        if is_gap.all():
            raise ValueError(f"{name} has no steps: each touches a missing value ({place}).")
        warn(
            f"{counted(n_skipped, 'step')} left out for a missing value, the first at {place}. "
            "Estimates are biased if whether a value is missing depends on it.",
            LogWarning,
        )
        cells = cells.at(np.flatnonzero(~is_gap))
        counts = None if counts is None else counts[~is_gap]
    if not len(cells.columns["state"][0].codes):
        reason = "no row has a next state" if counts is None else "its counts add up to 0"
        raise ValueError(f"{name} has no steps: {reason}.")
    fields, labels = _indexed(cells, listed, options)
    if counts is not None:
        fields = _repeated(fields, counts, cells.columns)
    return Transitions(**fields, **labels), n_skipped, n_padding


def _labelled(columns: Columns, options: Options) -> Columns:
    """Among features, it is the first, from state=, that terminal states are labels of."""
    firsts = {role: columns[role][:1] for role in ("state", "next_state")}
    return columns | firsts if options.features else columns


def _either(ends: np.ndarray | None, more: np.ndarray) -> np.ndarray:
    return more if ends is None else ends | more


def _counts(columns: Columns, options: Options) -> np.ndarray | None:
    if not columns["count"]:
        return None
    column = columns["count"][0]
    counts = np.ones(len(column.codes))
    known = np.flatnonzero(~(column.is_missing & options.skips))
    counts[known] = counts_in(column[known], options.decimal)
    check_total(counts, column.source.name)
    return counts


def _gaps(cells: StepCells, listed: Listed, options: Options) -> tuple[np.ndarray, str] | None:
    """Which steps touch a missing value, and where the first stands. A listed "NA" is a label."""
    labels = [*(listed.states or []), *(listed.actions or [])]
    labels += [label for group in listed.categories.values() for label in group]
    parts = [p for x in labels for p in (x if isinstance(x, tuple | list) else [x])]
    gaps = (MISSING - set(map(as_text, parts))) | {""}
    columns, marks = cells.columns, []
    goes_on = ~_is_open(columns, cells.ends)
    if options.features:  # a next value may be unknown, unless the next step lacks it too
        following = cells.following()
        lacks = np.any([column.is_among(gaps) for column in columns["state"]], axis=0)
        goes_on = (following >= 0) & lacks[following]
    for role in ("state", "action", "reward", "next_state", "unit", "probability", "count"):
        marks += [(c, c.is_among(gaps) & (goes_on | (role != "next_state"))) for c in columns[role]]
    marks += [(c, c.is_among(MISSING)) for c in columns["terminated"]]  # a blank one is false
    is_gap = np.logical_or.reduce([is_marked for _, is_marked in marks])
    if not is_gap.any():
        return None
    row = is_gap.argmax()
    return is_gap, next(c.place_of_row(row) for c, is_marked in marks if is_marked[row])


def _indexed(
    cells: StepCells, listed: Listed, options: Options
) -> tuple[dict[str, Any], dict[str, Any]]:
    columns, ends, terminal = cells.columns, cells.ends, options.terminal_states
    if not options.features:
        indices, states = _index_states(columns, ends, listed.states)
    elif terminal:
        indices, states = _index_states(_labelled(columns, options), np.array(True), None)
    if terminal and terminal != NEVER_LEFT:
        ends = _either(ends, enters_terminal(terminal, indices, states, columns["state"][0]))
    action, actions = np.zeros(len(columns["state"][0].codes), int), [NO_ACTION]
    if columns["action"]:
        (action,), actions = index_labels("action", [columns["action"]], listed.actions)
    for kind, order in (("state", listed.states), ("action", listed.actions)):
        if order is None and not columns["count"] and not (options.features and kind == "state"):
            warn_of_measurements(kind, columns[kind])
    unit, units = index_units(columns["unit"]) if columns["unit"] else (None, None)
    labels: dict[str, Any] = {"action_labels": actions, "unit_labels": units}
    state: Any
    next_state: Any
    if options.features:
        state, next_state, labels["feature_labels"] = feature_values(
            options.features, columns, listed.categories, options.decimal
        )
    else:
        (state, next_state), labels["state_labels"] = indices, states
    fields = {
        "state": state,
        "action": action,
        "reward": columns["reward"][0].numbers(options.decimal) if columns["reward"] else None,
        "next_state": next_state,
        "terminated": ends,
        "unit": unit,
        "episode": cells.episode,
        "step": cells.step,
        "probability": _probabilities(columns, action, actions, listed, options.decimal),
    }
    if terminal is None and ends is None and not options.features:
        counts = _counts(columns, options)
        warn_of_dead_ends(indices, counts, states, columns["state"][0].source.name)
    return fields, labels


def _is_open(columns: Columns, ends: np.ndarray | None) -> np.ndarray:
    """Which steps terminate without a next state."""
    is_blank = np.logical_and.reduce([column.is_missing for column in columns["next_state"]])
    return is_blank & (False if ends is None else ends)


def _index_states(
    columns: Columns, ends: np.ndarray | None, order: list[Any] | None
) -> tuple[list[np.ndarray], list[Any]]:
    """A step that terminates without a next state leads to one more state, `END`."""
    is_open = _is_open(columns, ends)
    known, listed = np.flatnonzero(~is_open), order and [x for x in order if x != END]
    groups = [columns["state"], [column[known] for column in columns["next_state"]]]
    (state, reached), labels = index_labels("state", groups, listed)
    if not is_open.any() and END not in (order or []):
        return [state, reached], labels
    if order is not None and order[-1:] != [END]:
        raise ValueError(
            f"Steps that terminate without a next state lead to {END!r}. List it last in states."
        )
    if END in labels:
        raise ValueError(
            f"{columns['state'][0].source.name} has a state called {END!r}, which is the name for "
            "where steps that terminate without a next state lead. Rename it, or fill those in."
        )
    next_state = np.full(len(state), len(labels))
    next_state[known] = reached
    return [state, next_state], [*labels, END]


def _probabilities(
    columns: Columns, action: np.ndarray, actions: list[Any], listed: Listed, decimal: str | None
) -> np.ndarray | None:
    """The chance of each action taken. One action may go without a column, and gets the rest."""
    if not (group := columns["probability"]):
        return None
    chances = np.array([column.numbers(decimal) for column in group])
    for column, chance in zip(group, chances, strict=True):
        _refuse(column, (chance < 0) | (chance > 1 + 1e-6), "is not a probability, from 0 to 1.")
    taken = chances[0]
    if listed.with_chances is not None:
        named = [index_of(label, actions, "probability", "action") for label in listed.with_chances]
        if len(actions) - len(set(named)) > 1:
            raise ValueError(
                f"probability has columns for {first_few(listed.with_chances)}, but the actions "
                f"are {first_few(actions)}. Only one action may lack a column."
            )
        taken = 1 - chances.sum(axis=0)
        for index, chance in zip(named, chances, strict=True):
            taken = np.where(action == index, chance, taken)
    _refuse(group[0], taken <= 0, "leaves no chance for the action that was taken.")
    return taken


def _refuse(column: Column, is_bad: np.ndarray, problem: str) -> None:
    if is_bad.any():
        row = is_bad.argmax()
        raise ValueError(
            f"{column.place_of_row(row)}: {column.texts[column.codes[row]]!r} {problem}"
        )


def _repeated(fields: Mapping[str, Any], counts: np.ndarray, columns: Columns) -> dict[str, Any]:
    """Each step as often as it occurred. An episode that has one count is repeated whole."""
    warn_of_totals(columns["state"] + columns["action"] + columns["next_state"], anywhere=True)
    rows = np.repeat(np.arange(len(counts)), counts.astype(int))
    episode, places = fields["episode"], {"step": None}
    if fields["step"] is not None:
        n_copies = np.zeros(episode.max() + 1, int)
        n_copies[episode] = counts
        if (n_copies[episode] == counts).all():
            copy = np.arange(len(rows)) - np.searchsorted(rows, rows)
            episode = (n_copies.cumsum() - n_copies)[episode[rows]] + copy
            order = np.argsort(episode, kind="stable")
            rows, places = rows[order], {"episode": episode[order]}
    return {name: rows_of(x, rows) for name, x in fields.items()} | places
