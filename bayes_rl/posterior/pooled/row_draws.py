"""The pooled rows, given what the chains kept: in the mean, or drawn."""

import numpy as np
import scipy.sparse as sparse

from bayes_rl.planning.moves import SparseMoves
from bayes_rl.posterior.pooled.row_chains import TINY, Cells, Moves, dirichlet
from bayes_rl.posterior.pooled.walk import Kept


def exact_rows(rng: np.random.Generator, moves: Moves, kept: Kept, site: str) -> np.ndarray:
    """One of the three dense sites. The actions' rows of each stage follow one another.

    They come smallest first, so a site costs only its own size and fits those drawn after it.
    """

    def table(cells: Cells, counts: np.ndarray) -> np.ndarray:
        dense = np.zeros((cells.n_rows, moves.n_outcomes))
        dense[cells.row, cells.outcome] = counts
        return dense

    def parent(name: str, cells: Cells) -> np.ndarray:
        customers = table(cells, kept[f"{name}_customers"])
        return dirichlet(rng, kept[f"{name}_strength"] * overall[cells.stage] + customers)

    overall, stage = kept["overall_row"].reshape(moves.reach.shape), moves.parents[0][0].stage
    by_action = parent("action", moves.parents[1][0])
    if site == "action_rows":
        return by_action
    by_state = parent("state", moves.parents[0][0])
    if site == "state_rows":
        return by_state
    weights = kept["row_strength"] * kept["row_shares"]
    own = weights[0] * by_state + weights[2] * overall[stage] + weights[3] * np.eye(*by_state.shape)
    counts = table(moves.cells, moves.times).reshape(len(stage), moves.n_actions, -1)
    by_action = by_action.reshape(len(overall), moves.n_actions, -1)[stage]
    return dirichlet(rng, counts + own[:, None] + weights[1] * by_action)


def entry_draws(
    rng: np.random.Generator,
    moves: Moves,
    kept: dict[str, np.ndarray],
    pair: np.ndarray,
    outcome: np.ndarray,
    count: np.ndarray,
) -> np.ndarray:
    """`[draw, entry]`, each entry exactly but by itself. A Dirichlet's entry is a Beta."""

    def beta(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
        return rng.beta(np.maximum(part, 1e-12), np.maximum(whole - part, 1e-12))

    rows = moves.parent_rows(pair)
    overall = kept["overall_row"][:, moves.cells.stage[pair] * moves.n_outcomes + outcome]
    shares = kept["row_shares"].T[..., None]
    base = shares[2] * overall + shares[3] * (rows[0] == outcome)
    for i, name in enumerate(("state", "action")):
        cells, customers = moves.parents[i][0], kept[f"{name}_customers"]
        flat, wanted = (
            cells.row * moves.n_outcomes + cells.outcome,
            rows[i] * moves.n_outcomes + outcome,
        )
        place = np.minimum(np.searchsorted(flat, wanted), len(flat) - 1)
        used, firsts = np.unique(cells.row, return_index=True)
        by_row = np.add.reduceat(customers, firsts, axis=1, dtype=int)[
            :, used.searchsorted(rows[i])
        ]
        strength = kept[f"{name}_strength"][:, None]
        own = customers[:, place] * (flat[place] == wanted)
        base = base + shares[i] * beta(strength * overall + own, strength + by_row)
    strength = kept["row_strength"][:, None]
    return beta(strength * base + count, strength + np.bincount(moves.cells.row, moves.times)[pair])


class SparseRows:
    """Rows as weights on the outcomes that they have had, and on rows that they share.

    The shared rows are, in order: each state's, each stage's actions', each stage's overall one,
    and staying put in each state. A state's or an action's holds only its own outcomes, since the
    rest of it is the overall row again.

    A posterior row mixes its own outcomes with a draw from its prior, Dirichlet(strength x base).
    That draw is replaced by (1 - w) x base + w x (one outcome from base), w = (strength + 1)^-1/2,
    which has its mean and its covariance exactly.
    """

    def __init__(self, moves: Moves) -> None:
        self._moves = moves
        n_states, overall = moves.n_outcomes, sum(cells.n_rows for cells, _ in moves.parents)
        self._shape = 1, n_states, moves.n_actions
        self._pairs = np.arange(moves.cells.n_rows)
        state, action = moves.parent_rows(self._pairs)
        self._leans_on = np.column_stack(
            [
                state,
                n_states + action,
                overall + moves.cells.stage,
                overall + len(moves.reach) + state,
            ]
        ).astype(np.int32)
        self.visits = np.bincount(moves.cells.row, moves.times, len(self._pairs))
        self._with_atoms = [
            _WithAtoms(cells) for cells in (moves.cells, *(c for c, _ in moves.parents))
        ]

    def mean(self, draws: list[Kept]) -> SparseMoves:
        """Averaged level by level, which leaves out how the levels vary together."""
        moves, parents = self._moves, []
        for i, (name, (cells, _)) in enumerate(
            zip(("state", "action"), moves.parents, strict=True)
        ):
            own = np.zeros(len(cells.row))
            for kept in draws:
                customers = kept[f"{name}_customers"]
                mass = np.bincount(cells.row, customers, cells.n_rows) + kept[f"{name}_strength"]
                own += customers / mass[cells.row] / len(draws)
            parents.append(self._with_atoms[1 + i].rows(own, 0, 0.0, moves.n_outcomes))
        distinct, kind = np.unique(self.visits, return_inverse=True)
        strength = np.array([[kept["row_strength"]] for kept in draws])
        each_visit = 1 / (distinct + strength)
        leaning = (strength * each_visit).T @ [kept["row_shares"] for kept in draws] / len(draws)
        own = moves.times * each_visit.mean(0)[kind[moves.cells.row]]
        shared, scale = self._shared(parents, np.mean([kept["overall_row"] for kept in draws], 0))
        rows = self._with_atoms[0].rows(own, 0, 0.0, moves.n_outcomes)
        return self._assembled(rows, self._folded(leaning[kind], scale), shared)

    def drawn(self, rng: np.random.Generator, kept: Kept) -> SparseMoves:
        moves, overall, parents = self._moves, kept["overall_row"], []
        for i, (name, (cells, _)) in enumerate(
            zip(("state", "action"), moves.parents, strict=True)
        ):
            own, atom, _ = _split(rng, cells, kept[f"{name}_customers"], kept[f"{name}_strength"])
            outcome = np.zeros(cells.n_rows, int)
            for stage, row in enumerate(overall.reshape(moves.reach.shape)):
                rows = np.flatnonzero(cells.stage == stage)
                outcome[rows] = rng.choice(len(row), len(rows), p=row / row.sum())
            parents.append(self._with_atoms[1 + i].rows(own, outcome, atom, moves.n_outcomes))
        shared, scale = self._shared(parents, overall)
        base = self._folded(np.broadcast_to(kept["row_shares"], self._leans_on.shape), scale)
        own, atom, rest = _split(rng, moves.cells, moves.times, kept["row_strength"])
        rows = self._with_atoms[0].rows(
            own, self._outcomes_from(rng, base, shared), atom, moves.n_outcomes
        )
        return self._assembled(rows, rest[:, None] * base, shared)

    def _shared(
        self, parents: list[sparse.csr_array], overall: np.ndarray
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """The shared rows, each summing to 1 or 0, and what they summed to before."""
        by_stage = sparse.csr_array(overall.reshape(self._moves.reach.shape))
        stays = sparse.eye_array(self._shape[1], format="csr")
        rows = sparse.vstack([*parents, by_stage, stays], format="csr")
        scale = rows @ np.ones(self._shape[1])
        rows.data /= np.repeat(np.maximum(scale, TINY), np.diff(rows.indptr))
        return rows, scale

    def _folded(self, weights: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Weights on the parents, as weights on the shared rows."""
        folded = weights * scale[self._leans_on]
        folded[:, 2] += (weights[:, :2] - folded[:, :2]) @ np.ones(2)
        return folded

    def _outcomes_from(
        self, rng: np.random.Generator, base: np.ndarray, shared: sparse.csr_array
    ) -> np.ndarray:
        which, where = rng.random((2, len(base)))
        part = sum(which > edge for edge in (base @ np.triu(np.ones((4, 3)))).T)
        row, reach = self._leans_on[self._pairs, part], np.r_[0, shared.data.cumsum()]
        first, last = shared.indptr[row], shared.indptr[row + 1]
        entry = np.searchsorted(reach, reach[first] + where) - 1
        return shared.indices[np.clip(entry, first, last - 1)]

    def _assembled(
        self, own: sparse.csr_array, mix: np.ndarray, shared: sparse.csr_array
    ) -> SparseMoves:
        starts = np.arange(0, mix.size + 1, 4, dtype=np.int32)
        entries, shape = (mix.ravel(), self._leans_on.ravel(), starts), (len(mix), shared.shape[0])
        return SparseMoves(self._shape, own, sparse.csr_array(entries, shape=shape), shared)


def _split(
    rng: np.random.Generator, cells: Cells, counts: np.ndarray, strength: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A drawn row's mass on each of its own cells, on its atom, and on its base."""
    own = rng.standard_gamma(counts.astype(float))
    unseen = np.maximum(rng.standard_gamma(strength, cells.n_rows), TINY)
    mass = np.bincount(cells.row, own, cells.n_rows) + unseen
    on_atom = (strength + 1) ** -0.5
    return own / mass[cells.row], on_atom * unseen / mass, (1 - on_atom) * unseen / mass


class _WithAtoms:
    """The pattern of some cells, with one more entry at the end of each row."""

    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self._starts = np.r_[
            0, (np.bincount(cells.row, minlength=cells.n_rows) + 1).cumsum()
        ].astype(np.int32)
        self._own, self._atoms = np.arange(len(cells.row)) + cells.row, self._starts[1:] - 1

    def rows(
        self, own: np.ndarray, outcome: np.ndarray | int, atom: np.ndarray | float, width: int
    ) -> sparse.csr_array:
        columns, entries = np.empty(self._starts[-1], np.int32), np.empty(self._starts[-1])
        columns[self._own], columns[self._atoms] = self._cells.outcome, outcome
        entries[self._own], entries[self._atoms] = own, atom
        return sparse.csr_array((entries, columns, self._starts), shape=(len(self._atoms), width))
