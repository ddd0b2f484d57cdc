"""The layout in which each row is a step, with its next state."""

import numpy as np

from bayes_rl.logs import roles
from bayes_rl.logs.columns import Columns, terminations, truncations
from bayes_rl.logs.endings import NEVER_LEFT, is_listed, is_never_left
from bayes_rl.logs.episodes import episode_numbers, gap_among_ids, id_numbers, places_in
from bayes_rl.logs.features.values import differ
from bayes_rl.logs.labels import shared_codes
from bayes_rl.logs.layouts.common import Options, StepCells
from bayes_rl.logs.times import times, warn_of_uneven_gaps
from bayes_rl.support.errors import LogWarning, warn


def steps(columns: Columns, options: Options) -> StepCells:
    flags = {role: columns[role] for role in ("terminated", "truncated")}
    if options.of_cohort or options.skips:
        flags = {role: [column.blanked() for column in group] for role, group in flags.items()}
    ends = terminations(flags)
    ids = columns["episode"]
    if ids and all(gap_among_ids(column) is None for column in ids):
        found = _by_ids(columns, ends, options)
    elif options.last_row_ends:
        raise ValueError(
            f"{columns['state'][0].source.name} does not say which episode each row belongs "
            "to, so no row is known to be the last. Name a column without gaps with episode= "
            "or --episode."
        )
    else:
        found = _by_flags(columns, ends, options)
    if options.features and not options.of_cohort:
        following = found.following()
        reached = [
            now.at_or_blank(following) if after.texts == [""] else after
            for now, after in zip(columns["state"], columns["next_state"], strict=True)
        ]
        return found._replace(columns=columns | {"next_state": reached})
    if not options.of_cohort:
        return found
    outcome = columns["reward"] + columns["next_state"] + columns["terminated"]
    is_open = np.logical_and.reduce([column.is_missing for column in outcome])
    return found.at(np.flatnonzero(~is_open))._replace(n_unused=int(is_open.sum()))


def _by_ids(columns: Columns, ends: np.ndarray | None, options: Options) -> StepCells:
    episode = episode_numbers(columns, options.sorts or options.of_cohort)
    time, counts_steps = _times(columns, episode, options)
    rows = np.argsort(episode, kind="stable") if time is None else np.lexsort([time, episode])
    is_last = np.diff(episode[rows], append=-1) != 0
    is_flagged = _flagged(columns, ends)[rows]
    if options.last_row_ends:
        is_end = np.bincount(rows[is_last], minlength=len(rows)) > 0
        ends = (is_end & ~truncations(columns)) | (False if ends is None else ends)
    if time is not None and counts_steps and options.of_cohort and time.min(initial=0) >= 0:
        return StepCells(columns, ends, episode, time.astype(int))
    is_break = _breaks(columns, rows, options)
    # An id may be used again once its episode is over. Rows that only pad it are flagged too.
    if (is_last & ~is_flagged).sum() <= (is_last.sum() > 2):
        is_last |= is_flagged & (is_break | ~np.roll(is_flagged, -1))
    episode, step = places_in(rows, is_last)
    if time is not None and counts_steps:  # a row that the log lacks leaves a gap
        step[rows] = time[rows] - time[rows][np.arange(len(rows)) - step[rows]]
    is_link = ~is_last & (np.diff(step[rows], append=0) == 1)
    if (is_break := is_break & is_link).any() and not (columns["count"] or options.of_cohort):
        row = rows[np.flatnonzero(is_break) + 1].min()
        warn(
            f"{columns['state'][0].place_of_row(row)}: this is not where the episode's previous "
            f"row ended, so its rows do not follow one another ({is_break.sum():,} such). Each is "
            "read as a step that happened: remove any that only might have. If rows are out of "
            "order, give order=, and if the id names someone with several episodes, give unit=.",
            LogWarning,
        )
    elif time is not None and options.sorts and not counts_steps:
        at = np.flatnonzero(is_link)
        warn_of_uneven_gaps(columns["order"][0], time, rows[at], rows[at + 1])
    is_known = is_break.sum() <= (0 if columns["count"] else is_link.sum() / 2)
    return StepCells(columns, ends, episode, step if is_known else None)


def _times(
    columns: Columns, episode: np.ndarray, options: Options
) -> tuple[np.ndarray | None, bool]:
    """The order of the rows, and whether it counts steps. One that was only found must do so."""
    if not columns["order"]:
        return None, False
    order = columns["order"][0]
    if (time := times(order, False, options.decimal)) is None:
        return None, False
    counts_steps = roles.role_of(order.name) == "order" and time.dtype.kind == "f"
    if counts_steps := counts_steps and bool(((time % 1 == 0) & (abs(time) < 2**53)).all()):
        rows = np.lexsort([time, episode])
        gaps = np.diff(time[rows])[np.diff(episode[rows]) == 0]
        is_own = options.of_cohort and order.name == "step"
        counts_steps = gaps.all() and (is_own or 2 * (gaps == 1).sum() >= len(gaps))
    return time if counts_steps or options.sorts else None, bool(counts_steps)


def _by_flags(columns: Columns, ends: np.ndarray | None, options: Options) -> StepCells:
    """Without ids, episodes are known only if each row ends one or leads to its unit's next."""
    is_end, unit = _flagged(columns, ends), columns["unit"]
    if options.terminal_states == NEVER_LEFT:
        is_end |= is_never_left(columns)
    elif options.terminal_states:
        is_end |= is_listed(columns["next_state"], options.terminal_states)
    is_told = is_end.any() or unit
    if not is_told or columns["count"] or any(gap_among_ids(c) is not None for c in unit):
        return StepCells(columns, ends, None, None)
    group = columns["state"][0].source.part_of_rows * (not (unit and options.sorts))
    if unit:
        group = id_numbers(unit) * (group.max(initial=0) + 1) + group
    time = times(columns["order"][0], False, options.decimal) if options.sorts else None
    # An order that starts again with each episode cannot sort rows that have no ids.
    orders = [np.argsort(group, kind="stable")]
    if time is not None:
        rows = np.lexsort([time, group])
        if ((np.diff(time[rows]) != 0) | (np.diff(group[rows]) != 0)).all():
            orders.insert(0, rows)
    for rows in orders:
        is_last = is_end[rows] | (np.diff(group[rows], append=-1) != 0)
        if not (_breaks(columns, rows, options) & ~is_last).any():
            return StepCells(columns, ends, *places_in(rows, is_last))
    return StepCells(columns, ends, None, None)


def _flagged(columns: Columns, ends: np.ndarray | None) -> np.ndarray:
    # A column of this name may hold something else, such as a number of seconds.
    is_cut = truncations(
        columns | {"truncated": [c for c in columns["truncated"] if c.holds_flags]}
    )
    return is_cut if ends is None else is_cut | ends


def _breaks(columns: Columns, rows: np.ndarray, options: Options) -> np.ndarray:
    """Which of `rows` end in a known state other than the one in which the next begins."""
    if options.features:
        pairs = zip(columns["state"], columns["next_state"], strict=True)
        return np.any([differ(now[np.roll(rows, -1)], after[rows]) for now, after in pairs], axis=0)
    state, reached = shared_codes([columns["state"], columns["next_state"]])
    state, reached = np.roll(state[rows], -1), reached[rows]
    return (state != reached) & (state >= 0) & (reached >= 0)
