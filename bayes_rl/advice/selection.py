"""Choosing among the candidates, by the doubly robust estimate of each one's gain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayes_rl.advice.candidates import PRIORS_OWN, Menu, candidates
from bayes_rl.decisions.beliefs import Beliefs
from bayes_rl.decisions.choice import best_over_draws
from bayes_rl.decisions.scope import scope_of
from bayes_rl.estimation.setting import Setting
from bayes_rl.estimation.valuing import Evidence, Folds
from bayes_rl.support.output.progress import progress_bar
from bayes_rl.support.runtime import map_on_cores

_ROUNDING = 1e-7  # of the rewards' standard deviation


class Selection(NamedTuple):
    policy: np.ndarray  # actions [step, S]
    folds: Folds
    departs: np.ndarray  # [S]: in some fold it is not the logger's usual action


def selected(
    setting: Setting,
    evidence: Evidence,
    whole: Beliefs,
    refitted: Callable[[np.ndarray], Beliefs],
    asked: tuple[Any, float],
) -> Selection:
    """`asked` is the actions allowed and the caution."""
    (allowed, caution), main, data = asked, evidence.main, setting.data
    priority = main.whole.tries + setting.ranks.action / data.n_actions
    tolerance = (
        _ROUNDING * main.whole.pairs.centred(data.reward).std() + 1e-13 * np.abs(data.reward).max()
    )
    menu = Menu(
        scope_of(whole, setting.criterion, allowed).allowed,
        whole.situation.terminal,
        main.counts,
        setting.margin,
        priority,
        tolerance,
    )

    def propose(fold: int) -> list[np.ndarray]:
        is_whole = fold == len(main.models)
        beliefs = whole if is_whole else refitted(~main.held_out[fold])
        scope = scope_of(beliefs, setting.criterion, menu.allowed, setting.margin)
        if caution:
            found = candidates(
                beliefs, scope, main.whole if is_whole else main.models[fold], menu, caution
            )
        else:
            found = [best_over_draws(beliefs, setting.criterion, scope)]
        bar.update()
        return [setting.as_asked(policy) for policy in found]

    with progress_bar("Choosing on each fold", len(main.models) + 1, "fold") as bar:
        *by_fold, final = map_on_cores(propose, range(len(main.models) + 1))
    if evidence.misfit is not None:  # its estimates are then no ground for a change
        by_fold, final = [each[-1:] for each in by_fold], final[-1:]
    usual, states = [each[-1] for each in by_fold], np.arange(data.n_states)
    is_untried = (main.whole.tries == 0) & menu.allowed & main.whole.tries.any(-1, keepdims=True)
    # No step can speak against an untried action that the user allows and the prior favours.
    if len(final) > 1 and is_untried[states, final[PRIORS_OWN]].any():
        by_fold, final = [each[:-1] for each in by_fold], final[:-1]
    with progress_bar("Valuing on held-out steps", len(final), "policy") as bar:

        def value(policies: tuple[np.ndarray, ...]) -> Folds:
            folds = evidence.folds(policies)
            bar.update()
            return folds

        valued = map_on_cores(value, list(zip(*by_fold, strict=True)))
    best, folds = evidence.best_of(valued, min(PRIORS_OWN, len(valued) - 1), caution, tolerance)
    departs = np.any(
        [each[best] != kept for each, kept in zip(by_fold, usual, strict=True)], (0, 1)
    ) | (not caution)
    return Selection(final[best], folds, departs)
