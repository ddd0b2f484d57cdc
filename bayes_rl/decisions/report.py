"""A chosen policy, valued over the posterior's draws and set beside the behaviour in the log."""

from typing import Any, NamedTuple

import numpy as np

from bayes_rl.decisions.beliefs import Beliefs
from bayes_rl.decisions.optima import best_actions
from bayes_rl.decisions.policies import is_better
from bayes_rl.decisions.recommendation import Recommendation
from bayes_rl.decisions.scope import Scope, behaviour_in
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.stack import Stack


class Request(NamedTuple):
    criterion: Criterion
    scope: Scope
    level: float
    n_draws: int


def report(
    beliefs: Beliefs, request: Request, actions: np.ndarray, posterior: Any, compares: bool = True
) -> Recommendation:
    """Of `actions` `[step, S]`, taking the prior at its word."""
    (criterion, scope, level, n_draws), known = request, beliefs.situation
    (start, start_words), states = beliefs.starts(), np.arange(len(known.visits))
    policy = np.eye(known.visits.shape[1])[actions]
    policy = np.broadcast_to(policy, (criterion.horizon or 1, *known.visits.shape))
    behaviour, compares = behaviour_in(known, criterion), compares and bool(known.visits.any())
    usual = usual_actions(behaviour[0], actions[0])

    def value(stack: Stack) -> tuple[np.ndarray, ...]:
        action_values, ours = stack.on(scope.terms).first_step(criterion, policy)
        is_best = best_actions(stack.on(scope.terms._replace(allowed=scope.allowed)), criterion)
        sums = np.stack([action_values, is_best / is_best.sum(-1, keepdims=True)]).sum(1)
        logged = stack.first_step(criterion, behaviour)[1] if compares else np.nan * ours
        return sums, np.array([ours, logged, (ours - action_values[:, states, usual])])

    def interval(draws: np.ndarray) -> np.ndarray:
        return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0).T

    total, each = np.zeros((2, *known.visits.shape)), []
    for sums, values in beliefs.map(value, n_draws):
        total += sums
        each.append(values)
    ours, logged, advantage = np.concatenate(each, 1)
    advantage = np.where(usual == actions[0], 0.0, advantage)
    # The log's starts are a sample too.
    starts = start if known.logged_starts is None else _shares(known.logged_starts, n_draws)
    overall, to_beat = (ours * starts).sum(-1), (logged * starts).sum(-1)
    gains = (overall - to_beat) * (is_better(overall, to_beat) | is_better(to_beat, overall))
    return Recommendation(
        policy=actions if criterion.horizon else actions[0],
        action_values=total[0] / n_draws,
        probability_optimal=total[1] / n_draws,
        values=ours.mean(0),
        interval=interval(ours),
        visits=np.array(known.visits),
        terminal=known.terminal,
        level=level,
        horizon=criterion.horizon,
        discount=criterion.discount,
        n_draws=n_draws,
        warnings=list(posterior.warnings),
        state_labels=list(known.labels.states or states.tolist()),
        action_labels=list(known.labels.actions or range(known.visits.shape[1])),
        overall_value=float(ours.mean(0) @ start),
        overall_interval=interval(overall),
        logged_value=float(logged.mean(0) @ start),
        gain_interval=interval(gains),
        probability_of_gain=float(np.mean(gains > 0)) if compares else np.nan,
        valued_from=start_words,
        posterior=posterior,
        credible_interval=interval(overall),
        usual_actions=usual,
        advantage=advantage.mean(0),
        advantage_interval=interval(advantage),
        is_cost=known.log is not None and known.log.reading.is_cost,
    )


def usual_actions(chances: np.ndarray, advised: np.ndarray) -> np.ndarray:
    """The logger's most frequent. A tie goes to the advised action."""
    is_tied = chances[np.arange(len(advised)), advised] == chances.max(-1)
    return np.where(is_tied, advised, chances.argmax(-1))


def _shares(counts: np.ndarray, n_draws: int) -> np.ndarray:
    shares = np.zeros((n_draws, len(counts)))
    shares[:, counts > 0] = np.random.default_rng(0).dirichlet(counts[counts > 0], n_draws)
    return shares
