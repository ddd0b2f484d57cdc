import itertools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from exact import random_mdp
from hypothesis import given
from hypothesis import strategies as st

import bayes_rl as brl
from bayes_rl.planning import stationary
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.finite import finite_action_values, finite_policy_values
from bayes_rl.planning.tables import Tables, greedy, tables_of
from bayes_rl.support.compiling import compiled

# Random rewards in terminal states show that none is paid.
pytestmark = pytest.mark.filterwarnings("ignore:.* is never paid")


def rough_mdp(seed):
    """Few successors a pair, so that periodic chains and several closed classes are common."""
    rng = np.random.default_rng(seed)
    successors = rng.integers(4, size=(4, 2, 2))
    p = rng.choice([1.0, 1.0, 0.3], size=(4, 2))
    allowed = np.column_stack([np.ones(4, bool), rng.random(4) < 0.8])
    return brl.MDP(
        brl.SparseTransitions(successors, np.stack([p, 1 - p], -1)),
        rng.integers(-3, 4, size=(4, 2, 4)),
        terminal=rng.random(4) < 0.15,
        allowed=allowed,
    )


def chains_of(mdp):
    """Every deterministic policy, with its chain and rewards, from the definitions."""
    rows, states = mdp.transitions.to_dense(), np.arange(4)
    for policy in map(np.array, itertools.product(range(2), repeat=4)):
        if mdp.allowed[states, policy].all():
            chain = np.where(mdp.terminal[:, None], np.eye(4), rows[states, policy])
            yield policy, chain, (chain * mdp.rewards[states, policy]).sum(-1) * ~mdp.terminal


def limit_of(chain):
    lazy = (np.eye(len(chain)) + chain) / 2
    for _ in range(30):
        lazy = lazy @ lazy
        lazy /= lazy.sum(-1, keepdims=True)
    return lazy


def test_reference_values():
    river, chain = brl.envs.river_swim(), brl.envs.chain()
    assert brl.solve(river, horizon=20).values[0] == pytest.approx(3.39726396, abs=1e-8)
    assert brl.solve(river).gain == pytest.approx(0.42862243, abs=1e-8)
    assert brl.solve(chain).gain == pytest.approx(3.6768, abs=1e-10)
    assert brl.solve(chain, horizon=1000).values[0] == pytest.approx(3665.8324, abs=1e-4)
    for size, horizon in ((6, 6), (6, 9), (50, 50)):
        assert brl.solve(brl.envs.deep_sea(size), horizon=horizon).values[0] == pytest.approx(0.99)


@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.5, 0.9999]))
def test_discounted_values_match_enumeration(seed, discount):
    mdp, every = rough_mdp(seed), []
    for policy, chain, rewards in chains_of(mdp):
        every.append(np.linalg.solve(np.eye(4) - discount * chain, rewards))
        assert brl.evaluate(mdp, policy, discount=discount) == pytest.approx(every[-1], 1e-9, 1e-8)
    solution = brl.solve(mdp, discount=discount)
    assert solution.values == pytest.approx(np.max(every, 0), 1e-9, 1e-8)
    assert brl.evaluate(mdp, solution.policy, discount=discount) == pytest.approx(solution.values)


@pytest.mark.parametrize("first", range(0, 300, 100))
def test_gain_matches_enumeration_on_periodic_and_multichain_mdps(first):
    n_multichain = 0
    for mdp in map(rough_mdp, range(first, first + 100)):
        best = np.max([limit_of(chain) @ rewards for _, chain, rewards in chains_of(mdp)], 0)
        solution = brl.solve(mdp)
        assert solution.gain == pytest.approx(best, abs=1e-9)
        assert brl.evaluate(mdp, solution.policy) == pytest.approx(best, abs=1e-9)
        _, chain, rewards = next(c for c in chains_of(mdp) if (c[0] == solution.policy).all())
        assert solution.gain + solution.bias == pytest.approx(rewards + chain @ solution.bias)
        assert limit_of(chain) @ solution.bias == pytest.approx(0, abs=1e-9)
        n_multichain += np.ptp(best) > 1e-6
    assert n_multichain > 5


@given(st.integers(0, 10**6), st.sampled_from([None, 0.8]))
def test_finite_horizon_matches_a_plain_recursion(seed, discount):
    mdp, values = rough_mdp(seed), np.zeros(4)
    rows = mdp.transitions.to_dense()
    for _ in range(5):
        action_values = (rows * (mdp.rewards + (discount or 1) * values)).sum(-1)
        values = np.where(mdp.allowed, action_values, -np.inf).max(-1) * ~mdp.terminal
    as_dense = brl.MDP(rows, mdp.rewards, terminal=mdp.terminal, allowed=mdp.allowed)
    for form in (mdp, as_dense):
        solution = brl.solve(form, horizon=5, discount=discount)
        assert solution.policy.shape == (5, 4)
        assert solution.values == pytest.approx(values)
        followed = brl.evaluate(form, solution.policy, horizon=5, discount=discount)
        assert followed == pytest.approx(values)


def test_a_periodic_chain():
    cycle = brl.MDP(np.eye(2)[::-1, None], [[1.0], [0.0]])
    assert brl.solve(cycle).gain == pytest.approx(0.5)
    assert brl.solve(cycle, discount=0.9999).values[0] == pytest.approx(1 / (1 - 0.9999**2), 1e-10)


def test_values_are_converged_even_when_the_policy_never_changes():
    assert brl.solve(brl.MDP([[[1.0]]], [[1.0]]), discount=0.9999).values == pytest.approx(
        1e4, 1e-10
    )


def test_a_rare_exit_still_decides_the_gain():
    leaky = brl.MDP([[[1 - 1e-14, 1e-14]], [[0, 1]]], [[5.0], [1.0]])
    assert brl.solve(leaky).gain == pytest.approx([1, 1])


def test_nothing_is_earned_after_a_terminal_state():
    mdp = brl.MDP([[[0, 1]], [[1, 0]]], [[1.0], [100.0]], terminal=[False, True])
    assert brl.solve(mdp, horizon=10).values.tolist() == [1, 0]
    assert brl.solve(mdp, discount=0.9).values == pytest.approx([1, 0])
    assert brl.solve(mdp).gain == pytest.approx([0, 0])


def test_a_long_sparse_river_satisfies_bellmans_equation():
    river = brl.envs.river_swim(2500)
    values = brl.solve(river, discount=0.9).values
    moves = river.transitions
    backed_up = river.rewards + 0.9 * (moves.probabilities * values[moves.successors]).sum(-1)
    assert backed_up.max(-1) == pytest.approx(values, rel=1e-6, abs=1e-9)


def test_a_stochastic_policy_under_noisy_rewards():
    mdp = random_mdp(0)
    noisy = brl.MDP(mdp.transitions, dist.Normal(mdp.rewards, 3.0))
    expected = np.linalg.solve(np.eye(4) - 0.9 * mdp.transitions.mean(1), mdp.rewards.mean(1))
    assert brl.evaluate(noisy, np.full((4, 2), 0.5), discount=0.9) == pytest.approx(expected)
    assert brl.evaluate(noisy, np.full((4, 2), 0.5), discount=0.9, horizon=400) == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: brl.solve(m, discount=1.0), "Without a horizon"),
        (lambda m: brl.solve(m, discount=np.nan), "discount"),
        (lambda m: brl.solve(m, horizon=0), "horizon"),
        (lambda m: brl.solve(m, horizon=10**13), "memory"),
        (lambda m: brl.solve(m.transitions), "Expected an MDP"),
        (lambda m: brl.evaluate(m, [0, 0, 2, 0]), r"policy\[2\] is 2"),
        (lambda m: brl.evaluate(m, [0, 0, -1, 0]), r"policy\[2\] is -1"),
        (lambda m: brl.evaluate(m, [0, 1, 0, 0]), "action 1 in state 1, where it is not allowed"),
        (lambda m: brl.evaluate(m, np.zeros((3, 4), int), horizon=5), "shape"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(random_mdp(0, allowed=[[1, 1], [1, 0], [1, 1], [1, 1]]))


@pytest.mark.parametrize("n_states", [30, 100, 1600])
def test_the_gain_of_a_long_river(n_states):
    # Swimming right is a birth-death chain, whose stationary weights are products of ratios.
    ratios = np.r_[1, 0.6 / 0.05, np.full(n_states - 3, 0.35 / 0.05), 0.35 / 0.4]
    log_weights = np.cumsum(np.log(ratios))
    gain = 1 / np.exp(log_weights - log_weights[-1]).sum()
    assert brl.solve(brl.envs.river_swim(n_states)).gain == pytest.approx(gain, rel=1e-8)


@pytest.mark.parametrize("discount", [0.5, 0.9999, None])
@pytest.mark.parametrize("direct_states", [1500, 0], ids=["policy iteration", "sweeps alone"])
def test_the_compiled_planner_agrees_with_solve(discount, direct_states, monkeypatch):
    monkeypatch.setattr(stationary, "_DIRECT_STATES", direct_states)
    plan = compiled(lambda mdp: Criterion(None, discount).action_values(tables_of(mdp)))
    n_converged = 0
    for mdp in map(rough_mdp, range(60)):
        action_values, has_converged = map(np.asarray, plan(mdp))
        if has_converged:
            best = brl.solve(mdp, discount=discount).values
            assert action_values[0].max(-1) == pytest.approx(
                best, rel=1e-5, abs=1e-5 / (1 - (discount or 0))
            )
            followed = brl.evaluate(mdp, action_values[0].argmax(-1), discount=discount)
            assert followed == pytest.approx(best, rel=1e-5, abs=1e-5)
        n_converged += has_converged
    # Sweeps alone cannot settle several classes with different gains, and must say so.
    assert n_converged == 60 if direct_states or discount == 0.5 else 20 < n_converged < 60


def test_vectorised_planning_equals_planning_one_run_at_a_time():
    def plan(tables, truth):
        policy = greedy(finite_action_values(tables, 6))
        return policy, finite_policy_values(truth, policy)

    mdps, truth = [random_mdp(seed) for seed in range(5)], random_mdp(9)
    stacked = Tables(np.stack([m.transitions for m in mdps]), np.stack([m.rewards for m in mdps]))
    policies, values = compiled(jax.vmap(plan, (0, None)))(
        stacked, Tables(truth.transitions, truth.rewards)
    )
    for mdp, policy, value in zip(mdps, np.asarray(policies), np.asarray(values), strict=True):
        np.testing.assert_array_equal(policy, brl.solve(mdp, horizon=6).policy)
        np.testing.assert_allclose(value, brl.evaluate(truth, policy, horizon=6))
