"""Calibration of populations, in the loop that a cohort runs."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import bayes_rl as brl
from bayes_rl.sampling.populations.samplers import SharedSampler

ONE_STATE = np.ones((1, 2, 1))
SHORT = {"horizon": 2, "episodes": 4, "seeds": 60}


def normal(spread=None, noise=1.0):
    usual = numpyro.sample("usual", dist.Normal())
    spread = spread or numpyro.sample("spread", dist.HalfNormal(1.0))

    def unit():
        own = numpyro.sample("own", dist.Normal(usual, spread))

        def step(state, action):
            return {}, numpyro.sample("reward", dist.Normal(own * (action + state["x"]), noise))

        return brl.GenerativeMDP(step, initial={"x": dist.Normal()}, actions=2)

    return brl.Population(unit)


def coins(a, b):
    own = numpyro.sample("own", dist.Beta(a, b).expand([1, 2]))
    return brl.MDP(ONE_STATE, dist.Bernoulli(own))


def beta():
    usual = numpyro.sample("usual", dist.Beta(2.0, 2.0))
    return brl.Population(lambda: coins(5 * usual, 5 - 5 * usual))


def classes():
    share, shapes = numpyro.sample("share", dist.Beta(1.0, 1.0)), jnp.array([[2.0, 8], [6, 2]])
    return brl.Population(lambda: coins(*shapes[numpyro.sample("kind", dist.Bernoulli(share))]))


@pytest.mark.long
@pytest.mark.parametrize(
    ("prior", "quantities"),
    [
        (normal, {"usual", "spread", "own[0]", "own[2]"}),
        (beta, {"usual", "own[0, 0, 0]", "own[2, 0, 1]"}),
        (classes, {"share", "kind[2]", "own[2, 0, 1]"}),
    ],
)
def test_two_levels_are_calibrated(prior, quantities):
    calibration = brl.calibrate(prior, **SHORT)
    assert calibration.passed and not calibration.warnings
    assert set(calibration.table.quantity) > quantities | {"log likelihood"}


@pytest.mark.long
def test_a_sampler_that_learns_the_shared_site_from_no_unit_fails(monkeypatch):
    right = SharedSampler.shared_values

    def wrong(self, key, free, data):
        return right(self, key, free, data._replace(each=jax.tree.map(jnp.zeros_like, data.each)))

    monkeypatch.setattr(SharedSampler, "shared_values", wrong)
    calibration = brl.calibrate(lambda: normal(0.2, 0.9), units=2, **SHORT)
    assert not calibration.passed and "own[2]" not in set(calibration.table.quantity)
