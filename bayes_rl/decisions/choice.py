"""The posterior's own choice of a policy: actions `[step, S]`."""

from collections.abc import Callable

import numpy as np

from bayes_rl.decisions.beliefs import Beliefs, along
from bayes_rl.decisions.improvement import improved
from bayes_rl.decisions.scope import Scope
from bayes_rl.planning.criterion import Criterion

# A pair's standard deviation depends on the values, and they on it. This many rounds settle both.
_ROUNDS = 3


def best_in_mean(
    beliefs: Beliefs,
    criterion: Criterion,
    scope: Scope,
    caution: float,
    best: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """The best policy once `caution` standard deviations are taken off each one-step value.

    Without caution it has the best posterior-mean value, if no episode meets one unknown twice.
    """
    terms = plain = scope.terms._replace(allowed=scope.allowed)
    for rounds_left in reversed(range(1 + _ROUNDS * (caution > 0))):
        action_values, values = along(beliefs.mean.on(terms), criterion, None)
        ahead = values if criterion.horizon is None else np.r_[values[1:], 0 * values[:1]]
        if rounds_left:
            penalty = caution * beliefs.standard_deviations(ahead, criterion.factor)
            terms = plain._replace(extra=plain.extra - penalty * ~scope.unknown[:, None])
    # No value counts on the actions of unknown states, but whoever gets there must do something.
    guesses = np.concatenate([beliefs.mean.backup(v[None], criterion.factor) for v in ahead])
    return best(
        beliefs.mean.on(terms).best_only(np.where(scope.unknown[:, None], guesses, action_values))
    )


def best_over_draws(beliefs: Beliefs, criterion: Criterion, scope: Scope) -> np.ndarray:
    actions = best_in_mean(beliefs, criterion, scope, 0.0, lambda scores: scores.argmax(-1))
    if criterion.horizon == 1:
        return actions
    return improved(beliefs, criterion, scope.terms._replace(allowed=scope.allowed), actions)
