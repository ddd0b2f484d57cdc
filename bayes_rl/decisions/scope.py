"""Which actions may be advised, and what to assume where none may."""

from typing import Any, NamedTuple

import numpy as np

from bayes_rl.core.mdp_fields import optional
from bayes_rl.core.starts import places_in
from bayes_rl.decisions.beliefs import Beliefs, Situation, along
from bayes_rl.estimation.behaviour import logged_counts, logged_policy
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.stack import Terms


class Scope(NamedTuple):
    allowed: np.ndarray  # [S, A]
    unknown: np.ndarray  # [S]: not terminal, and with no action allowed
    terms: Terms  # under which those are worth the least that the logged behaviour is anywhere


def checked_allowed(allowed: Any, shape: tuple[int, int]) -> str | np.ndarray:
    return (
        allowed if isinstance(allowed, str) else optional("allowed", allowed, np.ones(shape, bool))
    )


def scope_of(
    beliefs: Beliefs, criterion: Criterion, allowed: str | np.ndarray, margin: Any = 0.0
) -> Scope:
    known = beliefs.situation
    if isinstance(allowed, str):
        allowed = (known.visits > 0) | (allowed == "all")
    allowed = allowed & known.allowed & known.offered
    unknown = ~allowed.any(-1) & ~known.terminal
    if not unknown.any() or not known.visits.any():
        return Scope(allowed, unknown, Terms(stops=unknown))
    values = along(beliefs.mean, criterion, behaviour_in(known, criterion))[1]
    floor = values[:, known.visits.any(-1)].min(-1, keepdims=True) - margin
    return Scope(allowed, unknown, Terms(True, unknown, (floor * unknown)[..., None]))


def behaviour_in(known: Situation, criterion: Criterion) -> np.ndarray:
    """The logged actions' chances `[step, S, A]`. With a horizon they may depend on the step."""
    counts = known.visits[None]
    if known.log is not None and criterion.horizon and len(known.log):
        counts = logged_counts(known.log, places_in(known.log), criterion, known.visits.shape)
    rules = logged_policy(counts + known.allowed * ~known.visits.any(-1, keepdims=True))
    return rules[np.minimum(np.arange(criterion.horizon or 1), len(rules) - 1)]
