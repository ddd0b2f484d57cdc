"""Which sites are found conjugate, and that their draws follow the closed forms."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact import assert_moments, bandit, bandit_log, log_of, site
from scipy import stats

import bayes_rl as brl

S, A = 3, 2
UNIFORM, ZERO = np.full((S, A, S), 1 / S), np.zeros((S, A))
COUNTS = np.array([[[5, 0, 1], [0, 0, 0]], [[2, 30, 0], [1, 1, 1]], [[0, 0, 9], [4, 0, 2]]])


def dirichlet_moments(concentration):
    total = concentration.sum(-1, keepdims=True)
    mean = concentration / total
    return mean, np.sqrt(mean * (1 - mean) / (total + 1))


def with_plates():
    with numpyro.plate("s", S, dim=-2), numpyro.plate("a", A, dim=-1):
        rows = numpyro.sample("rows", dist.Dirichlet(jnp.ones(S) / S))
        precision = numpyro.sample("precision", dist.Gamma(0.5, 0.5))
        mean = numpyro.sample("mean", dist.Normal(1.0, 1 / jnp.sqrt(precision)))
    return brl.MDP(rows, dist.Normal(mean, 1 / jnp.sqrt(precision)))


def with_full_arrays():
    rows = numpyro.sample("rows", dist.Dirichlet(jnp.full((S, A, S), 1 / S)))
    precision = numpyro.sample("precision", dist.Gamma(ZERO + 0.5, ZERO + 0.5))
    noise = numpyro.deterministic("noise", jnp.sqrt(1 / precision))
    return brl.MDP(rows, dist.Normal(numpyro.sample("mean", dist.Normal(ZERO + 1, noise)), noise))


def with_flat_sites():
    rows = site("rows", dist.Dirichlet(np.ones(S) / S), S * A).reshape(S, A, S)
    precision = site("precision", dist.Gamma(0.5, 0.5), S * A).reshape(S, A)
    mean = numpyro.sample("mean", dist.Normal(1.0, (1.0 * precision) ** -0.5).to_event(2))
    return brl.MDP(rows, dist.Normal(mean, jnp.power(precision, -0.5)).to_event(2))


def with_a_variance():
    rows = numpyro.sample("rows", dist.Dirichlet(np.ones(S) / S), sample_shape=(S, A))
    variance = site("variance", dist.InverseGamma(0.5, 0.5), S, A)
    numpyro.deterministic("precision", 1 / variance)
    mean = numpyro.sample("mean", dist.Normal(1.0, jnp.sqrt(variance)))
    return brl.MDP(rows, dist.Normal(mean, variance**0.5))


def assert_normal_gamma(mean, precision, rewards, prior):
    """Whole distributions, against the textbook update written with raw sums."""
    centre, pseudocount, shape, rate = prior
    n, weight = len(rewards), pseudocount + len(rewards)
    location = (pseudocount * centre + rewards.sum()) / weight
    shape += n / 2
    rate += ((rewards**2).sum() + pseudocount * centre**2 - weight * location**2) / 2
    assert stats.kstest(precision.ravel(), stats.gamma(shape, scale=1 / rate).cdf).pvalue > 1e-5
    marginal = stats.t(2 * shape, location, np.sqrt(rate / (shape * weight)))
    assert stats.kstest(mean.ravel(), marginal.cdf).pvalue > 1e-5


@pytest.mark.parametrize("prior", [with_plates, with_full_arrays, with_flat_sites, with_a_variance])
def test_the_papers_prior_however_it_is_spelled(prior):
    assert set(brl.explain(prior).values()) == {"conjugate"}
    data = log_of(COUNTS, np.random.default_rng(0).normal(4, 3, COUNTS.sum()))
    samples = brl.fit(prior, data).samples
    assert_moments(samples["rows"].reshape(4, -1, S, A, S), *dirichlet_moments(COUNTS + 1 / S))
    mean, precision = (samples[name].reshape(-1, S, A) for name in ("mean", "precision"))
    for s, a in np.ndindex(S, A):
        rewards = data.reward[(data.state == s) & (data.action == a)]
        assert_normal_gamma(mean[:, s, a], precision[:, s, a], rewards, (1, 1, 0.5, 0.5))


def test_rate_is_not_scale_and_precision_is_not_standard_deviation():
    prior = brl.priors.dirichlet_normal_gamma(1, 1, mean=-2, pseudocount=5, shape=3, rate=40)
    rewards = np.array([3.0, -7.0, 11.0])
    samples = brl.fit(prior, bandit_log(rewards)).samples
    assert_normal_gamma(
        samples["reward_mean"], samples["reward_precision"], rewards, (-2, 5, 3, 40)
    )


def test_a_normal_mean_shared_by_cells_with_different_noise():
    def prior():
        return bandit(
            dist.Normal(numpyro.sample("mean", dist.Normal(1e9, 2.0)), np.array([[1.0, 4.0]]))
        )

    assert brl.explain(prior) == {"mean": "conjugate"}
    draws = brl.fit(prior, bandit_log(1e9 + np.array([1, 2]), 1e9 + np.array([9]))).samples["mean"]
    precision = 1 / 4 + 2 + 1 / 16
    assert_moments(draws - 1e9, (3 + 9 / 16) / precision, precision**-0.5)


def test_beta_bernoulli_by_transition():
    def prior():
        return brl.MDP(UNIFORM, dist.Bernoulli(site("p", dist.Beta(2.0, 5.0), S, A, S)))

    assert brl.explain(prior) == {"p": "conjugate"}
    data = log_of(COUNTS, np.random.default_rng(0).integers(2, size=COUNTS.sum()))
    wins = data[data.reward == 1].counts(S, A)
    exact = stats.beta(2 + wins, 5 + COUNTS - wins)
    assert_moments(brl.fit(prior, data).samples["p"], exact.mean(), exact.std())


def test_gamma_poisson_beside_a_known_arm():
    def prior():
        rate = numpyro.sample("rate", dist.Gamma(3.0, 0.25))
        return bandit(dist.Poisson(jnp.array([[2.0, rate]])))

    assert brl.explain(prior) == {"rate": "conjugate"}
    exact = stats.gamma(3 + 11, scale=1 / 2.25)
    draws = brl.fit(prior, bandit_log([1, 0, 3], [4, 7])).samples["rate"]
    assert_moments(draws, exact.mean(), exact.std())


def test_tied_and_transposed_dirichlet_rows():
    def prior():
        shared = numpyro.sample("shared", dist.Dirichlet(np.ones(S)))
        own = site("own", dist.Dirichlet(np.ones(S)), S)
        by_action = jnp.stack([jnp.tile(shared, (S, 1)), own[::-1]])
        return brl.MDP(by_action.swapaxes(0, 1), ZERO)

    assert set(brl.explain(prior).values()) == {"conjugate"}
    samples = brl.fit(prior, log_of(COUNTS)).samples
    assert_moments(samples["shared"], *dirichlet_moments(1 + COUNTS[:, 0].sum(0)))
    assert_moments(samples["own"], *dirichlet_moments(1 + COUNTS[::-1, 1]))


def test_a_repeated_successor_is_learned_only_through_its_sum():
    def prior():
        rows = site("rows", dist.Dirichlet(np.array([1.0, 2.0, 3.0])), 2, 1)
        return brl.MDP(brl.SparseTransitions([[[1, 0, 1]], [[0, 0, 1]]], rows), np.zeros((2, 1)))

    assert brl.explain(prior) == {"rows": "conjugate"}
    row = brl.fit(prior, log_of([[[2, 20]], [[0, 0]]])).samples["rows"][:, :, 0, 0]
    total, share = stats.beta(24, 4), stats.beta(1, 3)
    assert_moments(row[..., 0] + row[..., 2], total.mean(), total.std())
    assert_moments(row[..., 0] / (row[..., 0] + row[..., 2]), share.mean(), share.std())


def test_explain_prints_a_table_with_reasons():
    def prior():
        rows = site("rows", dist.Dirichlet(np.ones(S)), S, A)
        return brl.MDP(
            0.9 * rows + 0.1 * UNIFORM, dist.Normal(site("mean", dist.Normal(0, 1), S, A), 1)
        )

    lines = str(brl.explain(prior)).splitlines()
    assert lines[1].split()[:2] == ["rows", "nuts"] and "computed from it" in lines[1]
    assert lines[2].split()[:2] == ["mean", "conjugate"]


def test_a_changed_global_or_array_is_a_new_prior():
    settings, weights = {"scale": 1.0}, np.array([1.0, 1.0])

    def prior():
        rows = site("rows", dist.Dirichlet(weights), 2, 1)
        return brl.MDP(rows, dist.Normal(site("mean", dist.Normal(0, settings["scale"]), 2, 1), 1))

    nothing = brl.Transitions([], [], [], [])
    before = brl.fit(prior, nothing)
    settings["scale"] = 5.0
    assert_moments(brl.fit(prior, nothing).samples["mean"], 0, 5)
    weights[0] = 9.0
    assert_moments(brl.fit(prior, nothing).samples["rows"], *dirichlet_moments(weights))
    assert_moments(before.samples["rows"], *dirichlet_moments(np.ones(2)))
    assert_moments(before.samples["mean"], 0, 1)
