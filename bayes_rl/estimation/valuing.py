"""`estimate_value`, and the checks that stand between an estimate and a claim."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_rl.core.labels import Labels
from bayes_rl.core.starts import start_counts
from bayes_rl.core.transitions import Transitions, check_is_log
from bayes_rl.estimation.estimator import N_FOLDS, Estimator, Influence
from bayes_rl.estimation.features.episodes import Episodes, check_can_hold_out
from bayes_rl.estimation.features.per_decision import estimate_of, problems_with, worth_of
from bayes_rl.estimation.features.policies import chooser_of
from bayes_rl.estimation.intervals import Estimate, Spread
from bayes_rl.estimation.misfit import misfit_of
from bayes_rl.estimation.setting import Setting, setting_of
from bayes_rl.model.matching import policy_indices
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.solve import check_criterion, policy_weights
from bayes_rl.support.arguments import number
from bayes_rl.support.blas import one_blas_thread
from bayes_rl.support.errors import warn
from bayes_rl.support.phrases import first_few

THIN = 5  # tries
_THIN_SHARE, _UNTRIED_SHARE = 0.1, 0.02  # of a policy's steps

Folds = list[list[Influence]]  # by reading, and then by fold
_Found = tuple[Estimate, Estimate, float, list[str]]  # value, gain, logged value and warnings


@dataclass(frozen=True)
class ValueEstimate:
    """What `estimate_value` returns.

    Attributes:
        value, interval, error: what the policy is worth from the log's start states, with a
            confidence interval and the standard error.
        logged_value: the same for the behaviour in the log.
        gain_interval: for the difference between the two.
        warnings: what weakens the estimate.
    """

    value: float
    interval: np.ndarray
    error: float
    logged_value: float
    gain_interval: np.ndarray
    warnings: list[str]


def estimate_value(
    data: Transitions,
    policy: Any,
    *,
    horizon: int | None = None,
    discount: float | None = None,
    level: float = 0.9,
) -> ValueEstimate:
    """What a policy is worth, from the log alone, by the cross-fitted, doubly robust estimator.

    The policy must not have been chosen on this log, or its value is overstated. `advise` allows
    for its own choice.

    Args:
        data: the log, with rewards.
        policy: actions or their probabilities, as for `bayes_rl.evaluate`; a list of actions'
            names; a dictionary from states' labels to actions' labels; or a `Recommendation`.
            With features: a `Recommendation`, one action, or a function of a state and its step
            that gives an action's label, or a chance for each action.
        horizon, discount: as for `advise`. A `Recommendation` brings its own.
        level: of the intervals.

    Returns:
        The value and its interval, with the gain over the logged behaviour.

    Raises:
        ValueError: if the log has no rewards, or the policy does not fit it.
        TooLargeError: if the horizon is too long.

    Example:
        >>> log = Transitions([0] * 6, [0, 1] * 3, [1.0, 4, 2, 5, 3, 6], [0] * 6)
        >>> round(estimate_value(log, [1], horizon=1).value, 1)
        5.0
    """
    check_is_log(data)
    if data.reward is None or not len(data):
        raise ValueError("The log has no rewards, so it cannot show what a policy is worth.")
    level = number("level", level, "(0, 1)")
    if hasattr(policy, "state_labels") and horizon is None and discount is None:
        horizon, discount = policy.horizon, policy.discount
    asked = Criterion(*check_criterion(horizon, discount, may_be_total=True))
    value, gain, logged, problems = (_with_features if data.features else _with_labels)(
        data, policy, asked
    )
    for problem in problems:
        warn(problem, UserWarning)
    error = float(value.spreads[0].error)
    return ValueEstimate(
        float(value.value), value.interval(level), error, logged, gain.interval(level), problems
    )


@one_blas_thread()
def _with_features(data: Transitions, policy: Any, asked: Criterion) -> _Found:
    check_can_hold_out(data)
    log = Episodes(data, asked, seed=0)
    ours = worth_of(log, [chooser_of(policy, log.design, log.action_labels)])
    logged = worth_of(log, None)
    value, gain = (estimate_of(log, each, is_chosen=False) for each in (ours, ours.less(logged)))
    return value, gain, float(logged.value), problems_with(log, ours)


def _with_labels(data: Transitions, policy: Any, asked: Criterion) -> _Found:
    setting, is_advice = setting_of(data, asked), hasattr(policy, "state_labels")
    labels = Labels(setting.data.state_labels, setting.data.action_labels)
    if is_advice and labels != (policy.state_labels, policy.action_labels):
        raise ValueError(
            "That advice has other states or actions than this log. Read the log with "
            "states=advice.state_labels and actions=advice.action_labels."
        )
    # Nothing is known of a state that was never left, so it needs no action.
    unknown = np.bincount(data.state, minlength=data.n_states) == 0
    policy = policy_indices(getattr(policy, "policy", policy), labels, unknown)
    everything = np.ones((data.n_states, data.n_actions), bool)
    weights = policy_weights(policy, everything, unknown, setting.asked.horizon)
    weights = np.where(unknown[:, None], 1 / data.n_actions, weights).reshape(-1, *everything.shape)
    evidence = Evidence(setting, start_counts(data, data.n_states), seed=0)
    folds = evidence.folds([weights] * N_FOLDS)
    value, gain = evidence.value(folds, is_chosen=False), evidence.gain(folds, is_chosen=False)
    return value, gain, evidence.logged_value, evidence.problems(weights)


class Evidence:
    """A log's estimators: one, and another if states that were never left may be ends."""

    def __init__(self, setting: Setting, starts: np.ndarray | None, seed: int) -> None:
        data, self._setting = setting.data, setting
        self._may_end, readings = setting.may_end, [setting]
        if self._may_end.any():
            readings.append(setting._replace(data=ending_in(data, self._may_end)))
        if starts is None or not starts.any():
            starts = np.bincount(data.state, minlength=data.n_states)
        self.estimators = [Estimator(each, starts, seed) for each in readings]
        self.main = self.estimators[0]
        misfits = [misfit_of(e.plain, e.logger, e.place) for e in self.estimators]
        # None, unless the log's returns contradict the model under every reading.
        self.misfit = None if None in misfits else misfits[0]
        self._chance_if_alike = max(estimator.chance_if_alike for estimator in self.estimators)
        fitted = self.main.by_fold(self.main.logged).mean()
        self.logged_value = float(fitted if self.misfit is None else self.misfit.observed)

    def folds(self, policies: Sequence[np.ndarray]) -> Folds:
        return [estimator.influences(policies) for estimator in self.estimators]

    def value(self, folds: Folds, is_chosen: Any) -> Estimate:
        each = zip(self.estimators, folds, strict=True)
        return self._allowing_for_misfit(e.spread(ours, is_chosen) for e, ours in each)

    def gain(self, folds: Folds, is_chosen: bool) -> Estimate:
        """Over the logged behaviour. Its interval leaves out zero only if the model fits, and if
        the log shows that actions differ at all (Fisher's protected comparison).
        """
        each = zip(folds, self.estimators, strict=True)
        gain = self.value(
            [list(map(Influence.less, ours, e.logged)) for ours, e in each], is_chosen
        )
        return gain._replace(null_chance=1.0 if self.misfit else self._chance_if_alike)

    def best_of(
        self, candidates: Sequence[Folds], favoured: int, caution: float, tolerance: float
    ) -> tuple[int, Folds]:
        """The first with the highest gain, under the reading that favours it least. `caution`
        standard errors are taken off, of its gain and of its difference from the `favoured` one.

        The best of several estimates is too high. So each fold also values the candidate that
        the other folds would choose, and the lower ends allow for the difference.
        """

        def least_gains(folds: Folds) -> np.ndarray:
            each = zip(folds, self.estimators, strict=True)
            return min(
                (e.by_fold(ours, True) - e.by_fold(e.logged, True) for ours, e in each), key=sum
            )

        def first_best(scores: np.ndarray) -> np.ndarray:
            return (scores >= scores.max(0) - tolerance).argmax(0)

        gains = np.array([least_gains(folds) for folds in candidates]) / N_FOLDS
        rivals = self.main.logged, candidates[favoured][0]
        errors = [
            sum(
                self.main.spread(list(map(Influence.less, folds[0], r)), True).error for r in rivals
            )
            for folds in candidates
        ]
        scores = gains - caution * np.array(errors)[:, None] / N_FOLDS
        best = first_best(scores.sum(1))
        by_others = first_best(scores.sum(1, keepdims=True) - scores)
        optimism = np.zeros(candidates[0][0][0].bias.shape)
        optimism[0, -1] = gains[best].sum() - gains[by_others, np.arange(N_FOLDS)].sum()
        return int(best), [
            [f._replace(bias=f.bias + optimism) for f in each] for each in candidates[int(best)]
        ]

    def by_state(
        self, policy: np.ndarray, folds: Folds, usual: np.ndarray, is_chosen: np.ndarray
    ) -> list[Estimate]:
        """Each state's value, and the policy's advantage there over the `usual` action."""
        each = (
            e.by_state(policy, ours, usual, is_chosen)
            for e, ours in zip(self.estimators, folds, strict=True)
        )
        return [self._allowing_for_misfit(spreads) for spreads in zip(*each, strict=True)]

    def _allowing_for_misfit(self, spreads: Iterable[Spread]) -> Estimate:
        gap = 0.0 if self.misfit is None else self.misfit.gap
        return Estimate([spread._replace(bias=spread.bias + gap) for spread in spreads])

    def problems(self, policy: np.ndarray) -> list[str]:
        model, problems = self.estimators[-1].whole, []
        each = enumerate(model.visits(policy, self.main.start))
        tries = model.tries
        visits = np.sum([mass[:, None] * model.rule(policy, i) for i, mass in each], 0)
        if self.misfit is not None:
            problems.append(str(self.misfit))
        data, asked, criterion, stage, *_ = self._setting
        if stage is None and asked.horizon != criterion.horizon:
            problems.append(
                f"Every episode is marked as ended after {criterion.horizon} steps, so values are "
                "over those steps alone. If episodes were only cut short there, mark that as "
                "truncated, not as terminated."
            )
        if self.main.has_few_units:
            problems.append(
                "The log has too few units to hold out whole ones, so single steps were held out. "
                "The intervals may not hold for other units."
            )
        if self._may_end.any():
            names = [(data.state_labels or [])[i] for i in np.flatnonzero(self._may_end)]
            problems.append(
                f"The log enters and never leaves {first_few(names)}. Episodes may end there, or "
                "the log may stop short. Values assume that they go on, and intervals allow for "
                'both. If they end, read the log with terminal_states="never_left" or '
                "--terminal-states never_left."
            )
        if (thin := visits[(tries > 0) & (tries < THIN)].sum() / visits.sum()) > _THIN_SHARE:
            problems.append(
                f"The value rests on thinly tried pairs: {thin:.0%} of the policy's steps take an "
                f"action that was tried fewer than {THIN} times in that state."
            )
        if (untried := visits[tries == 0].sum() / visits.sum()) > _UNTRIED_SHARE:
            problems.append(
                f"The value rests on untried pairs: {untried:.0%} of the policy's steps take an "
                "action that was never tried in that state. The intervals allow for such a pair "
                "being very bad or very good."
            )
        return problems


def ending_in(data: Transitions, terminal: np.ndarray) -> Transitions:
    ended = copy.copy(data)
    ended.terminated = terminal[data.next_state] | (data.terminated is not None and data.terminated)
    return ended
