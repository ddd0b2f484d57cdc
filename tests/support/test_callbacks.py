"""Priors that call back to Python, or that JAX cannot vectorise, in blocks of seeds."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact import assert_moments, bandit, bandit_log, site
from jax.experimental import io_callback
from jax.extend.core import Primitive
from jax.interpreters import mlir

import bayes_rl as brl

pytestmark = pytest.mark.stack

tanh = Primitive("tanh")  # it has no rule for vmap
tanh.def_abstract_eval(lambda x: x)
mlir.register_lowering(tanh, mlir.lower_fun(jax.numpy.tanh, multiple_results=False))


def printed(x):
    jax.debug.print("{}", x)
    jax.debug.print("{}", x, ordered=True)
    return jax.numpy.tanh(x)


def in_32_bits(x):
    x = x.astype(np.float32)
    return jax.pure_callback(np.tanh, x, x)


def in_a_branch(x):
    return jax.lax.cond(x[0, 0] > 0, lambda: io_callback(np.tanh, x, x), lambda: jax.numpy.tanh(x))


SCORES = {
    "pure": lambda x: jax.pure_callback(np.tanh, x, x, vmap_method="sequential"),
    "32 bits": in_32_bits,
    "io": lambda x: io_callback(np.tanh, x, x),
    "ordered io": lambda x: io_callback(np.tanh, x, x, ordered=True),
    "io in a branch": in_a_branch,
    "print": printed,
    "primitive": tanh.bind,
}


def scored(name, factor=None):
    def prior():
        x = site("x", dist.Normal(), 1, 2)
        numpyro.deterministic("score", SCORES[name](x))
        return bandit(dist.Normal(x if factor is None else factor * x, 1.0))

    return prior


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n == "pure" else pytest.mark.long) for n in SCORES]
)
def test_each_of_many_seeds_gets_its_own_result(name):
    prior = scored(name)
    result = brl.run(prior, brl.PSRL(prior), horizon=2, episodes=3, seeds=8, record=["x", "score"])
    x, score = result.draws["x"], result.draws["score"]
    assert len(np.unique(x)) == 8 * 3 * 2
    np.testing.assert_allclose(score, np.tanh(x), rtol=1e-5 if name == "32 bits" else 1e-12)


def test_a_callback_beside_a_linear_map_is_not_differentiated():
    samples = brl.fit(scored("pure", 2.0), bandit_log([5.0], [5.0]), draws=100).samples
    assert_moments(samples["x"], 2.0, 5**-0.5)
