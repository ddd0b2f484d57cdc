"""What ArviZ gets from a posterior with features."""

import numpy as np
import numpyro.distributions as dist
import pytest
from exact import assert_mean, site
from feature_priors import contexts
from numpyro import sample
from scipy import stats

import bayes_rl as brl

pytestmark = pytest.mark.stack


def prior():
    w, keeps = site("w", dist.Normal(), 2, 3), sample("keeps", dist.Normal())

    def step(state, action):
        x = sample("x", dist.Normal(keeps * state["x"], 1.0))
        return {"x": x}, sample("reward", dist.Normal(w[action] @ state["x"], 1.0))

    return brl.GenerativeMDP(step, initial={"x": np.ones(3), "step": 0}, actions=2)


def test_axes_groups_likelihood_and_netcdf(tmp_path):
    import arviz as az

    rng, _, k, action = contexts(100)
    (x, after), y = rng.normal(size=(2, 100, 3)), rng.normal(size=100)
    after[-1] = np.nan
    log = brl.Transitions({"x": x, "step": k}, action, y, {"x": after}, action_labels=["a", "b"])
    posterior = brl.fit(prior, log, chains=2, draws=500)
    data = posterior.to_arviz(predictive=True, log_likelihood=True)

    assert data.posterior["w"].dims == ("chain", "draw", "action", "x_entry")
    assert list(data.posterior["action"].values) == ["a", "b"]
    for group in (data.posterior_predictive, data.prior_predictive):
        assert group["next_x"].dims == ("chain", "draw", "step", "x_entry")
    np.testing.assert_array_equal(data.observed_data["next_x"], after)
    np.testing.assert_array_equal(data.constant_data["x"], x)

    means = (posterior.samples["w"][:, :, action] * x).sum(-1)
    moves = stats.norm.logpdf(after, posterior.samples["keeps"][..., None, None] * x)
    expected = stats.norm.logpdf(y, means) + np.nansum(moves, -1)
    np.testing.assert_allclose(data.log_likelihood["outcome"], expected)
    assert_mean(((data.posterior_predictive["reward"].values - means) ** 2).mean(-1), 1.0)
    assert np.isnan(data.posterior_predictive["next_x"][:, :, -1]).all()

    loo = az.loo(data)
    assert 4 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 10  # there are seven unknowns
    data.to_netcdf(str(tmp_path / "fit.nc"))
    np.testing.assert_array_equal(
        az.from_netcdf(str(tmp_path / "fit.nc")).posterior["w"], posterior.samples["w"]
    )
