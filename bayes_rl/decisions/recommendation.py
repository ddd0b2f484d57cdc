"""`Recommendation`: what to do in each state, and how sure that is."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_rl.core.labels import label_text
from bayes_rl.support.figures import as_text, axes_for, new_figure, save
from bayes_rl.support.phrases import counted
from bayes_rl.support.spreadsheet import write_csv

_STATES_SHOWN = 40


@dataclass(frozen=True, repr=False)
class Recommendation:
    """The outcome of `Posterior.recommend`. With a horizon, all but `policy` is for the first step.

    Attributes:
        policy: the actions with the best posterior-mean values: `[H, S]`, or `[S]`.
        action_values: `[S, A]`, the posterior mean of each action's optimal value.
        probability_optimal: `[S, A]`. Tied actions share it.
        values: `[S]`, the posterior mean of what `policy` is worth.
        interval: `[S, 2]`, a central credible interval for that, of probability `level`.
        visits: `[S, A]`, in the data.
        terminal: `[S]`, the states in which there is nothing to choose.
        horizon, discount: what the policy is best for. With neither, average reward.
        n_draws: how many draws all this rests on.
        warnings: the posterior's.
    """

    policy: np.ndarray
    action_values: np.ndarray
    probability_optimal: np.ndarray
    values: np.ndarray
    interval: np.ndarray
    visits: np.ndarray
    terminal: np.ndarray
    level: float
    horizon: int | None
    discount: float | None
    n_draws: int
    warnings: list[str]
    state_labels: list[Any]
    action_labels: list[Any]

    @property
    def _chosen(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(self.values)), np.atleast_2d(self.policy)[0]

    @property
    def _title(self) -> str:
        given = (("horizon", self.horizon), ("discount", self.discount))
        parts = [f"{name} {value:g}" for name, value in given if value is not None]
        return f"Recommendation for {' and '.join(parts) or 'average reward'}"

    @property
    def prior_only(self) -> np.ndarray:
        """`[S]`: the advised action was never tried in this state, so the advice rests on the
        prior, and on whatever that carries over from other states.
        """
        return (self.visits[self._chosen] == 0) & ~self.terminal

    def _named(self, actions: np.ndarray) -> np.ndarray:
        names = np.array([*map(_cell, self.action_labels), ""], object)
        return names[np.where(self.terminal, -1, actions)]

    @property
    def _index(self) -> pd.Index:
        return pd.Index([_cell(label) for label in self.state_labels], name="state", dtype=object)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each state. `tried` counts the visits with the advised action."""
        columns = {
            "action": self._named(self._chosen[1]),
            "value": self.values,
            "lower": self.interval[:, 0],
            "upper": self.interval[:, 1],
            "visits": self.visits.sum(-1),
            "tried": self.visits[self._chosen],
            "prior_only": self.prior_only,
        }
        chances = np.where(self.terminal[:, None], np.nan, self.probability_optimal)
        names = [f"p_optimal({label_text(label)})" for label in self.action_labels]
        return pd.DataFrame(columns | dict(zip(names, chances.T, strict=True)), self._index)

    def to_csv(self, path: str | Path) -> None:
        """Write `table`; with a horizon, followed by the action for each later step."""
        later = {
            f"action_at_step_{step}": self._named(actions)
            for step, actions in enumerate(np.atleast_2d(self.policy)[1:], 1)
        }
        write_csv(pd.concat([self.table, pd.DataFrame(later, self._index)], axis=1), path)

    def plot(self, path: str | Path | None = None) -> Any:
        """Values with their intervals, and each action's probability of being optimal, for the
        40 most visited states. Returns the figure.
        """
        live = np.flatnonzero(~self.terminal)
        states = np.sort(
            live[np.argsort(-self.visits.sum(-1)[live], kind="stable")[:_STATES_SHOWN]]
        )
        figure = new_figure(path, (9, 1.9 + 0.24 * len(states)))
        left, right = (axes_for(path, ax) for ax in figure.subplots(1, 2, sharey=True))
        rows, flagged = np.arange(len(states)), self.prior_only[states]
        left.hlines(rows, *self.interval[states].T, color="0.3")
        left.scatter(
            self.values[states],
            rows,
            c=np.where(flagged, "white", "0.1"),
            edgecolors="0.1",
            zorder=3,
        )
        advised = (self.action_labels[action] for action in self._chosen[1][states])
        pairs = zip((self.state_labels[state] for state in states), advised, strict=True)
        left.set_yticks(rows, [as_text(" → ".join(label_text(x)[:30] for x in p)) for p in pairs])
        figure.suptitle(self._title)
        hollow = "\n(hollow: the advised action is untried)" if flagged.any() else ""
        left.set(
            xlabel=f"value, with {self.level:.0%} interval{hollow}", ylim=(len(states) - 0.5, -0.5)
        )
        chances = self.probability_optimal[states]
        for action, label in enumerate(self.action_labels):
            if chances[:, action].any():
                start = chances[:, :action].sum(-1)
                right.barh(
                    rows, chances[:, action], left=start, label=as_text(label_text(label)[:40])
                )
        right.set(xlabel="probability of being optimal", xlim=(0, 1))
        right.legend(title="action", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        save(figure, path)
        return figure

    def __repr__(self) -> str:
        table = self.table.rename(index=_printable, columns=_printable)
        table["action"] = table["action"].map(_printable)
        text = table.to_string(
            max_rows=_STATES_SHOWN, max_cols=13, float_format="{:.3f}".format, na_rep=""
        )
        note = f"lower and upper bound a {self.level:.0%} credible interval"
        doubt = "\nThe sampler gave warnings, so this advice may be wrong." * bool(self.warnings)
        return f"{self._title}:\n{text}\n{note}, from {counted(self.n_draws, 'draw')}.{doubt}"


def _cell(label: Any) -> Any:
    return label_text(label) if isinstance(label, tuple) else label


def _printable(label: Any) -> str:
    """Control characters in a label must not reach the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(label))
