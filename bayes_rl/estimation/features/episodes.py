"""A log with features, dealt into folds, and the steps over which a policy is valued."""

import functools
import math

import numpy as np

from bayes_rl.core.transitions import Transitions
from bayes_rl.estimation.estimator import N_FOLDS
from bayes_rl.estimation.features.nuisance import Points, Propensity, Ridge, adjusted
from bayes_rl.estimation.setting import NO_END, with_default
from bayes_rl.planning.criterion import Criterion
from bayes_rl.priors.design import MOST_STAGES, Design, links_in
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.phrases import counted

FEW = 30  # episodes
_FEWEST_CLUSTERS, _BLOCKS = 10, 20
_NEGLIGIBLE = 0.01  # the discount at which later steps are taken to be average ones


def check_can_hold_out(data: Transitions) -> None:
    if len(data) < _BLOCKS:
        raise ValueError(
            f"The log has {counted(len(data), 'step')}. With features, at least {_BLOCKS} are "
            "needed, so that some can be held out."
        )


class Episodes:
    """Attributes:
    asked, n_steps: the criterion, and the steps that are followed under it.
    is_staged: whether each step has rows enough for regressions of its own.
    now, then: each row's state, and the next.
    cluster, fold: by row. Errors are independent only between clusters.
    chances, floor: the logger's, `[row, A]`; and the least at which an action counts as tried.
    """

    def __init__(self, data: Transitions, asked: Criterion, seed: int) -> None:
        self.data, self.design, self.links = data, Design(data), links_in(data)
        self.action_labels = data.action_labels or list(range(data.n_actions))
        episode, place, successor, ended, _, length = self.links
        counts, self.starts = np.bincount(place), place == 0
        is_short = (length or math.inf) <= MOST_STAGES and counts.all()
        asked = with_default(asked, data)
        if asked.is_total and not ended.any():
            raise ValueError(NO_END)
        self.asked, self.discount = asked, 1.0 if asked.discount is None else asked.discount
        fades = math.log(_NEGLIGIBLE) / math.log(self.discount or 1e-9) if self.discount < 1 else 0
        reach = asked.horizon or math.ceil(fades) or 2 * len(counts)
        self.n_steps = n_steps = min(reach, length or reach)
        self.is_endless = asked.horizon is None and n_steps != length
        self.stops_early = n_steps < (asked.horizon or reach * (fades > 0 and not is_short))
        way_out = "Give a shorter horizon or a smaller discount."
        require_memory(200 * n_steps * len(data), f"Following {n_steps:,} steps", way_out)
        enough = FEW if n_steps <= MOST_STAGES else 200
        self.is_staged = is_short or (n_steps <= len(counts) and counts[:n_steps].min() >= enough)

        cluster = np.unique(episode if data.unit is None else data.unit, return_inverse=True)[1]
        self.is_in_blocks = cluster.max() + 1 < _FEWEST_CLUSTERS
        if self.is_in_blocks:
            cluster = np.lexsort((place, episode, cluster)).argsort() * _BLOCKS // len(data)
        self.cluster = cluster
        self.fold = np.random.default_rng(seed).permutation(cluster.max() + 1)[cluster] % N_FOLDS

        after = {}
        for name, values in data.state.items():
            after[name] = np.where(np.isnan(data.next_state[name]), values, data.next_state[name])
            after[name][successor >= 0] = values[successor[successor >= 0]]
        self.now = Points(self.design, data.state, place)
        self.then = Points(self.design, after, place + 1)
        self.logger = Propensity([self.now, self.then], data.action, data.n_actions, self.fold)
        self.now.chances, self.then.chances = self.logger.held_out
        del self.logger.held_out  # advice keeps the logger, and must not keep the log with it
        self.floor = min(max(10 / len(data), 0.005), 0.2 / data.n_actions)
        self.taken = data.action[:, None] == np.arange(data.n_actions)
        self.chances = self.now.chances
        if data.probability is not None:
            others, known = (self.chances + 1e-9) * ~self.taken, data.probability[:, None]
            others *= (1 - known) / np.maximum(others.sum(1, keepdims=True), 1e-300)
            self.chances = np.where(self.taken, known, others)
        self._ridges: dict[tuple[object, ...], Ridge] = {}

    @functools.cached_property
    def adjusted(self) -> list[np.ndarray]:
        """The bases of `now` and `then` for the estimator's own regressions."""
        reward, successor = self.data.reward - self.data.reward.mean(), self.links.successor
        total = reward
        for _ in range(min(self.n_steps, MOST_STAGES) - 1):
            total = reward + self.discount * total[successor] * (successor >= 0)
        return adjusted([self.now, self.then], [reward, total][: self.n_steps], self.fold)

    def pool(self, step: int) -> np.ndarray:
        """The rows that show what happens at this step."""
        return self.links.place == step if self.is_staged else ~self.links.is_cut

    def offered(self, step: int) -> np.ndarray:
        """`[A]`. A stage may have actions of its own, as in a trial of two treatments in turn."""
        return self.taken[self.pool(step)].any(0) | (not self.is_staged or self.n_steps == 1)

    def rows(self, step: int, among: np.ndarray) -> np.ndarray:
        """Those of the pool that are `among` some rows; or if none is, all of it."""
        return rows if (rows := self.pool(step) & among).any() else self.pool(step)

    def ridge(self, rows: np.ndarray, is_adjusted: bool = False) -> Ridge:
        if (key := (np.packbits(rows).tobytes(), is_adjusted)) not in self._ridges:
            self._ridges[key] = Ridge((self.adjusted[0] if is_adjusted else self.now.basis)[rows])
        return self._ridges[key]

    def regressed(
        self, targets: np.ndarray, rows: np.ndarray, groups: np.ndarray, is_adjusted: bool = False
    ) -> np.ndarray:
        """Coefficients for each of `groups` `[row, k]`. One without rows gets those of them all."""
        each = (rows & group if (rows & group).any() else rows for group in groups.T)
        return np.hstack([self.ridge(r, is_adjusted).fit(targets[r, None]) for r in each])

    def targets(self, ahead: np.ndarray | float | None) -> np.ndarray:
        """Each row's reward and what follows, given the next state's value; None at the last."""
        goes_on, reward = self.discount * ~self.links.ended, self.data.reward
        if ahead is None:
            fade = goes_on[self.pool(self.n_steps - 1)].mean()
            ahead = reward.mean() / (1 - fade) if self.is_endless and fade < 1 else 0.0
        return reward + goes_on * ahead
