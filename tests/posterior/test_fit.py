import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact import assert_moments, bandit, bandit_log, log_of, model_file, site
from scipy import stats

import bayes_rl as brl

COUNTS = np.array([[[50, 0, 10], [3, 9, 4]], [[20, 300, 0], [5, 5, 5]], [[0, 0, 90], [40, 0, 20]]])


@pytest.mark.long
def test_forced_nuts_agrees_with_the_closed_form():
    data = log_of(COUNTS, np.random.default_rng(0).normal(2, 3, COUNTS.sum()))
    posterior = brl.fit(brl.priors.dirichlet_normal_gamma(3, 2), data, method="nuts")
    assert set(posterior.methods.values()) == {"nuts"}
    rows = stats.beta(COUNTS + 1 / 3, COUNTS.sum(-1, keepdims=True) - COUNTS + 2 / 3)
    # Through the exact CDF, since the variance of a very skewed entry converges slowly.
    assert_moments(rows.cdf(posterior.samples["transitions"]), 0.5, 12**-0.5)
    for s, a in np.ndindex(3, 2):
        rewards = data.reward[(data.state == s) & (data.action == a)]
        n, mean = len(rewards), rewards.mean()
        shape, rate = (1 + n) / 2, (1 + n * rewards.var() + n * (mean - 1) ** 2 / (n + 1)) / 2
        centre = stats.t(2 * shape, (1 + n * mean) / (1 + n), np.sqrt(rate / shape / (1 + n)))
        assert_moments(posterior.samples["reward_mean"][..., s, a], centre.mean(), centre.std())
        draws = posterior.samples["reward_precision"][..., s, a]
        assert_moments(draws, shape / rate, np.sqrt(shape) / rate)


@pytest.mark.stack
def test_arviz_on_a_conjugate_posterior():
    posterior = brl.fit(
        brl.priors.dirichlet_normal_gamma(3, 2), log_of(COUNTS), draws=200, chains=3
    )
    inference = posterior.to_arviz()
    assert inference.posterior["transitions"].dims == (
        "chain",
        "draw",
        "state",
        "action",
        "next_state",
    )
    assert inference.posterior["reward_mean"].shape == (3, 200, 3, 2)
    summary = az.summary(inference, round_to="none")
    assert len(summary) == 18 + 6 + 6
    assert summary["r_hat"].astype(float).max() < 1.05
    az.plot_trace(inference, var_names=["reward_mean"])
    assert plt.gcf().axes[0].lines
    plt.close("all")


@pytest.mark.stack
@pytest.mark.long
def test_arviz_on_an_mcmc_posterior(tmp_path):
    data = log_of(np.round(100 * brl.envs.river_swim().transitions).astype(int))
    inference = brl.fit(model_file("tied_river_swim"), data).to_arviz()
    assert {"diverging", "energy", "acceptance_rate", "lp"} <= set(inference.sample_stats.data_vars)
    assert inference.posterior["mean"].dims == ("chain", "draw", "state", "action")
    assert az.summary(inference, round_to="none")["r_hat"].astype(float).max() < 1.01
    az.plot_trace(inference, var_names=["current"])
    plt.close("all")
    inference.to_netcdf(tmp_path / "posterior.nc")
    again = az.from_netcdf(tmp_path / "posterior.nc")
    np.testing.assert_array_equal(again.posterior["current"], inference.posterior["current"])


def test_the_same_seed_gives_the_same_draws_and_chains_differ():
    prior, data = brl.priors.dirichlet_normal_gamma(3, 2), log_of(COUNTS)
    first, again, other = (brl.fit(prior, data, seed=s).samples["reward_mean"] for s in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.isin(first[0], np.r_[first[1], other[0]]).any()


@pytest.mark.long
def test_a_funnel_warns_of_divergences():
    def prior():
        spread = numpyro.sample("spread", dist.LogNormal(0.0, 4.0))
        unrecognised = type("Own", (dist.Normal,), {})(0.0, spread)
        return bandit(dist.Normal(2 * site("mean", unrecognised, 1, 8), 1.0))

    with pytest.warns(brl.SamplerWarning) as caught:
        posterior = brl.fit(
            prior, bandit_log([0.1]), settings=brl.SamplerSettings(target_acceptance=0.6)
        )
    assert "diverged" in str(caught[0].message) and "target_acceptance" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert posterior.to_arviz().sample_stats["diverging"].sum() > 10
