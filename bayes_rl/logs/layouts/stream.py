"""The layout in which rows follow one another, and only flags say where episodes end."""

import numpy as np

from bayes_rl.logs.columns import Columns, has_deeds
from bayes_rl.logs.endings import NEVER_LEFT, is_listed
from bayes_rl.logs.episodes import link_rows, split_at
from bayes_rl.logs.labels import shared_codes
from bayes_rl.logs.layouts.common import Options, StepCells
from bayes_rl.logs.layouts.successive_rows import linked_steps


def steps(columns: Columns, options: Options) -> StepCells:
    has_deed = has_deeds(columns)
    if options.terminal_states == NEVER_LEFT:  # here, those in which no row acts
        (state,) = shared_codes([columns["state"]])
        is_end = ~np.isin(state, state[has_deed]) & (state >= 0) & has_deed.any()
    else:
        is_end = is_listed(columns["state"], options.terminal_states or [])
    for column in columns["terminated"] + columns["truncated"]:
        column[np.flatnonzero(has_deed)].refuse_excel_errors()
        is_end |= column.blanked().flags()
    episode = split_at(is_end, columns, options.sorts, options.decimal, has_deed)
    links = link_rows(columns, episode, options.sorts, options.decimal)
    # Every stream has rows without a next state, so they are counted but give no warning.
    return linked_steps(columns, links, options)[0]
