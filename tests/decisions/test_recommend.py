import runpy

import arviz as az
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from exact import ROOT, SIGMAS, assert_mean, assert_sample_mean, bandit, bandit_log, site
from scipy import stats

import bayes_rl as brl
from bayes_rl import priors
from bayes_rl.cli import main

BUSES = ROOT.parent / "shared" / "data" / "bus_engines" / "group_4.csv"


def three_arms():
    return bandit(dist.Normal(site("mean", dist.Normal(np.array([0, 0, -50.0]), 1), 1, 3), 1.0))


def test_advice_for_normal_arms_matches_the_closed_form():
    posterior = brl.fit(three_arms, bandit_log([1.0, 2, 1], [1.5]))
    advice = posterior.recommend(horizon=1)
    first, chance = stats.norm(1, 0.5), stats.norm.cdf(0.25 / np.sqrt(0.25 + 0.5))
    error = SIGMAS / np.sqrt(4000)
    assert advice.policy.tolist() == [[0]] and advice.visits.tolist() == [[3, 1, 0]]
    assert advice.probability_optimal[0] == pytest.approx([chance, 1 - chance, 0], abs=0.5 * error)
    assert advice.action_values[0] == pytest.approx([1, 0.75, -50], abs=error)
    assert first.cdf(advice.interval[0]) == pytest.approx(
        [0.05, 0.95], abs=np.sqrt(0.05 * 0.95) * error
    )
    assert posterior.probability_better([0], [1], horizon=1) == pytest.approx(
        chance, abs=0.5 * error
    )
    assert posterior.probability_better(advice, [0], horizon=1, initial=[1]) == 0
    assert_mean(posterior.evaluate(np.array([[0.5, 0.5, 0]]), discount=0.9)[None], 8.75)
    assert not advice.prior_only[0]
    assert brl.fit(three_arms, bandit_log([-5.0])).recommend(horizon=1).prior_only[0]


def test_advice_is_not_credited_with_the_luck_of_the_draws_that_chose_it():
    # Every reward has posterior mean 0, so every policy is worth 0.
    prior = priors.combine(
        priors.dirichlet_transitions(200, 4), priors.normal_rewards(200, 4, mean=0)
    )
    posterior = brl.fit(prior, brl.Transitions([0], [0], [0.0], [0]), draws=50)
    advice = posterior.recommend(discount=0.9)
    values = posterior.evaluate(advice)
    assert advice.values == pytest.approx(values.mean(0))
    assert_sample_mean(values.mean(1), 0)


@pytest.mark.long
def test_intervals_cover_the_true_value_at_their_level():
    prior = priors.combine(priors.dirichlet_transitions(3, 2), priors.normal_rewards(3, 2))
    rng, covered, n_truths = np.random.default_rng(0), [], 250
    for seed in range(n_truths):
        truth = brl.sample_mdp(prior, seed=seed)
        state, action = rng.integers([3, 2], size=(15, 2)).T
        reached = rng.multinomial(1, truth.transitions[state, action]).argmax(-1)
        data = brl.Transitions(state, action, rng.normal(truth.rewards.loc[state, action]), reached)
        advice = brl.fit(prior, data, draws=500, chains=1, seed=seed).recommend(horizon=4)
        low, high = advice.interval[0]
        covered.append(low < brl.evaluate(truth, advice.policy, horizon=4)[0] < high)
    assert np.mean(covered) == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / n_truths))


def test_logged_termination_ends_the_value():
    data = brl.Transitions([0] * 200, [0] * 200, [1.0] * 200, [1] * 200, [True] * 200)
    advice = brl.fit(
        priors.combine(priors.dirichlet_transitions(2, 1), np.ones((2, 1))), data
    ).recommend(discount=0.99)
    assert advice.values == pytest.approx([1, 0], abs=0.01)
    assert advice.table["action"].tolist() == [0, ""] and not advice.prior_only.any()


def test_a_log_without_rewards_or_actions_fits_only_a_prior_that_needs_none():
    data = brl.read_transitions(
        pd.DataFrame({"s": list("aab"), "sp": list("abb")}), states=["a", "b"]
    )
    rows = priors.dirichlet_transitions(2, 1, concentration=1)
    assert_mean(
        brl.fit(priors.combine(rows, np.ones((2, 1))), data).samples["transitions"][:, :, 1, 0],
        [1 / 3, 2 / 3],
    )
    with pytest.raises(brl.PriorError, match="the log has none"):
        brl.fit(priors.dirichlet_normal_gamma(2, 1), data)
    with pytest.raises(brl.PriorError, match="no action column"):
        brl.fit(priors.dirichlet_normal_gamma(2, 2), data)
    with pytest.raises(brl.PriorError, match="has 3 states, but the log has 2"):
        brl.fit(priors.dirichlet_normal_gamma(3, 1), data)
    with pytest.raises(brl.ImpossibleDataError, match="in state 'a' led to state 'b'"):
        brl.fit(lambda: brl.MDP(np.eye(2)[:, None], np.ones((2, 1))), data)


@pytest.mark.stack
def test_the_command_keeps_labels_everywhere_and_writes_no_formula(tmp_path, capsys):
    states, actions = ["$\\bad{$", "=SUM(A1)"], ["-go", "_wait"]
    rows = [
        (s, a, 5.0 * (a == "-go") + i % 2, states[i % 2])
        for s in states
        for a in actions
        for i in range(30)
    ]
    pd.DataFrame(rows, columns=["Where", "a", "r", "Then"]).to_csv(tmp_path / "log.csv")
    flags = ["--state", "where", "--next-state", "then", "--horizon", "2", "--out", str(tmp_path)]
    flags.append("--verbose")
    assert main(["fit", str(tmp_path / "log.csv"), *flags]) == 0
    output = capsys.readouterr().out
    assert "No --prior was given" in output and "=SUM(A1)" in output and "conjugate" in output
    policy = pd.read_csv(tmp_path / "policy.csv")
    assert policy["state"].tolist() == ["$\\bad{$", "'=SUM(A1)"]
    assert policy["action"].tolist() == policy["action_at_step_1"].tolist() == ["'-go"] * 2
    draws = az.from_netcdf(tmp_path / "posterior.nc").posterior
    assert draws["next_state"].values.tolist() == states
    assert draws["reward_mean"].sel(state="=SUM(A1)", action="-go").mean() == pytest.approx(
        5.5, abs=0.2
    )
    assert (tmp_path / "policy.png").stat().st_size > 5000


@pytest.mark.skipif(not BUSES.exists(), reason="Rust's data are not shipped")
@pytest.mark.long
def test_the_bus_data_give_the_published_figures():
    posterior, advice = runpy.run_path(str(ROOT / "examples" / "bus_engines.py"))["analyse"](BUSES)
    assert posterior.samples["wear"].mean((0, 1)) == pytest.approx(
        [0.3919, 0.5953, 0.0128], abs=0.002
    )
    assert advice.policy.argmax() == 74


def test_the_bus_model_has_the_published_value():
    solution = brl.solve(
        runpy.run_path(str(ROOT / "models" / "bus_engines.py"))["environment"](), discount=0.9999
    )
    assert (solution.policy.argmax(), solution.values[0]) == (
        74,
        pytest.approx(-1675.1266, abs=1e-3),
    )
