"""Predictive checks, model comparison and derived variables, through ArviZ."""

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact import assert_mean, assert_moments, bandit, bandit_log, coin_log, log_of
from scipy import stats

import bayes_rl as brl
from bayes_rl import priors

pytestmark = pytest.mark.stack

COUNTS = np.array([[[25, 5], [2, 18]], [[10, 10], [1, 9]]])
DATA = log_of(COUNTS, np.random.default_rng(0).normal(2, 1, COUNTS.sum()))


def prior_with(noise):
    rows = priors.dirichlet_transitions(2, 2, concentration=1)
    return priors.combine(rows, priors.normal_rewards(2, 2, spread=3, noise=noise))


def test_predictive_groups():
    inference = brl.fit(prior_with(1.0), DATA).to_arviz(predictive=True)
    assert_moments(inference.prior["reward_mean"].values, 0, 3)
    assert_moments(inference.prior_predictive["reward"].values[..., 0], 0, np.sqrt(10))
    assert_mean(inference.prior_predictive["next_state"].values[..., 0], 0.5)
    assert_mean(inference.posterior_predictive["next_state"].values[..., 0], 6 / 32)
    precision = 30 + 1 / 9
    expected = DATA.reward[:30].sum() / precision, np.sqrt(1 + 1 / precision)
    assert_moments(inference.posterior_predictive["reward"].values[..., 0], *expected)
    np.testing.assert_array_equal(inference.observed_data["reward"], DATA.reward)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_ranks_the_prior_with_the_right_noise_first():
    fits = {f"noise {noise}": brl.fit(prior_with(noise), DATA) for noise in (4.0, 1.0)}
    inferences = {name: fit.to_arviz(log_likelihood=True) for name, fit in fits.items()}
    samples, pair = fits["noise 1.0"].samples, (DATA.state, DATA.action)
    expected = np.log(samples["transitions"][:, :, *pair, DATA.next_state])
    expected += stats.norm.logpdf(DATA.reward, samples["reward_mean"][:, :, *pair])
    np.testing.assert_allclose(inferences["noise 1.0"].log_likelihood["outcome"], expected)
    assert az.compare(inferences).index[0] == "noise 1.0"


def test_loo_matches_exact_leave_one_out():
    prior = priors.combine(priors.dirichlet_transitions(2, 1, concentration=1), np.zeros((2, 1)))
    inference = brl.fit(prior, coin_log(30, 10)).to_arviz(log_likelihood=True)
    loo = az.loo(inference)
    exact = 30 * np.log(30 / 41) + 10 * np.log(10 / 41)
    # The estimate is about the mean total log likelihood less a half; that total's sd is 0.7.
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact, abs=0.1)


@pytest.mark.parametrize("criterion", [{"horizon": 4}, {"discount": 0.5}, {"discount": 0.9999}])
def test_values_and_optimal_actions_are_those_of_each_draw(criterion):
    draws = brl.fit(prior_with(1.0), DATA, draws=10).to_arviz(**criterion).posterior
    assert draws["action_value"].dims == ("chain", "draw", "state", "action")
    for at in np.ndindex(4, 10):
        mdp = brl.MDP(draws["transitions"].values[at], draws["reward_mean"].values[at])
        solution = brl.solve(mdp, **criterion)
        assert draws["value"].values[at] == pytest.approx(solution.values, rel=1e-6)
        assert (draws["optimal_action"].values[at] == np.atleast_2d(solution.policy)[0]).all()


def test_a_run_has_no_pointwise_likelihood():
    result = brl.run(brl.sample_mdp(prior_with(1.0)), brl.PSRL(prior_with(1.0)), horizon=2, steps=2)
    with pytest.raises(ValueError, match=r"Use fit\(prior, data\)"):
        result.posterior(0).to_arviz(log_likelihood=True)


def test_known_rewards_and_sparse_moves_reach_loo_and_loo_pit():
    river = brl.envs.river_swim()
    prior = brl.priors.combine(
        brl.priors.sparse_dirichlet_transitions(river.transitions > 0), river.rewards
    )
    # Going left is certain, so its log likelihood is the same in every draw.
    data = brl.Transitions(
        [0] * 22, [0] * 2 + [1] * 20, [0.005] * 2 + [0] * 20, [0] * 10 + [1] * 12
    )
    export = brl.fit(prior, data).to_arviz(predictive=True, log_likelihood=True)
    assert (export.posterior_predictive["reward"] == data.reward).all()
    is_old, loo = az.__version__.startswith("0."), az.loo(export)
    exact = 8 * np.log(8 / 21) + 12 * np.log(12 / 21)
    assert (loo.elpd_loo if is_old else loo.elpd) == pytest.approx(exact, abs=0.1)
    pit = az.loo_pit(export, y="next_state") if is_old else az.loo_pit(export)["next_state"]
    assert pit.shape == (22,) and np.isfinite(pit).all()


def test_scoped_names_reach_netcdf(tmp_path):
    def prior():
        with numpyro.handlers.scope(prefix="shop"), numpyro.plate("shelf", 3):
            x = numpyro.sample("x", dist.Normal(0.0, 1.0))
        return bandit(dist.Normal(x[None], 1.0))

    posterior = brl.fit(prior, bandit_log([1.0]), draws=10)
    posterior.to_arviz().to_netcdf(str(tmp_path / "posterior.nc"))
    saved = az.from_netcdf(tmp_path / "posterior.nc").posterior["shop.x"]
    assert saved.dims[-1] == "shop.shelf" and (saved == posterior.samples["shop/x"]).all()
