"""Rewards that lie on an edge of their support, or that rounding has put just past it."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from exact import assert_moments, bandit, bandit_log, midpoints, moments, site
from scipy import stats

import bayes_rl as brl
from bayes_rl.core.rewards.cells import reward_log_prob
from bayes_rl.core.rewards.frozen import frozen
from bayes_rl.model.analysis import analyse
from bayes_rl.support.compiling import computed_once

ONE = np.ones((1, 1))
ABOVE = float(np.float32(100.3))  # by 3e-6


def less(price, cost):
    return dist.TransformedDistribution(cost, dist.transforms.AffineTransform(price, -1.0))


def prior_of(rewards):
    return lambda: bandit(rewards(site("x", dist.Gamma(2.0, 0.5), 1, 1)))


def log_density(make, values):
    def of(values):
        return reward_log_prob(frozen(bandit(make()).rewards), jnp.zeros(len(values), int), values)

    return computed_once(of, np.array(values, float))


@pytest.mark.parametrize(
    ("rewards", "seen", "shape", "rate"),
    [
        (lambda x: dist.Beta(1.0, x), [0.1, 0.2, 0.3, 0.0], 6, 0.5 - np.log(0.9 * 0.8 * 0.7)),
        (lambda x: less(100.3, dist.Gamma(0.2, x)), [99.3, 100.3, ABOVE], 2.6, 1.5),
        (lambda x: less(100.3, dist.Exponential(x)), [99.3, ABOVE], 4, 1.5),
    ],
)
def test_the_posterior_is_the_limit_from_inside(rewards, seen, shape, rate):
    draws = brl.fit(prior_of(rewards), bandit_log(seen), chains=2).samples["x"]
    assert_moments(draws, shape / rate, shape**0.5 / rate)


@pytest.mark.long
def test_so_it_is_for_rewards_that_are_kept_one_by_one():
    prior = prior_of(lambda x: less(100.3, dist.Weibull(x, 0.5)))
    draws, x = brl.fit(prior, bandit_log([96.3, 100.3, ABOVE])).samples["x"], midpoints(0, 60)
    exact = stats.gamma.logpdf(x, 2, scale=2) - 1.5 * np.log(x) - (4 / x) ** 0.5
    assert_moments(draws, *moments(x, exact))


@pytest.mark.parametrize(
    ("rewards", "possible", "impossible"),
    [
        (lambda x: dist.Gamma(0.01, x), [0.0, 5e-324, 0.3 - 0.1 - 0.2], [-1e-9]),
        (lambda x: dist.Gamma(2.0, x), [1e-9], [0.0]),
        (lambda x: dist.Beta(x, 1.0), [1.0, 1 + 1e-7], [1.00001, -0.1]),
        (lambda x: dist.LogNormal(x, 1.0), [1e-9], [0.0]),
        (lambda x: less(100.3, dist.LogNormal(-x, 9.0)), [100.3, ABOVE], [100.3001]),
        (lambda x: less(1e9, dist.HalfNormal(x)), [1e9], [1e9 + 1]),
    ],
)
def test_only_rounding_is_forgiven(rewards, possible, impossible):
    layout = analyse(prior_of(rewards)).layout()
    assert all(layout.reward_is_possible(reward, 0) for reward in possible)
    assert not any(layout.reward_is_possible(reward, 0) for reward in impossible)
    if layout.reward_features:
        assert np.isfinite(
            computed_once(lambda r: layout.features_of(r, 0), np.array(possible))
        ).all()


@pytest.mark.stack
@pytest.mark.parametrize(
    ("make", "possible", "impossible"),
    [
        (lambda: dist.Chi2(ONE), [0.0], -1e-9),
        (lambda: dist.Kumaraswamy(ONE / 2, 0.5), [0.0, 1.0], 1.001),
        (lambda: dist.Uniform(0 * ONE, 100.3), [0.0, 100.3, ABOVE], 100.301),
        (lambda: dist.Pareto(0.7 * ONE, 3.0), [0.7, np.float32(0.7)], 0.699),
        (lambda: dist.TruncatedNormal(100 * ONE, high=100.3), [100.3, ABOVE], 100.301),
        (lambda: less(0.0, dist.LogNormal(ONE)), [-1e-9], 0.0),
    ],
)
def test_any_family_has_a_density_at_its_edges(make, possible, impossible):
    *inside, outside = log_density(make, [*possible, impossible])
    assert np.isfinite(inside).all() and outside == -np.inf


class Hurdle(dist.Exponential):
    support = dist.constraints.nonnegative

    def log_prob(self, value):
        return jnp.where(value == 0, jnp.log(0.3), jnp.log(0.7) - self.rate * value)


def test_mass_on_an_edge_is_kept():
    found = log_density(lambda: Hurdle(ONE), [0.0, -1e-17, 1.0])
    np.testing.assert_allclose(np.exp(found), [0.3, 0.3, 0.7 / np.e])


def test_a_fit_warns_if_the_distance_from_the_edge_matters():
    with pytest.warns(brl.LogWarning, match="1 reward on an edge .* heavily on 'x'"):
        brl.fit(prior_of(lambda x: dist.Beta(1.0, x)), bandit_log([0.1, 0.2, 1.0]), chains=2)


@pytest.mark.long
def test_runs_and_learners_take_them():
    prior = prior_of(lambda x: less(100.0, dist.Gamma(0.02, x)))
    result = brl.run(brl.sample_mdp(prior), brl.PSRL(prior), horizon=20, episodes=3)
    assert result.total_regret == pytest.approx(0)
    learner = brl.Learner(brl.PSRL(prior), horizon=1)
    learner.observe(0, learner.act(0), 100.0, 0)
    with pytest.raises(brl.ImpossibleDataError):
        learner.observe(0, learner.act(0), 100.01, 0)
    assert learner.n_steps == 1
