"""Moves that end an episode only sometimes, as `planning/termination.py` treats them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from bayes_rl.core.transitions import Transitions
from bayes_rl.planning.moves import DenseMoves, Moves, SparseMoves
from bayes_rl.posterior.pooled.row_chains import Moves as SeenMoves


class Endings(NamedTuple):
    """A move into a state that sometimes ends an episode goes on with a Beta(1/2, 1/2) chance."""

    is_mixed: np.ndarray  # [S]
    pair: np.ndarray  # this and the rest are by move seen into such a state
    outcome: np.ndarray
    shapes: np.ndarray  # [2, move], of the posterior

    def going_on(self, moves: Moves, rng: np.random.Generator | None) -> Moves:
        """One MDP's moves, less the chance of ending: drawn, or without `rng` at its mean.

        In sparse rows, the chance for a move that was never seen is always at its mean.
        """
        seen = self.shapes[0] / self.shapes.sum(0) if rng is None else rng.beta(*self.shapes)
        if isinstance(moves, DenseMoves):
            chance = np.ones(moves.probabilities.shape).reshape(-1, len(self.is_mixed))
            size = len(chance), np.count_nonzero(self.is_mixed)
            chance[:, self.is_mixed] = 0.5 if rng is None else rng.beta(0.5, 0.5, size)
            chance[self.pair, self.outcome] = seen
            return DenseMoves(moves.probabilities * chance.reshape(moves.probabilities.shape))
        halving = sparse.diags_array(np.where(self.is_mixed, 0.5, 1.0), format="csr")
        entries = (seen - 0.5) * self._probabilities(moves), (self.pair, self.outcome)
        own = moves.own @ halving + sparse.csr_array(entries, shape=moves.own.shape)
        return replace(moves, own=own, shared=moves.shared @ halving)

    def _probabilities(self, moves: SparseMoves) -> np.ndarray:
        mix, own, shared = moves.mix[self.pair].tocoo(), moves.own.copy(), moves.shared.copy()
        for rows in (own, shared):
            rows.sum_duplicates()  # look-ups can then search a row, and need not scan it
        relayed = mix.data * shared[mix.col, self.outcome[mix.row]]
        return own[self.pair, self.outcome] + np.bincount(mix.row, relayed, len(self.pair))


def endings_in(data: Transitions, terminal: np.ndarray, moves: SeenMoves) -> Endings | None:
    if data.terminated is None:
        return None
    n_ended, cells = np.bincount(moves.of_step, data.terminated), moves.cells
    is_mixed = (np.bincount(cells.outcome, n_ended, len(terminal)) > 0) & ~terminal
    if not (into := is_mixed[cells.outcome]).any():
        return None
    shapes = 0.5 + np.array([moves.times - n_ended, n_ended])[:, into]
    return Endings(is_mixed, cells.row[into], cells.outcome[into], shapes)
