"""What rests on JAX's and NumPyro's inner workings, so that a change in them fails here."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact import assert_moments, bandit, bandit_log, model_file, site
from jax.extend.core import Primitive
from numpyro.contrib.control_flow import scan

import bayes_rl as brl
from bayes_rl.core.rewards import frozen
from bayes_rl.support.jaxprs import digest
from bayes_rl.tracing import dataflow, execution, sources

pytestmark = pytest.mark.stack


def test_every_operation_that_is_named_is_one_of_jaxs():
    digest.is_jaxs(Primitive("absent"))
    known = {primitive.name for primitive in digest._jax_primitives}
    tables = [
        t
        for m in (dataflow, frozen, sources)
        for n, t in vars(m).items()
        if n.isupper() and isinstance(t, set | dict)
    ]
    named = {name for table in [*tables, digest._RULES] for name in table}
    assert len(named) > 60 and named - known == set()


def through_a_ref(x):
    ref = jax.new_ref(jnp.zeros((1, 1)))
    ref[...] = x
    return ref[...]


def through_a_ref_in_a_loop(x):
    ref = jax.new_ref(jnp.zeros((1, 1)))
    jax.lax.fori_loop(0, 2, lambda _, carry: ref.__setitem__(..., x), None)
    return jax.jit(lambda: ref[...])()


@pytest.mark.parametrize("passed", [through_a_ref, through_a_ref_in_a_loop])
def test_a_value_keeps_its_site_through_a_ref(passed):
    def prior():
        return bandit(dist.Normal(passed(site("x", dist.Normal(0.0, 1.0), 1, 1)), 1.0))

    assert brl.explain(prior).informs["rewards"] == ["x"]
    if passed is through_a_ref:
        assert_moments(brl.fit(prior, bandit_log([4.0] * 3)).samples["x"], 3, 0.5)


def test_a_ref_from_outside_is_refused():
    ref = jax.new_ref(jnp.zeros((1, 1)))
    with pytest.raises(brl.PriorError, match="ref that was made outside"):
        brl.explain(lambda: bandit(dist.Normal(site("x", dist.Normal(), 1, 1) + ref[...], 1.0)))


def step(last, _):
    return (numpyro.sample("x", dist.Normal(last, 1.0)),) * 2


def test_numpyros_scan_is_refused_if_its_mark_is_not_the_one_we_know(monkeypatch):
    monkeypatch.setattr(execution, "_IN_CONTROL_FLOW", "_renamed")
    execution._numpyro_marks_control_flow.cache_clear()
    with pytest.raises(brl.PriorError, match="Upgrade bayes_rl"):
        brl.explain(lambda: bandit(dist.Normal(scan(step, 0.0, None, length=2)[1][None], 1.0)))
    execution._numpyro_marks_control_flow.cache_clear()


@pytest.mark.parametrize(
    "means",
    [
        lambda: jax.lax.scan(step, 0.0, length=2)[1],
        lambda: jax.vmap(lambda centre: step(centre, None)[0])(jnp.zeros(2)),
        lambda: jax.vmap(lambda _: step(0.0, None)[0])(jnp.zeros(2)),
    ],
    ids=["scan", "vmap", "vmap that would tie them"],
)
def test_a_site_inside_a_transformation_is_named(means):
    with pytest.raises(brl.PriorError, match=r"'x' is inside a JAX transformation"):
        brl.explain(lambda: bandit(dist.Normal(means()[None], 1.0)))


def test_a_callback_keeps_all_64_bits():
    def prior():
        x = site("x", dist.Normal(1.0, 1.0), 1, 1)
        moved = jax.jit(lambda x: jax.pure_callback(lambda v: np.asarray(v) + 1e9, x, x))(x)
        return bandit(dist.Normal(moved, 1.0))

    assert_moments(
        brl.fit(
            prior,
            bandit_log([1e9 + 5] * 3),
            draws=100,
            chains=2,
            settings=brl.SamplerSettings(warmup=100),
        ).samples["x"],
        4,
        0.5,
    )


def test_strict_promotion_is_the_users_own_affair():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        result = brl.run(brl.envs.river_swim(3), brl.PSRL(), horizon=5, episodes=2)
        assert jax.config.jax_numpy_rank_promotion == "raise"
    assert result.n_episodes.tolist() == [2]


@pytest.mark.long
def test_a_prior_that_plain_numpyro_has_run_in_32_bits_and_runs_again():
    """It clears JAX's caches, which would slow the quick tests down."""
    prior = model_file("tied_slip_chain")
    in_32_bits = jax.jit(lambda key: numpyro.handlers.seed(prior, key)().transitions)
    in_32_bits(jax.random.key(0))
    rows = brl.sample_mdp(prior).transitions
    assert rows.dtype == np.float64 and np.allclose(rows.sum(-1), 1)
    assert jax.jit(lambda key: in_32_bits(key[0]))(jax.random.key(0)[None]).dtype == np.float32


def test_threads_may_analyse_priors_at_once():
    def sites(number):
        def prior():
            return bandit(dist.Normal(site(f"x{number}", dist.Normal(), 1, 1), 1.0))

        return list(brl.explain(prior))

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(sites, range(8))) == [[f"x{number}"] for number in range(8)]
