"""Random Fourier features, against the exact Gaussian process."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact import assert_mean, site

import bayes_rl as brl
from bayes_rl import priors
from bayes_rl.model.analysis import analyse

LENGTHS, RATIO = np.array([0.7, 3.0]), np.array([4.0, 2.0])


def kernel(a, b):
    return np.exp(-0.5 * (((a[:, None] - b) / LENGTHS) ** 2).sum(-1))


def features(points, n_features):
    def of(weights):
        sampled = numpyro.handlers.substitute(priors.fourier_features, {"f": weights})
        return jax.vmap(sampled("f", LENGTHS, n_features=n_features))(points)

    return np.asarray(jax.jit(jax.jacrev(of))(np.zeros(n_features)), float)


def test_the_covariance_is_the_squared_exponential():
    points = np.random.default_rng(0).uniform(-2, 2, (30, 2))
    found = features(points, 4000)
    np.testing.assert_allclose((found**2).sum(1), 1, rtol=1e-5)
    assert np.abs(found @ found.T - kernel(points, points)).max() < 4.5 / np.sqrt(4000)


def test_weights_and_noise_are_exact_at_flat_cost_and_near_the_gaussian_process():
    def prior():
        noise = jnp.sqrt(site("variance", dist.InverseGamma(3.0, 0.1), 2))
        f = priors.fourier_features("f", LENGTHS, outputs=2, scale=RATIO * noise, n_features=200)
        numpyro.deterministic("at", jnp.stack([f(point) for point in new]))

        def step(state, action):
            y = numpyro.sample("y", dist.Normal(f(state["x"], action), noise))
            return {"y": y}, 0.0

        initial = {"x": dist.Uniform(-2, 2), "y": np.zeros(2)}
        return brl.GenerativeMDP(step, initial=initial, actions=2)

    rng, new = np.random.default_rng(0), np.array([[-1.0, 0], [0.3, 1], [1.2, 0]])
    x, action = rng.uniform(-2, 2, 60), rng.integers(2, size=60)
    y = np.c_[np.sin(2 * x) + 0.3 * action, 0.3 * x] + rng.normal(0, [0.2, 0.1], (60, 2))
    log = brl.Transitions({"x": x, "y": 0 * y}, action, 0 * x, {"y": y})
    posterior = brl.fit(prior, log, draws=500, chains=2)
    assert set(posterior.methods.values()) == {"conjugate"}
    assert not analyse(prior).layout().keeps_rows

    points = np.r_[np.c_[x, action], new]
    own = features(points, 200)
    for output, ratio in enumerate(RATIO):

        def process(covariance, y=y[:, output]):
            gain = covariance[60:, :60] @ (
                inverse := np.linalg.inv(covariance[:60, :60] + np.eye(60))
            )
            variance = (0.1 + y @ inverse @ y / 2) / (3 + 30 - 1)
            left = np.diag(covariance[60:, 60:] - gain @ covariance[:60, 60:])
            return gain @ y, np.sqrt(variance * left), variance

        mean, sd, variance = process(ratio**2 * own @ own.T)
        assert_mean(posterior.samples["at"][..., output], mean)
        assert_mean(posterior.samples["variance"][..., output], variance)
        exact_mean, exact_sd, _ = process(ratio**2 * kernel(points, points))
        np.testing.assert_array_less(np.abs(mean - exact_mean), 0.5 * exact_sd)
        np.testing.assert_allclose(sd, exact_sd, rtol=0.15)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"length_scales": [1.0]}, "given 2 numbers, but has 1 length_scales"),
        ({"length_scales": [1.0, 0.0]}, "length_scales must be finite and positive"),
        ({"scale": [1.0, 2.0]}, r"scale has shape \[2\]"),
        ({"n_features": 7}, "must be even"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with numpyro.handlers.seed(rng_seed=0), pytest.raises(ValueError, match=message):
        priors.fourier_features("f", **{"length_scales": LENGTHS} | keywords)(0.0, 1.0)
