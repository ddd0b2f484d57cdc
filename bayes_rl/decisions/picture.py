"""A `Recommendation` as a plot."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from bayes_rl.core.labels import label_text
from bayes_rl.decisions.printout import answer, gain_name, groups, most_visited, title
from bayes_rl.support.output.figures import as_text, axes_for, new_figure, save
from bayes_rl.support.output.terminal import shortened

_STATES_SHOWN = 40


def plot_advice(advice: Any, path: str | Path | None) -> Any:
    states, which = most_visited(advice, _STATES_SHOWN)
    actions = np.atleast_2d(advice.policy)[0]
    is_change = (actions != advice.usual_actions)[states]

    def name(state: int) -> str:
        labels = (advice.action_labels[each[state]] for each in (advice.usual_actions, actions))
        change = " → ".join(dict.fromkeys(shortened(label_text(a), 20) for a in labels))
        return as_text(f"{shortened(label_text(advice.state_labels[state]), 30)}: {change}")

    names = [name(state) for state in states]
    figure, bottom = _under_the_gain(advice, path, names, which)
    _intervals(
        bottom, names, advice.advantage[states], advice.advantage_interval[states], is_change
    )
    bottom.set_xlabel(
        "advantage of the advised action over the usual one,\n"
        f"with {advice.level:.0%} interval (hollow: no change)"
    )
    bottom.set_title("state: usual action → advised action", loc="left", fontsize="medium")
    save(figure, path)
    return figure


def plot_rule(advice: Any, path: str | Path | None) -> Any:
    rule, each = advice.rule, zip(groups(advice), advice.rule["action"], strict=True)
    names = [
        as_text(f"{shortened(group, 70)}: {shortened(label_text(a), 20)}") for group, a in each
    ]
    figure, bottom = _under_the_gain(advice, path, names, "")
    bottom.barh(range(len(names)), rule["visits"], color="0.8", tick_label=names)
    bottom.barh(range(len(names)), rule["visits"] * rule["agreement"], color="0.3")
    bottom.invert_yaxis()
    bottom.set_xlabel("logged steps in each group of the rule\n(dark: the full advice agrees)")
    save(figure, path)
    return figure


def _under_the_gain(advice: Any, path: Any, names: list[str], note: str) -> tuple[Any, Any]:
    """A figure with the verdict and the gain, and axes below them with room for the names."""
    height, gain = 0.6 + 0.24 * len(names), gain_name(advice)
    figure = new_figure(path, (6 + 0.08 * max(map(len, names), default=0), 3 + height))
    top, bottom = (axes_for(path, ax) for ax in figure.subplots(2, height_ratios=[0.7, height]))
    _intervals(
        top, [gain], [advice.overall_value - advice.logged_value], advice.gain_interval[None], True
    )
    top.set_xlabel(f"{gain.lower()} over the logged behaviour, with {advice.level:.0%} interval")
    verdict = "" if np.isnan(advice.probability_of_gain) else textwrap.fill(answer(advice), 70)
    figure.suptitle("\n".join(filter(None, [verdict, title(advice), note])), fontsize="medium")
    return figure, bottom


def _intervals(ax: Any, labels: list[str], values: Any, ends: np.ndarray, is_filled: Any) -> None:
    rows, colours = np.arange(len(labels)), np.where(is_filled, "0.1", "white").tolist()
    ax.axvline(0, color="0.6", linewidth=1)
    ax.hlines(rows, *ends.T, color="0.3")
    ax.scatter(values, rows, c=colours, edgecolors="0.1", zorder=3)
    ax.set_yticks(rows, labels)
    ax.set_ylim(len(labels) - 0.5, -0.5)
