"""Mistakes in a prior, and data that a prior calls impossible."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact import bandit, bandit_log, coin, coin_log, log_of, site

import bayes_rl as brl

RIVER = brl.envs.river_swim()


def p():
    return numpyro.sample("p", dist.Beta(1.0, 1.0))


def fills_a_numpy_array():
    rows = np.zeros((2, 1, 2))
    rows[0, 0, 0] = p()
    return brl.MDP(rows, np.zeros((2, 1)))


def unlearnable_rewards():
    return brl.MDP(RIVER.transitions, site("payoff", dist.Normal(0, 1), 6, 2))


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (RIVER, "An MDP is not a prior"),
        (lambda: None, "returned nothing"),
        (brl.priors.dirichlet_transitions(3, 2), "returned an array.*priors.combine"),
        (lambda: coin(p() * np.random.default_rng().random()), "not from numpy.random"),
        (lambda: (RIVER.transitions, RIVER.rewards), "returned a tuple"),
        (lambda n_states: RIVER, "n_states.*functools.partial"),
        (lambda: coin(0.9 if p() > 0.5 else 0.1), r"line \d+ of test_bad_priors.py.*jnp.where"),
        (lambda: coin(np.exp(-p())), "jax.numpy"),
        (fills_a_numpy_array, "jax.numpy"),
        (lambda: coin(2 * p()), r"\(p = .*transitions\[0, 0, 0\] is -"),
        (
            lambda: brl.MDP(jnp.full((2, 1, 2), p()), np.zeros((2, 1))),
            r"transitions\[0, 0\] sums to",
        ),
        (lambda: brl.MDP(jnp.full((2, 6, 6), p()), RIVER.rewards), r"\[A, S, S\]"),
        (
            lambda: coin(numpyro.sample("p", dist.Dirichlet(jnp.zeros(2)))[0]),
            "site 'p' must be positive",
        ),
        (
            lambda: bandit(dist.Normal(0, site("sd", dist.Normal(0, 1), 1, 1))),
            "scale of the reward",
        ),
        (lambda: bandit(dist.Cauchy(site("loc", dist.Normal(0, 1), 1, 1), 1)), "finite means"),
        (unlearnable_rewards, "'payoff' sets rewards, but no observation can inform it"),
        (brl.priors.dirichlet_normal_gamma(10**6, 50), "GB of memory"),
    ],
)
def test_a_mistake_in_the_prior_is_named(prior, message):
    with pytest.raises(ValueError, match=message):
        brl.run(prior, brl.PSRL(prior), horizon=2, steps=2)


def test_a_prior_of_the_wrong_size():
    prior = brl.priors.dirichlet_normal_gamma(5, 2)
    with pytest.raises(
        brl.PriorError, match=r"has 5 states and 2 actions, but the environment has 6"
    ):
        brl.run(RIVER, brl.PSRL(prior), horizon=20, steps=20)
    with pytest.raises(ValueError, match=r"next_state\[1\] is 5, but the prior has 5 states"):
        brl.fit(prior, brl.Transitions([0, 0], [0, 0], [0, 0], [0, 5]))


def one_way(form):
    """Two states that the prior believes cannot be left."""
    rewards = dist.Normal(site("mean", dist.Normal(0, 1), 2, 1), 1)
    if form == "sparse":
        return brl.MDP(brl.SparseTransitions([[[0]], [[1]]], np.ones((2, 1, 1))), rewards)
    return brl.MDP(np.eye(2)[:, None], rewards)


@pytest.mark.parametrize("form", ["sparse", "dense"])
def test_an_impossible_step_even_if_it_is_the_very_last(form):
    message = "action 0 in state 0 led to state 1, which the prior calls impossible"
    with pytest.raises(brl.ImpossibleDataError, match=message):
        brl.fit(lambda: one_way(form), coin_log(3, 1))
    for episodes in (1, 50):
        with pytest.raises(brl.ImpossibleDataError, match=message):
            brl.run(
                coin(1.0), brl.PSRL(lambda: one_way(form)), horizon=1, episodes=episodes, seeds=4
            )


def test_an_impossible_step_under_mcmc():
    def prior():
        stay = numpyro.sample("p", dist.Uniform())
        return brl.MDP(jnp.array([[[stay, 1 - stay]], [[0, 1]]]), np.zeros((2, 1)))

    with pytest.raises(brl.ImpossibleDataError, match=r"No value of 'p'.*state 1 led to state 0"):
        brl.run(coin(0.5), brl.PSRL(prior), horizon=10, episodes=20)


def test_an_impossible_reward():
    def prior():
        return brl.MDP(RIVER.transitions, dist.Bernoulli(site("p", dist.Beta(1.0, 1.0), 6, 2)))

    with pytest.raises(brl.ImpossibleDataError, match=r"state 0 paid 0\.005.*Bernoulli"):
        brl.run(RIVER, brl.PSRL(prior), horizon=20, steps=2000)


def test_known_rewards_that_turn_out_otherwise():
    with pytest.raises(
        brl.ImpossibleDataError, match=r"paid 2, but the prior says it always pays 1"
    ):
        brl.fit(lambda: bandit(np.ones((1, 1))), bandit_log([2.0]))
    with pytest.raises(brl.ImpossibleDataError, match="varying rewards"):
        brl.fit(lambda: bandit(np.ones((1, 1))), bandit_log([0.0, 2.0]))


def test_a_disallowed_action_or_a_step_from_a_terminal_state():
    rows, rewards = np.full((2, 2, 2), 0.5), np.zeros((2, 2))
    data = log_of(np.ones((2, 2, 2), int))
    with pytest.raises(
        brl.ImpossibleDataError, match="action 1 in state 0, which the prior disallows"
    ):
        brl.fit(lambda: brl.MDP(rows, rewards, allowed=[[1, 0], [1, 1]]), data)
    with pytest.raises(brl.ImpossibleDataError, match="whether state 1 is terminal"):
        brl.fit(lambda: brl.MDP(rows, rewards, terminal=[0, 1]), data)
