"""The layout of a bandit's log, in which each row is a step that ends its episode."""

import numpy as np

from bayes_rl.logs.columns import Columns
from bayes_rl.logs.labels import START, warn_of_totals
from bayes_rl.logs.layouts.common import Options, StepCells


def steps(columns: Columns, options: Options) -> StepCells:
    state = columns["state"] or [columns["action"][0].filled_with(START)]
    states = {"state": state, "next_state": [column.filled_with("") for column in state]}
    n_rows = len(state[0].codes)
    # In other layouts such a row lacks something. Here it can pass for a step.
    warn_of_totals(state + columns["action"] if n_rows > 1 and not columns["count"] else [])
    return StepCells(
        columns | states, np.ones(n_rows, bool), np.arange(n_rows), np.zeros(n_rows, int)
    )
