"""The `Recommendation` for a log with features, and the posterior's own."""

import copy
import functools
import operator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from bayes_rl.core.generative.frozen import FrozenMDP
from bayes_rl.core.labels import label_text
from bayes_rl.decisions.beliefs import Situation
from bayes_rl.decisions.features.rule import following, logged_scores, rule_for
from bayes_rl.decisions.features.simulation import Simulator, proposed, values_in_draws
from bayes_rl.decisions.picture import plot_rule
from bayes_rl.decisions.policies import is_better
from bayes_rl.decisions.printout import rule_printout
from bayes_rl.decisions.recommendation import Recommendation
from bayes_rl.estimation.features.episodes import Episodes
from bayes_rl.estimation.features.policies import ScorePolicy, chooser_of, coded
from bayes_rl.planning.criterion import Criterion
from bayes_rl.support.blas import one_blas_thread
from bayes_rl.support.errors import warn
from bayes_rl.support.output.spreadsheet import write_csv

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class FeatureRecommendation(Recommendation):
    """`rule` has the columns of `table`."""

    rule: Any = None
    rule_loss: float = np.nan
    rule_loss_interval: Any = None

    def act(self, state: Any, step: int = 0, unit: Any = None) -> Any:
        design, action = self.policy.design, self._policy_of(unit)(state, self._checked_step(step))
        raw, reach = design.raw(coded(design, state))[0], (design.high - design.low) / 2
        for i in np.flatnonzero((raw < design.low - reach) | (raw > design.high + reach))[:1]:
            warn(
                f"{design.columns[i][0]!r} is {raw[i]:g}, far outside the log's {design.low[i]:g} "
                f"to {design.high[i]:g}. The log cannot show that the advice holds there.",
                UserWarning,
            )
        return self.action_labels[action]

    @property
    def prior_only(self) -> np.ndarray:
        return np.array(self.rule["tried"]) == 0

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each group of the rule. `agreement` is the share of its logged states in which
        `act` gives the same action.
        """
        import pandas as pd

        return pd.DataFrame(self.rule, pd.Index(self.state_labels, name="when"))

    def to_csv(self, path: str | Path) -> None:
        write_csv(self.table, path)

    def plot(self, path: str | Path | None = None) -> Any:
        return plot_rule(self, path)

    def __repr__(self) -> str:
        return rule_printout(self)


def described(log: Episodes, policy: ScorePolicy, posterior: Any, **figures: Any) -> Recommendation:
    rule, place = rule_for(log, policy, log.fold >= 0), log.links.place
    groups = np.array([leaf.holds(log.now, place) & (place < log.n_steps) for leaf in rule])
    visits, advised = groups @ log.taken.astype(int), logged_scores(log, policy).argmax(1)
    actions = np.array([leaf.action for leaf in rule])
    columns = {
        "step": [leaf.stage for leaf in rule],
        "action": [
            label_text(x) if isinstance(x := log.action_labels[a], tuple) else x for a in actions
        ],
        "visits": visits.sum(1),
        "tried": visits[np.arange(len(rule)), actions],
        "agreement": (groups & (advised == actions[:, None])).sum(1) / visits.sum(1),
    }
    absent = ("action_values", "probability_optimal", "values", "interval", "terminal")
    figures.update(dict.fromkeys(absent))
    return FeatureRecommendation(
        **figures,
        policy=policy,
        visits=visits,
        horizon=log.asked.horizon,
        discount=log.asked.discount,
        state_labels=[leaf.text(log.design) for leaf in rule],
        action_labels=log.action_labels,
        valued_from="the log's start states",
        posterior=posterior,
        is_cost=log.data.reading.is_cost,
        rule={name: column for name, column in columns.items() if column[0] is not None},
    )


def interval(draws: np.ndarray, level: float) -> np.ndarray:
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])


def log_of(known: Situation, model: Simulator, criterion: Criterion, seed: int = 0) -> Episodes:
    """The steps that a prior was fitted to, with all its actions, and its rewards if need be."""
    if (data := copy.copy(known.log)) is None or not data.features or not len(data):
        raise ValueError(
            "With features, policies are valued from a log's start states, and this posterior has "
            "no log with features. Use fit(prior, data)."
        )
    data.action_labels = list(known.labels.actions or range(known.visits.shape[1]))
    log = Episodes(data, criterion, seed)
    if data.reward is None:
        data.reward = model.rewards(log)
    return log


@one_blas_thread()
def recommended(
    known: Situation, mdps: FrozenMDP, criterion: Criterion, level: float, posterior: Any
) -> Recommendation:
    """Half of the draws choose the policy, and the others value it."""
    chooser, model = (
        Simulator(jax.tree.map(operator.itemgetter(slice(i % len(mdps.actions), None, 2)), mdps))
        for i in (0, 1)
    )
    log = log_of(known, model, criterion)
    policy = proposed(log, chooser, log.fold >= 0, 0.0, 0.0)
    rule = functools.partial(following, rule_for(log, policy, log.fold >= 0), log.data.n_actions)
    choosers = (policy.chosen, rule, lambda at, _: at.chances)
    ours, short, logged = (values_in_draws(log, model, each) for each in choosers)
    gains = (ours - logged) * (is_better(ours, logged) | is_better(logged, ours))
    return described(
        log,
        policy,
        posterior,
        level=level,
        n_draws=model.n_draws,
        warnings=list(posterior.warnings),
        overall_value=float(ours.mean()),
        overall_interval=interval(ours, level),
        credible_interval=interval(ours, level),
        logged_value=float(logged.mean()),
        gain_interval=interval(gains, level),
        probability_of_gain=float(np.mean(gains > 0)),
        rule_loss=float(np.mean(ours - short)),
        rule_loss_interval=interval(ours - short, level),
    )


@one_blas_thread()
def values_of(
    known: Situation, mdps: FrozenMDP, policies: list[Any], criterion: Criterion, start: Any = None
) -> list[np.ndarray]:
    log = log_of(known, model := Simulator(mdps), criterion)
    start = None if start is None else coded(log.design, start)
    choosers = [chooser_of(policy, log.design, log.action_labels) for policy in policies]
    return [values_in_draws(log, model, each, start) for each in choosers]
