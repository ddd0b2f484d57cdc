"""The layout in which each row is a step, with its next state."""

import numpy as np

from bayes_rl.logs.columns import Columns, at_rows, terminations, truncations
from bayes_rl.logs.episodes import episode_numbers, gap_among_ids, times
from bayes_rl.logs.layouts.steps import Options, Steps


def steps(columns: Columns, options: Options) -> Steps:
    if not options.awaits_outcomes:
        return _every_row(columns, options)
    flags = {role: [c.blanked() for c in columns[role]] for role in ("terminated", "truncated")}
    outcome = columns["reward"] + columns["next_state"] + columns["terminated"]
    kept = np.flatnonzero(~np.logical_and.reduce([column.is_missing for column in outcome]))
    # An episode's first decision may be among those left out.
    columns, ends, first, _ = _every_row(columns | flags, options)
    ends, first = (None if marks is None else marks[kept] for marks in (ends, first))
    return Steps(at_rows(columns, kept), ends, first, len(outcome[0].codes) - len(kept))


def _every_row(columns: Columns, options: Options) -> Steps:
    ends = terminations(columns)
    if not columns["episode"] or any(gap_among_ids(c) is not None for c in columns["episode"]):
        if options.last_row_ends:
            raise ValueError(
                f"{columns['state'][0].source.name} does not say which episode each row belongs "
                "to, so no row is known to be the last. Name a column without gaps with episode= "
                "or --episode."
            )
        return Steps(columns, ends, None)
    episode = episode_numbers(columns, options.sorts)
    time = times(columns["order"][0], False, options.decimal) if options.sorts else None
    rows = np.arange(len(episode)) if time is None else np.argsort(time, kind="stable")
    if options.last_row_ends:
        is_end = _earliest(episode, rows[::-1]) & ~truncations(columns)
        ends = is_end if ends is None else ends | is_end
    return Steps(columns, ends, _earliest(episode, rows))


def _earliest(episode: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Marks the row of each episode that comes first in `rows`."""
    earliest = rows[np.unique(episode[rows], return_index=True)[1]]
    return np.bincount(earliest, minlength=len(episode)) > 0
