"""`Recommendation`: what to do in each state, and how sure that is."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_rl.core.labels import label_text
from bayes_rl.decisions.picture import plot_advice
from bayes_rl.decisions.printout import as_shown, printout
from bayes_rl.support.arguments import whole_number
from bayes_rl.support.output.spreadsheet import write_csv
from bayes_rl.support.phrases import first_few

if TYPE_CHECKING:  # pandas is slow to import, and a run that makes no table has no need of it
    import pandas as pd


@dataclass(frozen=True, repr=False)
class Recommendation:
    """The outcome of `advise` or `Posterior.recommend`.

    From `advise`, values are doubly robust estimates with confidence intervals. From `recommend`,
    they are posterior means with credible intervals. With a horizon, all but `policy` is for the
    first step. Values are rewards, so a cost is negative; the table and the plot show costs.

    With features, `policy` is a function from a state and a step to an action's index, and `table`
    is a short rule. That is worth `rule_loss` less than the advice, with `rule_loss_interval`.
    `state_labels` and `visits` are for the rule's groups, and other figures by state are None.

    Attributes:
        policy: the advised actions: `[H, S]`, or `[S]`.
        overall_value, overall_interval: what it is worth from the log's start states.
        credible_interval: the posterior's own interval for that, which takes the prior at its word.
        logged_value: what the log's own behaviour is worth.
        gain_interval, probability_of_gain: for the difference, and the confidence or the posterior
            probability that it is positive.
        valued_from: in words, the start states that were used.
        posterior: the prior, fitted to the log. It is left out of a pickle.
        values, interval: `[S]` and `[S, 2]`, what `policy` is worth from each state.
        action_values: `[S, A]`, the worth of taking an action and then following `policy`.
        usual_actions: `[S]`, the action that the logger took most often.
        advantage, advantage_interval: `[S]` and `[S, 2]`, of the advised action over that one.
        probability_optimal: `[S, A]`, under the posterior. Tied actions share it.
        visits: `[S, A]`, in the data.
        terminal: `[S]`, the states in which there is nothing to choose.
        stage: `[S]`, from 0, if episodes go through stages; or else None.
        horizon, discount: what the policy is best for. With neither, average reward.
        level: of the intervals.
        n_draws: how many of the posterior's draws were used.
        is_cost: whether the log was read with `cost=`.
        for_whom: for a population, "a newcomer" or the unit that the figures are about.
        warnings: the posterior's, and what else weakens the advice.
    """

    policy: Any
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
    overall_value: float
    overall_interval: np.ndarray
    logged_value: float
    gain_interval: np.ndarray
    probability_of_gain: float
    valued_from: str
    posterior: Any
    credible_interval: Any = None
    usual_actions: Any = None
    advantage: Any = None
    advantage_interval: Any = None
    stage: np.ndarray | None = None
    is_cost: bool = False
    for_whom: str | None = None
    policy_for: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"posterior": None, "policy_for": None}

    def act(self, state: Any, step: int = 0, unit: Any = None) -> Any:
        """The advised action, for a state that need not be in the log if it has features.

        Args:
            state: a state's label; or with features, a dictionary of them, text by its label.
            step: how many steps of the episode have been taken.
            unit: a unit's label. With a `Population` prior, it gets the advice of its own
                posterior, which rests on the model and has no held-out check. With any other
                prior, every unit gets the same advice.

        Returns:
            The action's label. A warning says if a feature is far outside those logged.

        Raises:
            ValueError: if the state is not of the log's kind, the episode is over, or a population
                has no such unit.

        Example:
            >>> advice.act({"age": 61, "sex": "female"})
            'drug B'
        """
        step, state = self._checked_step(step), tuple(state) if isinstance(state, list) else state
        if np.ndim(state) > isinstance(state, tuple) or state not in self.state_labels:
            raise ValueError(
                f"state is {state!r:.60}, but the log has {first_few(self.state_labels)}."
            )
        if self.terminal[index := self.state_labels.index(state)]:
            raise ValueError(f"Episodes end in state {state!r}, so there is no action to take.")
        rules = np.atleast_2d(self._policy_of(unit))
        return self.action_labels[rules[min(step, len(rules) - 1), index]]

    def _policy_of(self, unit: Any) -> Any:
        if unit is None or self.for_whom is None:
            return self.policy
        if self.policy_for is None:
            raise ValueError(
                "A unit's own advice needs the posterior, which a pickle leaves out. Advise again, "
                f"or leave out unit to act for {self.for_whom}."
            )
        return self.policy_for(unit)

    def _checked_step(self, step: Any) -> int:
        if (step := whole_number("step", step, least=0)) >= (self.horizon or np.inf):
            raise ValueError(
                f"step is {step}, but steps count from 0, and the horizon is {self.horizon}."
            )
        return step

    @property
    def _chosen(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(self.values)), np.atleast_2d(self.policy)[0]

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
    def _index(self) -> "pd.Index":
        import pandas as pd

        return pd.Index([_cell(label) for label in self.state_labels], name="state", dtype=object)

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each state. `tried` counts the visits with the advised action."""
        import pandas as pd

        values, ends = as_shown(self, self.values, self.interval)
        columns = {
            "action": self._named(self._chosen[1]),
            "cost" if self.is_cost else "value": values,
            "lower": ends[:, 0],
            "upper": ends[:, 1],
            "visits": self.visits.sum(-1),
            "tried": self.visits[self._chosen],
            "prior_only": self.prior_only,
        }
        chances = np.where(self.terminal[:, None], np.nan, self.probability_optimal)
        names = [f"p_optimal({label_text(label)})" for label in self.action_labels]
        columns |= dict(zip(names, chances.T, strict=True))
        if self.stage is not None and self.stage.any():
            columns["stage"] = np.where(self.terminal, "", (self.stage + 1).astype(object))
        return pd.DataFrame(columns, self._index)

    def to_frame(self) -> "pd.DataFrame":
        """The same as `table`."""
        return self.table

    def to_csv(self, path: str | Path) -> None:
        """Write `table`; with a horizon, followed by the action for each later step."""
        import pandas as pd

        later = {
            f"action_at_step_{step}": self._named(actions)
            for step, actions in enumerate(np.atleast_2d(self.policy)[1:], 1)
        }
        write_csv(pd.concat([self.table, pd.DataFrame(later, self._index)], axis=1), path)

    def plot(self, path: str | Path | None = None) -> Any:
        """The gain over the logged behaviour, and for the 40 most visited states, the advantage of
        the advised action over the usual one. With features, the rule's groups. Returns the figure.
        """
        return plot_advice(self, path)

    def __repr__(self) -> str:
        return printout(self)


def _cell(label: Any) -> Any:
    return label_text(label) if isinstance(label, tuple) else label
