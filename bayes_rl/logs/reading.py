"""`read_transitions`: a table of what happened, as `Transitions`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from bayes_rl.core.labels import END, label_text
from bayes_rl.core.reading import Reading
from bayes_rl.core.transitions import Transitions
from bayes_rl.logs import roles
from bayes_rl.logs.assembly import Listed, assembled
from bayes_rl.logs.cells import FLAGS, Table
from bayes_rl.logs.cohort_logs import (
    is_cohort_log,
    labels_listed,
    own_columns,
    own_features,
    own_units,
    without_repeats,
)
from bayes_rl.logs.columns import (
    Columns,
    data_columns,
    lists_dots,
    warn_of_excel_errors,
    warn_of_maximised_cost,
    without_dots,
)
from bayes_rl.logs.counts import find_count
from bayes_rl.logs.endings import NEVER_LEFT
from bayes_rl.logs.features import finding
from bayes_rl.logs.files import joined, listed_sources
from bayes_rl.logs.formats.batches import unbatched
from bayes_rl.logs.formats.headers import HeaderRule, no_header
from bayes_rl.logs.formats.tables import read_table
from bayes_rl.logs.formats.workbooks import refuse_uncalculated
from bayes_rl.logs.labels import are_words
from bayes_rl.logs.layouts.choice import ASKED_FOR, LAYOUTS, choose_layout
from bayes_rl.logs.layouts.common import Options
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
    count: str | int | None = None,
    unit: Names = None,
    probability: Names | Mapping[Any, str | int] = None,
    missing: str = "refuse",
    cost: Names = None,
    features: Names | Mapping[str, Names] = None,
) -> Transitions:
    """Read a log from CSV, TSV, Excel, JSON Lines, Parquet, Arrow, a cohort's store, a data frame,
    or a list of these.

    Without a layout, rows either have a next state, or are the successive states of the episodes
    that an episode column names. A row's action and reward are those of the step that leaves its
    state.

    Args:
        state, action, reward, next_state, episode, terminated: column names, needed only if they
            are unusual, or positions from 0. A state, an action or an episode may be a list.
        states, actions: every label, in the order of the prior's indices. Default: those seen,
            sorted. With features, `states` may be `{field: labels}`.
        terminal_states: the labels of states that end an episode, if no column marks the ends, or
            "never_left" for all that are entered and never left.
        order: a column of numbers or dates to sort each episode's rows by.
        encoding: of a text file that is neither Unicode nor Windows-1252.
        decimal: "." or ",", where the numbers themselves leave it open.
        sheet: of a workbook with several logs.
        layout: "one_step" if each row is a step that ends its episode. "arrivals" if a row's
            action and reward led to its state. "stream" if rows follow one another, and only flags
            end episodes. "wide" if each row is an episode; state, action and reward then list
            columns by stage, or one reward is paid at the end, and the first state may be None.
            "sequences" if each row is a chain of states, across its columns or within a cell.
        last_row: "ends" if an episode's last row is a step that terminates, not just a "state".
        header: whether a file has one, where its first row leaves that in doubt.
        count: a column of how often each row occurred, or False if there is none.
        unit: the column or columns that say who took the step.
        probability: a column of the chance of the action taken, or `{action: column}` for a column
            of one action's chance in a study of two.
        missing: "skip" leaves out the steps that touch a missing value, and warns of how many.
        cost: in place of `reward`, a column to minimise. The rewards are its negative.
        features: the columns that make a state, or `{field: columns}` for vectors. Text is coded,
            with its labels in `feature_labels`. Next values come from columns such as `next_age`,
            or else from the episode's next row. With neither, each row is an episode of one step.

    Returns:
        The steps. Their `reading` says which column was taken for what.

    Raises:
        ValueError: if the log is damaged, incomplete or ambiguous. The message gives the place.
        TooLargeError: if it has too many distinct labels, or counts more steps than fit in memory.

    Example:
        >>> import io
        >>> len(read_transitions(io.StringIO("state,next_state,count\\nok,ok,9\\nok,late,1")))
        10
        >>> read_transitions(io.StringIO("age,action,reward\\n61,drug,1"), features=["age"]).state
        {'age': array([61])}
    """
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    if layout is not None:
        one_of("layout", layout, ASKED_FOR)
    if header is not None and not isinstance(header, bool):
        raise ValueError(f"header must be True, False or None, not {header!r}.")
    last_row_ends = one_of("last_row", last_row, ("state", "ends")) == "ends"
    skips = one_of("missing", missing, ("refuse", "skip")) == "skip"
    action_order, asked = _as_list("actions", actions), finding.asked_for(features, state)
    is_never_left = isinstance(terminal_states, str) and terminal_states == NEVER_LEFT
    terminal = NEVER_LEFT if is_never_left else _as_list("terminal_states", terminal_states)
    with_chances = list(probability) if isinstance(probability, Mapping) else None
    chances = list(probability.values()) if isinstance(probability, Mapping) else probability
    if with_chances is None and layout != "wide" and len(roles.listed(chances)) > 1:
        raise ValueError(
            'probability must be one column or {action: column}, unless layout="wide".'
        )
    if with_chances is not None and layout == "wide":
        raise ValueError("In a wide log, probability lists a column for each stage's action taken.")
    if is_cost := bool(roles.listed(cost)):
        if roles.listed(reward):
            raise ValueError(
                "Give reward= or cost= (--reward or --cost), not both. To use both, subtract the "
                "cost from the reward in a new column of the data frame or file, and name that as "
                "the reward."
            )
        if layout != "wide" and len(roles.listed(cost)) > 1:
            raise ValueError('cost must be one column, unless layout="wide" (--layout wide).')
        reward = cost
    if layout == "sequences" and (is_cost or asked):
        spare = "cost" if is_cost else "features"
        raise ValueError(f'layout="sequences" has no use for {spare}. Leave one of them out.')
    given = {"state": state, "action": action, "reward": reward, "next_state": next_state}
    given |= {"episode": episode, "terminated": terminated, "order": order, "unit": unit}
    given |= {"count": None if count is False else count, "probability": chances}

    sources, files, headers, notes = listed_sources(source), [], [], []
    units: dict[str, Any] = {}
    rule = HeaderRule(
        given | {"state": [n for _, c in asked for n in roles.listed(c)] or state}, header, layout
    )
    tables = [
        read_table(item, rule, encoding, sheet, f" at [{i}]" * (len(sources) > 1))
        for i, item in enumerate(sources)
    ]
    if not asked and state is None and layout != "sequences":
        asked = finding.asked_for(own_features(tables[0]), None)
    if asked:
        listings = finding.categories_in(states, state, terminal).items()
        state_order, categories = None, {k: _as_list("states", v) or [] for k, v in listings}
    else:
        state_order, categories = _as_list("states", states), {}
    for table in without_repeats(tables):
        fields = finding.found_in(table, asked)
        named = {"state": [name for field in fields for name in field.columns]} if asked else {}
        if layout not in ("wide", "sequences"):
            table = unbatched(table, given | named, layout)
        if asked and layout in (None, "stream"):
            following = finding.next_columns(table, fields, given)
            named["next_state"] = [name for name in following if name]
        own = {role: name for role, name in own_columns(table).items() if given[role] is None}
        chosen, positions = _layout_of(table, given | own | named, layout, bool(asked))
        if count is None:
            positions["count"] = find_count(table, positions, None if asked else chosen, decimal)
        unread = ("calendar",) if roles.listed(order) else ("calendar", "order")
        refuse_uncalculated(table, [i for r in positions if r not in unread for i in positions[r]])
        files.append(data_columns(table, positions))
        if asked and chosen == "steps":
            files[-1] = finding.with_next(files[-1], following)
        headers += table.header
        units |= own_units(table) if "unit" in own else {}
        notes.append(table.cells.attrs)
    columns = joined(files, given | named, bool(asked))

    sorts, of_cohort = bool(roles.listed(order)), is_cohort_log(headers)
    if len(tables) == 1:
        categories = finding.own_categories(tables[0], fields) | categories
    labels = [*(state_order or []), *(action_order or []), *(terminal or [])]
    labels += [label for group in categories.values() for label in group]
    if skips_dots := skips and not of_cohort and not lists_dots(labels):
        columns = without_dots(columns)
    options = Options(sorts, decimal, last_row_ends, terminal, skips, of_cohort, skips_dots, fields)
    cells = LAYOUTS[chosen].steps(columns, options)
    if asked and chosen == "episodes" and np.all(cells.ends) and not np.any(cells.step):
        chosen = "one_step"
    if chosen == "wide":  # a feature's columns were its stages
        options = options._replace(
            features=[finding.Feature(f.name, f.columns[:1], False) for f in fields]
        )
    if state_order is None and not asked:
        state_order = labels_listed(notes, cells.columns, "state")
    if action_order is None:
        action_order = labels_listed(notes, cells.columns, "action")
    if chosen == "wide" and state_order is not None:
        has_end = bool((cells.columns["next_state"][0].is_blank & cells.ends).any())
        state_order = staged_labels(state_order, columns, has_end)
    if not roles.listed(reward) and _lacks_rewards(cells.columns):
        columns, cells.columns["reward"] = columns | {"reward": []}, []
    listed = Listed(state_order, action_order, with_chances, categories)
    data, n_skipped, n_padding = assembled(cells, listed, options)
    warn_of_excel_errors(columns)
    if units and data.unit_labels:
        data.unit_labels = [units.get(str(label), label) for label in data.unit_labels]

    taken = _names_taken(columns, bool(asked))
    used = {name for names in taken.values() for name in names}
    ignored = tuple(name for name in dict.fromkeys(headers) if name and name not in used)
    if chosen == "one_step" and layout is None:
        finding.warn_of_unread_links(ignored)
    if is_cost and data.reward is not None:
        data.reward = 0 - data.reward  # a cost of 0 would otherwise print as -0
    else:
        warn_of_maximised_cost(taken.get("reward", ()), data.reward)
    could_pay = data.reward is None and chosen != "sequences"
    data.reading = Reading(
        _alphabetical(data, state_order, action_order),
        chosen,
        LAYOUTS[chosen].meaning,
        taken,
        ignored,
        last_row,
        cells.n_unused,
        n_skipped,
        _ends_of(data) if is_never_left else (),
        is_cost,
        tuple(filter(roles.is_named_like_cost, ignored)) if could_pay else (),
        terminal_states is not None,
        n_padding,
        data.feature_labels,
        _count_cut_off(data),
        tuple(
            name
            for name, found in data.feature_labels.items()
            if name not in categories and not all(str(x).lower() in FLAGS for x in found)
        ),
    )
    return data


def _layout_of(
    table: Table, given: Mapping[str, Names], layout: str | None, has_features: bool
) -> tuple[str, roles.Positions]:
    # These layouts need only one column, which a label such as "a" or "s" could pass for.
    is_unnamed = not any(roles.listed(names) for names in given.values())
    if table.seems_headerless and is_unnamed and layout in ("one_step", "stream"):
        raise no_header(table.source.name)
    try:
        return choose_layout(table, given, layout, has_features)
    except ValueError:
        if table.seems_headerless:
            raise no_header(table.source.name) from None
        raise


def _lacks_rewards(columns: Columns) -> bool:
    return all(c.is_missing.all() and not c.first_excel_error() for c in columns["reward"])


def _names_taken(columns: Columns, has_features: bool) -> dict[str, tuple[str, ...]]:
    columns = columns | {"truncated": [c for c in columns["truncated"] if c.holds_flags]}
    taken = {
        role: tuple(dict.fromkeys(part.column for column in group for part in column.parts))
        for role, group in columns.items()
        if group and role not in ("calendar", "stateless")
    }
    if has_features:
        names = taken.pop("state")
        after = tuple(name for name in taken.get("next_state", ()) if name not in names)
        taken = {"features": names} | taken | ({"next_state": after} if after else {})
    return taken


def _count_cut_off(data: Transitions) -> int:
    """The steps that do not terminate, and of whose next features none is known."""
    if not data.features:
        return 0
    is_open = np.isnan(np.column_stack(list(data.next_state.values()))).all(axis=1)
    return int((is_open if data.terminated is None else is_open & ~data.terminated).sum())


def _ends_of(data: Transitions) -> tuple[str, ...]:
    ends = np.setdiff1d(data.next_state[data.terminated], data.state)
    return tuple(label_text((data.state_labels or [])[i]) for i in ends)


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
