"""The NumPy planners for many draws, held to `solve` and `evaluate`."""

import numpy as np
import pytest
import scipy.sparse as sparse

import bayes_rl as brl
from bayes_rl.planning import chain_sums
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.moves import DenseMoves, SparseMoves, side_by_side
from bayes_rl.planning.stack import Stack

# Random rewards in terminal states show that none is paid.
pytestmark = pytest.mark.filterwarnings("ignore:.* is never paid")


def leaning_on_shared_rows(rng, n_states):
    successors = rng.integers(n_states, size=(1, n_states, 2, 2))
    own = SparseMoves.of_slots(successors, 0.8 * rng.dirichlet([1, 1], (1, n_states, 2))).own
    mix = 0.2 * rng.dirichlet(np.ones(3), 2 * n_states)
    shared = rng.dirichlet(np.full(n_states, 0.3), 3)
    moves = SparseMoves((1, n_states, 2), own, sparse.csr_array(mix), sparse.csr_array(shared))
    return moves, (own.toarray() + mix @ shared).reshape(n_states, 2, n_states)


@pytest.mark.parametrize("by", [(4, None), (3, 0.5), (None, 0.99), (None, None)])
@pytest.mark.parametrize("route", ["dense", "sparse", "iterative", "factorised"])
def test_each_way_of_solving_agrees_with_solve(by, route, monkeypatch):
    if route in ("iterative", "factorised"):
        monkeypatch.setattr(chain_sums, "_DIRECT_STATES", 0)
    if route == "factorised":
        monkeypatch.setattr(chain_sums, "_MOST_ITERATIONS", 0)
        monkeypatch.setattr(chain_sums, "_DENSE_STATES", 0)
    rng, criterion, n_states = np.random.default_rng(0), Criterion(*by), 9
    each, rows = zip(*(leaning_on_shared_rows(rng, n_states) for _ in range(3)), strict=True)
    moves = DenseMoves(np.array(rows)) if route == "dense" else side_by_side(each)
    rewards, allowed = rng.normal(size=(3, n_states, 2)), np.ones((n_states, 2), bool)
    allowed[1, 0], terminal = False, (np.arange(n_states) == 2) & any(by)
    stack = Stack(moves, rewards, allowed, terminal)
    policy = rng.dirichlet([1, 1], (by[0] or 1, n_states))
    policy[:, 1] = 0, 1
    best, followed = (stack.first_step(criterion, given)[1] for given in (None, policy))
    visits = stack.occupancy(criterion, policy, np.eye(n_states)[0])
    earned = np.einsum("hms,hsa,msa,s->m", visits, policy, rewards, ~terminal) * criterion.scale
    keywords, close = {"horizon": by[0], "discount": by[1]}, 1e-7 if any(by) else 1e-3
    for i in range(3):
        mdp = brl.MDP(rows[i], rewards[i], allowed=allowed, terminal=terminal)
        exact = brl.evaluate(mdp, policy if by[0] else policy[0], **keywords)
        assert best[i] == pytest.approx(brl.solve(mdp, **keywords).values, abs=close)
        assert followed[i] == pytest.approx(exact, abs=close)
        assert earned[i] == pytest.approx(exact[0], abs=close)
