"""Work is shared between priors exactly when that is sure to be right."""

import gc

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from exact import assert_moments, bandit, bandit_log, compilations, site
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

import bayes_rl as brl
from bayes_rl.support import compiling
from bayes_rl.sweeps.block_names import environment_digest


def through_a_solve(factor):
    return lambda x: jax.lax.custom_linear_solve(
        lambda v: v / factor, x, lambda _, b: b * factor, symmetric=True
    )


def through_a_batching_rule(factor):
    times = jax.custom_batching.custom_vmap(lambda x: x * factor)
    times.def_vmap(lambda size, batched, x: (x * factor, True))
    return times


def through_a_derivative_rule(factor):
    table = np.full((1, 1), factor)
    times = jax.custom_jvp(lambda x: x * table)
    times.defjvp(lambda x, dx: (x[0] * table, dx[0] * table))
    return times


def through_a_callback(factor):
    return lambda x: jax.pure_callback(lambda v: v * factor, x, x, vmap_method="sequential")


def through_a_primitive(factor):
    times = Primitive("times")
    times.def_abstract_eval(lambda x: x)
    mlir.register_lowering(times, mlir.lower_fun(lambda x: x * factor, multiple_results=False))
    batching.defvectorized(times)
    return times.bind


def through_a_jitted_table(factor):
    table = np.full((1, 1), factor)
    return jax.jit(lambda x: x * table)


def in_the_mean(factor):
    class Scaled(dist.Normal):
        mean = property(lambda self: self.loc * factor)

    return lambda: bandit(Scaled(site("x", dist.Normal(2.0, 1e-9), 1, 1), 1.0))


def around(times):
    def prior_for(factor):
        function = times(factor)
        return lambda: bandit(dist.Normal(function(site("x", dist.Normal(2.0, 1e-9), 1, 1)), 1.0))

    return prior_for


HIDING_PLACES = {
    "solve": around(through_a_solve),
    "custom_vmap": around(through_a_batching_rule),
    "custom_jvp": around(through_a_derivative_rule),
    "callback": around(through_a_callback),
    "primitive": around(through_a_primitive),
    "jit": around(through_a_jitted_table),
    "mean": in_the_mean,
}


@pytest.mark.stack
@pytest.mark.parametrize("place", HIDING_PLACES)
def test_priors_that_differ_in_a_hidden_number_stay_apart(place):
    priors = [HIDING_PLACES[place](factor) for factor in (1.0, 4.0)]
    means = [brl.sample_mdp(prior).rewards.mean.item() for prior in priors]
    assert means == pytest.approx([2, 8])
    assert len({environment_digest(prior) for prior in priors}) == 2


def test_a_posterior_keeps_what_a_users_class_did_when_it_was_fitted():
    bonus = [1.0]

    class Shifted(dist.Normal):
        mean = property(lambda self: self.loc + bonus[0])

    env = bandit(Shifted(np.zeros((1, 1)), 1.0))
    first, name = brl.fit(lambda: env, bandit_log([0.0])), environment_digest(env)
    assert brl.solve(env, horizon=1).values == [1]
    bonus[0] = 7.0
    assert brl.solve(env, horizon=1).values == [7] and environment_digest(env) != name
    assert first.evaluate([0], horizon=1).mean() == 1


@pytest.mark.stack
def test_priors_that_differ_only_in_their_numbers_share_compiled_code():
    def advised(centre):
        data = bandit_log(centre + np.arange(9.0) * centre)
        posterior = brl.fit(brl.priors.scaled_to(data), data)
        return posterior.recommend(horizon=1).values[0], data.reward.mean(), data.reward.std()

    advised(1.0)
    with compilations() as compiled:
        value, mean, spread = advised(30.0)
    assert not compiled and abs(value - mean) < 4.5 * spread / np.sqrt(10 * 4000)


@pytest.mark.stack
def test_chains_share_compiled_code_too():
    def fitted(centre, spread):
        def prior():
            return bandit(dist.LogNormal(site("x", dist.Normal(centre, spread), 1, 1), 1.0))

        return brl.fit(prior, bandit_log([1.0])).samples["x"]

    fitted(0.0, 1.0)
    with compilations() as compiled:
        draws = fitted(5.0, 0.5)
    assert not compiled
    assert_moments(draws, 4.0, 5**-0.5)


def test_old_programs_are_let_go(monkeypatch):
    monkeypatch.setattr(compiling, "MOST_KEPT", 3)
    monkeypatch.setattr(compiling, "_calls", type(compiling._calls)())
    doubled, before = compiling.compiled(lambda x: 2 * x), len(compiling._programs)
    for size in range(101, 110):
        assert doubled(np.ones(size)).tolist() == [2] * size
    gc.collect()
    assert len(compiling._programs) - before <= 3
