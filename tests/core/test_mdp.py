import subprocess
import sys

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from exact import site
from scipy import sparse

import bayes_rl as brl

P = np.full((3, 2, 3), 1 / 3)
R = np.zeros((3, 2))


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize("convert", [np.ndarray.tolist, np.asarray, jnp.asarray])
def test_takes_lists_and_arrays(convert):
    mdp = brl.MDP(convert(P), convert(R + 1))
    assert (mdp.n_states, mdp.n_actions) == (3, 2)
    np.testing.assert_allclose(brl.solve(mdp, horizon=4).values, 4)


def test_is_a_pytree():
    mdp = brl.MDP(P, dist.Normal(R + 2, 1.0))
    assert jax.jit(lambda m: m.rewards.mean.sum())(mdp) == 12


@pytest.mark.parametrize("row", [np.float32([0.1, 0.2, 0.7]), [0.3333] * 3, [0.3, 0.7, -1e-17]])
def test_rounding_error_is_accepted_and_removed(row):
    mdp = brl.MDP(np.broadcast_to(row, P.shape), R + 1)
    np.testing.assert_allclose(brl.solve(mdp, discount=0.9999).values, 1e4, rtol=1e-9)


def test_does_not_share_or_change_the_users_arrays():
    rows = np.full((3, 2, 3), 0.3333)
    mdp = brl.MDP(rows, R)
    assert rows[0, 0, 0] == 0.3333
    rows[:] = 0
    np.testing.assert_allclose(mdp.transitions, 1 / 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transitions": changed(P, (2, 1), 0.3)}, r"transitions\[2, 1\] sums to 0.9, not 1"),
        ({"transitions": changed(P, (1, 0), [-0.5, 1, 0.5])}, r"transitions\[1, 0, 0\] is -0.5"),
        ({"transitions": changed(P, (1, 0, 2), np.nan)}, r"transitions\[1, 0, 2\] is nan"),
        ({"transitions": changed(P, (1, 0), 0)}, r"transitions\[1, 0\] sums to 0"),
        ({"transitions": P.swapaxes(0, 1)}, r"looks like \[A, S, S\]"),
        ({"transitions": [[[1.0]], [[0.5, 0.5]]]}, "rectangular"),
        ({"transitions": dist.Dirichlet(P)}, "numpyro.sample"),
        ({"rewards": R.T}, "look swapped"),
        ({"rewards": dist.Normal(np.zeros(7), 1)}, "Broadcast"),
        ({"rewards": changed(R, (0, 1), np.inf)}, r"rewards\[0, 1\] is inf"),
        ({"rewards": dist.Cauchy(R, 1)}, "mean"),
        ({"initial": [0.5, 0.2, 0.2]}, "initial sums to 0.9"),
        ({"initial": 1}, "one entry for each state"),
        ({"terminal": [0, 1, 2]}, "a mask, not a list of indices"),
        ({"allowed": [[1, 1], [0, 0], [1, 0]]}, r"allowed\[1\] allows no action"),
    ],
)
def test_bad_input_names_the_place(arguments, message):
    with pytest.raises(ValueError, match=message):
        brl.MDP(**{"transitions": P, "rewards": R} | arguments)


@pytest.mark.parametrize(
    ("successors", "message"),
    [
        ([[[0, 2]], [[0, 1]]], r"successors\[0, 0, 1\] is 2"),
        ([[[0, -1]], [[0, 1]]], "is -1"),
        ([[[0, 0.5]], [[0, 1]]], "integer"),
        ([[[0]], [[1]]], "both have shape"),
    ],
)
def test_bad_successors(successors, message):
    with pytest.raises(ValueError, match=message):
        brl.SparseTransitions(successors, np.full((2, 1, 2), 0.5))


def test_a_table_too_large_for_memory_is_refused_before_it_is_copied():
    huge = np.broadcast_to(1e-6, (10**6, 2, 10**6))
    with pytest.raises(brl.TooLargeError, match="SparseTransitions"):
        brl.MDP(huge, np.zeros((10**6, 2)))


def test_transitions_count_their_steps():
    data = brl.Transitions([0, 0, 2], [1, 1, 0], [0.5, 0, 1], [2, 2, 1])
    assert len(data) == 3
    assert data.counts().shape == (3, 2, 3)
    assert (data.counts()[0, 1, 2], data.counts()[2, 0, 1], data.counts().sum()) == (2, 1, 3)
    assert data[1:].reward.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (([0, -1], [0, 0], [0, 0], [0, 0]), r"state\[1\] is -1"),
        (([0, 0], [0, 0.5], [0, 0], [0, 0]), r"action\[1\] is 0.5"),
        (([0, 0], [0, 0], [0, np.nan], [0, 0]), r"reward\[1\] is nan"),
        (([0, 0], [0, 0], [0, 0], [0]), "next_state has shape"),
        (([0, 0], [0, 0], [0, 0], [0, np.inf]), r"next_state\[1\] is inf"),
        ((["a", "b"], [0, 0], [0, 0], [0, 0]), "not labels"),
    ],
)
def test_bad_steps(columns, message):
    with pytest.raises(ValueError, match=message):
        brl.Transitions(*columns)


def test_the_library_changes_no_global_setting_and_loads_arviz_late():
    program = """
import sys, jax
before = dict(jax.config.values)
import bayes_rl as brl
brl.run, brl.fit
assert brl.solve(brl.envs.river_swim(), horizon=20).values.dtype == "float64"
assert all(jax.config.values[name] == value for name, value in before.items())
assert jax.numpy.ones(1).dtype == "float32" and "arviz" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


@pytest.mark.parametrize("first", ["import numpyro.distributions", "brl.MDP"])
@pytest.mark.stack
@pytest.mark.long
def test_a_factor_works_when_arviz_is_imported_before_numpyro(first):
    program = f"""
import arviz, bayes_rl as brl
{first}
import numpyro
def prior():
    mean = numpyro.sample("mean", numpyro.distributions.Normal().expand([1, 1]))
    numpyro.factor("tilt", mean.sum())
    return brl.MDP([[[1.0]]], numpyro.distributions.Normal(mean))
assert brl.explain(prior)["mean"] == "nuts"
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.coo_array, sparse.lil_matrix])
def test_scipy_matrices_one_an_action(kind):
    chain = brl.envs.chain()
    moves, pay = (
        [kind(table[:, a]) for a in range(2)] for table in (chain.transitions, chain.rewards)
    )
    for transitions in (moves, (moves[0], chain.transitions[:, 1]), np.array(moves, object)):
        mdp = brl.MDP(transitions, pay)
        np.testing.assert_array_equal(mdp.transitions.to_dense(), chain.transitions)
        np.testing.assert_array_equal(mdp.rewards, chain.rewards)
    with pytest.raises(ValueError, match=r"transitions\[1\] has shape \[2, 5\]"):
        brl.MDP([moves[0], kind(np.eye(2, 5))], pay)
    with pytest.raises(ValueError, match="one for each action"):
        brl.MDP(moves[0], pay)


def test_large_scipy_matrices_stay_sparse():
    stay, onward = (
        sparse.eye_array(50_000),
        sparse.eye_array(50_000, k=1) + sparse.eye_array(50_000, k=-49_999),
    )
    mdp = brl.MDP([stay, (stay + onward) / 2], [stay, 6 * onward])
    assert mdp.transitions.successors[-1].tolist() == [[49_999, 49_999], [0, 49_999]]
    assert (mdp.rewards == [1, 3]).all()


def test_dense_rewards_beside_scipy_matrices_are_by_action_too():
    moves = [sparse.csr_array([[0.5, 0.5], [0, 1]]), sparse.csr_array([[1.0, 0], [1, 0]])]
    pay = [np.array([[0, 0], [7.0, 9]]), np.array([[1.0, 0], [2, 0]])]
    assert brl.solve(brl.MDP(moves, pay), horizon=1).values.tolist() == [1, 9]
    with pytest.raises(ValueError, match=r"could be \[A, S, S\]"):
        brl.MDP(moves, np.array(pay))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [list, tuple])
def test_dense_matrices_one_an_action(kind):
    chain = brl.envs.chain()
    moves, pay = (kind(table.swapaxes(0, 1)) for table in (chain.transitions, chain.rewards))
    by_state = kind(chain.transitions), kind(chain.rewards)
    for tables in ((moves, pay), (moves, kind(map(sparse.csr_array, pay))), by_state):
        mdp = brl.MDP(*tables)
        np.testing.assert_array_equal(mdp.transitions, chain.transitions)
        np.testing.assert_array_equal(mdp.rewards, chain.rewards)


@pytest.mark.filterwarnings("error")
def test_a_list_of_arrays_that_could_be_by_state_or_by_action_warns():
    moves, pay = np.eye(2)[[[0, 0], [1, 1]]], np.arange(8.0).reshape(2, 2, 2)
    with pytest.warns(UserWarning, match=r"np.stack\(transitions, axis=1\)"):
        assert (brl.MDP(list(moves), pay).transitions == moves).all()
    with pytest.warns(UserWarning, match=r"jnp.stack\(transitions, axis=1\)"):
        jax.eval_shape(lambda rows: brl.MDP(list(rows), pay), moves)
    for rewards in (pay, pay[0]):
        with pytest.warns(UserWarning, match=r"np.stack\(rewards, axis=1\)"):
            assert (brl.MDP(moves, list(rewards)).rewards == rewards).all()
    assert (brl.MDP(moves.tolist(), pay.tolist()).transitions == moves).all()
    assert (brl.MDP(list(np.full((2, 2, 2), 0.5)), pay).transitions == 0.5).all()


GOAL = np.arange(3) == 2


def prior_paying(mean, terminal=GOAL):
    return lambda: brl.MDP(P, dist.Normal(mean(), 1.0), terminal=terminal)


def test_a_terminal_states_own_reward_warns():
    pay = changed(R - 0.1, 2, 1.0)
    prize = prior_paying(lambda: GOAL[:, None] * site("prize", dist.Normal()))
    for make in (
        lambda: brl.MDP(P, pay, terminal=GOAL),
        lambda: brl.MDP(P, dist.Normal(pay, 1.0), terminal=GOAL),
        lambda: brl.MDP(P, pay[..., None] + 0 * P, terminal=GOAL),
        lambda: brl.explain(prize),
        lambda: brl.explain(prize),  # when its model is known already
    ):
        with pytest.warns(UserWarning, match=r"rewards\[2, 0.* never paid: state 2 is terminal"):
            make()


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_reward_that_was_not_meant_for_the_terminal_state_does_not():
    for pay in (R - 1, R + np.array([1, 2]), 0 * P + GOAL, changed(R, 1, 5.0)):
        brl.MDP(P, pay, terminal=GOAL)
    drawn = brl.sample_mdp(prior_paying(lambda: site("mean", dist.Normal(), 3, 2)))
    assert drawn.rewards.mean[2].all()
    brl.envs.deep_sea(3)
    brl.envs.from_gymnasium(gymnasium.make("CliffWalking-v1"))
