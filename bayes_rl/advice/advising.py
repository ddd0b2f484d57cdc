"""`advise`: the model and the log propose policies, and held-out steps decide."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayes_rl.advice.features import advice_for, floor_of
from bayes_rl.advice.selection import Selection, selected
from bayes_rl.core.labels import END
from bayes_rl.core.transitions import Transitions, check_is_log
from bayes_rl.decisions.beliefs import Beliefs
from bayes_rl.decisions.choice import best_in_mean, best_over_draws
from bayes_rl.decisions.features.recommending import log_of
from bayes_rl.decisions.features.simulation import USUAL_DRAWS, Simulator, proposed
from bayes_rl.decisions.recommendation import Recommendation
from bayes_rl.decisions.report import Request, report, usual_actions
from bayes_rl.decisions.scope import checked_allowed, scope_of
from bayes_rl.estimation.features.episodes import check_can_hold_out
from bayes_rl.estimation.setting import Setting, setting_of
from bayes_rl.estimation.valuing import Evidence, ending_in
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.solve import check_criterion
from bayes_rl.posterior.fitting import Sampling, source_for
from bayes_rl.posterior.pooled.fitting import pooled_source
from bayes_rl.posterior.pooled.source import PooledSource
from bayes_rl.posterior.populations.source import PopulationSource, of_newcomer
from bayes_rl.posterior.posterior import Posterior
from bayes_rl.priors import linear, pooled
from bayes_rl.support.arguments import number, whole_number
from bayes_rl.support.blas import one_blas_thread
from bayes_rl.support.errors import LogWarning, SamplerWarning, silenced, warn
from bayes_rl.support.runtime import in_float64
from bayes_rl.tracing.execution import Prior

CAUTION = 0.35
# A fit without one fold is wanted only for its mean.
_FOLD_DRAWS, _POOLED_FOLD_DRAWS = 200, 10


class Question(NamedTuple):
    criterion: Criterion
    allowed: Any
    caution: float
    level: float


def advise(
    data: Transitions,
    *,
    horizon: int | None = None,
    discount: float | None = None,
    prior: Prior | None = None,
    allowed: Any = "tried",
    caution: float = CAUTION,
    level: float = 0.9,
    seed: int = 0,
) -> Recommendation:
    """What to do in each state, whether that beats the behaviour in the log, and how sure that is.

    It assumes that states are Markov, and that nothing missing from the log drove both the logged
    actions and their outcomes.

    Args:
        data: the log.
        horizon, discount: what to maximise. With neither, a wide log's total over its stages, and
            for any other log a discount of 0.95.
        prior: a NumPyro model that returns an `MDP`. Default: `priors.pooled(data, by_stage=True)`.
            With features, one that returns a `GenerativeMDP`. Default: `priors.linear(data)`.
            If it returns a `Population`, the advice is for a newcomer, and `act(state, unit=label)`
            gives a unit its own.
        allowed: the actions that may be advised: "tried" in that state, "all", or bool `[S, A]`.
        caution: how many standard deviations to take off each pair's one-step value when
            choosing. With 0, the policy is the one with the best posterior mean, whatever the
            held-out steps say of it. The values reported have nothing taken off.
        level: of the intervals.
        seed: for the folds and the posterior's draws.

    Returns:
        The policy, with its value and its gain by the cross-fitted, doubly robust estimator.

    Raises:
        ValueError: if the log has no rewards and no prior sets them.
        TooLargeError: if the horizon or the log is too large.

    Example:
        >>> log = Transitions([0] * 60, [0, 1] * 30, [1.0, 3, 2, 4] * 15, [0] * 60)
        >>> advise(log, horizon=1).policy
        array([[1]])
    """
    question = checked_question(horizon, discount, allowed, caution, level)
    advice = answer(question, data, prior, Sampling(), seed)
    for problem in advice.warnings[len(advice.posterior.warnings) :]:
        warn(problem, UserWarning)
    return advice


def checked_question(
    horizon: Any, discount: Any, allowed: Any, caution: Any, level: Any
) -> Question:
    if allowed is None or (isinstance(allowed, str) and allowed not in ("tried", "all")):
        raise ValueError(f'allowed must be "tried", "all" or a bool array [S, A], not {allowed!r}.')
    return Question(
        Criterion(*check_criterion(horizon, discount, may_be_total=True)),
        allowed,
        number("caution", caution, "[0, inf)"),
        number("level", level, "(0, 1)"),
    )


@in_float64
def answer(
    question: Question, data: Transitions, prior: Prior | None, sampling: Sampling, seed: int
) -> Recommendation:
    check_is_log(data)
    seed = whole_number("seed", seed, least=0)
    if prior is None and data.reward is None:
        raise ValueError(
            "The log has no rewards, so there is nothing to advise on. Name their column, or give "
            "a prior that sets them. fit(priors.pooled(data), data) estimates the moves alone."
        )
    if data.features:
        return _with_features(question, data, prior or linear(data), sampling, seed)
    setting = setting_of(data, question.criterion)
    if prior is None:
        prior = pooled(data := setting.data, by_stage=True)
    whole, problems = source_for(prior, data, sampling, seed)
    source = of_newcomer(whole)
    data, known = _as_fitted(source), source.situation
    allowed = checked_allowed(question.allowed, known.visits.shape)
    posterior = Posterior(whole, problems)
    if data is not setting.data:
        setting = setting_of(_completed(data, source), setting.asked)
    scope = scope_of(source, setting.criterion, allowed)
    request = Request(setting.criterion, scope, question.level, source.n_draws(None))

    def own_policy(unit: Beliefs) -> np.ndarray:
        scope = scope_of(unit, setting.criterion, allowed, setting.margin)
        return setting.as_asked(
            best_in_mean(unit, setting.criterion, scope, question.caution, lambda q: q.argmax(-1))
            if question.caution
            else best_over_draws(unit, setting.criterion, scope)
        )

    if not len(data):
        actions = best_over_draws(source, setting.criterion, scope)
        return _for_units(report(source, request, actions, posterior), whole, own_policy)

    def refitted(rows: np.ndarray) -> Beliefs:
        if isinstance(source, PooledSource):
            size, near = (1, _POOLED_FOLD_DRAWS), source.last_draw()
            return pooled_source(prior, data[rows], size, seed, setting.ranks, near)[0]  # type: ignore[arg-type]
        return _short_fit(prior, data[rows], sampling, seed)

    starts = (
        known.logged_starts if known.logged_starts is not None else len(data) * source.starts()[0]
    )
    evidence = Evidence(setting, starts, seed)
    selection = selected(setting, evidence, source, refitted, (allowed, question.caution))
    advice = report(source, request, selection.policy, posterior, compares=False)
    return _for_units(_with_estimates(advice, setting, evidence, selection), whole, own_policy)


def _for_units(advice: Recommendation, source: Beliefs, policy_in: Any) -> Recommendation:
    return (
        source.for_each_unit(advice, policy_in) if isinstance(source, PopulationSource) else advice
    )


def _short_fit(prior: Any, data: Transitions, sampling: Sampling, seed: int) -> Any:
    with silenced(SamplerWarning, LogWarning):
        short = sampling._replace(chains=1, draws=_FOLD_DRAWS)
        return of_newcomer(source_for(prior, data, short, seed)[0])


@one_blas_thread()
def _with_features(
    question: Question, data: Transitions, prior: Prior, sampling: Sampling, seed: int
) -> Recommendation:
    if not isinstance(question.allowed, str):
        raise ValueError('With features, allowed must be "tried" or "all".')
    check_can_hold_out(data)
    source, problems = source_for(prior, data, sampling, seed)
    model = Simulator(of_newcomer(source).mdps(USUAL_DRAWS))
    log = log_of(source.situation, model, question.criterion, seed)

    def refitted(part: Transitions) -> Simulator:
        part.reward = None if data.reward is None else part.reward
        return Simulator(_short_fit(prior, part, sampling, seed).mdps(USUAL_DRAWS))

    @one_blas_thread()
    def own_policy(unit: Any) -> Any:
        own, floor = Simulator(unit.mdps(USUAL_DRAWS)), floor_of(log, question.allowed)
        return proposed(log, own, log.fold >= 0, floor, question.caution)

    advice = advice_for(log, (Posterior(source, problems), model), refitted, question[1:])
    return _for_units(advice, source, own_policy)


def _as_fitted(source: Beliefs) -> Transitions:
    """The steps as the prior took them, with its sizes."""
    data = source.situation.log
    assert data is not None
    n_states, n_actions = source.situation.visits.shape
    if (
        data.state_labels
        and data.action_labels
        and (data.n_states, data.n_actions) == (n_states, n_actions)
    ):
        return data
    sized, (states, actions) = copy.copy(data), source.situation.labels
    sized.state_labels = list(states or range(n_states))
    sized.action_labels = list(actions or range(n_actions))
    return sized


def _completed(data: Transitions, source: Beliefs) -> Transitions:
    """With the ends that the prior knows of, and its mean rewards if the log has none."""
    data = ending_in(data, source.situation.terminal)
    if data.reward is None:
        data.reward = source.mean.rewards[0, data.state, data.action]
    return data


def _with_estimates(
    advice: Recommendation, setting: Setting, evidence: Evidence, selection: Selection
) -> Recommendation:
    """In place of the posterior's figures."""
    level, (horizon, discount) = advice.level, (setting.asked.horizon, setting.asked.discount)
    policy, folds, departs = selection
    is_live = ~advice.terminal & [label != END for label in advice.state_labels]
    # Keeping to the usual action can be a lucky choice too, so a gain allows for that everywhere.
    value, gain = evidence.value(folds, departs), evidence.gain(folds, is_chosen=True)
    usual = usual_actions(evidence.main.logger[0], policy[0])
    values, advantage = evidence.by_state(policy, folds, usual, departs)
    action_values = np.mean([fold.action_values for fold in folds[0]], 0) * is_live[:, None]
    return replace(
        advice,
        policy=policy[np.minimum(np.arange(horizon), len(policy) - 1)] if horizon else policy[0],
        horizon=horizon,
        discount=discount,
        stage=setting.stage,
        terminal=~is_live,
        overall_value=float(value.value),
        overall_interval=value.interval(level),
        logged_value=evidence.logged_value,
        gain_interval=gain.interval(level),
        probability_of_gain=gain.chance_above_zero(),
        values=values.value * is_live,
        interval=values.interval(level) * is_live[:, None],
        action_values=np.where(np.isfinite(advice.action_values), action_values, -np.inf),
        usual_actions=usual,
        advantage=advantage.value,
        advantage_interval=advantage.interval(level),
        warnings=advice.warnings + evidence.problems(policy),
    )
