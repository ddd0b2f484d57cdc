"""A `Recommendation` as a plot."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from bayes_rl.core.labels import label_text
from bayes_rl.decisions.printout import answer, gain_name, most_visited, title
from bayes_rl.support.output.figures import as_text, axes_for, new_figure, save
from bayes_rl.support.output.terminal import shortened

_STATES_SHOWN = 40


def plot_advice(advice: Any, path: str | Path | None) -> Any:
    states, which = most_visited(advice, _STATES_SHOWN)
    actions, gain = np.atleast_2d(advice.policy)[0], gain_name(advice)
    is_change = (actions != advice.usual_actions)[states]

    def name(state: int) -> str:
        labels = (advice.action_labels[each[state]] for each in (advice.usual_actions, actions))
        change = " → ".join(dict.fromkeys(shortened(label_text(a), 20) for a in labels))
        return as_text(f"{shortened(label_text(advice.state_labels[state]), 30)}: {change}")

    names, height = [name(state) for state in states], 0.6 + 0.24 * len(states)
    figure = new_figure(path, (6 + 0.08 * max(map(len, names), default=0), 3 + height))
    top, bottom = (axes_for(path, ax) for ax in figure.subplots(2, height_ratios=[0.7, height]))
    panels = (
        (
            top,
            [gain],
            [advice.overall_value - advice.logged_value],
            advice.gain_interval[None],
            True,
        ),
        (bottom, names, advice.advantage[states], advice.advantage_interval[states], is_change),
    )
    for ax, labels, values, ends, is_filled in panels:
        rows = np.arange(len(labels))
        ax.axvline(0, color="0.6", linewidth=1)
        ax.hlines(rows, *ends.T, color="0.3")
        ax.scatter(
            values, rows, c=np.where(is_filled, "0.1", "white").tolist(), edgecolors="0.1", zorder=3
        )
        ax.set_yticks(rows, labels)
        ax.set_ylim(len(labels) - 0.5, -0.5)
    interval = f"with {advice.level:.0%} interval"
    top.set_xlabel(f"{gain.lower()} over the logged behaviour, {interval}")
    bottom.set_xlabel(
        f"advantage of the advised action over the usual one,\n{interval} (hollow: no change)"
    )
    bottom.set_title("state: usual action → advised action", loc="left", fontsize="medium")
    verdict = "" if np.isnan(advice.probability_of_gain) else textwrap.fill(answer(advice), 70)
    figure.suptitle("\n".join(filter(None, [verdict, title(advice), which])), fontsize="medium")
    save(figure, path)
    return figure
