"""A log without rewards, as transition probabilities with intervals."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_rl.core.labels import NO_ACTION, label_text
from bayes_rl.core.transitions import Transitions
from bayes_rl.posterior.pooled.source import PooledSource
from bayes_rl.support.output.figures import as_text, axes_for, new_figure, save
from bayes_rl.support.output.terminal import WIDTH, columns, shortened, wrapped
from bayes_rl.support.phrases import counted

# Past this many moves in all, only those that were seen are listed.
_MOST_LISTED = 20_000
_MOVES_PRINTED, _MOVES_PLOTTED = 25, 40


def transition_table(source: PooledSource, data: Transitions, level: float) -> pd.DataFrame:
    """A row for each move from a pair that was tried."""
    moves, tried = source.moves, np.flatnonzero(source.situation.visits)
    flat = seen = moves.cells.row * moves.n_outcomes + moves.cells.outcome
    if len(tried) * moves.n_outcomes <= _MOST_LISTED:
        flat = (tried[:, None] * moves.n_outcomes + np.arange(moves.n_outcomes)).ravel()
    count = np.zeros(len(flat), int)
    count[np.searchsorted(flat, seen)] = moves.times
    pair, outcome = np.divmod(flat, moves.n_outcomes)
    mean, lower, upper = source.chances_of(pair, outcome, count, [(1 - level) / 2, (1 + level) / 2])
    states, actions = (
        np.array([label_text(x) if isinstance(x, tuple) else x for x in labels], object)
        for labels in (
            data.state_labels or range(data.n_states),
            data.action_labels or range(data.n_actions),
        )
    )
    table = pd.DataFrame(
        {
            "state": states[pair // data.n_actions],
            "action": actions[pair % data.n_actions],
            "next_state": states[outcome],
            "probability": mean,
            "lower": lower,
            "upper": upper,
            "count": count,
            "visits": source.situation.visits.ravel()[pair],
        }
    ).set_index("state")
    return table.drop(columns="action") if data.action_labels == [NO_ACTION] else table


def _most_seen(table: pd.DataFrame, most: int) -> tuple[pd.DataFrame, str]:
    rows = np.sort(np.argsort(-table["count"].to_numpy(), kind="stable")[:most])
    which = f"The {most} most seen of {counted(len(table), 'move')}" * (len(table) > most)
    return table.iloc[rows].reset_index(), which


def printout(table: pd.DataFrame, level: float) -> str:
    shown, which = _most_seen(table, _MOVES_PRINTED)
    names = [name for name in ("state", "action", "next_state") if name in shown]
    figures, room = ["probability", "lower", "upper"], (WIDTH - 38) // len(names) - 2
    rows = [
        [
            *(shortened(str(row[name]), room) for name in names),
            *(f"{row[name]:.3f}" for name in figures),
            f"{row['count']:,}",
        ]
        for row in shown.to_dict("records")
    ]
    text = columns([[*names, *figures, "count"], *rows], "<" * len(names) + ">>>>")
    note = f"{which}. " * bool(which) + f"lower and upper bound a {level:.0%} interval."
    return f"{text}\n{wrapped(note)}"


def plot(table: pd.DataFrame, level: float, path: Path) -> Any:
    shown, which = _most_seen(table, _MOVES_PLOTTED)
    names = [
        ", ".join(shortened(str(row[name]), 30) for name in ("state", "action") if name in row)
        + f" → {shortened(str(row['next_state']), 30)}"
        for row in shown.to_dict("records")
    ]
    size = 5.5 + 0.09 * max(map(len, names)), 1.6 + 0.24 * len(shown)
    figure, rows = new_figure(path, size), np.arange(len(shown))
    ax = axes_for(path, figure.subplots())
    ax.hlines(rows, shown["lower"], shown["upper"], color="0.3")
    colours = np.where(shown["count"] > 0, "0.1", "white")
    ax.scatter(shown["probability"], rows, c=colours, edgecolors="0.1", zorder=3, clip_on=False)
    ax.set_yticks(rows, [as_text(name) for name in names])
    hollow = "\n(hollow: never seen)" if (shown["count"] == 0).any() else ""
    ax.set(xlabel=f"probability, with {level:.0%} interval{hollow}", xlim=(0, 1))
    ax.set_ylim(len(shown) - 0.5, -0.5)
    figure.suptitle(f"Transition probabilities\n{which}".strip())
    save(figure, path)
    return figure
