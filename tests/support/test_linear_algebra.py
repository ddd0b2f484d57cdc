"""No stack of matrices reaches LAPACK, where programs on several threads can hang."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bayes_rl.support.compiling import compiled
from bayes_rl.support.jaxprs.linear_algebra import is_on_a_stack, with_single_matrices
from bayes_rl.support.jaxprs.program import equations_in

pytestmark = pytest.mark.stack

ROOTS = np.random.default_rng(0).normal(size=(2, 3, 4, 4))
MATRICES = ROOTS @ ROOTS.swapaxes(-1, -2) + np.eye(4)
FUNCTIONS = {
    "cholesky": jnp.linalg.cholesky,
    "qr": jnp.linalg.qr,
    "eigh": jnp.linalg.eigh,
    "svd": jnp.linalg.svd,
    "solve": lambda m: jnp.linalg.solve(m, ROOTS),
    "gradient": jax.grad(lambda m: jnp.linalg.slogdet(m)[1].sum()),
    "in a loop": lambda m: jax.lax.map(jnp.linalg.inv, m),
    "in a branch": lambda m: jax.lax.cond(m.sum() > 0, jnp.linalg.cholesky, jnp.abs, m),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_one_matrix_at_a_time_gives_the_same(name):
    with jax.enable_x64():
        program = jax.make_jaxpr(FUNCTIONS[name])(MATRICES)
        assert any(map(is_on_a_stack, equations_in(program)))
        assert not any(map(is_on_a_stack, equations_in(with_single_matrices(program))))
        expected = jax.tree.leaves(jax.jit(FUNCTIONS[name])(MATRICES))
    found = jax.tree.leaves(compiled(FUNCTIONS[name])(MATRICES))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


TRIAL = """
import numpy as np, numpyro, numpyro.distributions as dist
import bayes_rl as brl

person, fatigue = np.divmod(np.arange(72), 3)
after = 3 * person[:, None] + np.clip(fatigue[:, None] + [-1, 1], 0, 2)

def prior():
    spread = numpyro.sample("spread", dist.HalfNormal(0.5).expand([2]))
    usual = numpyro.sample("usual", dist.Normal(0.0, 1.0).expand([2]))
    effect, wear = numpyro.sample("own", dist.Normal(usual, spread).expand([24, 2])).T
    gain = (effect[person] - wear[person] * fatigue)[:, None] * np.array([0.0, 1.0])
    moves = brl.SparseTransitions(after[..., None], np.ones((72, 2, 1)))
    return brl.MDP(moves, dist.Normal(gain, 1.0))

rng = np.random.default_rng(0)
states, actions = rng.integers(72, size=800), rng.integers(2, size=800)
log = brl.Transitions(states, actions, rng.normal(size=800), after[states, actions])
settings = brl.SamplerSettings(warmup=100, moves=1)
print(brl.fit(prior, log, draws=5, settings=settings).samples["own"].shape)
"""


@pytest.mark.long
def test_chains_on_every_core_can_factorise_at_once():
    """In a process of its own, since a hang cannot be interrupted."""
    done = subprocess.run(
        [sys.executable, "-c", TRIAL], capture_output=True, text=True, timeout=300
    )
    assert done.stdout.strip() == "(4, 5, 24, 2)", done.stderr
