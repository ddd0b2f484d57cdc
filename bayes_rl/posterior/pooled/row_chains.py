"""Gibbs sweeps over the pooled rows' parents, through table counts (Teh et al. 2006).

`conjugate/pooling.py` explains the tables. Arrays here are `[chain, cell]`, with a cell for each
row and outcome that the log has joined, and none for the rest.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from bayes_rl.posterior.pooled.walk import Density, Kept, Walk, totals
from bayes_rl.priors.pooling import STRENGTH_SPREAD, Pooled, Stages

TINY = 1e-300
_SEATED_ONE_BY_ONE = 8


class Cells(NamedTuple):
    """Distinct (row, outcome), in that order."""

    row: np.ndarray
    outcome: np.ndarray
    stage: np.ndarray  # of each row
    column: np.ndarray  # each cell's place in the stages' overall rows, laid end to end

    @property
    def n_rows(self) -> int:
        return len(self.stage)


class Moves(NamedTuple):
    cells: Cells  # whose rows are pairs
    times: np.ndarray
    of_step: np.ndarray
    reach: np.ndarray  # bool [stage, S]
    parents: list[tuple[Cells, np.ndarray]]  # by state, and by stage and action; and each move's

    @property
    def n_outcomes(self) -> int:
        return self.reach.shape[1]

    @property
    def n_actions(self) -> int:
        return self.cells.n_rows // self.n_outcomes

    def parent_rows(self, pair: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        state, action = np.divmod(pair, self.n_actions)
        return state, self.cells.stage[pair] * self.n_actions + action


def moves_of(pair: np.ndarray, outcome: np.ndarray, stages: Stages, n_actions: int) -> Moves:
    stage, reach, _ = stages

    def distinct(
        row: np.ndarray, outcome: np.ndarray, by_row: np.ndarray
    ) -> tuple[Cells, np.ndarray]:
        flat, of_each = np.unique(row * len(stage) + outcome, return_inverse=True)
        row, outcome = np.divmod(flat, len(stage))
        return Cells(row, outcome, by_row, by_row[row] * len(stage) + outcome), of_each

    cells, of_step = distinct(pair, outcome, stage.repeat(n_actions))
    moves = Moves(cells, np.bincount(of_step), of_step, reach, [])
    by_row = stage, np.arange(len(reach)).repeat(n_actions)
    for row, stages_by_row in zip(moves.parent_rows(cells.row), by_row, strict=True):
        moves.parents.append(distinct(row, cells.outcome, stages_by_row))
    return moves


class RowChains:
    def __init__(
        self, prior: Pooled, moves: Moves, n_chains: int, rng: np.random.Generator
    ) -> None:
        self._moves, self._rng = moves, rng
        self._walks = {
            name: Walk(
                np.exp(centre + 0.5 * rng.standard_normal((n_chains, 1))),
                lambda x, centre=centre: -0.5 * ((x - centre) / STRENGTH_SPREAD) ** 2,  # type: ignore[misc]
            )
            for name, centre in prior.log_medians.items()
        }
        self._usual_shares = np.array([1.0, 1, 1, prior.stages is None])
        self._shares = dirichlet(rng, np.tile(self._usual_shares, (n_chains, 1)))
        self._odds = [
            Walk(np.ones((n_chains, 1)), lambda x: x - 2 * np.logaddexp(0, x)) for _ in range(3)
        ]
        self._stays = np.broadcast_to(
            moves.cells.row // prior.n_actions == moves.cells.outcome, (n_chains, len(moves.times))
        )
        self._counts = np.broadcast_to(moves.times, self._stays.shape)
        self._overall = self._even = np.tile(
            (moves.reach / moves.reach.sum(-1, keepdims=True)).ravel(), (n_chains, 1)
        )
        # At first every parent has served a table of every move.
        self._update_parents(np.ones((3, *self._stays.shape)), tunes=True)

    def start_at(self, kept: Kept) -> None:
        for name, walk in self._walks.items():
            walk.start_at(kept[name])
        self._shares[:] = kept["row_shares"]

    def sweep(self, tunes: bool) -> dict[str, np.ndarray]:
        moves, rng = self._moves, self._rng
        if self._stays.any() and not self._stays.all():
            self._trade_with_staying(self._odds[2], tunes)
        chances = [row[:, cell] for row, (_, cell) in zip(self._rows, moves.parents, strict=True)]
        chances += [self._overall[:, moves.cells.column], self._stays]
        for parent, walk in enumerate(self._odds[:2]):
            self._trade_with_overall(parent, walk, chances, tunes)
        parts = [share[:, None] * each for share, each in zip(self._shares.T, chances, strict=True)]
        n_tables = self._seated("row_strength", moves.cells, self._counts, np.sum(parts, 0), tunes)
        served = []
        for i in range(3):
            served.append(
                rng.binomial(n_tables, parts[i] / np.maximum(sum(parts[i:]), TINY) * (1 - 1e-15))
            )
            n_tables = n_tables - served[-1]
        self._shares = dirichlet(rng, self._usual_shares + np.stack([*served, n_tables], -1).sum(1))
        customers = self._update_parents(np.array(served), tunes)
        kept = {name: walk.value[:, 0] for name, walk in self._walks.items()}
        return kept | customers | {"row_shares": self._shares, "overall_row": self._overall}

    def _trade_with_staying(self, odds: Walk, tunes: bool) -> None:
        """Steps that stay put are explained as well by their states' rows as by the share for
        staying. This moves along that ridge, so the likelihood is fixed and only the rows' prior
        counts: the chance of their moves elsewhere is a Beta, and scales with their share.
        """
        cells, strength = self._moves.parents[0][0], self._walks["state_strength"].value
        leaves, shares = cells.row != cells.outcome, self._shares.T[..., None]
        weight, chance = (
            totals(cells.row, table * leaves, cells.n_rows)
            for table in (strength * self._overall[:, cells.column], self._rows[0])
        )

        def log_prior(ratio: np.ndarray) -> np.ndarray:
            scale = (1 + 1 / ratio) / (1 + shares[3] / shares[0])
            staying = (strength - weight - 1) * np.log1p(-scale * chance)
            return (weight * np.log(scale) + staying).sum(-1)

        odds.value = before = shares[0] / shares[3]
        with np.errstate(divide="ignore", invalid="ignore"):  # a chance past 1 is refused
            ratio = odds.move(self._rng, log_prior, tunes)
        scale = (1 + 1 / ratio) / (1 + 1 / before)
        self._rows[0] = np.maximum(scale * self._rows[0] + (1 - scale) * ~leaves, 0)
        self._split([0, 3], ratio)

    def _split(self, parents: list[int], ratio: np.ndarray) -> None:
        """Divide two parents' shares anew."""
        both, self._shares = self._shares[:, parents].sum(-1, keepdims=True), self._shares.copy()
        self._shares[:, parents] = both * np.c_[ratio, np.ones(len(ratio))] / (1 + ratio)

    def _trade_with_overall(
        self, parent: int, odds: Walk, chances: list[np.ndarray], tunes: bool
    ) -> None:
        """A parent that is much like the overall row can take its share, which tables hide."""
        strength, shares = self._walks["row_strength"].value, self._shares.T[..., None]
        both, count = shares[parent] + shares[2], self._moves.times
        others = shares[1 - parent] * chances[1 - parent] + shares[3] * chances[3]
        with_none = strength * (others + both * chances[2])
        with_all = strength * (others + both * chances[parent])
        repeated = np.flatnonzero(count > 1)

        def log_likelihood(ratio: np.ndarray) -> np.ndarray:
            part = np.maximum((with_none + ratio * with_all) / (1 + ratio), TINY)
            later = gammaln(part[:, repeated] + count[repeated]) - gammaln(part[:, repeated] + 1)
            return np.log(part).sum(-1) + later.sum(-1)

        odds.value = shares[parent] / shares[2]
        self._split([parent, 2], odds.move(self._rng, log_likelihood, tunes))

    def _update_parents(self, served: np.ndarray, tunes: bool) -> dict[str, np.ndarray]:
        moves, rng = self._moves, self._rng
        at_top, customers = totals(moves.cells.column, served[2], moves.reach.size), {}
        for name, (cells, of_move), tables in zip(
            ("state", "action"), moves.parents, served, strict=False
        ):
            customers[name] = counts = totals(of_move, tables, len(cells.row)).astype(int)
            chances = self._overall[:, cells.column]
            n_tables = self._seated(f"{name}_strength", cells, counts, chances, tunes)
            at_top += totals(cells.column, n_tables, moves.reach.size)
        even, by_stage = self._even, (len(at_top), *moves.reach.shape)
        strength = self._walks["overall_strength"].move(
            rng,
            _evidence(at_top.astype(int), even, at_top.reshape(by_stage).sum(-1).astype(int)),
            tunes,
        )
        overall = dirichlet(rng, (strength * even + at_top).reshape(by_stage))
        self._overall = (np.maximum(overall, TINY) * moves.reach).reshape(at_top.shape)
        self._rows = []
        for name, (cells, _) in zip(customers, moves.parents, strict=True):
            strength = self._walks[f"{name}_strength"].value
            before = strength * self._overall[:, cells.column]
            seen = rng.standard_gamma(before + customers[name])
            unseen = np.maximum(strength - totals(cells.row, before, cells.n_rows), 0)
            mass = totals(cells.row, seen, cells.n_rows) + rng.standard_gamma(unseen)
            self._rows.append(seen / np.maximum(mass, TINY)[:, cells.row])
        return {f"{name}_customers": _compact(counts) for name, counts in customers.items()}

    def _seated(
        self, name: str, cells: Cells, counts: np.ndarray, chances: np.ndarray, tunes: bool
    ) -> np.ndarray:
        """Move a strength with its rows and their tables integrated out. Then draw the tables."""
        chances = np.maximum(chances, TINY)
        by_row = totals(cells.row, counts, cells.n_rows).astype(int)
        strength = self._walks[name].move(self._rng, _evidence(counts, chances, by_row), tunes)
        return n_tables_for(self._rng, counts, strength * chances)


def _evidence(counts: np.ndarray, chances: np.ndarray, by_row: np.ndarray) -> Density:
    """The log likelihood of Dirichlet rows' strength, up to a constant."""
    # A cell's or a row's first customer gives a factor of the strength alone, and most have one.
    n_factors = np.count_nonzero(counts, axis=-1) - np.count_nonzero(by_row, axis=-1)
    chain, cell = np.nonzero(counts > 1)
    count, chance = counts[chain, cell], chances[chain, cell]
    row_chain, row = np.nonzero(by_row > 1)
    kinds, n_rows = np.unique(by_row[row_chain, row] * len(counts) + row_chain, return_counts=True)
    size, row_chain = np.divmod(kinds, len(counts))

    def log_likelihood(strength: np.ndarray) -> np.ndarray:
        part, whole = strength[chain, 0] * chance, strength[row_chain, 0]
        return (
            n_factors * np.log(strength[:, 0])
            + np.bincount(chain, gammaln(part + count) - gammaln(part + 1), len(counts))
            - np.bincount(
                row_chain, n_rows * (gammaln(whole + size) - gammaln(whole + 1)), len(counts)
            )
        )

    return log_likelihood


def n_tables_for(
    rng: np.random.Generator, counts: np.ndarray, concentration: np.ndarray
) -> np.ndarray:
    """Customer i, from 0, opens a table with chance c / (c + i).

    Late customers seldom do. They are marked by a Poisson process of rate c / x, which is thinned
    to their chances, so the cost follows the tables and only the log of the count.
    """
    n_tables, is_shared = np.minimum(counts, 1), counts > 1
    count, c = counts[is_shared], concentration[is_shared]
    cells = np.arange(len(count))
    n_early = np.minimum(count, c + _SEATED_ONE_BY_ONE).astype(int) - 1
    cell = np.repeat(cells, n_early)
    customer = np.arange(1, len(cell) + 1) - (n_early.cumsum() - n_early)[cell]
    opened = cell[rng.random(len(cell)) * (c[cell] + customer) < c[cell]]
    span = np.log((count - 1) / n_early)
    cell = np.repeat(cells, rng.poisson(c * span))
    place, thinning = rng.random((2, len(cell)))
    customer = (n_early[cell] * np.exp(place * span[cell])).astype(int) + 1
    stands = thinning * c[cell] * np.log1p(1 / (customer - 1)) < np.log1p(c[cell] / customer)
    late = np.unique((customer * len(count) + cell)[stands]) % max(len(count), 1)
    n_tables[is_shared] += np.bincount(np.r_[opened, late], minlength=len(count))
    return n_tables


def dirichlet(rng: np.random.Generator, concentration: np.ndarray) -> np.ndarray:
    """Rows on the last axis. NumPy's own takes one concentration for them all."""
    weights = rng.standard_gamma(concentration)
    # At small concentration a whole row can underflow. It is then all but surely one outcome.
    if (is_lost := weights.sum(-1) < TINY).any():
        lost = concentration[is_lost]
        weights[is_lost] = rng.multinomial(1, lost / lost.sum(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


def _compact(counts: np.ndarray) -> np.ndarray:
    return counts.astype(np.min_scalar_type(counts.max(initial=0)))
