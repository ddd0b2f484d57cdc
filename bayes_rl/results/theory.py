"""The paper's bound on regret."""

from typing import Any

import numpy as np

from bayes_rl.support.arguments import whole_number


def regret_bound(n_states: int, n_actions: int, horizon: int, steps: Any) -> Any:
    """H S sqrt(30 A T log(S A T)), for a number or an array of steps T.

    It is the main term of Theorem 1 in Osband, Russo and Van Roy (2013): a bound on PSRL's
    Bayesian regret, for any prior with rewards in [0, 1]. It is loose: until T is very large it
    exceeds T, which no agent's regret can.
    """
    n_states, n_actions = whole_number("n_states", n_states), whole_number("n_actions", n_actions)
    steps = np.asarray(steps, float)
    if not (steps >= 0).all():
        raise ValueError("steps must not be negative.")
    log_term = np.log(np.maximum(n_states * n_actions * steps, 1))
    return whole_number("horizon", horizon) * n_states * np.sqrt(30 * n_actions * steps * log_term)
