"""JAX remembers the trace of a function by its identity. What the function reads may change."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from exact import assert_moments, bandit, bandit_log, site
from jax import lax
from jax.experimental.ode import odeint

import bayes_rl as brl
from bayes_rl.support.jaxprs import stale_traces
from bayes_rl.support.jaxprs.program import program_of, trace
from bayes_rl.support.runtime import in_float64

pytestmark = pytest.mark.stack

FACTOR = 1.0


def times(x):
    return FACTOR * x


def step(carry, _):
    return times(carry), None


def counted(carry):
    return carry[0] + 1, times(carry[1])


def nth(_, x):
    return times(x)


def slope(y, time):
    return times(jnp.ones_like(y))


class Scaling:
    def __call__(self, x):
        return times(x)


def in_a_scan(x):
    return lax.scan(step, x, length=1)[0]


with_a_rule = jax.custom_jvp(in_a_scan)
with_a_rule.defjvp(lambda x, dx: (in_a_scan(*x), in_a_scan(*dx)))
jitted, jitted_object = jax.jit(times), jax.jit(Scaling())

PLACES = {
    "scan": in_a_scan,
    "while_loop": lambda x: lax.while_loop(lambda carry: carry[0] < 1, counted, (0, x))[1],
    "fori_loop": lambda x: lax.fori_loop(0, 1, nth, x),
    "cond": lambda x: lax.cond(x > 0, times, jnp.negative, x),
    "switch": lambda x: lax.switch((x > 0).astype(int), [jnp.negative, times], x),
    "map": lambda x: lax.map(jitted, x[None])[0],
    "checkpoint": jax.checkpoint(times),
    "custom_jvp": with_a_rule,
    "derivative rule": lambda x: x * jax.grad(with_a_rule)(x),
    "jit": jitted,
    "jitted object": jitted_object,
    "piecewise": lambda x: jnp.piecewise(x, [x > 0], [times, 0.0]),
    "apply": lambda x: x[None].at[0].apply(times)[0],
    "odeint": lambda x: x * odeint(slope, 0.0, jnp.arange(2.0))[1],
}


@pytest.mark.parametrize("place", PLACES)
@in_float64
def test_a_trace_has_what_the_function_reads_now(place, monkeypatch):
    for factor in (3.0, 5.0):
        monkeypatch.setitem(globals(), "FACTOR", factor)
        assert program_of(*trace(PLACES[place], 2.0))(2.0) == pytest.approx(2 * factor)


@in_float64
def test_so_has_a_derivative_rule_that_is_traced_later(monkeypatch):
    for factor in (3.0, 5.0):
        monkeypatch.setitem(globals(), "FACTOR", factor)
        program = program_of(*trace(with_a_rule, 2.0))
        assert jax.value_and_grad(program)(2.0) == (2 * factor, factor)


def test_a_fit_follows_an_attribute_that_a_scan_reads():
    class Walk:
        def step(self, level, shock):
            return (self.rho * level + shock,) * 2

    walk = Walk()
    step = walk.step

    def prior():
        means = lax.scan(step, 0.0, site("shocks", dist.Normal(), 2))[1]
        return bandit(dist.Normal(means[None], 1.0))

    for walk.rho in (0.0, 0.9):
        shocks = brl.fit(prior, bandit_log([], [4.0])).samples["shocks"]
        variance = 2 + walk.rho**2
        assert_moments(shocks[..., 0], 4 * walk.rho / variance, np.sqrt(2 / variance))


@in_float64
def test_a_table_that_is_changed_in_place_is_read_again():
    table = np.zeros(2, np.float32)
    looped = jax.jit(lambda x: lax.fori_loop(0, 1, lambda _, y: y * table, x))
    for table[:] in (3.0, 5.0):
        assert (program_of(*trace(looped, np.ones(2)))(np.ones(2)) == table).all()


def test_an_agents_own_loop_follows_a_global(monkeypatch):
    class Fixed(brl.Agent):
        def plan(self, task, state, statistics, key):
            return state, brl.Plan(jnp.array([[0.5, in_a_scan(1.0)]]))

    for action in (0, 1):
        monkeypatch.setitem(globals(), "FACTOR", float(action))
        result = brl.run(bandit(np.array([[1.0, 0.0]])), Fixed(), horizon=1, episodes=2, seeds=8)
        assert (result.total_regret == 2 * action).all()


def test_an_old_trace_of_another_shape_is_no_error():
    means = np.zeros((1, 2))
    table = jax.jit(lambda: means + 0.0)

    def prior():
        return bandit(dist.Normal(table() + site("x", dist.Normal(), *means.shape), 1.0))

    assert brl.sample_mdp(prior).n_actions == 2
    means = np.zeros((1, 3))
    assert brl.sample_mdp(prior).n_actions == 3


@in_float64
def test_library_code_and_replayed_programs_keep_jaxs_caches():
    replayed = program_of(*trace(in_a_scan, 2.0))

    def function(x):
        solved = jnp.linalg.solve(jnp.diag(x), x.at[0].add(jax.grad(replayed)(x[0])))
        return jax.nn.softplus(solved), jnp.searchsorted(x, 1.0), dist.Gamma(x).log_prob(x)

    assert not stale_traces.may_be_stale(jax.make_jaxpr(function)(np.ones(2)))
