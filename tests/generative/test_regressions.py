"""Regressions with features against closed forms, and look-alikes against quadrature."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from exact import assert_mean, assert_moments, midpoints, moments, site
from feature_priors import contexts, fitted, line, normal_posterior, paid, paying
from numpyro import sample
from numpyro.distributions.transforms import AffineTransform
from scipy import linalg, special, stats

import bayes_rl as brl
from bayes_rl.model.analysis import analyse

RNG, X, K, ACTION = contexts(40)
Y = RNG.normal(0.5 + X * ACTION, 0.3 + 0.4 * K)
LOG = paid(X, K, ACTION, Y)
ROOT = np.array([[0.5, 0.0], [0.3, 0.4]])


def exact(names):
    return dict.fromkeys(names.split(), "conjugate")


def assert_normal(draws, mean, covariance):
    """Once whitened, the draws have no mean, unit variances and no correlation."""
    flat = np.concatenate([each.reshape(*each.shape[:2], -1) for each in draws], -1)
    z = (flat - mean) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    assert_mean(z, 0.0)
    assert_mean(z[..., None] * z[..., None, :], np.eye(len(mean)))


def evidence(covariance, y=Y):
    return stats.multivariate_normal.logpdf(y, cov=covariance)


@pytest.mark.parametrize("method", ["auto", pytest.param("nuts", marks=pytest.mark.long)])
def test_a_regression_for_each_action(method):
    draws = fitted(line, LOG, {"w": method.replace("auto", "conjugate")}, method=method)
    design = (np.eye(2)[ACTION][..., None] * np.c_[0 * X + 1, X][:, None]).reshape(-1, 4)
    assert_normal([draws["w"]], *normal_posterior(design / 0.5, Y / 0.5, np.eye(4)))


def test_dynamics_with_every_kind_of_normal_site_and_missing_values():
    def prior():
        centre = sample("centre", dist.Normal(1.0, 2.0))
        slopes = site("slopes", dist.Normal(centre, 0.5), 2)
        push = sample("push", dist.MultivariateNormal(np.zeros(2), scale_tril=ROOT))
        walk = sample("walk", dist.GaussianRandomWalk(0.7, 2))

        def step(state, action):
            mean = slopes * state["v"] + push * action
            v = sample("v", dist.MultivariateNormal(mean, scale_tril=ROOT))
            u = sample("u", dist.Normal(push * v, 0.5).mask(np.array([True, False])))
            size = sample("size", dist.LogNormal(walk[state["k"]], 0.3 + 0.1 * action))
            base = dist.Normal(centre * jnp.log(size) + walk[0], 1.0)
            reward = sample("reward", dist.TransformedDistribution(base, AffineTransform(3, -2)))
            return {"v": v, "u": u, "size": size}, reward

        initial = {"v": np.ones(2), "u": np.ones(2), "size": 1.0, "k": 0}
        return brl.GenerativeMDP(step, initial=initial, actions=2)

    rng, n = np.random.default_rng(1), len(X)
    before, v, u = rng.normal(size=(3, n, 2))
    v[:5], u[:8] = np.nan, np.nan
    state = {"v": before, "u": before, "size": X, "k": K}
    log = brl.Transitions(state, ACTION, Y, {"v": v, "u": u, "size": X})
    draws = fitted(prior, log, exact("centre slopes push walk"))
    assert not analyse(prior).layout().keeps_rows

    rows, unit = [], np.eye(8)  # the seven unknowns, and then the target
    for i in range(n):
        both = before[i, :, None] * unit[1:3] + ACTION[i] * unit[3:5] + v[i, :, None] * unit[7]
        rows += [*np.linalg.inv(ROOT) @ both, (v[i, 0] * unit[3] + u[i, 0] * unit[7]) / 0.5]
        rows.append((unit[5 + K[i]] + np.log(X[i]) * unit[7]) / (0.3 + 0.1 * ACTION[i]))
        rows.append(np.log(X[i]) * unit[0] + unit[5] + (3 - Y[i]) / 2 * unit[7])
    rows = np.array([row for row in rows if not np.isnan(row).any()])
    blocks = 4 + np.diag([0, 0.25, 0.25]), ROOT @ ROOT.T, 0.49 * np.array([[1, 1], [1, 2]])
    expected = normal_posterior(
        rows[:, :7], rows[:, 7], linalg.block_diag(*blocks), np.arange(7) < 3
    )
    assert_normal([draws[name] for name in ("centre", "slopes", "push", "walk")], *expected)


def one_variance():
    noise = sample("noise", dist.InverseGamma(3.0, 2.0)) ** 0.5
    w = site("w", dist.Normal(0.0, 2 * noise), 2, 2)
    return paying(lambda x, k, a: dist.Normal(w[a, k] * x, noise))


def precision_by_action():
    precision = site("noise", dist.Gamma(3.0, 2.0), 2)
    w = site("w", dist.Normal(0.0, 2 / jnp.sqrt(precision)[:, None]), 2, 2)
    return paying(lambda x, k, a: dist.Normal(w[a, k] * x, 1 / jnp.sqrt(precision[a])))


def variance_by_stage():
    variance = site("noise", dist.InverseGamma(3.0, 2.0), 2)
    w = site("w", dist.Normal(0.0, 2 * jnp.sqrt(variance)), 2, 2)
    return paying(lambda x, k, a: dist.Normal(w[a, k] * x, jnp.sqrt(variance[k])))


@pytest.mark.parametrize(
    ("prior", "group", "method"),
    [
        (one_variance, 0 * K, "conjugate"),
        (precision_by_action, ACTION, "conjugate"),
        (variance_by_stage, K, "nuts"),
    ],
)
def test_noise_that_scales_the_prior_too(prior, group, method):
    draws = fitted(prior, LOG, {"noise": method, "w": "conjugate"})
    precision = draws["noise"].reshape(2, 1000, -1) ** (1 if prior is precision_by_action else -1)
    design = np.eye(4)[2 * ACTION + K] * X[:, None]
    mean, covariance = normal_posterior(design, Y, 4 * np.eye(4))
    shape, rate = 3 + np.bincount(group) / 2, 2 + np.bincount(group, Y * (Y - design @ mean)) / 2
    assert_moments(precision, shape / rate, np.sqrt(shape) / rate)
    variance = (rate / (shape - 1))[group[design.argmax(0)]] * np.diag(covariance)
    assert_moments(draws["w"].reshape(2, 1000, 4), mean, np.sqrt(variance))


def test_noise_about_a_known_mean_with_known_multiples():
    def prior():
        variance = site("variance", dist.InverseGamma(3.0, 2.0), 2)
        return paying(lambda x, k, a: dist.Normal(1.0, jnp.sqrt(x * variance[k])))

    shape, rate = 3 + np.bincount(K) / 2, 2 + np.bincount(K, (Y - 1) ** 2 / X) / 2
    draws = fitted(prior, LOG, exact("variance"))
    assert_moments(1 / draws["variance"], shape / rate, np.sqrt(shape) / rate)


def stretched(distribution, s):
    return dist.TransformedDistribution(distribution, AffineTransform(0.0, s))


# The reward's distribution, given s ~ InverseGamma(3, 2) and w ~ Normal(0, 1); its design and its
# noise, given s; and whether the steps must be kept.
GIVEN_S = {
    "noise alone": (lambda s, w, x: dist.Normal(w * x, s**0.5), lambda s: (X, s**0.5), False),
    "non-centred": (lambda s, w, x: dist.Normal(s * w * x, 0.7), lambda s: (s * X, 0.7), False),
    "mean and noise": (lambda s, w, x: dist.Normal(s * w * x, s), lambda s: (s * X, s), False),
    "in the features": (lambda s, w, x: dist.Normal(w * x**s, 0.7), lambda s: (X**s, 0.7), True),
    "a sum": (lambda s, w, x: dist.Normal(w * x, s + x / 9), lambda s: (X, s + X / 9), True),
}


@pytest.mark.parametrize(
    "case",
    [
        name
        if name in ("non-centred", "in the features")
        else pytest.param(name, marks=pytest.mark.long)
        for name in GIVEN_S
    ],
)
def test_weights_are_integrated_out_of_any_other_site(case):
    reward, given, keeps_rows = GIVEN_S[case]

    def prior():
        s, w = sample("s", dist.InverseGamma(3.0, 2.0)), sample("w", dist.Normal())
        return paying(lambda x, k, a: reward(s, w, x))

    draws = fitted(prior, LOG, {"s": "nuts", "w": "conjugate"})
    assert analyse(prior).layout().keeps_rows == keeps_rows
    grid, found = np.exp(midpoints(-3.5, 2.5 if keeps_rows else 5, 300)), []
    for design, noise in map(given, grid):
        z, y = design / noise, Y / noise
        variance, mean = 1 / (1 + z @ z), z @ y / (1 + z @ z)
        fit = np.log(variance) + mean**2 / variance - y @ y - 2 * np.log(noise + 0 * Y).sum()
        found.append((mean, mean**2 + variance, fit / 2))
    mean, square, density = np.transpose(found)
    density += stats.invgamma.logpdf(grid, 3, scale=2) + np.log(grid)
    assert_moments(np.log(draws["s"]), *moments(np.log(grid), density))
    assert_mean(draws["w"], moments(mean, density)[0])
    assert_mean(draws["w"] ** 2, moments(square, density)[0])


def test_a_discrete_site_that_picks_the_weight():
    def prior():
        j, w = sample("j", dist.Bernoulli(0.5)), site("w", dist.Normal(0.0, 0.3), 2)
        return paying(lambda x, k, a: dist.Normal(w[a] * x * (a == j), 4.0))

    draws = fitted(prior, LOG, {"j": "gibbs", "w": "conjugate"})
    designs = np.eye(2)[ACTION].T * X
    chance = special.softmax([evidence(0.09 * np.outer(z, z) + 16 * np.eye(40)) for z in designs])
    assert_mean(draws["j"], chance[1])
    assert_mean(draws["w"], chance * (designs @ Y) / (16 / 0.09 + (designs**2).sum(1)))


def test_a_branch_that_is_not_taken_may_be_undefined():
    def prior():
        w = sample("w", dist.Normal())
        return paying(lambda x, k, a: dist.Normal(jnp.where(k > 0, w * jnp.log(k * x), 0.0), 1.0))

    expected = normal_posterior((K * np.log(X))[:, None], Y, np.eye(1))
    assert_normal([fitted(prior, LOG, exact("w"))["w"]], *expected)


@pytest.mark.long
def test_a_sampled_transform_keeps_its_jacobian():
    def prior():
        s, w = sample("s", dist.LogNormal()), sample("w", dist.Normal())
        return paying(lambda x, k, a: stretched(dist.Normal(w * x, 1.0), s))

    grid = midpoints(-2, 2, 200)
    density = [evidence(np.exp(2 * g) * (np.outer(X, X) + np.eye(40))) - g**2 / 2 for g in grid]
    draws = fitted(prior, LOG, {"s": "nuts", "w": "nuts"})
    assert_moments(np.log(draws["s"]), *moments(grid, np.array(density)))


@pytest.mark.long
def test_a_transformed_vector_counts_once():
    def prior():
        w = site("w", dist.Normal(), 2)

        def step(state, action):
            v = sample("v", stretched(dist.MultivariateNormal(w, scale_tril=ROOT), 2.0))
            return {"v": v}, 0.0

        return brl.GenerativeMDP(step, initial={"v": np.zeros(2)}, actions=2)

    v, inverse = np.c_[X, Y], np.linalg.inv(ROOT)
    draws = fitted(prior, brl.Transitions({"v": v}, ACTION, None, {"v": v}), {"w": "nuts"})
    expected = normal_posterior(np.tile(inverse, (40, 1)), (v @ inverse.T).ravel() / 2, np.eye(2))
    assert_normal([draws["w"]], *expected)


def test_look_alikes_are_left_to_mcmc():
    """Each field has a regression of its own, with one thing wrong."""

    def prior():
        def pair(name, prior_scale=jnp.sqrt, shape=()):
            v = site(f"{name}_v", dist.InverseGamma(3.0, 2.0), *shape)
            return v, site(f"{name}_w", dist.Normal(0.0, prior_scale(v)), *shape)

        rho = sample("rho", dist.Uniform(0.0, 0.9))
        bent, wide = sample("bent", dist.Normal()), sample("wide", dist.Normal())
        shared = sample("shared", dist.Normal())
        power, swapped = pair("power", lambda v: v), pair("swapped", shape=(2,))
        shifted, partly = pair("shifted"), pair("partly")
        pole = sample("pole_v", dist.InverseGamma(3.0, 2.0))

        def step(state, action):
            x = state["x"]
            normals = {
                "a": (jnp.minimum(bent * x, 9.0), 1.0),
                "b": (wide * x, jnp.exp(wide)),
                "c": (power[1] * x, jnp.sqrt(power[0])),
                "d": (swapped[1][action] * x, jnp.sqrt(swapped[0][1 - action])),
                "e": (shifted[1] * x + shifted[0], jnp.sqrt(shifted[0])),
                "f": (partly[1] * x, jnp.where(x > 1, jnp.sqrt(partly[0]), 1.0)),
                "g": (0.0, jnp.sqrt(pole / (1 - rho**2))),
                "h": (shared * x, 1.0),
            }
            after = {name: sample(name, dist.Normal(*each)) for name, each in normals.items()}
            return after, sample("reward", dist.Bernoulli(logits=shared))

        return brl.GenerativeMDP(step, initial=dict.fromkeys("abcdefghx", 1.0), actions=2)

    model = analyse(prior)
    exact_ones = {name for name, method in model.methods.items() if method == "conjugate"}
    assert exact_ones == {"power_w", "swapped_w", "shifted_w", "partly_w"}
    assert model.reasons["bent"] == "the mean of the observed 'a' is not affine in it"
    assert model.reasons["wide"] == "it sets the spread of the observed 'b'"
    assert "not proved to scale both the noise and the whole prior" in model.reasons["power_v"]


@pytest.mark.long
@pytest.mark.parametrize(("width", "n"), [(3, 10**6), (20, 10**5)])
def test_a_vague_prior_and_a_million_badly_scaled_rows(width, n):
    def prior():
        w = site("w", dist.Normal(0.0, 1e8), width)
        return brl.GenerativeMDP(
            lambda state, _: ({}, sample("reward", dist.Normal(w @ state["x"], 0.01))),
            initial={"x": np.ones(width)},
            actions=1,
        )

    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, width))
    x[:, 0], x[:, 1], x[:, 2] = 1.0, 1.7e9 + 100 * x[:, 1], 1e-6 * x[:, 2]
    y = rng.normal(x[:, 1] / 1e3 + 1e5 * x[:, 2], 0.01)
    w = fitted(prior, brl.Transitions({"x": x}, np.zeros(n, int), y, None), exact("w"))["w"]
    # With the large column centred and the small one stretched, the problem is a mild one.
    change = np.eye(width)
    change[0, 1], change[2, 2] = -1.7e9, 1e6
    rows = np.r_[x @ change / 0.01, change / 1e8]
    target = np.r_[(y - 1.7e6) / 0.01, -1.7e6 * np.eye(width)[0] / 1e8]
    covariance = np.linalg.inv(rows.T @ rows)
    mild = w @ np.linalg.inv(change).T - 1.7e6 * np.eye(width)[0]
    assert_moments(mild, covariance @ rows.T @ target, np.sqrt(np.diag(covariance)))
