"""The few policies among which held-out steps choose."""

from typing import NamedTuple

import numpy as np

from bayes_rl.decisions.beliefs import Beliefs
from bayes_rl.decisions.choice import best_in_mean
from bayes_rl.decisions.scope import Scope
from bayes_rl.estimation.behaviour import logged_policy
from bayes_rl.estimation.frequencies import Frequencies
from bayes_rl.estimation.noise import noise_in
from bayes_rl.estimation.regression import Regression
from bayes_rl.planning.stack import Stack, Terms

PRIORS_OWN = 2  # its place among the candidates
_ROUNDS, _DAMPING = 12, 0.3
_WELL_TRIED, _CLEAR = 200, 1.645


class Menu(NamedTuple):
    """What all candidates share, in every fold. It depends on no step's outcome."""

    allowed: np.ndarray  # [S, A]
    terminal: np.ndarray  # [S]
    counts: np.ndarray  # the logger's, [step, S, A]
    margin: np.ndarray  # [step, S], by which an unexplored state is taken to be below the worst
    priority: np.ndarray  # [S, A], for ties
    tolerance: float

    def best(self, scores: np.ndarray) -> np.ndarray:
        is_best = scores >= scores.max(-1, keepdims=True) - self.tolerance
        return np.where(is_best, self.priority, -1).argmax(-1)


def candidates(
    beliefs: Beliefs, scope: Scope, model: Frequencies, menu: Menu, caution: float
) -> list[np.ndarray]:
    """Actions `[step, S]`: the regression's two, the prior's, and last the usual ones."""
    believed = best_in_mean(beliefs, model.criterion, scope, caution, menu.best)
    steps = (
        np.minimum(np.arange(len(believed)), len(menu.counts) - 1)
        if model.criterion.horizon
        else [-1]
    )
    counts = menu.counts[steps] * menu.allowed
    most_taken = np.where(
        counts == counts.max(-1, keepdims=True), np.where(menu.allowed, menu.priority, -1), -2
    ).argmax(-1)
    usual = np.where((menu.counts[-1] * menu.allowed).any(-1), most_taken, believed)
    prior = beliefs.mean.on(Terms(menu.allowed))
    proposed = [_by_regression(model, prior, menu, by_state, caution) for by_state in (True, False)]
    return [*(_with_habits_kept(p, usual, counts, model) for p in (*proposed, believed)), usual]


def _by_regression(
    model: Frequencies, prior: Stack, menu: Menu, by_state: bool, caution: float
) -> np.ndarray:
    """The best policy for the regression's one-step values, less `caution` standard deviations.
    Of a pair that was never tried, only the prior can speak.
    """
    regression, states = Regression(model, menu.counts, by_state), np.arange(model.shape[0])
    is_known = menu.allowed.any(-1) & ~menu.terminal

    def step_back(ahead: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
        mean, sd = regression.estimates(ahead, step)
        guess = prior.backup(ahead[None], model.criterion.factor) - caution * np.nanmax(sd)
        scores = prior.best_only(np.where(model.tries, mean - caution * sd, guess))[0]
        values = scores[states, actions := menu.best(scores)]
        floor = (
            values[is_known].min(initial=values.max())
            - menu.margin[min(step, len(menu.margin) - 1)]
        )
        return actions, np.where(is_known, values, floor) * ~menu.terminal

    if (horizon := model.criterion.horizon) is not None:
        values, rules = np.zeros(len(states)), []
        if model.is_by_stage:
            values = model.values(logged_policy(menu.counts[-1:]))[0] * ~menu.terminal
        regression.estimates(values, horizon - 1)
        for step in reversed(range(horizon)):
            actions, values = step_back(values, step)
            rules.append(actions)
        return np.array(rules[-1:] * horizon if model.is_by_stage else rules[::-1])
    # Policy iteration, damped since the shrinkage changes with the values.
    values = model.values(logged_policy(menu.counts[-1:]))[0] * ~menu.terminal
    for _ in range(_ROUNDS):
        actions, backed_up = step_back(values, len(menu.counts))
        # The frequencies do not know where an untried pair leads, so no change passes through one.
        change = model.forever(model.rule(actions[None], 0) * (model.tries > 0), backed_up - values)
        values = values + (1 - _DAMPING) * change * ~menu.terminal
    return actions[None]


def _with_habits_kept(
    policy: np.ndarray, usual: np.ndarray, counts: np.ndarray, model: Frequencies
) -> np.ndarray:
    """An action that the logger took hundreds of times, and clearly more often than not, is left
    only for one that did better by a one-sided test at 5%, or for an untried one that the user
    allowed and the prior favours.
    """
    most, total = counts.max(-1), counts.sum(-1)
    is_left = (most >= _WELL_TRIED) & (2 * most - total > 3 * total**0.5) & (policy != usual)
    if not is_left.any():
        return policy
    values, kept, pairs = model.values(policy), policy.copy(), model.pairs
    for step in np.flatnonzero(is_left.any(-1)):
        noise = noise_in(model, targets := model.targets(values[step + 1]))
        both = np.arange(model.shape[0]) * model.shape[1] + [policy[step], usual[step]]
        mean, count = pairs.mean(targets)[both], pairs.count[both]
        variance = noise.variance(pairs, targets, noise.borrowed)[both] / np.maximum(count, 1)
        is_better = (count[0] == 0) | (mean[0] - mean[1] > _CLEAR * variance.sum(0) ** 0.5)
        kept[step] = np.where(is_left[step] & ~is_better, usual[step], policy[step])
    return kept
