"""MCMC for priors with features, against quadrature; and calibration."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact import assert_moments, midpoints, moments, site
from feature_priors import contexts, fitted, line, paid, paying
from numpyro import sample
from scipy import special, stats

import bayes_rl as brl
from bayes_rl.cli import main
from bayes_rl.conjugate.generative.summaries import LeastSquares

RNG, X, K, ACTION = contexts(80)
COUNTS = RNG.poisson(X) * K


def zero_inflated(a, b):
    gate = special.expit(a)
    return np.log(gate * (COUNTS == 0) + (1 - gate) * stats.poisson.pmf(COUNTS, np.exp(b * X)))


MODELS = {
    "logistic": (
        lambda w, x: dist.Bernoulli(logits=w[0] + w[1] * x),
        COUNTS > 0,
        lambda a, b: special.log_expit((a + b * X) * np.where(COUNTS > 0, 1, -1)),
    ),
    "poisson": (
        lambda w, x: dist.Poisson(jnp.exp(w[0] + w[1] * x)),
        COUNTS,
        lambda a, b: stats.poisson.logpmf(COUNTS, np.exp(a + b * X)),
    ),
    "zero-inflated": (
        lambda w, x: dist.ZeroInflatedPoisson(1 / (1 + jnp.exp(-w[0])), jnp.exp(w[1] * x)),
        COUNTS,
        zero_inflated,
    ),
}


@pytest.mark.parametrize(
    "name", ["logistic", *(pytest.param(n, marks=pytest.mark.long) for n in list(MODELS)[1:])]
)
def test_a_generalised_linear_model(name):
    reward, y, log_likelihood = MODELS[name]

    def prior():
        w = site("w", dist.Normal(), 2)
        return paying(lambda x, k, a: reward(w, x))

    draws = fitted(prior, paid(X, K, ACTION, 1.0 * y), {"w": "nuts"})
    grid = np.array(np.meshgrid(midpoints(-5, 4, 150), midpoints(-3, 3, 150)))
    density = log_likelihood(*grid[..., None]).sum(-1) - (grid**2).sum(0) / 2
    for entry in range(2):
        assert_moments(draws["w"][..., entry], *moments(grid[entry], density))


@pytest.mark.long
def test_a_change_point_gets_metropolis_hastings():
    def prior():
        change, jump = sample("change", dist.Uniform(0.5, 2.0)), sample("jump", dist.Normal())
        return paying(lambda x, k, a: dist.Normal(jump * (x > change), 1.0))

    y, grid = np.random.default_rng(1).normal(1.0 * (X > 1.2)), midpoints(0.5, 2, 5000)
    draws = fitted(prior, paid(X, K, ACTION, y), {"change": "mh", "jump": "conjugate"}, draws=3000)
    is_after = grid[:, None] < X
    precision = 1 + is_after.sum(1)
    density = ((is_after @ y) ** 2 / precision - np.log(precision)) / 2
    assert_moments(draws["change"], *moments(grid, density))


def network():
    inner, outer = site("inner", dist.Normal(), 3, 3), site("outer", dist.Normal(), 3)

    def mean(x, action):
        return jnp.tanh(jnp.array([1.0, 2 * (x - 1.25), action]) @ inner) @ outer

    numpyro.deterministic("means", jnp.array([mean(x, 1.0) for x in (0.7, 1.25, 1.8)]))
    return paying(lambda x, k, a: dist.Normal(mean(x, a), 0.3))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayes_rl.SamplerWarning")  # hidden units can swap places
def test_a_small_neural_network_predicts_and_is_calibrated():
    y = np.random.default_rng(1).normal(ACTION * np.cos(3 * (X - 1.25)), 0.3)
    methods = {"inner": "nuts", "outer": "conjugate"}
    means = fitted(network, paid(X, K, ACTION, y), methods, draws=150)["means"]
    error = means.mean((0, 1)) - np.cos(3 * np.array([-0.55, 0, 0.55]))
    assert (np.abs(error) < 4 * means.std((0, 1))).all() and means.std((0, 1)).max() < 0.2
    assert brl.calibrate(network, horizon=1, episodes=8, seeds=20).passed


@pytest.mark.long
def test_calibration_passes_and_can_fail(monkeypatch, tmp_path, capsys):
    assert brl.calibrate(line, horizon=3, episodes=8, seeds=300).passed
    once = LeastSquares.added
    monkeypatch.setattr(
        LeastSquares, "added", lambda self, old, steps: once(self, once(self, old, steps), steps)
    )
    # Other noise makes another model, so that the faulty update is compiled and not reused.
    (file := tmp_path / "twice.py").write_text(
        "from feature_priors import *\n"
        "def prior():\n"
        "    w = site('w', dist.Normal(), 2)\n"
        "    return paying(lambda x, k, a: dist.Normal(w[a] * x, 0.51))\n"
    )
    command = ["check", str(file), "--horizon", "3", "--episodes", "8", "--seeds", "300"]
    assert main(command) != 0 and "too concentrated" in capsys.readouterr().out
    monkeypatch.undo()
    file.write_text(file.read_text().replace("0.51", "0.512"))
    assert main(command) == 0
