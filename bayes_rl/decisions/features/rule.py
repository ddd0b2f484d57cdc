"""A policy in short: a policy tree with at most two questions on the way to an action."""

import math
from typing import NamedTuple

import numpy as np

from bayes_rl.core.labels import label_text
from bayes_rl.estimation.features.episodes import Episodes
from bayes_rl.estimation.features.nuisance import Points
from bayes_rl.estimation.features.policies import ScorePolicy
from bayes_rl.priors.design import MOST_STAGES, Design

_PRICE = 0.03  # of one more leaf, as a share of what the best single action loses
_MOST_CUTS, _MOST_ROWS = 600, 5000


class Leaf(NamedTuple):
    stage: int | None  # None for every step
    tests: list[tuple[int, float, bool]]  # a column, a threshold, and whether it is exceeded
    action: int

    def holds(self, points: Points, step: int | np.ndarray) -> np.ndarray:
        columns = _columns(points, step)
        found = [(columns[:, column] > cut) == is_above for column, cut, is_above in self.tests]
        return np.all([(columns[:, -1] == self.stage) | (self.stage is None), *found], 0)

    def text(self, design: Design) -> str:
        words = {}  # a second bound on the same side replaces the first
        for column, cut, is_above in self.tests:
            name, label = [*design.columns, ("step", [])][column]
            test = f"{'>' if is_above else '<='} {cut:.12g}"
            if label:
                test = f"is {'not ' * (not is_above)}{label_text(label[0])}"
            words[column, is_above] = f"{name} {test}"
        return " and ".join(words.values()) or "always"


def following(rule: list[Leaf], n_actions: int, points: Points, step: int) -> np.ndarray:
    return np.eye(n_actions)[sum(leaf.action * leaf.holds(points, step) for leaf in rule)]


def _columns(points: Points, step: int | np.ndarray) -> np.ndarray:
    return np.column_stack([points.design.raw(points.state), step + 0 * points.step])


def logged_scores(log: Episodes, policy: ScorePolicy) -> np.ndarray:
    """`[row, A]`, each at its own step."""
    scores, step = (
        np.zeros(log.taken.shape),
        np.minimum(log.links.place, len(policy.coefficients) - 1),
    )
    for each in np.unique(step):
        scores[step == each] = policy.scores(log.now, each)[step == each]
    return scores


def rule_for(log: Episodes, policy: ScorePolicy, among: np.ndarray) -> list[Leaf]:
    """The tree that loses least by the policy's own scores, found by exhaustive search."""
    scores, columns = logged_scores(log, policy), _columns(log.now, log.links.place)
    losses, rule = scores.max(1, keepdims=True) - scores, []
    losses = np.where(np.isfinite(losses), losses, losses[np.isfinite(losses)].max() or 1.0)
    is_by_stage = log.is_staged and 1 < log.n_steps <= MOST_STAGES
    for stage in range(log.n_steps) if is_by_stage else [None]:
        is_in = log.links.place < log.n_steps if stage is None else log.links.place == stage
        rows = np.flatnonzero(is_in & among if (is_in & among).any() else is_in)
        rows = np.random.default_rng(0).permutation(rows)[:_MOST_ROWS]
        rule += [Leaf(stage, *leaf) for leaf in _tree(columns[rows], losses[rows])]
    return rule


def _cuts(values: np.ndarray, most: int) -> np.ndarray:
    if len(levels := np.unique(values)) <= most + 1 and (levels == levels.round(3)).all():
        return levels[:-1]
    cuts = np.quantile(values, np.arange(1, most + 1) / (most + 1), method="lower")
    return (
        np.unique(cuts.round(1 - math.floor(math.log10(np.ptp(cuts) / 2 or values.std() or 1))))
        + 0.0
    )


def _tree(
    columns: np.ndarray, losses: np.ndarray
) -> list[tuple[list[tuple[int, float, bool]], int]]:
    most = int(np.clip(_MOST_CUTS // columns.shape[1], 3, 19))
    cuts = [(c, float(x)) for c, values in enumerate(columns.T) for x in _cuts(values, most)]
    total = losses.sum(0)
    if not cuts or total.min() <= 0:
        return [([], int(total.argmin()))]
    is_above, price = np.array([columns[:, c] > x for c, x in cuts], float), _PRICE * total.min()

    def branch(tests: list[tuple[int, float, bool]], inside: np.ndarray) -> tuple[float, list]:
        whole, above = inside @ losses, is_above @ (inside[:, None] * losses)
        costs = above.min(1) + (whole - above).min(1) + price
        if costs[i := costs.argmin()] >= whole.min():
            return whole.min(), [(tests, int(whole.argmin()))]
        sides = ((False, whole - above[i]), (True, above[i]))
        return costs[i], [([*tests, (*cuts[i], side)], int(sums.argmin())) for side, sums in sides]

    best = branch([], np.ones(len(losses)))
    for cut, side in zip(cuts, is_above, strict=True):
        low, high = branch([(*cut, False)], 1 - side), branch([(*cut, True)], side)
        if (cost := low[0] + high[0] + price) < best[0] - 1e-6 * price:
            best = cost, low[1] + high[1]
    return best[1]
