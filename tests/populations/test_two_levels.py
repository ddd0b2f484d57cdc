"""Posteriors of populations, against closed forms and quadrature."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact import assert_mean, assert_moments, midpoints, moments
from scipy import special, stats

import bayes_rl as brl

COUNTS = np.array([1, 3, 8, 40, 5, 2])
UNIT = np.random.default_rng(0).permutation(np.repeat(np.arange(6), COUNTS))
ONE_STATE = np.ones((1, 1, 1))


def one_step(reward, initial=None):
    def step(state, action):
        return {}, numpyro.sample("reward", reward(state))

    return brl.GenerativeMDP(step, initial=initial or {"x": 0.0}, actions=1)


def world(kind, rewards):
    return brl.MDP(ONE_STATE, rewards) if kind == "tables" else one_step(lambda state: rewards)


def log_of(kind, reward, x=None):
    zeros, labels = np.zeros(len(UNIT), int), list("abcdef")
    state, after = (
        (zeros, zeros) if kind == "tables" else ({"x": 1.0 * zeros if x is None else x}, None)
    )
    return brl.Transitions(state, zeros, reward, after, unit=UNIT, unit_labels=labels)


def by_unit(values):
    return np.bincount(UNIT, values)


def random_slopes(noise_level):
    """Correlated intercepts and slopes. The variance is known, shared, or each unit's own."""
    root = np.linalg.cholesky([[0.5, 0.3], [0.3, 0.4]])

    def prior():
        sigma = 1.0
        if noise_level == "shared":
            sigma = numpyro.sample("variance", dist.InverseGamma(3.0, 2.0)) ** 0.5
        usual = numpyro.sample("usual", dist.Normal(jnp.array([0.5, -1.0]), 2 * sigma))

        def unit():
            own = numpyro.sample("own", dist.MultivariateNormal(usual, scale_tril=sigma * root))
            return one_step(lambda state: dist.Normal(own[0] + own[1] * state["x"], 0.7 * sigma))

        return brl.Population(unit)

    return prior, root @ root.T


@pytest.mark.parametrize("noise_level", ["known", "shared"])
def test_a_linear_mixed_model_is_exact(noise_level):
    rng, (prior, covariance) = np.random.default_rng(1), random_slopes(noise_level)
    x, y = rng.normal(size=len(UNIT)), rng.normal(UNIT / 3, 1.0)
    posterior = brl.fit(prior, log_of("features", y, x))
    assert set(posterior.methods.values()) == {"conjugate"}
    # All the weights as one vector: the usual ones, and then each unit's.
    start = np.tile([0.5, -1.0], 7)
    before = np.kron(np.ones((7, 7)), 4 * np.eye(2)) + np.kron(np.diag([0] + [1] * 6), covariance)
    design = np.einsum("nu,nk->nuk", np.eye(7)[1 + UNIT], np.c_[np.ones_like(x), x]).reshape(
        len(x), -1
    )
    of_data, error = design @ before @ design.T + 0.49 * np.eye(len(x)), y - design @ start
    gain = before @ design.T @ np.linalg.inv(of_data)
    variance = 1.0
    if noise_level == "shared":
        variance = (2 + error @ np.linalg.solve(of_data, error) / 2) / (2 + len(x) / 2)
        assert_mean(posterior.samples["variance"], variance)
    drawn = np.concatenate(
        [posterior.samples["usual"], posterior.samples["own"].reshape(4, 1000, 12)], -1
    )
    assert_moments(
        drawn, start + gain @ error, np.sqrt(variance * np.diag(before - gain @ design @ before))
    )


@pytest.mark.parametrize(
    ("kind", "is_centred"),
    [("features", True), ("tables", True), pytest.param("features", False, marks=pytest.mark.long)],
)
def test_an_unknown_spread_agrees_with_quadrature(kind, is_centred):
    def prior():
        usual, spread = (
            numpyro.sample("usual", dist.Normal()),
            numpyro.sample("spread", dist.HalfNormal(1.0)),
        )

        def unit():
            if is_centred:
                return world(
                    kind, dist.Normal(numpyro.sample("own", dist.Normal(usual, spread)), 1.0)
                )
            own = numpyro.deterministic("own", usual + spread * numpyro.sample("z", dist.Normal()))
            return world(kind, dist.Normal(own, 1.0))

        return brl.Population(unit)

    y = np.random.default_rng(2).normal(np.array([1, 0, 2, 0.5, -1, 1])[UNIT])
    posterior = brl.fit(prior, log_of(kind, y))
    assert (
        posterior.methods["spread"] == "nuts"
        and posterior.methods["own" if is_centred else "z"] == "conjugate"
    )
    usual, spread = np.meshgrid(midpoints(-4, 4, 300), midpoints(0, 5, 300))
    means, total = by_unit(y) / COUNTS, spread[..., None] ** 2 + 1 / COUNTS
    density = (
        stats.norm.logpdf(means, usual[..., None], total**0.5).sum(-1) - (usual**2 + spread**2) / 2
    )
    assert_moments(posterior.samples["spread"], *moments(spread, density))
    assert_moments(posterior.samples["usual"], *moments(usual, density))
    shrunk = means + (usual[..., None] - means) / COUNTS / total
    assert_mean(posterior.samples["own"], [moments(shrunk[..., u], density)[0] for u in range(6)])


def successes():
    y = 1.0 * (
        np.random.default_rng(3).random(len(UNIT)) < np.array([0.1, 0.9, 0.8, 0.2, 0.7, 0.3])[UNIT]
    )
    return y, by_unit(y), COUNTS - by_unit(y)


@pytest.mark.parametrize("kind", ["tables", pytest.param("features", marks=pytest.mark.long)])
def test_a_units_beta_is_integrated_out(kind):
    def prior():
        usual = numpyro.sample("usual", dist.Beta(2.0, 2.0))
        return brl.Population(
            lambda: world(
                kind, dist.Bernoulli(numpyro.sample("own", dist.Beta(5 * usual, 5 - 5 * usual)))
            )
        )

    y, won, lost = successes()
    posterior = brl.fit(prior, log_of(kind, y))
    assert dict(brl.explain(prior)) == posterior.methods == {"usual": "nuts", "own": "conjugate"}
    usual = midpoints(0, 1)
    a, b = 5 * usual[:, None], 5 - 5 * usual[:, None]
    density = (special.betaln(a + won, b + lost) - special.betaln(a, b)).sum(1) + stats.beta.logpdf(
        usual, 2, 2
    )
    assert_moments(posterior.samples["usual"], *moments(usual, density))
    assert_mean(posterior.samples["own"], (5 * moments(usual, density)[0] + won) / (5 + COUNTS))


@pytest.mark.parametrize("kind", ["features", pytest.param("tables", marks=pytest.mark.long)])
def test_a_latent_class_is_summed_over(kind):
    shapes = np.array([[2.0, 8.0], [6.0, 2.0]])

    def prior():
        share = numpyro.sample("share", dist.Beta(1.0, 1.0))

        def unit():
            a, b = jnp.asarray(shapes)[numpyro.sample("kind", dist.Bernoulli(share))]
            return world(kind, dist.Bernoulli(numpyro.sample("own", dist.Beta(a, b))))

        return brl.Population(unit)

    y, won, lost = successes()
    posterior = brl.fit(prior, log_of(kind, y))
    share, (a, b) = midpoints(0, 1), shapes.T[..., None]
    first, second = np.exp(special.betaln(a + won, b + lost) - special.betaln(a, b))
    either = (1 - share[:, None]) * first + share[:, None] * second
    density = np.log(either).sum(1)
    assert_moments(posterior.samples["share"], *moments(share, density))
    chance = np.array([moments(share * second[u] / either[:, u], density)[0] for u in range(6)])
    keep = chance > 0.01  # a class that is never drawn has no Monte Carlo error to go by
    assert_mean(posterior.samples["kind"][..., keep], chance[keep])
    mean = (a + won) / (a + b + COUNTS)
    assert_mean(posterior.samples["own"], (1 - chance) * mean[0] + chance * mean[1])


def test_a_logistic_random_effect_has_no_funnel():
    def prior():
        spread = numpyro.sample("spread", dist.HalfNormal(1.0))
        return brl.Population(
            lambda: world(
                "features", dist.Bernoulli(logits=numpyro.sample("own", dist.Normal(0.0, spread)))
            )
        )

    y, won, lost = successes()
    posterior = brl.fit(prior, log_of("features", y))
    assert not posterior.warnings
    spread, z = midpoints(0, 5, 400), midpoints(-7, 7, 1000)
    own = spread[:, None, None] * z[:, None]
    weights = np.exp(
        won * special.log_expit(own) + lost * special.log_expit(-own) - z[:, None] ** 2 / 2
    )
    density = np.log(weights.sum(1)).sum(1) - spread**2 / 2
    assert_moments(posterior.samples["spread"], *moments(spread, density))
    means = (weights * own).sum(1) / weights.sum(1)
    assert_mean(posterior.samples["own"], [moments(means[:, u], density)[0] for u in range(6)])


def test_shared_rows_learn_from_every_unit_and_own_rows_from_one():
    def prior():
        pays = numpyro.sample("pays", dist.Beta(1.0, 1.0).expand([2, 1]))
        return brl.Population(
            lambda: brl.MDP(
                numpyro.sample("moves", dist.Dirichlet(jnp.ones((2, 1, 2)))), dist.Bernoulli(pays)
            )
        )

    state, after, reward = np.random.default_rng(4).integers(2, size=(3, len(UNIT)))
    posterior = brl.fit(prior, brl.Transitions(state, 0 * state, reward, after, unit=UNIT))
    assert set(posterior.methods.values()) == {"conjugate"}
    assert_mean(
        posterior.samples["pays"][..., 0],
        (1 + np.bincount(state, reward)) / (2 + np.bincount(state)),
    )
    counts = np.ones((6, 2, 1, 2))
    np.add.at(counts, (UNIT, state, 0, after), 1)
    assert_mean(posterior.samples["moves"], counts / counts.sum(-1, keepdims=True))


def test_what_a_population_cannot_take_is_refused():
    def with_unit(unit):
        return lambda: brl.Population(unit)

    def counts():
        return world("features", dist.Normal(1.0 * numpyro.sample("n", dist.Poisson(2.0)), 1.0))

    def chance():
        return world("tables", dist.Bernoulli(numpyro.sample("p", dist.Beta(1.0, 1.0))))

    with pytest.raises(brl.PriorError, match="unit must return"):
        brl.explain(with_unit(lambda: None))
    with pytest.raises(brl.PriorError, match=r"'n'.*fixed bounds"):
        brl.explain(with_unit(counts))
    with pytest.raises(brl.PriorError, match="unit="):
        brl.fit(with_unit(chance), brl.Transitions([0], [0], [1.0], [0]))
    with pytest.raises(brl.ImpossibleDataError, match=r"paid 0\.5"):
        brl.fit(with_unit(chance), brl.Transitions([0], [0], [0.5], [0], unit=[0]))
