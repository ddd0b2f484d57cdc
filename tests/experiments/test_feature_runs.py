"""Runs in an MDP with features, whose regret is exact or comes with its error."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact import SIGMAS, assert_moments, assert_sample_mean, model_file
from scipy import stats

import bayes_rl as brl


def signs(slope):
    def step(state, action):
        return {}, numpyro.sample("reward", dist.Normal(action * slope * state["x"], 1.0))

    return brl.GenerativeMDP(step, initial={"x": dist.Normal(), "id": 0}, actions=2)


def unknown_slope():
    return signs(numpyro.sample("slope", dist.Normal()))


def test_random_actions_have_their_known_regret_and_posterior():
    result = brl.run(
        signs(1.0), brl.Greedy(unknown_slope, epsilon=1.0), horizon=2, episodes=50, seeds=32
    )
    assert_sample_mean(result.total_regret / 100, stats.norm.pdf(0))
    assert not result.regret_error.any()
    exported = (posterior := result.posterior(3)).to_arviz(log_likelihood=True)
    given = exported["constant_data"]
    x, y = np.asarray(given["action"] * given["x"]), np.asarray(exported["observed_data"]["reward"])
    assert len(x) == 100
    assert_moments(posterior.samples["slope"], x @ y / (1 + x @ x), (1 + x @ x) ** -0.5)


def test_estimated_regret_has_the_expectation_of_bayesian_regret():
    """Theorem 2 of Osband, Russo and Van Roy (2013)."""
    result = brl.run(unknown_slope, brl.PSRL(unknown_slope), horizon=2, episodes=5, seeds=2000)
    assert result.total_regret.mean() > 0.5
    assert_sample_mean(result.estimated_regret[:, -1] - result.total_regret, 0.0)


def river():
    tables = brl.envs.river_swim()

    def step(state, action):
        pair = state["place"], action
        place = numpyro.sample("place", dist.Categorical(jnp.asarray(tables.transitions)[pair]))
        return {"place": place}, jnp.asarray(tables.rewards)[pair]

    return brl.GenerativeMDP(step, initial={"place": 0}, actions=2)


@pytest.mark.parametrize("horizon", [20, pytest.param(None, marks=pytest.mark.long)])
def test_regret_in_a_finite_mdp_is_that_of_its_tables(horizon):
    tables, agent = brl.envs.river_swim(), brl.Greedy(river, epsilon=0.3)
    length = {"horizon": horizon, "steps": 2000, "seeds": 12}
    ours = brl.run(river(), agent, **length).total_regret
    theirs = brl.run(tables, brl.Greedy(lambda: tables, epsilon=0.3), **length).total_regret
    assert theirs.min() > 100
    assert_sample_mean(ours - theirs, 0.0)


@pytest.mark.long
def test_planning_beats_the_best_next_reward_and_regret_is_within_its_error():
    prior, world = model_file("tiring_prompts"), model_file("tiring_prompts", "environment")()
    agents = {"plans": brl.PSRL(prior), "myopic": brl.PSRL(lambda: world, discount=0.0)}
    plans, myopic = brl.compare(world, agents, horizon=20, episodes=60, seeds=2).results.values()
    assert (plans.total_regret < myopic.total_regret / 2).all()
    best = brl.solve(world, horizon=20).values
    worth = brl.evaluate(world, lambda state, step: state["fatigue"] < 5, horizon=20)
    error = np.linalg.norm([myopic.regret_error[0, -1] / 60, best.error, worth.error])
    assert 0 < error < 0.1
    assert abs(myopic.total_regret[0] / 60 - (best - worth)) < SIGMAS * error


@pytest.mark.long
def test_a_plan_is_made_again_when_a_covariate_changes():
    def step(state, action):
        """Stock that is bought now is sold a step later, at the price that there is then."""
        return {"stock": action}, state["stock"] * state["price"] - action

    def market(state, action):
        after, reward = step(state, action)
        return after | {"price": jnp.where(state["price"] > 1, 0.5, 0.2)}, reward

    initial = {"stock": 0, "price": 3.0}
    agent = brl.PSRL(lambda: brl.GenerativeMDP(step, initial=initial, actions=2))
    world = brl.GenerativeMDP(market, initial=dict(reversed(initial.items())), actions=2)
    result = brl.run(world, agent, horizon=6, episodes=1)
    assert (result.total_reward, result.total_regret) == (-0.5, 0.5)


@pytest.mark.parametrize(
    ("world", "agent", "problem"),
    [
        (signs(1.0), brl.UCRL2(), "UCRL2 works on tables"),
        (signs(1.0), brl.BOSS(unknown_slope), "BOSS works on tables"),
        (signs(1.0), brl.PSRL(), "no default prior"),
        (signs(1.0), brl.PSRL(river), "lacks the field 'place'"),
        (signs(1.0), brl.PSRL(brl.priors.dirichlet_normal_gamma(1, 2)), "have labels"),
        (brl.envs.river_swim(), brl.PSRL(river), "have features"),
    ],
)
def test_an_agent_that_does_not_fit_is_refused(world, agent, problem):
    with pytest.raises(ValueError, match=problem):
        brl.run(world, agent, horizon=1, episodes=1)
