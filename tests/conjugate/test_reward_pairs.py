"""Rewards as users write them: transformed, in categories, or shaped to broadcast."""

import math

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from exact import assert_moments, assert_sample_mean, bandit, bandit_log, midpoints, site
from scipy import special, stats

import bayes_rl as brl
from bayes_rl.conjugate.pairs import find_conjugate_parts
from bayes_rl.core.summarise import summarise
from bayes_rl.model.analysis import analyse
from bayes_rl.model.blocks import score_terms
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.runtime import in_float64
from bayes_rl.tracing.traced_prior import TracedPrior

X = midpoints(0, 1)


def rescaled(distribution, loc, scale):
    return dist.TransformedDistribution(distribution, dist.transforms.AffineTransform(loc, scale))


def chance():
    return site("x", dist.Beta(2.0, 3.0), 1, 1)


def rate():
    return site("x", dist.Gamma(2.0, 3.0), 1, 1)


@pytest.mark.parametrize(
    ("rewards", "seen", "exact"),
    [
        (lambda: rescaled(dist.Bernoulli(chance()), -0.1, 0.7), [0.6, 0.6, -0.1], stats.beta(4, 4)),
        (lambda: rescaled(dist.Binomial(5, chance()), 0, 0.1), [0.3, 0.5], stats.beta(10, 5)),
        (lambda: dist.Geometric(chance()), [0, 7], stats.beta(4, 10)),
        (lambda: rescaled(dist.Exponential(rate()), 1, -2), [0, -6], stats.gamma(4, scale=1 / 7)),
        (lambda: rescaled(dist.Poisson(rate()), 0, -3), [-9, 0], stats.gamma(5, scale=1 / 5)),
        (
            lambda: rescaled(dist.Normal(site("x", dist.Normal(), 1, 1), 1), 1, -2),
            [5, 9, 7],
            stats.norm(-9 / 4, 1 / 2),
        ),
        (lambda: rescaled(dist.Bernoulli(chance()), 0, 0), [0, 0], stats.beta(2, 3)),
    ],
    ids=["price", "binomial", "geometric", "cost", "counts", "normal", "free of charge"],
)
def test_a_pair_has_its_closed_form(rewards, seen, exact):
    posterior = brl.fit(lambda: bandit(rewards()), bandit_log(seen))
    assert posterior.methods == {"x": "conjugate"}
    assert_moments(posterior.samples["x"], exact.mean(), exact.std())


def stars():
    shares = site("x", dist.Dirichlet(np.ones(3)), 2)[None, np.array([0, 1, 1])]
    return bandit(rescaled(dist.Categorical(shares), 1, np.array([1.0, 1.0, 10.0])))


def test_categories_are_counted_across_the_cells_that_share_them():
    posterior = brl.fit(stars, bandit_log([1, 3, 3], [2], [11, 21]))
    after = np.array([[2, 1, 3], [1, 3, 2]])
    exact = stats.beta(after, 6 - after)
    assert_moments(posterior.samples["x"], exact.mean(), exact.std())
    assert_sample_mean(posterior.evaluate([2], horizon=1), 1 + 10 * 7 / 6)


def test_a_reward_that_the_transform_cannot_give_is_refused():
    learner = brl.Learner(brl.PSRL(stars), horizon=1)
    learner.observe(0, 2, 21.0, 0)
    for action, reward in ((0, 21.0), (2, 2.0), (1, 0.0)):
        with pytest.raises(brl.ImpossibleDataError, match=f"paid {reward:g}.*rescaled Categorical"):
            learner.observe(0, action, reward, 0)


def test_a_world_pays_what_its_transform_says():
    world = brl.sample_mdp(stars)
    result = brl.run(world, brl.UCRL2(), horizon=1, episodes=3, seeds=400)
    assert_sample_mean(
        result.total_reward + result.total_regret, 3 * brl.solve(world, horizon=1).values
    )


@pytest.mark.parametrize(
    ("rewards", "seen", "log_density"),
    [
        (
            lambda x: rescaled(dist.LogNormal(x, 1.0), 0, -2),
            [-1.0, -9.0],
            lambda r, x: stats.lognorm.logpdf(-r, 1, scale=2 * np.exp(x)),
        ),
        (
            lambda x: rescaled(dist.Gamma(1 + x, 2.0), 0, -1),
            [-0.2, -3.0],
            lambda r, x: stats.gamma.logpdf(-r, 1 + x, scale=0.5),
        ),
        (
            lambda x: dist.Binomial(4, logits=3 * x),
            [4, 1],
            lambda r, x: stats.binom.logpmf(r, 4, special.expit(3 * x)),
        ),
        (
            lambda x: dist.Geometric(logits=3 * x),
            [4, 0],
            lambda r, x: stats.geom.logpmf(r + 1, special.expit(3 * x)),
        ),
        (
            lambda x: dist.OrderedLogistic(3 * x, np.array([0.5, 2.0])),
            [1, 2, 2],
            lambda r, x: np.log(
                np.diff(special.expit(np.array([[-np.inf], [0.5], [2], [np.inf]]) - 3 * x), axis=0)[
                    r
                ]
            ),
        ),
        (
            lambda x: dist.Categorical(logits=x[..., None] * np.arange(3)),
            [0, 2],
            lambda r, x: special.log_softmax(x[:, None] * np.arange(3), -1)[:, r],
        ),
        (
            lambda x: rescaled(dist.Exponential(1.0), 0, -x),
            [-0.2, -0.5],
            lambda r, x: stats.expon.logpdf(-r, scale=x),
        ),
    ],
    ids=["log-normal", "gamma", "binomial", "geometric", "ordinal", "logits", "unknown scale"],
)
def test_the_likelihood_of_a_family_that_needs_mcmc(rewards, seen, log_density, request):
    model = analyse(lambda: bandit(rewards(site("x", dist.Uniform(), 1, 1))))
    data = summarise(model.layout(), bandit_log(seen))
    assert (data.raw_rewards is not None) == ("unknown" in request.node.name)

    def height(x):
        return score_terms(model.terms, model.prior.evaluate({"x": x.reshape(1, 1)}), data).strict

    found, exact = (
        computed_once(jax.vmap(height), X[::100]),
        sum(log_density(r, X[::100]) for r in seen),
    )
    np.testing.assert_allclose(found - found[-1], exact - exact[-1], atol=1e-9)


@pytest.mark.parametrize(
    "rewards",
    [
        lambda: rescaled(dist.Bernoulli(chance()), 0, 1 + site("price", dist.Bernoulli(0.5))),
        lambda: dist.Binomial(5 + site("more", dist.Bernoulli(0.5)), chance()),
        lambda: dist.Geometric(chance() / 2 + 0.1),
        lambda: dist.Exponential(1 / rate()),
        lambda: dist.Categorical(logits=site("x", dist.Dirichlet(np.ones(3)), 1, 1)),
    ],
)
def test_lookalikes_are_not_taken(rewards):
    traced = in_float64(TracedPrior)(lambda: bandit(rewards()))
    assert not in_float64(find_conjugate_parts)(traced, None, traced.sites)[0]


@pytest.mark.parametrize("shape", [(), (2,), (3, 1), (1, 2), (1, 1, 3)])
def test_a_batch_shape_broadcasts(shape):
    mean = np.arange(math.prod(shape)).reshape(shape) + 1.0
    rewards = brl.MDP(np.full((3, 2, 3), 1 / 3), dist.Normal(mean, 1.0)).rewards
    np.testing.assert_array_equal(
        rewards.mean, np.broadcast_to(mean, (3, 2, 3)[: max(len(shape), 2)]), strict=False
    )
    assert len(rewards.batch_shape) == max(len(shape), 2)


def test_one_axis_that_could_be_states_or_actions():
    with pytest.warns(UserWarning, match="taken to be by action"):
        brl.MDP(np.full((2, 2, 2), 0.5), dist.Normal(np.zeros(2), 1.0))


def test_a_learner_refuses_a_category_that_has_no_chance():
    learner = brl.Learner(brl.PSRL(lambda: bandit(dist.Categorical(np.array([[[0.5, 0, 0.5]]])))))
    learner.observe(0, 0, 2.0, 0)
    with pytest.raises(brl.ImpossibleDataError):
        learner.observe(0, 0, 1.0, 0)
    assert (learner.act(0), learner.n_steps) == (0, 1)


@pytest.mark.parametrize("transform", [lambda d: d, lambda d: rescaled(d, 0, 2)])
def test_categories_are_saved_and_exported(transform, tmp_path):
    def prior():
        return bandit(transform(dist.Categorical(site("x", dist.Dirichlet(np.ones(3)), 1, 1))))

    learner = brl.Learner(brl.PSRL(prior), horizon=1, data=bandit_log([0, 2, 2]))
    learner.save(tmp_path / "learner")
    draws = brl.Learner.load(tmp_path / "learner", brl.PSRL(prior)).posterior().samples["x"]
    assert_moments(draws[..., 0], 1 / 3, np.sqrt(2 / 63))
    export = brl.fit(prior, bandit_log([0, 2, 2])).to_arviz(log_likelihood=True)
    assert_sample_mean(np.exp(export.log_likelihood["outcome"].values[0]), [1 / 3, 1 / 2, 1 / 2])


def test_a_saved_transform_is_told_from_another_with_its_mean(tmp_path):
    def agent(n_trials):
        return brl.PSRL(
            lambda: bandit(rescaled(dist.Binomial(n_trials, chance()), 1e6, 10 / n_trials))
        )

    learner = brl.Learner(agent(5))
    with pytest.raises(brl.ImpossibleDataError):
        learner.observe(0, 0, 1e6 + 0.4, 0)
    learner.save(tmp_path / "learner")
    with pytest.raises(brl.PriorError, match="the rewards differ"):
        brl.Learner.load(tmp_path / "learner", agent(10))
