"""`advise` with features: the model proposes in each fold, and held-out episodes decide."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_rl.core.transitions import Transitions
from bayes_rl.decisions.features.recommending import described, interval
from bayes_rl.decisions.features.rule import following, rule_for
from bayes_rl.decisions.features.simulation import Simulator, proposed, values_in_draws
from bayes_rl.decisions.recommendation import Recommendation
from bayes_rl.estimation.estimator import N_FOLDS
from bayes_rl.estimation.features.episodes import Episodes
from bayes_rl.estimation.features.per_decision import estimate_of, problems_with, worth_of
from bayes_rl.estimation.features.policies import ScorePolicy
from bayes_rl.posterior.posterior import Posterior
from bayes_rl.support.output.progress import progress_bar

_OPTIMISM = 0.4  # of the better of two estimates, in standard errors of their difference


def advice_for(
    log: Episodes,
    fitted: tuple[Posterior, Simulator],
    refitted: Callable[[Transitions], Simulator],
    asked: tuple[Any, float, float],
) -> Recommendation:
    """`asked` is the actions allowed, the caution and the level."""
    (posterior, model), (allowed, caution, level) = fitted, asked
    floor = floor_of(log, allowed)
    parts, data = [log.fold != fold for fold in range(N_FOLDS + 1)], copy.copy(log.data)
    data.episode, data.step, data.first = log.links.episode, log.links.place, None
    policies, logged = [], worth_of(log, None)
    with progress_bar("Choosing on each fold", len(parts), "fold") as bar:
        for rows in parts:  # the last has them all
            own = model if rows.all() else refitted(data[rows])
            policies.append(proposed(log, own, rows, floor, caution))
            bar.update()
    ours = worth_of(log, [policy.chosen for policy in policies])
    if caution:
        others = [_by_q_learning(log, rows, floor) for rows in parts]
        theirs = worth_of(log, [policy.chosen for policy in others])
        lead = estimate_of(log, theirs.less(ours), is_chosen=False).spreads[0]
        if lead.value > lead.error:
            bias = theirs.bias + np.array([_OPTIMISM * lead.error, 0])
            policies, ours = others, theirs._replace(bias=bias)
    rules = map(functools.partial(rule_for, log), policies[:-1], parts)
    short = worth_of(log, [functools.partial(following, r, log.data.n_actions) for r in rules])
    value, gain, loss = (
        estimate_of(log, each, is_chosen=True)
        for each in (ours, ours.less(logged), ours.less(short))
    )
    return described(
        log,
        policies[-1],
        posterior,
        level=level,
        n_draws=model.n_draws,
        warnings=posterior.warnings + problems_with(log, ours),
        overall_value=float(value.value),
        overall_interval=value.interval(level),
        credible_interval=interval(values_in_draws(log, model, policies[-1].chosen), level),
        logged_value=float(logged.value),
        gain_interval=gain.interval(level),
        probability_of_gain=gain.chance_above_zero(),
        rule_loss=float(loss.value),
        rule_loss_interval=loss.interval(level),
    )


def floor_of(log: Episodes, allowed: str) -> float:
    """The least chance under the logger that an advised action may have."""
    return log.floor if allowed == "tried" and (log.now.chances < log.floor).any() else 0.0


def _by_q_learning(log: Episodes, among: np.ndarray, floor: float) -> ScorePolicy:
    """From the logged outcomes alone, for effects that the prior has no room for."""
    policy, ahead = ScorePolicy(log.design, log.logger, floor, []), None
    for step in reversed(range(log.n_steps)):
        targets, rows = log.targets(ahead), log.rows(step, among)
        policy = policy.preceded(log.regressed(targets, rows, log.taken), log.offered(step))
        ahead = policy.scores(log.then, 0).max(1).clip(targets[rows].min(), targets[rows].max())
    return policy.stationary() if log.is_endless else policy
