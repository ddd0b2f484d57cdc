"""A discount of 1 without a horizon."""

import itertools

import gymnasium
import numpy as np
import numpyro.distributions as dist
import pytest
from exact import site

import bayes_rl as brl
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.moves import DenseMoves, SparseMoves
from bayes_rl.planning.stack import Stack

EXIT = np.arange(3) == 2
# Action 0 waits, and action 1 moves on.
CORRIDOR = np.eye(3)[[[0, 1], [1, 2], [2, 2]]]


def corridor(waiting, moving, terminal=EXIT):
    return brl.MDP(CORRIDOR, np.c_[[waiting] * 2 + [0], [*moving, 0]], terminal=terminal)


def stacks_of(mdp):
    rows, successors = mdp.transitions[None], np.indices((1, *mdp.transitions.shape))[-1]
    each = DenseMoves(rows), SparseMoves.of_slots(successors, rows)
    return [Stack(moves, mdp.rewards[None], stops=mdp.terminal) for moves in each]


@pytest.mark.parametrize(
    ("mdp", "values"),
    [
        (corridor(-1.0, [-0.1, -0.1]), [-0.2, -0.1, 0]),
        (corridor(0.0, [-1.0, 3.0]), [2, 3, 0]),
        (corridor(0.0, [-1.0, -1.0]), [0, 0, 0]),
        (corridor(-1.0, [-1.0, 3.0], terminal=None), [2, 3, 0]),
    ],
    ids=["waiting costs", "waiting ties", "waiting is best", "the end is not marked"],
)
def test_policies_that_never_end_do_not_get_in_the_way(mdp, values):
    best = brl.solve(mdp, discount=1)
    assert best.values == pytest.approx(values, abs=1e-12)
    assert brl.evaluate(mdp, best.policy, discount=1) == pytest.approx(values, abs=1e-12)
    for stack in stacks_of(mdp):
        assert stack.first_step(Criterion(None, 1.0))[1][0] == pytest.approx(values, abs=1e-12)


def test_a_tiny_cost_for_ever_is_worse_than_a_large_one_once():
    assert brl.solve(corridor(-1e-9, [-1e3, -1e3]), discount=1).values[0] == pytest.approx(-2e3)


@pytest.mark.parametrize("seed", range(5))
def test_it_is_the_best_of_all_policies(seed):
    rng = np.random.default_rng(seed)
    rows, rewards = rng.dirichlet(np.full(5, 0.5), (5, 2)), rng.normal(size=(5, 2))
    rewards[4], live = 0, np.arange(4)
    each = [
        np.linalg.solve(np.eye(4) - rows[live, actions, :4], rewards[live, actions])
        for actions in itertools.product(range(2), repeat=4)
    ]
    mdp = brl.MDP(rows, rewards, terminal=np.arange(5) == 4)
    assert brl.solve(mdp, discount=1).values[:4] == pytest.approx(np.max(each, 0), rel=1e-10)


def test_the_chance_of_crossing_the_frozen_lake():
    lake = brl.envs.from_gymnasium(gymnasium.make("FrozenLake-v1"))
    policy = brl.solve(lake, discount=1).policy
    assert brl.evaluate(lake, policy, discount=1)[0] == pytest.approx(14 / 17, rel=1e-10)


def test_rewards_that_go_on_for_ever_name_a_state():
    swings = brl.MDP(np.eye(3)[[[0], [2], [1]]], [[0.0], [1], [-1]])
    for ask in (
        lambda: brl.solve(swings, discount=1),
        lambda: stacks_of(swings)[1].first_step(Criterion(None, 1.0)),
        lambda: brl.solve(brl.MDP(CORRIDOR, [[0, 0], [1e-9, 1e3], [0, 0]]), discount=1),
        lambda: brl.evaluate(corridor(-1.0, [0, 0]), [1, 0, 0], discount=1),
    ):
        with pytest.raises(ValueError, match="From state 1, a path goes on for ever"):
            ask()


def test_a_posterior_values_and_recommends_by_it():
    def prior():
        cost = site("cost", dist.Normal(1.0, 0.1), 3, 2)
        return brl.MDP(CORRIDOR, dist.Normal(-cost, 1.0), terminal=EXIT)

    data = brl.Transitions([0], [1], [-1.0], [1], state_labels=["hall", "door", "out"])
    posterior = brl.fit(prior, data, draws=25)
    exact = -posterior.samples["cost"][..., :2, 1].sum(-1).ravel()
    advice = posterior.recommend(discount=1)
    assert advice.policy[:2].tolist() == [1, 1] and "door" in str(advice)
    assert advice.values[0] == pytest.approx(exact.mean(), rel=1e-10)
    assert posterior.evaluate(advice)[:, 0] == pytest.approx(exact, rel=1e-10)
    with pytest.raises(ValueError, match="From state 'hall'"):
        posterior.evaluate([0, 1, 1], discount=1)
