"""A population's posterior for one unit, its ArviZ export, and advice from a log with units."""

import pickle

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact import assert_mean, assert_moments, assert_sample_mean, midpoints, model_file
from scipy import special, stats

import bayes_rl as brl

COUNTS, LABELS = np.array([2, 3, 8, 40, 5, 2]), list("abcdef")
UNIT = np.random.default_rng(0).permutation(np.repeat(np.arange(6), COUNTS))
ACTION = np.arange(len(UNIT)) % 2
EFFECT = np.array([1.0, 0.0, 2.0, -2.0, 1.0, 0.5])
REWARD = np.random.default_rng(1).normal(ACTION * EFFECT[UNIT], 0.7)
KINDS, FEW = ["tables", "features"], {"chains": 2, "draws": 250}


def world(kind, family, parameters):
    """One state, and a parameter of the reward for each of two actions."""
    if kind == "tables":
        return brl.MDP(np.ones((1, 2, 1)), family(parameters[None]))

    def step(state, action):
        return {}, numpyro.sample("reward", family(parameters[action]))

    return brl.GenerativeMDP(step, initial={"x": 0.0}, actions=2)


def log_of(kind, reward, action=ACTION, unit=UNIT, labels=LABELS):
    x = np.linspace(-1, 1, len(unit))
    state, after = (0 * unit, 0 * unit) if kind == "tables" else ({"x": x}, None)
    ends = np.ones(len(unit), bool)
    return brl.Transitions(state, action, reward, after, ends, unit=unit, unit_labels=labels)


def effects(kind):
    def prior():
        usual = numpyro.sample("usual", dist.Normal(0.0, 1.0))

        def unit():
            own = numpyro.sample("own", dist.Normal(usual, 1.5))
            return world(kind, lambda mean: dist.Normal(mean, 0.7), own * jnp.arange(2.0))

        return brl.Population(unit)

    return prior


@pytest.fixture(scope="module", params=KINDS)
def posterior(request):
    return brl.fit(effects(request.param), log_of(request.param, REWARD), **FEW)


def by_unit(posterior):
    return posterior.to_arviz(log_likelihood=True).log_likelihood["outcome"].values


def test_a_unit_and_a_newcomer_have_ordinary_posteriors(posterior):
    assert "6 units" in repr(posterior) and "6 units" in posterior.summary()
    own, new = posterior.samples["own"], posterior.for_unit()
    np.testing.assert_allclose(posterior.for_unit("d").samples["own"], own[..., 3])
    assert_moments(new.samples["own"] - posterior.samples["usual"], 0.0, 1.5)
    assert new.methods == posterior.methods and "unit" not in repr(new)
    with pytest.raises(ValueError, match=r"'z'.*newcomer"):
        posterior.for_unit("z")
    with pytest.raises(ValueError, match="single MDP"):
        new.recommend(horizon=1, unit="a")


def test_decisions_are_for_the_unit_named(posterior):
    has_features = posterior.for_unit().recommend(horizon=1).values is None
    state, (rest, treat) = ({"x": 0.0}, (0, 1)) if has_features else (0, ([0], [1]))
    values = posterior.evaluate(treat, horizon=1, unit="c")
    np.testing.assert_allclose(values.ravel(), posterior.samples["own"][..., 2].ravel(), atol=1e-6)
    assert posterior.probability_better(rest, treat, horizon=1, unit="d") == 1
    advice = posterior.recommend(horizon=1, unit="d")
    assert (advice.act(state), advice.act(state, unit="c")) == (0, 1)
    assert str(advice).startswith("For unit d,")


@pytest.mark.stack
def test_arviz_has_units_and_their_marginal_likelihood(posterior):
    data = posterior.to_arviz(predictive=True, log_likelihood=True)
    for group in (data.posterior, data.prior, data.log_likelihood):
        assert list(group["unit"].values) == LABELS
    assert list(data.constant_data["unit"].values) == [LABELS[u] for u in UNIT]
    assert_moments(data.prior["own"].values, 0.0, np.hypot(1, 1.5))
    for group, sites in (
        ("posterior_predictive", data.posterior),
        ("prior_predictive", data.prior),
    ):
        noise = data[group]["reward"].values - sites["own"].values[..., UNIT] * ACTION
        assert_sample_mean(noise.ravel() ** 2, 0.49)
    usual, found = posterior.samples["usual"][..., None], data.log_likelihood["outcome"].values
    for u in range(6):
        x, y = ACTION[u == UNIT], REWARD[u == UNIT]
        normal = stats.multivariate_normal(cov=2.25 * np.outer(x, x) + 0.49 * np.eye(len(x)))
        np.testing.assert_allclose(found[..., u], normal.logpdf(y - usual * x), atol=1e-5)
    steps = posterior.to_arviz(log_likelihood="step").log_likelihood["outcome"].values
    means = posterior.samples["own"][..., UNIT] * ACTION
    np.testing.assert_allclose(steps, stats.norm.logpdf(REWARD, means, 0.7), atol=1e-5)


@pytest.mark.stack
@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_a_prior_without_units_is_compared_by_unit():
    def same():
        usual = numpyro.sample("usual", dist.Normal(0.0, 1.0))
        return world("tables", lambda mean: dist.Normal(mean, 0.7), usual * jnp.arange(2.0))

    log = log_of("tables", REWARD, labels=[*LABELS, "without steps"])
    pooled, apart = (
        brl.fit(prior, log, **FEW).to_arviz(log_likelihood="unit")
        for prior in (same, effects("tables"))
    )
    steps = stats.norm.logpdf(REWARD, pooled.posterior["usual"].values[..., None] * ACTION, 0.7)
    np.testing.assert_allclose(pooled.log_likelihood["outcome"], steps @ np.eye(6)[UNIT], atol=1e-5)
    assert az.compare({"same": pooled, "own": apart}).index[0] == "own"
    without = brl.fit(same, brl.Transitions([0], [1], [1.0], [0]), **FEW)
    with pytest.raises(ValueError, match="who took each step"):
        without.to_arviz(log_likelihood="unit")
    with pytest.raises(ValueError, match="not 'units'"):
        without.to_arviz(log_likelihood="units")


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_classes_are_summed_and_constants_kept(kind):
    shapes = np.array([1.0, 6.0])

    def prior():
        def unit():
            shape = jnp.asarray(shapes)[numpyro.sample("kind", dist.Bernoulli(0.3))]
            rate = numpyro.sample("rate", dist.Gamma(shape, 2.0))
            return world(kind, dist.Poisson, jnp.stack([1.5, rate]))

        return brl.Population(unit)

    y = np.random.default_rng(2).poisson(2.0, len(UNIT))
    events, n = np.bincount(UNIT, y * ACTION), np.bincount(UNIT, ACTION)
    a = shapes[:, None]
    each = special.gammaln(a + events) - special.gammaln(a) + a * np.log(2)
    each -= (a + events) * np.log(2 + n)
    rest = np.where(ACTION, -special.gammaln(y + 1), stats.poisson.logpmf(y, 1.5))
    expected = np.log([0.7, 0.3] @ np.exp(each)) + np.bincount(UNIT, rest)
    found = by_unit(brl.fit(prior, log_of(kind, 1.0 * y), **FEW))
    np.testing.assert_allclose(found[-1, -1], expected, atol=1e-5)


@pytest.mark.long
def test_a_units_own_noise_is_integrated_out_with_its_means():
    def unit():
        noise = numpyro.sample("variance", dist.InverseGamma(3.0, 2.0)) ** 0.5
        means = numpyro.sample("means", dist.Normal(jnp.zeros(2), noise))
        return world("features", lambda mean: dist.Normal(mean, noise), means)

    found = by_unit(brl.fit(lambda: brl.Population(unit), log_of("features", REWARD), **FEW))
    for u in range(6):
        x, y = ACTION[u == UNIT], REWARD[u == UNIT]
        student = stats.multivariate_t(shape=2 / 3 * (np.eye(len(x)) + (x == x[:, None])), df=6)
        np.testing.assert_allclose(found[..., u], student.logpdf(y), atol=1e-5)


@pytest.mark.long
def test_a_logistic_effect_is_integrated_by_importance_sampling():
    def prior():
        spread = numpyro.sample("spread", dist.HalfNormal(1.0))

        def unit():
            own = numpyro.sample("own", dist.LogNormal(0.0, spread))
            return world("features", lambda x: dist.Bernoulli(logits=x), own * jnp.array([-1, 1]))

        return brl.Population(unit)

    y = 1.0 * (REWARD > 0.3)
    posterior = brl.fit(prior, log_of("features", y), **FEW)
    agree, z = np.bincount(UNIT, y == ACTION), midpoints(-7, 7, 700)
    own = np.exp(posterior.samples["spread"][..., None] * z)[..., None]
    likelihood = np.exp(agree * special.log_expit(own) + (COUNTS - agree) * special.log_expit(-own))
    ratio = np.exp(by_unit(posterior)) / (0.02 * stats.norm.pdf(z) @ likelihood)
    assert_mean(ratio, 1.0)
    assert ratio.std() < 0.2


def many_units(seed, n_units=30, n_steps=20):
    rng, unit = np.random.default_rng(seed), np.arange(n_units).repeat(n_steps)
    action = rng.integers(2, size=len(unit))
    effect = np.r_[-2.0, rng.normal(2.0, 0.5, n_units - 1)]
    return rng.normal(action * effect[unit], 0.7), action, unit, [f"u{i}" for i in range(n_units)]


@pytest.mark.parametrize("kind", ["tables", pytest.param("features", marks=pytest.mark.long)])
def test_advice_is_for_a_newcomer_and_a_unit_gets_its_own(kind):
    advice = brl.advise(log_of(kind, *many_units(3)), horizon=1, prior=effects(kind))
    state = 0 if kind == "tables" else {"x": 0.0}
    assert str(advice).startswith("For a newcomer, the advice is better")
    assert "rests on the model" in " ".join(str(advice).split())
    assert [advice.act(state, unit=unit) for unit in (None, "u0", "u1")] == [1, 0, 1]
    assert advice.posterior.samples["own"].shape[2] == 30
    with pytest.raises(ValueError, match="newcomer"):
        advice.act(state, unit="stranger")
    with pytest.raises(ValueError, match="pickle"):
        pickle.loads(pickle.dumps(advice)).act(state, unit="u0")


@pytest.mark.long
def test_a_units_advice_keeps_to_the_actions_allowed():
    log, only = log_of("tables", *many_units(3)), np.array([[False, True]])
    assert brl.advise(log, horizon=1, prior=effects("tables"), allowed=only).act(0, unit="u0") == 1


def test_errors_of_tables_are_clustered_by_unit():
    """Each unit keeps to one action, so its 50 steps tell little more than one."""
    unit, covered = np.arange(20).repeat(50), []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        reward = rng.normal(rng.normal(size=20)[unit], 0.5)
        found = brl.estimate_value(log_of("tables", reward, unit % 2, unit, None), [1], horizon=1)
        covered.append([low < 0 < high for low, high in (found.interval, found.gain_interval)])
    assert (np.mean(covered, 0) > 0.9 - 3 * 0.03).all()
    means = np.bincount(unit, reward)[1::2] / 50
    assert 0.8 < found.error / stats.sem(means) < 1.25
    with pytest.warns(UserWarning, match="too few units"):
        brl.estimate_value(log_of("tables", reward, unit % 2, unit // 5, None), [1], horizon=1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "own"), [("machine_fleet", "failure"), ("customer_kinds", "level")]
)
def test_an_example_leaves_nuts_only_its_two_shared_sites(name, own):
    methods = dict(brl.explain(model_file(name)))
    assert methods[own] == "conjugate" and list(methods.values())[:2] == ["nuts", "nuts"]
