"""Gibbs steps through table counts, against quadrature."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact import assert_mean, assert_moments, assert_sample_mean, log_of, midpoints, moments, site
from scipy import special, stats

import bayes_rl as brl
from bayes_rl.conjugate.algebra.counts import log_rising
from bayes_rl.sampling.table_counts import n_tables_by_share
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.generator import mix

COUNTS = np.array([[[9, 1], [300, 200]], [[4, 0], [0, 0]]])


def test_the_number_of_tables():
    parts, sizes = (
        np.array([[0.3, 2.0, 1e-9, 50.0], [0.2, 0.0, 3e-9, 25.0]]),
        np.array([40, 10**6, 7, 30]),
    )

    def draws(streams):
        return n_tables_by_share(
            mix(streams, np.uint64(0)), np.tile(parts, 3000), np.tile(sizes, 3000)
        )

    found = (
        computed_once(draws, np.arange(12_000, dtype=np.uint64)).reshape(2, 3000, 4).swapaxes(0, 1)
    )
    mass = parts.sum(0)
    mean = mass * (special.digamma(mass + sizes) - special.digamma(mass))
    assert_sample_mean(found, mean * parts / mass)
    variance = mean - mass**2 * (special.polygamma(1, mass) - special.polygamma(1, mass + sizes))
    assert_sample_mean(((found.sum(1) - mean) ** 2)[:, [0, 1, 3]], variance[[0, 1, 3]])


def test_log_rising_factorials():
    start, count = np.meshgrid([1e-200, 1e-3, 0.7, 8.0, 1e4, 1e17, 1e200], [0, 1, 2, 8, 9, 10, 500])
    exact = np.vectorize(lambda a, n: np.log(a + np.arange(n)).sum())(start, count)
    np.testing.assert_allclose(
        computed_once(log_rising, start, count), exact, rtol=1e-10, atol=1e-10
    )


def evidence(first, second):
    """Of COUNTS, when each row's concentration is (first, second): arrays [S, A, ...]."""
    counts = COUNTS.reshape(2, 2, 2, *[1] * (first.ndim - 2))
    return (
        special.betaln(first + counts[:, :, 0], second + counts[:, :, 1])
        - special.betaln(first, second)
    ).sum((0, 1))


def with_rows(concentration):
    return brl.MDP(site("rows", dist.Dirichlet(concentration), 2, 2), np.zeros((2, 2)))


@pytest.mark.long
def test_a_parent_and_its_strength():
    def prior():
        typical = site("typical", dist.Dirichlet(np.array([2.0, 1.0])))
        return with_rows(site("strength", dist.LogNormal(1.0, 1.0)) * typical + 0.1)

    posterior = brl.fit(prior, log_of(COUNTS))
    assert posterior.methods == {"typical": "gibbs", "strength": "nuts", "rows": "conjugate"}
    p, log_strength = np.meshgrid(midpoints(0, 1, 300), midpoints(-5, 7, 300))
    first, second = (
        np.broadcast_to(np.exp(log_strength) * x + 0.1, (2, 2, 300, 300)) for x in (p, 1 - p)
    )
    heights = np.log(p) + stats.norm.logpdf(log_strength, 1) + evidence(first, second)
    assert_moments(posterior.samples["typical"][..., 0], *moments(p, heights))
    assert_moments(np.log(posterior.samples["strength"]), *moments(log_strength, heights))
    assert_mean(
        posterior.samples["rows"][:, :, 1, 1, 0],
        moments((first / (first + second))[0, 0], heights)[0],
    )


@pytest.mark.stack
@pytest.mark.long
def test_two_levels_and_two_parents_of_one_row():
    def prior():
        overall = site("overall", dist.Dirichlet(np.array([2.0, 2.0])))
        by_state = site("by_state", dist.Dirichlet(10 * overall + 1), 2)
        return with_rows(np.array([[3.0], [1.0]]) * by_state[np.array([1, 0]), None] + 2 * overall)

    posterior = brl.fit(prior, log_of(COUNTS))
    assert posterior.methods == {"overall": "gibbs", "by_state": "gibbs", "rows": "conjugate"}
    overall, *by_state = np.meshgrid(*[midpoints(0, 1, 60)] * 3)
    weight, own = np.array([3.0, 1.0]).reshape(2, 1, 1, 1), np.stack(by_state[::-1])[:, None]
    heights = stats.beta.logpdf(overall, 2, 2) + evidence(
        weight * own + 2 * overall, weight * (1 - own) + 2 * (1 - overall)
    )
    heights += stats.beta.logpdf(by_state, 10 * overall + 1, 11 - 10 * overall).sum(0)
    assert_moments(posterior.samples["overall"][..., 0], *moments(overall, heights))
    for state in range(2):
        assert_moments(
            posterior.samples["by_state"][:, :, state, 0], *moments(by_state[state], heights)
        )


@pytest.mark.parametrize(
    "concentration",
    [
        lambda t: t**2,
        lambda t: t * np.array([1.0, 5.0]),
        lambda t: t[::-1] + 1,
        lambda t: t / t[0],
        lambda t: t.T * t[:1] + 1,
        lambda t: 2 - t,
        lambda t: 2 + -1.0 * t,
        lambda t: (numpyro.factor("tilt", t[0]), t)[1],
    ],
)
def test_lookalikes_are_not_taken(concentration):
    def prior():
        return with_rows(concentration(site("typical", dist.Dirichlet(np.ones(2)))))

    assert brl.explain(prior)["typical"] == "nuts"


@pytest.mark.long
def test_many_arms_of_which_few_have_data():
    tried = np.arange(0, 3000, 70)
    pulls, wins = 1 + tried % 11, tried % 4 * (tried % 11 > 2)

    def prior():
        weight = site("weight", dist.LogNormal(0.0, 1.0))
        rate = site("rate", dist.Beta(weight, np.linspace(1, 9, 3000)), 1, 3000)
        return brl.MDP(np.ones((1, 3000, 1)), dist.Bernoulli(rate))

    action = np.repeat(tried, pulls)
    reward = np.concatenate([np.arange(n) < k for n, k in zip(pulls, wins, strict=True)])
    draws = brl.fit(prior, brl.Transitions(0 * action, action, reward, 0 * action)).samples[
        "weight"
    ]
    log_weight = midpoints(-3, 3, 400)
    heights = stats.betabinom.logpmf(
        wins, pulls, np.exp(log_weight)[:, None], np.linspace(1, 9, 3000)[tried]
    ).sum(1)
    assert_moments(np.log(draws), *moments(log_weight, heights + stats.norm.logpdf(log_weight)))
