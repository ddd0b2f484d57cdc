"""The layout in which rows follow one another, and only flags say where episodes end."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_rl.logs.cells import Column, as_text
from bayes_rl.logs.columns import Columns, has_deeds
from bayes_rl.logs.episodes import following_rows, split_at
from bayes_rl.logs.layouts.steps import Options, Steps
from bayes_rl.logs.layouts.successive_rows import linked_steps


def steps(columns: Columns, options: Options) -> Steps:
    has_deed = has_deeds(columns)
    is_end = _is_listed(columns["state"], options.terminal_states)
    for column in columns["terminated"] + columns["truncated"]:
        column[np.flatnonzero(has_deed)].refuse_excel_errors()
        is_end |= column.blanked().flags()
    episode = split_at(is_end, columns, options.sorts, options.decimal, has_deed)
    following = following_rows(columns, episode, options.sorts, options.decimal)
    # Every stream has rows without a next state, so they are counted but give no warning.
    return linked_steps(columns, following, options)[0]


def _is_listed(state: list[Column], labels: Sequence[Any]) -> np.ndarray:
    is_listed = np.zeros(len(state[0].codes), bool)
    for label in labels:
        parts = label if len(state) > 1 and isinstance(label, tuple | list) else [label]
        texts = [as_text(part) for part in parts]
        # pandas writes 3 as 3.0 in any column that has a gap.
        matches = [c.is_among({text, f"{text}.0"}) for c, text in zip(state, texts, strict=False)]
        is_listed |= np.logical_and.reduce(matches)
    return is_listed
