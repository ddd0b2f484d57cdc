"""The transitions of several MDPs of one size, as linear maps in NumPy.

Values are `[mdp, state]`. Probability missing from a row ends the episode.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sparse


@dataclass(frozen=True)
class DenseMoves:
    probabilities: np.ndarray  # [mdp, state, action, next state]

    @property
    def _rows(self) -> np.ndarray:
        n_mdps, *_, n_states = self.probabilities.shape
        return self.probabilities.reshape(n_mdps, -1, n_states)

    def expected_next(self, values: np.ndarray) -> np.ndarray:
        return (self._rows @ values[..., None]).reshape(self.probabilities.shape[:3])

    def arrivals(self, mass: np.ndarray) -> np.ndarray:
        """Where `mass` `[mdp, state, action]` is one step later."""
        return (mass.reshape(len(mass), 1, -1) @ self._rows)[:, 0]

    def under(self, weights: np.ndarray) -> "DenseMoves":
        """The chain of a policy `[mdp, state, action]`, as moves with one action."""
        return DenseMoves(weights[:, :, None] @ self.probabilities)

    def to_dense(self) -> np.ndarray:
        return self.probabilities


@dataclass(frozen=True)
class SparseMoves:
    """`own + mix @ shared`, with a block on the diagonal for each MDP.

    A row that leans on a few shared rows costs a few entries, however wide those are.
    """

    shape: tuple[int, int, int]  # mdp, state, action
    own: sparse.csr_array
    mix: sparse.csr_array
    shared: sparse.csr_array

    @classmethod
    def of_slots(cls, successors: np.ndarray, probabilities: np.ndarray) -> "SparseMoves":
        """From arrays `[mdp, state, action, slot]`."""
        n_mdps, n_states, n_actions, width = probabilities.shape
        starts = width * np.arange(n_states * n_actions + 1)
        columns, entries = (array.reshape(n_mdps, -1) for array in (successors, probabilities))
        own = on_diagonal(starts, columns, entries, n_states)
        nothing = sparse.csr_array((own.shape[0], 0)), sparse.csr_array((0, own.shape[1]))
        return cls((n_mdps, n_states, n_actions), own, *nothing)

    def expected_next(self, values: np.ndarray) -> np.ndarray:
        """One MDP may be given several rows of values."""
        flat = values.T if self.shape[0] < len(values) else values.ravel()
        return (self.own @ flat + self.mix @ (self.shared @ flat)).T.reshape(-1, *self.shape[1:])

    def arrivals(self, mass: np.ndarray) -> np.ndarray:
        flat = mass.ravel()
        return (flat @ self.own + (flat @ self.mix) @ self.shared).reshape(len(mass), -1)

    def under(self, weights: np.ndarray) -> "SparseMoves":
        taken = np.flatnonzero(weights)
        starts = np.r_[0, np.count_nonzero(weights, axis=-1).cumsum()]
        entries = (weights.ravel()[taken], taken, starts)
        policy = sparse.csr_array(entries, shape=(len(starts) - 1, weights.size))
        return SparseMoves((*self.shape[:2], 1), policy @ self.own, policy @ self.mix, self.shared)

    def to_dense(self) -> np.ndarray:
        entries = sparse.coo_array(self.own + self.mix @ self.shared)
        width = entries.shape[1] // self.shape[0]
        places = entries.row.astype(int) * width + entries.col % width
        return np.bincount(places, entries.data, entries.shape[0] * width).reshape(*self.shape, -1)


Moves = DenseMoves | SparseMoves


def side_by_side(each: list[Any]) -> Moves:
    """From single MDPs, all dense or all sparse."""

    def joined(blocks: list[sparse.csr_array]) -> sparse.csr_array:
        width, lengths = blocks[0].shape[1], [np.diff(block.indptr) for block in blocks]
        columns = [block.indices + i * width for i, block in enumerate(blocks)]
        starts = np.r_[0, np.concatenate(lengths).cumsum()].astype(np.int32)
        entries = np.concatenate([b.data for b in blocks]), np.concatenate(columns), starts
        return sparse.csr_array(entries, shape=(len(starts) - 1, len(blocks) * width))

    if len(each) == 1:
        return each[0]
    if isinstance(each[0], DenseMoves):
        return DenseMoves(np.concatenate([moves.probabilities for moves in each]))
    parts = ([getattr(moves, name) for moves in each] for name in ("own", "mix", "shared"))
    return SparseMoves((len(each), each[0].shape[1], each[0].shape[2]), *map(joined, parts))


def on_diagonal(
    starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, n_columns: int
) -> sparse.csr_array:
    """A block for each row of `entries`. In every block, row i has entries `starts[i:i + 2]`."""
    n_blocks, size = entries.shape
    block = np.arange(n_blocks)[:, None]
    return sparse.csr_array(
        (
            entries.ravel(),
            (columns + n_columns * block).ravel(),
            np.r_[0, (starts[1:] + size * block).ravel()],
        ),
        shape=(n_blocks * (len(starts) - 1), n_blocks * n_columns),
    )
