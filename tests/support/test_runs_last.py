import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bayes_rl.support import variates
from bayes_rl.support.generator import as_key
from bayes_rl.support.jaxprs.runs_last import over_runs
from bayes_rl.support.runtime import in_float64

pytestmark = pytest.mark.stack


def ends_apart(shared, own):
    return jax.lax.while_loop(
        lambda c: c[1].sum() < 40, lambda c: (c[0] + 1, c[1] + own**2), (0, shared)
    )


def scans(shared, own):
    def step(carry, rows):
        return (carry[0] + 1, carry[1] * rows[0] + rows[1]), carry

    return jax.lax.scan(step, (0, shared[0]), (own, shared), reverse=True)


FUNCTIONS = {
    "short reductions": lambda s, o: (
        o.sum(1),
        o.max((0, 1)),
        (o > s).any(0),
        o.argmax(1),
        o.min(0),
    ),
    "long reductions": lambda s, o: (jnp.tile(o, 20).sum(1), jnp.tile(o, 20).argmax(1)),
    "ties and NaN": lambda s, o: (o.round().argmax(0), jnp.log(o).argmax(1), jnp.log(o).max(0)),
    "products": lambda s, o: (o @ s.T, s @ o[0], o.T @ o, jnp.einsum("ij,ij->i", o, s)),
    "shapes": lambda s, o: (
        o.T.reshape(2, 6)[::-1],
        jnp.concatenate([o, s], 1),
        jnp.stack([s, o], -1),
    ),
    "indexing": lambda s, o: (s[o.argmax(0)], s.at[o[0].argmin() % 3].add(o[1]), o.cumsum(0)),
    "branches": lambda s, o: [jax.lax.cond(c[0, 0] > 0, lambda: s, lambda: o) for c in (s, -s, o)],
    "a fixed loop": lambda s, o: jax.lax.while_loop(
        lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * o), (0, s)
    ),
    "a loop that ends apart": ends_apart,
    "a scan": scans,
    "bit casts": lambda s, o: jax.lax.bitcast_convert_type(
        jax.lax.bitcast_convert_type(o, np.uint32), float
    ),
    "a platform's own branch": lambda s, o: jnp.diag(o[:, :3]),
    "nothing of the run": lambda s, o: s + 1,
    "draws": lambda s, o: variates.dirichlet(as_key((1e6 * o[0, :2] ** 2).astype("uint32")), o**2),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@in_float64
def test_it_gives_each_run_what_that_run_gets_alone(name):
    rng, function = np.random.default_rng(0), FUNCTIONS[name]
    shared, own = jnp.asarray(rng.normal(size=(3, 4))), rng.normal(size=(3, 4, 5))
    together = jax.tree.leaves(jax.jit(lambda own: over_runs(function, shared, own))(own))
    for run in range(5):
        alone = jax.tree.leaves(jax.jit(function)(shared, own[..., run]))
        for found, expected in zip(together, alone, strict=True):
            np.testing.assert_allclose(
                found[..., run], expected, rtol=1e-4 if name == "draws" else 1e-12
            )
