"""The cross-fitted, doubly robust estimator of a policy's value. docs/logs.md has the equations."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayes_rl.core.starts import places_in
from bayes_rl.estimation.behaviour import logged_counts, logged_policy, share_of_new_starts
from bayes_rl.estimation.clusters import Clusters
from bayes_rl.estimation.frequencies import Frequencies, Groups, Shrinkage
from bayes_rl.estimation.intervals import Spread
from bayes_rl.estimation.noise import (
    chance_if_actions_are_alike,
    noise_in,
    shrinkage_for,
    tail_index,
)
from bayes_rl.estimation.setting import Setting

N_FOLDS = 5
_ROUNDING = 1e-7
_ENTRIES_PERTURBED = 4 * 10**6


class Influence(NamedTuple):
    """A policy's value in one fold, and what its error is made of. Subtracting gives a gain's."""

    values: np.ndarray  # [S]
    action_values: np.ndarray  # [S, A]
    visits: np.ndarray  # by pair
    weighted: np.ndarray  # by step: its targets, times the visits to its pair
    borrowed: np.ndarray  # by pair: the standard deviation of those, as other pairs suggest it
    choosing: np.ndarray  # by step: its part in the estimate of the logger's policy
    bias: np.ndarray  # [2, S + 1]: how far each state's untried pairs, and the rest, could move it

    def less(self, other: "Influence") -> "Influence":
        return Influence(*map(np.subtract, self, other))


class Estimator:
    """Attributes:
    plain, whole, models: the log's frequencies; those shrunk; and those without each fold.
    counts, logger, logged: the logged actions by step, their policy, and its influences.
    has_few_units: the log has units with several steps, but too few to hold out whole ones.
    """

    def __init__(self, setting: Setting, starts: np.ndarray, seed: int) -> None:
        """`starts` counts the episodes that began in each state."""
        data, _, criterion, stage, self._ranks, _, self._margin = setting
        stage = np.zeros(data.n_states, int) if stage is None else stage
        self.start, self._n_starts, self._seed = starts / starts.sum(), starts.sum(), seed
        self.place = places_in(data)
        self._new_starts = share_of_new_starts(data, self.place)
        self.counts = logged_counts(data, self.place, criterion, (data.n_states, data.n_actions))
        self.logger = logged_policy(self.counts)
        self.plain = plain = Frequencies(data, stage, criterion, Shrinkage())
        first, ahead, *_ = plain.values(self.logger)
        self._worst_start = first[self.start > 0].min()
        self.noise = noise_in(plain, targets := plain.targets(ahead))
        # With a horizon, actions may differ only near its end.
        ends = [targets, data.reward][
            : 1 + ((criterion.horizon or 1) > 1 and not plain.is_by_stage)
        ]
        self.chance_if_alike = len(ends) * min(chance_if_actions_are_alike(plain, t) for t in ends)
        self._outcomes = targets if plain.is_by_stage else data.reward
        span = np.ptp(plain.stages.centred(self._outcomes)) or abs(data.reward[0])
        self._rounding = _ROUNDING * (
            span * min(criterion.n_steps, 100) + 1e-6 * np.abs(first).max()
        )
        shrinkage = shrinkage_for(plain, targets)
        self.whole = Frequencies(data, stage, criterion, shrinkage)
        random = np.random.default_rng(seed).random(len(data))[self._ranks.step]
        self.held_out, self._clusters = _folds(plain.pairs, random), None
        n_units = len(data if data.unit is None else np.unique(data.unit))
        self.has_few_units = n_units < min(N_FOLDS, len(data))
        if data.unit is not None and N_FOLDS <= n_units < len(data):
            self._clusters = units = Clusters(data.unit, plain.pairs, targets)
            self.held_out = units.folds(
                random, _folds(units.of_pair, units.cells.total(random) % 1)
            )
        self.models = [
            Frequencies(data[~out], stage, criterion, shrinkage) for out in self.held_out
        ]
        self.logged = [self._influence(fold, self.logger, True) for fold in range(N_FOLDS)]

    def influences(self, policies: Sequence[np.ndarray]) -> list[Influence]:
        """Of a policy for each fold, chosen without that fold's held-out steps."""
        return [self._influence(fold, policy) for fold, policy in enumerate(policies)]

    def _influence(self, fold: int, policy: np.ndarray, is_logger: bool = False) -> Influence:
        model, whole, out = self.models[fold], self.whole, self.held_out[fold]
        pair, state, shape = whole.pairs.index, whole.data.state, whole.shape
        held, values, surprises = Groups(pair[out], whole.tries.size), model.values(policy), []
        (weighted, choosing), visits = np.zeros((2, len(pair))), np.zeros(shape)
        bias = np.zeros((2, shape[0] + 1))
        for step, mass in enumerate(model.visits(policy, self.start)):
            worth, targets = model.backup(values[step + 1]), whole.targets(values[step + 1])
            surprises.append(held.mean(targets[out] - worth.ravel()[held.index]).reshape(shape))
            visits += (taken := mass[:, None] * model.rule(policy, step))
            bias[:, :-1] += (taken * self._room(worth, step)).sum(-1)
            weighted += taken.ravel()[pair] * targets
            if is_logger:
                choosing += self._choosing(step, mass) * (worth.ravel()[pair] - values[step][state])
        corrections = model.values(policy, surprises.__getitem__)
        first = values[0] + corrections[0]
        if not is_logger:
            worst = min(self._worst_start, values[0][self.start > 0].min())
            bias[0, -1] = self._new_starts * (self.start @ values[0] - worst)
        action_values = model.backup(values[1] + corrections[1]) + surprises[0]
        borrowed = visits.ravel() * noise_in(whole, whole.targets(values[1])).borrowed ** 0.5
        return Influence(first, action_values, visits.ravel(), weighted, borrowed, choosing, bias)

    def _room(self, worth: np.ndarray, step: int) -> np.ndarray:
        """`[2, S, A]`: from each untried pair down to the worst tried one, and up to the best."""
        is_tried, margin = self.whole.tries > 0, self._margin[min(step, len(self._margin) - 1)]
        stages = self.whole.stages
        worth = worth - stages.mean(worth.ravel()[self.whole.pairs.index])[self.whole.stage, None]
        room = np.abs([worth - worth[is_tried].min(), worth - worth[is_tried].max()])
        return ~is_tried * (room + margin[:, None])

    def _choosing(self, step: int, mass: np.ndarray) -> np.ndarray:
        """The weight of each logged action in the logger's rule for this step."""
        state = self.whole.data.state
        weight = 1 / self.whole.states.count[state]
        if step < len(self.counts) - 1:
            n_now = self.counts[step].sum(-1)[state]
            weight = np.where(n_now, (self.place == step) / np.maximum(n_now, 1), weight)
        return mass[state] * weight

    def by_fold(self, folds: Sequence[Influence], worst: bool = False) -> np.ndarray:
        """Each fold's estimate; if `worst`, with states that were never left at their worst."""
        is_unknown = self.whole.states.count == 0
        return np.array(
            [self.start @ f.values - worst * f.bias[0, :-1] @ is_unknown for f in folds]
        )

    def spread(self, folds: Sequence[Influence], is_chosen: Any) -> Spread:
        """`is_chosen` says, by state or for all, whether outcomes helped to choose the action.
        With units, the error is clustered by unit unless that makes it smaller.
        """
        plain, mean, state = self._by_step(folds, is_chosen), _mean(folds), self.whole.data.state
        if self._clusters is None or not plain.error:
            return plain
        is_start = np.ones(len(state), bool) if self.place is None else self.place == 0
        starting = is_start * (mean.values[state] - plain.value) / max(is_start.sum(), 1)
        scale = np.broadcast_to(np.sqrt(1.0 + is_chosen), len(mean.values))
        variance, degrees = self._clusters.variance(
            self.held_out,
            scale[state] * mean.weighted,
            scale.repeat(self.whole.shape[1]) * mean.visits,
            mean.choosing + starting,
        )
        return plain._replace(
            error=max(plain.error, variance**0.5), degrees=min(plain.degrees, degrees)
        )

    def _by_step(self, folds: Sequence[Influence], is_chosen: Any) -> Spread:
        pairs, mean = self.whole.pairs, _mean(folds)
        share = (pairs.count > 0) / np.maximum(pairs.count, 1)
        each = [self.noise.variance(pairs, fold.weighted, fold.borrowed**2) for fold in folds]
        by_pair, value = share * np.mean(each, 0), self.start @ mean.values
        others = mean.choosing @ mean.choosing
        others += self.start @ (mean.values - value) ** 2 / self._n_starts
        # Each fold's held-out steps chose the other folds' policies, which can double the variance.
        error = (
            ((1 + is_chosen) * by_pair.reshape(self.whole.shape).sum(-1)).sum() + others
        ) ** 0.5
        value, error = (
            (0.0, 0.0) if abs(value) + error <= self._rounding else (value, error + self._rounding)
        )
        # Satterthwaite's degrees of freedom.
        own = np.minimum(pairs.degrees + self.noise.worth, max(pairs.degrees.sum(), 1))
        degrees = 1 / max(((by_pair / max(by_pair.sum() + others, 1e-300)) ** 2 / own).sum(), 1e-6)
        terms = pairs.centred(mean.weighted) * share[pairs.index] / (error or np.inf)
        # Heavy tails are those of the rewards, and not of the weights.
        signs = np.sign(mean.visits[pairs.index]) * (np.abs(terms) > _ROUNDING)
        index = np.array([tail_index(pairs, self._outcomes, s) for s in (-signs, signs)])
        tails = np.array([-terms.min(), terms.max()]) * index / (1 - index)
        bias = np.maximum(mean.bias, 0).sum(-1) + np.maximum(-mean.bias, 0).sum(-1)[::-1]
        return Spread(value, error, degrees, (terms**3).sum(), tails, bias)

    def by_state(
        self,
        policy: np.ndarray,
        folds: Sequence[Influence],
        usual: np.ndarray,
        is_chosen: np.ndarray,
    ) -> tuple[Spread, Spread]:
        """Each state's value, and the advantage of the policy over one step of the `usual` action.

        Errors come from moving each pair by its standard error, with random signs (a wild
        bootstrap), and tails have the shape of the overall value's.
        """
        model, mean, states = self.whole, _mean(folds), np.arange(len(usual))
        values, signs = model.values(policy), self._signs()
        borrowed = noise_in(model, model.targets(values[1])).borrowed
        overall, effect = self.spread(folds, is_chosen), 1.0
        if self._clusters is not None:
            ratio = overall.error / (self._by_step(folds, is_chosen).error or np.inf)
            effect = np.maximum(self._clusters.design_effect, ratio**2)

        def pay(step: int) -> np.ndarray:
            variance = self.noise.variance(model.pairs, model.targets(values[step + 1]), borrowed)
            error = np.sqrt(
                (1 + is_chosen[:, None])
                * (effect * variance).reshape(model.shape)
                / np.maximum(model.tries, 1)
            )
            return np.r_[self._room(model.backup(values[step + 1]), step), signs * error]

        moved, ahead, *_ = model.values(policy, pay)
        instead = (pay(0) + model.later(ahead))[:, states, usual]
        advantage = (policy[0] != usual) * (mean.values - mean.action_values[states, usual])

        def spread_of(value: np.ndarray, rows: np.ndarray) -> Spread:
            error = np.sqrt((rows[2:] ** 2).sum(0)) + self._rounding * (value != 0)
            return overall._replace(value=value, error=error, bias=np.abs(rows[:2]))

        return spread_of(mean.values, moved), spread_of(advantage, moved - instead)

    def _signs(self) -> np.ndarray:
        """`[draw, S, A]`, whose squares sum to 1 for each tried pair. With few, each has a draw."""
        tries, ranks = self.whole.tries, self._ranks
        n_draws = int(
            np.clip(
                _ENTRIES_PERTURBED // tries.size // (self.whole.criterion.horizon or 1), 24, 400
            )
        )
        if len(tried := np.flatnonzero(tries)) <= n_draws:
            return (tried[:, None] == np.arange(tries.size)).reshape(-1, *tries.shape)
        signs = np.random.default_rng(self._seed).choice([-1.0, 1.0], (n_draws, *tries.shape))
        return signs[:, ranks.state][..., ranks.action] * (tries > 0) / n_draws**0.5


def _mean(folds: Sequence[Influence]) -> Influence:
    return Influence(*(np.mean(each, 0) for each in zip(*folds, strict=True)))


def _folds(pairs: Groups, random: np.ndarray) -> np.ndarray:
    """Bool `[fold, step]`. Given their pairs, Markov steps are independent, so each pair's steps
    are dealt out in turn. Every fold holds out at least one of them, unless there is only one.
    """
    order, turn = np.lexsort((random, pairs.index)), np.empty(len(random), int)
    turn[order] = np.arange(len(order)) - (pairs.count.cumsum() - pairs.count)[pairs.index[order]]
    period = np.minimum(pairs.count, N_FOLDS)[pairs.index]
    return (turn % period == np.arange(N_FOLDS)[:, None] % period) & (period > 1)
