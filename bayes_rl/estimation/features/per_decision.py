"""The cross-fitted, doubly robust estimator, decision by decision. docs/logs.md has the method."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayes_rl.estimation.estimator import N_FOLDS
from bayes_rl.estimation.features.episodes import FEW, Episodes
from bayes_rl.estimation.features.nuisance import predicted
from bayes_rl.estimation.features.policies import Chooser
from bayes_rl.estimation.frequencies import Groups
from bayes_rl.estimation.intervals import Estimate, Spread
from bayes_rl.estimation.noise import tail_index
from bayes_rl.support.phrases import counted

_FOLLOWED = 3  # decisions, after which a product of weights would rest on too few episodes
_RARE = 0.1  # of an even chance
_POOR_SHARE, _UNTRIED_SHARE = 0.1, 0.02


class Worth(NamedTuple):
    """A policy's value, and what its error is made of."""

    value: Any
    terms: np.ndarray  # by row: its part in the error
    weights: np.ndarray  # by row: of its reward
    unseen: Any  # the variance from rare actions that these rows happen to lack
    bias: np.ndarray  # [2]: how far below and above actions that were not tried could take it
    untried: float  # their share of its steps

    def less(self, other: "Worth") -> "Worth":
        value, terms, weights, unseen = (np.subtract(self[i], other[i]) for i in range(4))
        return Worth(value, terms, weights, abs(unseen), self.bias + other.bias[::-1], self.untried)


def worth_of(log: Episodes, policies: Sequence[Chooser] | None) -> Worth:
    """Of a policy for each fold, or of one for all; or with None, of the logged behaviour."""
    first, by_step = _held_out(log, policies)
    mass = log.starts / log.starts.sum()
    value = mass @ first
    terms, weights, bias = mass * (first - value), 0 * mass, np.zeros(2)
    unseen = untried = total = 0.0
    if is_pooled := not log.is_staged and log.starts.sum() < FEW:
        mass = _balanced(log, 0, log.now.basis, mass)
    for step, (error, ratio, square, lacks, *room) in enumerate(by_step):
        factor, weight, size = log.discount**step, mass * ratio, np.abs(mass)
        if weight.sum() > 0:
            weight *= np.clip(mass.sum() / weight.sum(), 1 / 3, 3)
        value += factor * weight @ error
        terms, weights = terms + factor * weight * error, weights + factor * weight
        expected = max(mass**2 @ square - weight @ weight, 0)
        unseen += factor**2 * expected * np.mean(error[log.pool(step)] ** 2)
        bias += factor * np.array(room) @ size
        untried, total = untried + factor * size @ lacks, total + factor * size.sum()
        if step + 1 < log.n_steps:
            weight = weight * ~log.links.ended
            goes = (log.links.successor >= 0) & (step + 1 < _FOLLOWED and not is_pooled)
            goes |= (log.links.successor >= 0) & (policies is None and log.is_staged)
            mass = _balanced(log, step + 1, log.then.basis, weight * ~goes)
            mass[log.links.successor[goes]] += weight[goes]
    return Worth(value, terms, weights, unseen, bias, untried / total)


def _balanced(log: Episodes, step: int, basis: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weights on the rows for this step, so that their states resemble the weighted ones."""
    mass, rows = np.zeros(len(weights)), log.pool(step)
    mass[rows] = log.ridge(rows).balancing(basis, weights)
    return mass


def _held_out(log: Episodes, policies: Sequence[Chooser] | None) -> tuple[np.ndarray, np.ndarray]:
    """Fitted Q evaluation. Each row's figures come from the regressions without its fold."""
    taken, chances = log.taken, log.chances
    if policies is None:  # the logger is a policy whose one action is always taken
        taken, chances = np.ones((len(taken), 1), bool), np.ones((len(taken), 1))
    is_untried, chances = chances < log.floor, np.maximum(chances, log.floor)
    first, by_step = np.zeros(len(taken)), np.zeros((log.n_steps, 6, len(taken)))
    ahead: list[np.ndarray | None] = [None] * N_FOLDS
    for step in reversed(range(log.n_steps)):
        now = then = chances
        for fold in range(N_FOLDS):
            if policies is not None and fold < len(policies):
                now = policies[fold](log.now, step)
                then = policies[fold](log.then, step) if step else now
            out, pool, targets = log.fold == fold, log.pool(step), log.targets(ahead[fold])
            fitted = log.regressed(targets, log.rows(step, ~out), taken, is_adjusted=True)
            low, high = targets[pool].min(), targets[pool].max()
            here, there = (predicted(basis, fitted).clip(low, high) for basis in log.adjusted)
            ahead[fold], first[out] = (then * there).sum(1), (now * here).sum(1)[out]
            ratio, lacks = now / chances, now * is_untried
            each = [(targets[:, None] - here) * taken, ratio * taken, now * ratio, lacks]
            each += [lacks * (here - low), lacks * (high - here)]
            by_step[step][:, out] = np.sum([figure[out] for figure in each], -1)
    return first, by_step


def estimate_of(log: Episodes, worth: Worth, is_chosen: bool) -> Estimate:
    """With errors clustered. Other folds' rows chose each policy, which can double the variance."""
    reward, totals = log.data.reward, np.bincount(log.cluster, worth.terms)
    variance = totals @ totals * len(totals) / (len(totals) - 1) + worth.unseen
    rounding = 1e-7 * log.n_steps * (np.ptp(reward) + 1e-6 * np.abs(reward).max())
    value, error = worth.value, ((1 + is_chosen) * variance) ** 0.5
    value, error = (0.0, 0.0) if abs(value) + error <= rounding else (value, error + rounding)
    totals = totals / (error or np.inf)
    # Satterthwaite's degrees of freedom, which are few if a few clusters carry the weight.
    degrees = np.clip(3 * (totals @ totals) ** 2 / ((totals**4).sum() + 1e-300), 2, len(totals) - 1)
    signs, steps = np.sign(worth.weights.round(12)), Groups(log.links.place, 0)
    index = np.array([tail_index(steps, reward, side) for side in (-signs, signs)])
    tails = np.array([-totals.min(), totals.max()]).clip(0) * index / (1 - index)
    bias = worth.bias
    if log.data.probability is None:
        # Both regressions are shrunk, which leaves some confounding: up to about a standard error,
        # on generated logs in which the logger's choice depends strongly on the state.
        dependence = sum(np.abs(steps.centred(each)).mean() for each in log.chances.T) / 2
        bias = bias + min(4 * dependence, 1) * error / (1 + is_chosen) ** 0.5
    return Estimate([Spread(value, error, degrees, (totals**3).sum(), tails, bias)])


def problems_with(log: Episodes, worth: Worth) -> list[str]:
    problems, rare = [], _RARE / len(log.action_labels)
    steps = range(log.n_steps if log.is_staged else 1)
    least = np.concatenate([log.chances[log.pool(t)][:, log.offered(t)].min(1) for t in steps])
    if (share := (least < rare).mean()) > _POOR_SHARE:
        problems.append(
            f"Overlap is poor: in {share:.0%} of the logged steps, some action had "
            f"{'an estimated' if log.data.probability is None else 'a'} probability below "
            f"{rare:.2g}. The log says little about what it would do there."
        )
    if worth.untried > _UNTRIED_SHARE:
        problems.append(
            f"The value rests on untried actions: {worth.untried:.0%} of the policy's steps take "
            "one that the log hardly ever took in such a state. The intervals allow for its "
            "outcome being the worst or the best that was seen."
        )
    if log.is_in_blocks:
        problems.append(
            "The log has too few units or episodes to hold out whole ones, so blocks of its steps "
            "were held out. The intervals may not hold for other units."
        )
    if log.stops_early:
        problems.append(f"Values stop after {counted(log.n_steps, 'step')}, as all episodes do.")
    return problems
