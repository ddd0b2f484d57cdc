"""A proof rests on an operation's parameters as well as on its name."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from exact import assert_mean, assert_moments, bandit, bandit_log, log_of, site
from jax import lax
from jax.extend.core import Primitive
from scipy import stats

import bayes_rl as brl
from bayes_rl.support.jaxprs import operations, run_rules, runs_last
from bayes_rl.support.jaxprs.program import equations_in
from bayes_rl.support.runtime import in_float64
from bayes_rl.tracing import dataflow, following, mixtures, products, sources

pytestmark = pytest.mark.stack


def test_a_filled_in_chance_is_no_factor():
    def prior():
        p = jnp.take(site("p", dist.Beta(1.0, 1.0), 2), np.arange(3), fill_value=1.0)[:, None]
        moves = p * np.roll(np.eye(3), 1, 1) + (1 - p) * np.eye(3)
        return brl.MDP(moves[:, None], np.zeros((3, 1)))

    assert brl.explain(prior) == {"p": "conjugate"}
    posterior = brl.fit(prior, log_of([[[0, 0, 0]], [[0, 10, 0]], [[100, 0, 0]]]))
    exact = stats.beta(1, [1, 11])
    assert_moments(posterior.samples["p"], exact.mean(), exact.std())


def test_a_filled_in_row_is_no_parents():
    def prior():
        typical = site("typical", dist.Dirichlet(np.ones(3)), 2)
        centre = jnp.take(typical, np.arange(3), axis=0, fill_value=1.0)
        return brl.MDP(site("rows", dist.Dirichlet(20 * centre[:, None]), 3, 1), np.zeros((3, 1)))

    assert brl.explain(prior) == {"typical": "gibbs", "rows": "conjugate"}
    samples = brl.fit(prior, log_of([[[0, 0, 0]], [[0, 0, 0]], [[200, 0, 0]]]), draws=300).samples
    assert_mean(samples["typical"], 1 / 3)
    assert_mean(samples["rows"][:, :, 2, 0], np.array([220, 20, 20]) / 260)


def test_an_index_past_the_end_informs_the_element_that_it_reads():
    def prior():
        return bandit(dist.Normal(2 * site("x", dist.Normal(), 3)[np.array([[7]])], 1.0))

    assert brl.explain(prior) == {"x": "conjugate"}
    draws = brl.fit(prior, bandit_log([5.0]), draws=200).samples["x"]
    assert_moments(draws, np.array([0, 0, 2]), np.array([1, 1, 5**-0.5]))


def every_operation(x):
    i, k, is_on = np.array([0, 1]), x.astype(int), x > 0
    with_vjp = jax.custom_vjp(jnp.negative)
    with_vjp.defvjp(lambda x: (-x, None), lambda _, cotangent: (-cotangent,))
    unary = "abs digamma erf erf_inv exp exp2 expm1 floor is_finite lgamma log log1p logistic"
    unary += " round rsqrt sign sqrt square stop_gradient tanh cumsum cumprod"
    binary = "add div eq ge gt le lt max min mul ne pow rem sub"
    bitwise = "bitwise_and bitwise_or bitwise_xor shift_left shift_right_arithmetic"
    return [
        [getattr(lax, name)(x) for name in unary.split()],
        [getattr(lax, name)(x, x) for name in binary.split()],
        [getattr(lax, name)(k, k) for name in [*bitwise.split(), "shift_right_logical"]],
        [getattr(x.at[i], name)(x) for name in ("set", "add", "subtract", "multiply")],
        [x.sum(), x.prod(), x.max(), x.min(), x.argmax(), is_on.all(), is_on.any(), ~is_on],
        [x.ravel(), x[None].squeeze(0), jnp.copy(x), x.T, x[::-1], x[:1], x[i], x**2, x @ x],
        [jnp.split(x, 2), jnp.unstack(x), jnp.tile(x, 2), jnp.stack([x, x]), jnp.pad(x, 1)],
        [jnp.concatenate([x, x]), jnp.where(is_on, x, 0), lax.clamp(x, x, x), x.view(int)],
        [lax.dynamic_slice(x, k[0], (1, 1)), lax.dynamic_update_slice(x, x, k[0])],
        [lax.reduce_window(x, 0.0, lax.add, (1, 1), (1, 1), "VALID"), jnp.convolve(x[0], x[0])],
        [jnp.linalg.solve(x, x), jax.nn.relu(x), with_vjp(x), jax.checkpoint(jnp.exp)(x)],
        [jax.grad(lambda y: (y * y).sum())(x), lax.cond(is_on[0, 0], jnp.exp, jnp.log, x)],
        [lax.scan(lambda c, y: (c + y, c), x[0], x), lax.while_loop(jnp.any, jnp.invert, is_on)],
    ]


@pytest.fixture(scope="module")
@in_float64
def equations():
    return list(equations_in(jax.make_jaxpr(every_operation)(np.ones((2, 2)))))


def test_this_jax_gives_no_operation_a_parameter_that_is_not_known(equations):
    listed = [e for e in equations if e.primitive.name in operations._PARAMETERS]
    assert [e for e in listed if not operations.operation_of(e)] == []
    assert {e.primitive.name for e in listed} == operations._PARAMETERS.keys()
    tables = dataflow.CALLS, dataflow._LINEAR_INPUTS, dataflow._BILINEAR, dataflow._POWERS
    tables += sources._ELEMENTWISE, run_rules.RULES, runs_last._PROGRAMS
    assert set().union(*tables) <= operations._PARAMETERS.keys()


@in_float64
def test_every_rule_declines_a_new_parameter_and_a_namesake(equations):
    rules = products.ProductRule(np.full(4, -1)), mixtures.mixture_rule, sources._rule
    for known in equations:
        for equation in (
            known.replace(params=known.params | {"new": None}),
            known.replace(primitive=Primitive(known.primitive.name)),
        ):
            assert not operations.operation_of(equation)
        if not known.invars:
            continue
        equation = known.replace(params=known.params | {"new": None})
        given = [following.Followed(np.ones(atom.aval.shape), True, []) for atom in known.invars]
        assert [rule(equation, given) for rule in rules] == [None] * 3
        inputs = [(dataflow.site_flows("x"), None)] + [(dataflow.Flows(), 2.0)] * (len(given) - 1)
        flow = dataflow._flow(equation, inputs, "x")
        assert not (flow.copied or flow.affine or flow.power)


def test_a_product_that_rounds_its_operands_is_not_affine():
    def methods(precision):
        def prior():
            mean = jnp.dot(site("x", dist.Normal(), 1, 2), np.eye(2), precision=precision)
            return bandit(dist.Normal(mean, 1.0))

        return brl.explain(prior)["x"]

    assert (methods("highest"), methods("F32_F32_F32")) == ("conjugate", "nuts")
