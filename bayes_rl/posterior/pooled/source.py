"""The pooled chains' draws, as sites and as MDPs to decide in."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_rl.core.labels import Labels
from bayes_rl.core.starts import start_counts
from bayes_rl.core.transitions import Transitions
from bayes_rl.decisions.beliefs import Situation
from bayes_rl.planning.moves import DenseMoves, Moves, SparseMoves, side_by_side
from bayes_rl.planning.stack import Stack
from bayes_rl.posterior.health import unconverged
from bayes_rl.posterior.pooled.endings import endings_in
from bayes_rl.posterior.pooled.reward_chains import pair_posterior
from bayes_rl.posterior.pooled.row_chains import Moves as SeenMoves
from bayes_rl.posterior.pooled.row_draws import SparseRows, entry_draws, exact_rows
from bayes_rl.posterior.pooled.sampling import Seen
from bayes_rl.posterior.pooled.walk import Kept
from bayes_rl.posterior.source import Source
from bayes_rl.priors.pooling import Pooled
from bayes_rl.sampling.draws import BATCH_ENTRIES, Draws, evenly_spaced
from bayes_rl.support.runtime import map_on_cores

# Up to this many probabilities, decisions use the exact draws of `transitions`.
_LARGEST_EXACT = 20_000
# Up to this many in all, so do the figures that are set beside each draw of it.
_LARGEST_PAIRED = 2 * 10**8
_ENTRIES_IN_ALL = 5 * 10**6
_FEWEST_DRAWS = 200
_DRAWS_IN_THE_MEAN = 400

_BY_PAIR = ("state", "action")
# Each site's method and axes, in the prior's order.
_SITES: dict[str, tuple[str | None, tuple[str, ...]]] = {
    **{f"{name}_strength": ("mh", ()) for name in ("overall", "state", "action", "row")},
    "overall_row": ("gibbs", ("next_state",)),
    "state_rows": ("gibbs", ("state", "next_state")),
    "action_rows": ("gibbs", ("action", "next_state")),
    "row_shares": ("gibbs", ("parent",)),
    "transitions": ("conjugate", (*_BY_PAIR, "next_state")),
}
_REWARD_SITES: dict[str, tuple[str | None, tuple[str, ...]]] = {
    **{f"{name}_spread": ("mh", ()) for name in ("state", "action", "pair")},
    "noise_precision": ("mh", ()),
    "reward_centre": ("gibbs", ()),
    "state_effect": ("gibbs", ("state",)),
    "action_effect": ("gibbs", ("action",)),
    "pair_reward": ("conjugate", _BY_PAIR),
    "reward_precision": (None, _BY_PAIR),
    "reward_mean": (None, _BY_PAIR),
}


class PooledSource(Source):
    is_tied = False

    def __init__(
        self,
        prior: Pooled,
        data: Transitions,
        seen: Seen,
        kept: dict[str, np.ndarray],
        seed: list[int],
        traced: Callable[[Source], Draws],
    ) -> None:
        self._prior, self._seen, self._seed, self._traced = prior, seen, seed, traced
        self.size = kept["row_strength"].shape
        self._kept = {name: a.reshape(self.total, *a.shape[2:]) for name, a in kept.items()}
        self._sites = _SITES | ({} if seen.paid is None else _REWARD_SITES)
        self._pairs = n_states, n_actions = prior.n_states, prior.n_actions
        sizes = {"state": n_states, "action": n_actions, "next_state": n_states, "parent": 4}
        if prior.stages is not None:
            sizes |= {"stage": len(prior.stages.reach), "parent": 3}
            for name in ("overall_row", "action_rows"):
                self._sites[name] = "gibbs", ("stage", *_SITES[name][1])
        self.site_shapes = {n: tuple(map(sizes.__getitem__, s[1])) for n, s in self._sites.items()}
        self.methods = {name: method for name, (method, _) in self._sites.items() if method}
        self.free = {name: kept[name] for name in self._sites if name in kept}
        self.free["row_shares"] = kept["row_shares"][..., : sizes["parent"]]
        self.free["overall_row"] = kept["overall_row"].reshape(
            *self.size, *self.site_shapes["overall_row"]
        )
        self._endings = endings_in(data, prior.terminal, seen.moves)
        self._rows = SparseRows(seen.moves)
        self._n_dense = n_dense = n_states * n_actions * seen.moves.n_outcomes
        n_sparse = 2 * len(seen.moves.times) + 5 * n_states * n_actions
        self.is_exact = n_dense <= _LARGEST_EXACT
        self.entries_a_draw = n_dense if self.is_exact else n_sparse
        self.usual_draws = max(_ENTRIES_IN_ALL // self.entries_a_draw, _FEWEST_DRAWS)
        self.situation = Situation(
            visits=self._rows.visits.reshape(self._pairs).astype(int),
            terminal=prior.terminal,
            allowed=np.ones(self._pairs, bool),
            can_end=bool(prior.terminal.any()) or self._endings is not None,
            logged_starts=start_counts(data, n_states),
            labels=Labels(data.state_labels, data.action_labels),
            log=data,
        )
        self._arrival = (
            np.zeros(n_states) if prior.pattern is None else prior.pattern.arrival[:n_states]
        )

    def axes(self, name: str) -> dict[str, str]:
        return {axis: axis for axis in self._sites[name][1]}

    def first_draws(self, n_draws: int) -> "PooledSource":
        first = copy.copy(self)
        first.size = 1, n_draws
        if self.total * self._n_dense <= _LARGEST_PAIRED:
            first.is_exact, first.entries_a_draw = True, self._n_dense
        return first

    def site_problems(self) -> list[str]:
        return unconverged(
            self.free,
            "These sites divide what pairs have in common among the prior's levels, and a log may "
            "fit many such divisions equally well. Whether the chains agree on the pairs that were "
            "tried is checked separately. Before reading these sites, or relying on pairs that "
            f"were never tried, ask for more draws (draws={10 * self.size[1]} in fit, or --draws).",
        )

    def as_draws(self) -> Draws:
        return self._traced(self)

    @property
    def initial(self) -> np.ndarray:
        return self._prior.initial

    def starts(self) -> tuple[np.ndarray, str]:
        if self.situation.logged_starts is None:
            return self.initial, "all logged states, as no start is marked"
        return super().starts()

    @property
    def moves(self) -> SeenMoves:
        return self._seen.moves

    def chances_of(
        self, pair: np.ndarray, outcome: np.ndarray, count: np.ndarray, quantiles: list[float]
    ) -> np.ndarray:
        """The mean and then the quantiles of some moves' probabilities. `count` is each one's."""
        rng, parts = self._rng(0, 2, False), []
        for first in range(0, len(pair), size := max(10 * BATCH_ENTRIES // self.total, 1)):
            some = (array[first : first + size] for array in (pair, outcome, count))
            draws = entry_draws(rng, self.moves, self._kept, *some)
            parts.append([draws.mean(0), *np.quantile(draws, quantiles, axis=0)])
        return np.concatenate(parts, axis=1)

    def last_draw(self) -> Kept:
        return self._draw(-1)

    def _draw(self, index: int) -> Kept:
        return {name: draws[index] for name, draws in self._kept.items()}

    def _rng(self, index: int, part: int, afresh: bool) -> np.random.Generator:
        """A draw comes out the same whenever, and in whatever batch, it is made."""
        return np.random.default_rng([*self._seed, 1 + afresh, part, index])

    def _exact(self, chosen: np.ndarray, name: str, afresh: bool = False) -> np.ndarray:
        return np.stack(
            [exact_rows(self._rng(i, 0, afresh), self.moves, self._draw(i), name) for i in chosen]
        )

    def _moves(self, chosen: np.ndarray, afresh: bool) -> list[Moves]:
        if self.is_exact:
            return [DenseMoves(rows[None]) for rows in self._exact(chosen, "transitions", afresh)]
        return [self._rows.drawn(self._rng(i, 0, afresh), self._draw(i)) for i in chosen]

    def _pair_rewards(self, chosen: np.ndarray, afresh: bool = False) -> np.ndarray:
        if (paid := self._seen.paid) is None:
            return np.zeros((len(chosen), *self._pairs))
        mean, variance = pair_posterior(paid, self._reward_draws(chosen))
        noise = [self._rng(i, 1, afresh).standard_normal(len(paid.mean)) for i in chosen]
        return (mean + np.sqrt(variance) * noise).reshape(-1, *self._pairs)

    def _reward_draws(self, chosen: np.ndarray) -> dict[str, np.ndarray]:
        return {name: self._kept[name][chosen] for name in _REWARD_SITES if name in self._kept}

    def _stack(self, each: list[Moves], pair_rewards: np.ndarray, rngs: list[Any]) -> Stack:
        moves, rewards = side_by_side(each), pair_rewards + self._prior.structure.to_come[:, None]
        if self._arrival.any():
            rewards += moves.expected_next(np.tile(self._arrival, (len(each), 1)))
        if self._endings is not None:
            moves = side_by_side(list(map(self._endings.going_on, each, rngs)))
        return Stack(moves, rewards, stops=self._prior.terminal)

    def _batches(self, n_draws: int) -> list[np.ndarray]:
        size = int(np.clip(BATCH_ENTRIES // self.entries_a_draw, 1, 250))
        return np.split(evenly_spaced(self.total, n_draws), range(size, n_draws, size))

    def stacks(self, n_draws: int, *, afresh: bool = False) -> list[Callable[[], Stack]]:
        def make(chosen: np.ndarray) -> Stack:
            rngs = [self._rng(i, 3, afresh) for i in chosen]
            return self._stack(
                self._moves(chosen, afresh), self._pair_rewards(chosen, afresh), rngs
            )

        return [functools.partial(make, chosen) for chosen in self._batches(n_draws)]

    def site(self, name: str) -> np.ndarray:
        pattern = self._prior.pattern
        if name == "reward_precision" and pattern is not None:
            return self.free["noise_precision"][..., None, None] / pattern.relative_variance

        def batch(chosen: np.ndarray) -> np.ndarray:
            if name in _SITES:
                return self._exact(chosen, name)
            return self._pair_rewards(chosen)

        if name == "reward_mean" and (self._arrival.any() or self._prior.stages):
            each = list(self.first_draws(self.total).map(lambda stack: stack.rewards, self.total))
        else:
            each = map_on_cores(batch, self._batches(self.total))
        return np.concatenate(each).reshape(*self.size, *self.site_shapes[name])

    @functools.cached_property
    def _averages(self) -> tuple[SparseMoves, Any, Any]:
        """The mean rows, and the mean and variance of each pair's own reward."""
        n_draws = min(_DRAWS_IN_THE_MEAN, self.total)
        rows = self._rows.mean([self._draw(i) for i in evenly_spaced(self.total, n_draws)])
        sums = np.zeros((2, len(self._rows.visits)))
        if (paid := self._seen.paid) is None:
            return rows, np.zeros(self._pairs), np.zeros(self._pairs)
        for chosen in self._batches(n_draws):
            mean, variance = pair_posterior(paid, self._reward_draws(chosen))
            sums += (mean - paid.mean).sum(0), ((mean - paid.mean) ** 2 + variance).sum(0)
        shift, square = sums / n_draws
        mean, variance = paid.mean + shift, np.maximum(square - shift**2, 0)
        return rows, mean.reshape(self._pairs), variance.reshape(self._pairs)

    @functools.cached_property
    def mean(self) -> Stack:
        rows, rewards, _ = self._averages
        return self._stack([rows], rewards[None], [None])

    def standard_deviations(self, next_values: np.ndarray, discount: float) -> np.ndarray:
        """A Dirichlet's variance, for the row and for the part of it that is its state's."""
        reward_variance = self._averages[2]
        visits, strength = self.situation.visits, np.median(self._kept["row_strength"])
        from_state = self._kept["row_shares"][:, 0].mean() * strength / (visits + strength)
        cells = self._seen.moves.parents[0][0]
        evidence = np.bincount(cells.row, self._kept["state_customers"][-1], cells.n_rows)
        evidence += np.median(self._kept["state_strength"])
        share = 1 / (visits + strength + 1) + from_state**2 / (evidence[:, None] + 1)

        spreads = (share * self._variance_ahead(discount * values) for values in next_values)
        variances = [spread + reward_variance for spread in spreads]
        return np.sqrt(variances) * ~self._prior.terminal[:, None]

    def _variance_ahead(self, values: np.ndarray) -> np.ndarray:
        """By pair, of what arriving pays plus the value of going on."""
        arrival = self._arrival - np.median(self._arrival + values)  # against rounding
        mean, square = self._averages[0].expected_next(np.array([arrival, arrival**2])) + (
            self.mean.moves.expected_next(np.array([values, values * (values + 2 * arrival)]))
        )
        return np.maximum(square - mean**2, 0)
