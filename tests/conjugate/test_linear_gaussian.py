"""Joint normal updates, against the normal equations written out."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact import assert_mean, assert_moments, bandit, bandit_log, midpoints, moments, site
from scipy import stats

import bayes_rl as brl
from bayes_rl.conjugate.algebra import least_squares
from bayes_rl.conjugate.linear_gaussian import gaussian_sites
from bayes_rl.model.analysis import analyse
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.runtime import in_float64
from bayes_rl.tracing.traced_prior import TracedPrior

RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(40, 60))
GROUP = np.arange(40) % 18
KERNEL = np.exp(-((np.arange(40)[:, None] - np.arange(40)) ** 2) / 50) + 1e-6 * np.eye(40)
WALK = np.minimum.outer(*[np.arange(1.0, 41)] * 2)
DECAY = np.tril(0.5 ** (np.arange(40.0)[:, None] - np.arange(40)))
ARMS = [RNG.normal(np.sin(arm), 0.5, size=arm % 4) for arm in range(40)]
COUNTS, SUMS = np.array([len(arm) for arm in ARMS]), np.array([arm.sum() for arm in ARMS])


def unit(name, *shape):
    return site(name, dist.Normal(), *shape)


def pooled(spread=0.5):
    """Three levels, in centred form."""
    by_group = site("by_group", dist.Normal(1 + unit("overall"), 2.0), 18)
    return numpyro.sample("by_arm", dist.Normal(by_group[GROUP], spread))


# A function that samples the 40 means; and their prior mean and covariance.
MEANS = {
    "regression": (
        lambda: FEATURES[:, :3] @ unit("w", 3) + 2,
        2,
        FEATURES[:, :3] @ FEATURES[:, :3].T,
    ),
    "wide regression": (lambda: FEATURES @ unit("w", 60), 0, FEATURES @ FEATURES.T),
    "process": (
        lambda: numpyro.sample("f", dist.MultivariateNormal(np.ones(40), KERNEL)),
        1,
        KERNEL,
    ),
    "pooled": (pooled, 1, 1 + 4 * (GROUP[:, None] == GROUP) + 0.25 * np.eye(40)),
    "low rank": (
        lambda: (
            numpyro.sample(
                "f", dist.LowRankMultivariateNormal(np.zeros(40), FEATURES[:, :2], np.full(40, 4.0))
            )
            - unit("spare", 50)[:40]
        ),
        0,
        FEATURES[:, :2] @ FEATURES[:, :2].T + 5 * np.eye(40),
    ),
    "walks": (
        lambda: (
            numpyro.sample("walk", dist.GaussianRandomWalk(2.0, 40))
            + jax.lax.scan(lambda last, x: (last / 2 + x,) * 2, 0.0, unit("steps", 40))[1]
            + jnp.linalg.solve(np.diag(np.arange(1.0, 41)), unit("sides", 40))
        ),
        0,
        4 * WALK + DECAY @ DECAY.T + np.diag(np.arange(1.0, 41) ** -2),
    ),
}


def prior_of(means, noise=lambda: 0.5):
    return lambda: bandit(dist.Normal(numpyro.deterministic("mean", means())[None], noise()))


def given_data(centre, covariance, noise=0.5):
    weight = np.diag(COUNTS / noise**2)
    after = np.linalg.solve(np.eye(40) + covariance @ weight, covariance)
    return centre + after @ (SUMS - COUNTS * centre) / noise**2, after


@pytest.mark.parametrize("kind", MEANS)
@pytest.mark.stack
def test_draws_follow_the_closed_form(kind):
    means, centre, covariance = MEANS[kind]
    posterior = brl.fit(prior_of(means), bandit_log(*ARMS), draws=500)
    assert set(posterior.methods.values()) == {"conjugate"}
    mean, after = given_data(centre, covariance)
    contrasts = np.r_[np.eye(40)[:4], np.ones((1, 40)), np.eye(40)[[1]] - np.eye(40)[[19]]]
    spread = np.sqrt(np.diag(contrasts @ after @ contrasts.T))
    assert_moments(posterior.samples["mean"] @ contrasts.T, contrasts @ mean, spread)


@pytest.mark.stack
def test_a_large_hierarchy_has_no_large_dense_part():
    def prior():
        mean = site(
            "mean", dist.Normal(unit("by_state", 3000, 1) + unit("by_action", 4), 1.0), 3000, 4
        )
        return brl.MDP(
            brl.SparseTransitions(np.zeros((3000, 4, 1)), np.ones((3000, 4, 1))),
            dist.Normal(mean, 1.0),
        )

    (part,) = analyse(prior).parts
    assert [list(part.own), list(part.grouped), part.dense_keys] == [
        [(n, 0)] for n in ("mean", "by_state", "by_action")
    ]


@pytest.mark.long
def test_an_unknown_spread_and_noise_are_all_that_mcmc_moves():
    prior = prior_of(
        lambda: pooled(site("spread", dist.HalfNormal())),
        lambda: site("noise", dist.LogNormal(-1, 0.5)),
    )
    posterior = brl.fit(prior, bandit_log(*ARMS))
    assert [name for name, method in posterior.methods.items() if method != "conjugate"] == [
        "spread",
        "noise",
    ]
    arm, rewards = np.repeat(np.arange(40), COUNTS), np.concatenate(ARMS)
    spread, noise = np.meshgrid(midpoints(0, 1.8, 40), midpoints(0.25, 1.1, 30))

    def log_density(spread, noise):
        covariance = (1 + 4 * (GROUP[:, None] == GROUP) + spread**2 * np.eye(40))[arm][
            :, arm
        ] + noise**2 * np.eye(len(arm))
        evidence = (
            -0.5 * (rewards - 1) @ np.linalg.solve(covariance, rewards - 1)
            - 0.5 * np.linalg.slogdet(covariance)[1]
        )
        return evidence - spread**2 / 2 - 2 * (np.log(noise) + 1) ** 2 - np.log(noise)

    heights = np.vectorize(log_density)(spread, noise)
    assert_moments(posterior.samples["spread"], *moments(spread, heights))
    assert_moments(posterior.samples["noise"], *moments(noise, heights))


@pytest.mark.parametrize("shape", [(7, 3), (3, 7)])
def test_the_gradient_of_the_evidence(shape):
    def both(matrix, target):
        def plainly(matrix, target):
            covariance = jnp.eye(len(target)) + matrix @ matrix.T
            return (
                jax.scipy.stats.multivariate_normal.logpdf(target, 0 * target, covariance)
                + len(target) * np.log(2 * np.pi) / 2
            )

        return [
            jax.value_and_grad(f, (0, 1))(matrix, target)
            for f in (plainly, least_squares._evidence)
        ]

    jax.tree.map(
        np.testing.assert_allclose,
        *computed_once(both, FEATURES[: shape[0], : shape[1]], SUMS[: shape[0]]),
    )


def test_a_vague_prior_on_effects_that_only_a_sum_of_is_seen():
    def prior():
        return bandit(dist.Normal(1e5 * (unit("a") + unit("b")) * np.ones((1, 1)), 1e-3))

    samples = brl.fit(prior, bandit_log([2.0] * 10_000)).samples
    assert_moments(1e5 * (samples["a"] + samples["b"]), 2, 1e-5)
    assert_moments(samples["a"] - samples["b"], 0, np.sqrt(2))


def with_another_derivative(x):
    same = jax.custom_jvp(lambda x: 2 * x)
    same.defjvp(lambda x, dx: (2 * x[0], dx[0]))
    return same(x)


@pytest.mark.parametrize(
    "mean",
    [
        lambda x: jnp.minimum(2 * x, 45.0),
        lambda x: x * x[0],
        lambda x: 1 / (5 + x),
        lambda x: x + jax.lax.stop_gradient(x),
        lambda x: jnp.where(x > 9, 0.0, 2 * x),
        lambda x: (2 * x).astype(int).astype(float),
        lambda x: jnp.cumprod(x),
        lambda x: jax.lax.scan(lambda last, x: (last * x,) * 2, 1.0, x)[1],
        lambda x: jnp.linalg.solve(jnp.diag(5 + x), np.ones(2)),
        lambda x: jnp.ones(2).at[np.array([0, 0])].multiply(x),
        lambda x: site("y", dist.StudentT(3.0, 2 * x), 2),
        lambda x: site("y", dist.Normal(0.0, 5 + 0.1 * x), 2),
        lambda x: (numpyro.factor("tilt", x.sum()), 2 * x)[1],
        with_another_derivative,
    ],
)
@pytest.mark.stack
def test_lookalikes_are_not_taken(mean):
    traced = in_float64(TracedPrior)(lambda: bandit(dist.Normal(mean(unit("x", 2))[None], 1.0)))
    assert "x" not in gaussian_sites(traced, traced.sites)[0]


@pytest.mark.long
def test_of_two_sites_that_multiply_each_other_one_is_exact():
    def prior():
        return bandit(
            dist.Normal((site("a", dist.Normal(1.0, 0.5)) * (1 + unit("b", 2)))[None], 1.0)
        )

    posterior, a = brl.fit(prior, bandit_log([2.0], [3.0])), midpoints(-3, 5)
    assert posterior.methods == {"a": "nuts", "b": "conjugate"}
    heights = stats.norm.logpdf(a, 1, 0.5) + stats.norm.logpdf([[2], [3]], a, np.hypot(a, 1)).sum(0)
    assert_moments(posterior.samples["a"], *moments(a, heights))
    assert_mean(posterior.samples["b"][..., 0], moments(a * (2 - a) / (1 + a**2), heights)[0])
