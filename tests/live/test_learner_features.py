import copy

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from exact import assert_moments
from live_priors import WEIGHTS, clicks, exact_weights, linear, tire, tiring, unknown_gain
from scipy import stats

import bayes_rl as brl


def logged(n):
    rng = np.random.default_rng(0)
    x, action = rng.normal(size=(n, 2)), rng.integers(3, size=n)
    return x, action, (WEIGHTS[action] * x).sum(1) + rng.normal(size=n)


def test_the_posterior_of_a_log_and_of_later_steps_is_the_closed_form():
    x, action, reward = logged(60)
    data = brl.Transitions({"x": x[:20]}, action[:20], reward[:20], None)
    learner = brl.Learner(brl.PSRL(linear), horizon=1, data=data)
    for i in range(20, 60):
        if i < 50:
            learner.act({"x": x[i]})
        learner.observe({"x": x[i]}, action[i], reward[i], None)
    posterior, (mean, covariance) = learner.posterior(), exact_weights(x, action, reward)
    draws = posterior.samples["weights"]
    assert_moments(draws, mean, np.sqrt(np.einsum("aii->ai", covariance)))
    found = posterior.to_arviz(log_likelihood=True).log_likelihood["outcome"][0, 0]
    assert found.values == pytest.approx(
        stats.norm.logpdf(reward, (draws[0, 0, action] * x).sum(1))
    )


@pytest.mark.parametrize(("schedule", "n_plans"), [(5, 8), ("doubling", 7)])
def test_without_resets_the_schedule_sets_when_it_plans(schedule, n_plans):
    learner = brl.Learner(brl.PSRL(linear, schedule=schedule))
    for x in logged(40)[0]:
        assert learner.act({"x": x}, mask=[False, True, False]) == 1
        learner.observe({"x": x}, 1, 0.0, {})
    assert learner.n_episodes == n_plans


def test_it_invests_as_often_as_the_posterior_says_that_pays():
    """With two steps to follow, that is when the gain is above a half. No step here tells of it."""
    learner, n, invested = brl.Learner(brl.PSRL(unknown_gain), horizon=3), 1000, 0
    for _ in range(n):
        invested += learner.act({"built": 0})
        learner.observe({"built": 0}, 0, 0.25, None, truncated=True)
    assert stats.binomtest(invested, n, stats.norm.sf(0.5)).pvalue > 1e-3
    promised = 2 * np.maximum(stats.norm.ppf((np.arange(9999) + 0.5) / 9999) - 0.5, 0)
    error = promised.std() / n**0.5
    assert learner.estimated_regret / n == pytest.approx(promised.mean() - 0.25, abs=4 * error)
    assert learner.policy({"built": 0}, 2) == 0


def test_epsilon_is_spread_over_the_actions_that_the_mask_allows():
    x, action, reward = logged(300)
    data = brl.Transitions({"x": x}, action, reward, None)
    learner = brl.Learner(brl.Greedy(linear, epsilon=0.4), horizon=1, data=data)
    taken = [learner.act({"x": [1.0, -1.0]}, mask=[False, True, True]) for _ in range(1000)]
    assert 0 not in taken and stats.binomtest(taken.count(1), 1000, 0.2).pvalue > 1e-3


def test_text_from_the_log_may_be_given_as_text():
    labels = {"built": ["no", "yes"]}
    data = brl.Transitions({"built": [1]}, [0], [3.0], None, feature_labels=labels)
    learner = brl.Learner(brl.PSRL(unknown_gain), horizon=3, data=data)
    learner.observe({"built": "yes"}, 0, 3.0, {"built": "yes"})
    assert_moments(learner.posterior().samples["gain"], 2.0, 3**-0.5)
    with pytest.raises(ValueError, match="'maybe', but its labels are 'no', 'yes'"):
        learner.act({"built": "maybe"})


@pytest.mark.long
def test_the_default_prior_of_a_log_goes_on_from_that_log():
    frame = pd.DataFrame({"episode": np.arange(80) // 2, "sex": ["f", "f", "m", "m"] * 20})
    frame["action"] = np.random.default_rng(0).choice(["drug", "none"], 80)
    frame["reward"] = 5.0 * ((frame["sex"] == "f") == (frame["action"] == "drug")) + np.sin(
        frame.index
    )
    data = brl.read_transitions(frame, features=["sex"])
    learner = brl.Learner(brl.Greedy(brl.priors.linear(data)), horizon=2, data=data)
    assert [learner.act({"sex": sex, "step": 0}) for sex in "fm"] == [0, 1]
    assert learner.action_labels == ["drug", "none"]


def test_a_refused_call_changes_nothing():
    learner, state = brl.Learner(brl.PSRL(tiring), horizon=4), {"fatigue": 0.5, "time": 9.0}
    tire(learner, 0, 5)
    twin = copy.copy(learner)
    for message, before, after in [
        ("state lacks the field 'time'", {"fatigue": 0.5}, state),
        ("extra field 'mood'", state | {"mood": 1}, state),
        ("'fatigue' of next_state is nan", state, {"fatigue": np.nan}),
        ("next_state lacks the field 'fatigue'", state, {"time": 9.0}),
        (r"state\['time'\] has shape \[2\]", state | {"time": [1, 2]}, state),
        ("must be a dictionary", 0, state),
        ("next_state must be a dictionary", state, 0),
        ("None only on the last step", state, None),
    ]:
        with pytest.raises(ValueError, match=message):
            learner.observe(before, 0, 1.0, after)
    assert tire(learner, 5, 20) == tire(twin, 5, 20)
    assert (learner.n_steps, learner.estimated_regret) == (25, twin.estimated_regret)


@pytest.mark.long
def test_a_step_that_the_prior_cannot_explain_is_refused():
    learner = brl.Learner(brl.PSRL(clicks), horizon=1)
    with pytest.raises(brl.ImpossibleDataError, match="gave reward=2"):
        learner.observe({"price": 1.5}, 1, 2.0, None)
    with pytest.raises(brl.ImpossibleDataError, match="price=-1"):
        learner.observe({"price": -1.0}, 1, 1.0, None)
    with pytest.raises(ValueError, match=r"no finite reward in the state \(price=-1\)"):
        learner.act({"price": -1.0})
    learner.observe({"price": 1.5}, learner.act({"price": 1.5}), 1.0, None)
    assert learner.n_steps == 1


def test_a_wrong_formula_and_a_second_user_each_warn_once():
    learner = brl.Learner(brl.PSRL(unknown_gain), horizon=3)
    with pytest.warns(brl.LogWarning, match="'built' differs"):
        learner.observe({"built": 0}, 1, 0.0, {"built": 0})
    with pytest.warns(UserWarning, match=r"left state \(built=1\)"):
        learner.observe({"built": 1}, 1, 0.0, {"built": 0})
    learner.observe({"built": 1}, 1, 0.0, {"built": 0})
    assert learner.n_steps == 3


def test_a_plan_that_falls_short_warns():
    def needle():
        def step(state, action):
            x = numpyro.sample("x", dist.Normal(state["x"] + 0.01 * action, 0.001))
            return {"x": x}, jnp.exp(-1e6 * state["x"] ** 2)

        return brl.GenerativeMDP(step, initial={"x": 0.0}, actions=[1, 2], bounds={"x": (0, 900)})

    with pytest.warns(brl.PlanningWarning, match="earned clearly less"):
        brl.Learner(brl.PSRL(needle), horizon=10).act({"x": 0.0})


@pytest.mark.parametrize(
    ("agent", "message"),
    [
        (brl.UCRL2(), "works on tables"),
        (brl.PSRL(), "no default prior"),
        (brl.BOSS(linear), "tables"),
    ],
)
def test_an_agent_that_needs_tables_refuses(agent, message):
    with pytest.raises(ValueError, match=message):
        brl.Learner(agent, data=brl.Transitions({"x": [[0.0, 1.0]]}, [0], [1.0], None))
