"""Random index and shape operations between a site and the MDP, and every claim made about them.

Each claim is checked by evaluating the program. For a wide run, set BAYES_RL_PROGRAMS=300 and pass
`-s` to see how many claims were checked.
"""

import collections
import os

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from exact import bandit, site
from jax import lax

import bayes_rl as brl
from bayes_rl.conjugate.factored import BetaFactors
from bayes_rl.conjugate.linear_gaussian import LinearGaussian
from bayes_rl.conjugate.pooling import Pool
from bayes_rl.conjugate.recognition import NotConjugateError, copies_of
from bayes_rl.core.statistics import Layout, empty_statistics
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.runtime import in_float64
from bayes_rl.tracing.reach import reach
from bayes_rl.tracing.step_parameters import monomials
from bayes_rl.tracing.traced_prior import TracedPrior

pytestmark = pytest.mark.stack

N_PROGRAMS = int(os.environ.get("BAYES_RL_PROGRAMS", 12))
SHAPE = 4, 3


def pick(rng, *options):
    return options[rng.integers(len(options))]


def indices(rng, x, count=None):
    """Of rows. They may repeat, be negative, or be out of range."""
    return rng.integers(-len(x) - 1, len(x) + 3, count or rng.integers(2, 6))


def promises(rng):
    mode = pick(rng, "clip", "fill", "promise_in_bounds")
    return {"mode": mode, "unique_indices": pick(rng, False, False, True)}


def scattered(rng, x):
    method = pick(rng, "set", "set", "add", "subtract", "multiply", "min")
    updates = pick(rng, x[::-1], np.full(x.shape, 0.5))
    table = pick(rng, x, jnp.zeros(x.shape))
    return getattr(table.at[indices(rng, x, len(x))], method)(updates, **promises(rng))


def table(rng, shape):
    return rng.choice([0.0, 0.0, 1.0, 2.0], shape)


# Each takes a matrix to a matrix.
ON_ROWS = [
    lambda r, x: jnp.take(x, indices(r, x), axis=0, fill_value=pick(r, 0.0, 1.0, 2.0, 0.25)),
    lambda r, x: x.at[indices(r, x)].get(**promises(r), fill_value=pick(r, 1.0, 3.0)),
    lambda r, x: x[indices(r, x)],
    lambda r, x: lax.dynamic_slice(x, (r.integers(-2, 7), r.integers(2)), (1, x.shape[1])),
    lambda r, x: x[r.integers(len(x)) :: r.integers(1, 3)],
    lambda r, x: jnp.concatenate([x, pick(r, x, 1 + table(r, x.shape))]),
    lambda r, x: jnp.stack([x, 2 * x], r.integers(3)).reshape(-1, x.shape[1]),
    lambda r, x: x * (1 + table(r, pick(r, (), (len(x), 1), x.shape))),
    lambda r, x: x + pick(r, 0.5, x[:1], table(r, x.shape)),
]
ON_ELEMENTS = [
    lambda r, x: x.T,
    lambda r, x: lax.reshape(x, x.shape[::-1], pick(r, None, (1, 0))),
    lambda r, x: jnp.take_along_axis(x, r.integers(-1, 6, x.shape), 1, fill_value=1.0),
    lambda r, x: jnp.roll(jnp.flip(x, r.integers(2)), r.integers(3)),
    lambda r, x: jnp.tile(x, (1, 2))[:, 1:],
    lambda r, x: jnp.split(x, [1], 0)[int(len(x) > 1)],
    lambda r, x: lax.pad(x, pick(r, 1.0, x[0, 0]), [(1, -1, r.integers(2)), (0, 1, 0)]),
    lambda r, x: jnp.pad(x, 1, pick(r, "constant", "edge", "wrap")),
    lambda r, x: lax.dynamic_update_slice(x, pick(r, x[:1], np.ones((1, 1))), (r.integers(7), 1)),
    scattered,
    scattered,
    lambda r, x: x.at[0].apply(jnp.square),
    lambda r, x: jnp.where(r.random(x.shape) < 0.5, x, pick(r, 1.0, x[::-1])),
    lambda r, x: lax.select_n(r.integers(3, size=x.shape), x, 1 - x, jnp.ones(x.shape)),
    lambda r, x: pick(r, jnp.tril, jnp.sort, lax.stop_gradient, jax.nn.relu, jnp.negative)(x),
    lambda r, x: x.astype(pick(r, float, "float16", int)).astype(float),
    lambda r, x: x ** pick(r, 0, 1, 2, -1, 2.0, 0.5),
    lambda r, x: pick(r, lax.cumsum, lax.cumprod)(x, int(r.integers(2)), pick(r, False, True)),
    lambda r, x: pick(r, jnp.sum, jnp.prod, jnp.max)(x, r.integers(2), keepdims=True),
    lambda r, x: jnp.dot(table(r, (3, len(x))), x, precision=pick(r, None, "F32_F32_F32")),
    lambda r, x: lax.scan(lambda c, row: (row, c), x[0], x, reverse=pick(r, False, True))[1],
]


def program(seed, operations):
    """One to three operations. The first programs begin with each of `ON_ROWS` in turn."""

    def apply(x):
        rng = np.random.default_rng(seed)
        for number in range(rng.integers(1, 4)):
            is_set = number == 0 and seed < len(ON_ROWS)
            x = (ON_ROWS[seed] if is_set else pick(rng, *operations))(rng, x)
        return x

    return apply


def evaluated(function, points):
    return computed_once(lambda points: lax.map(function, points), points)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


def flow_claims(seed, points):
    """Copies, powers, affine maps and single sources, and the map that the exact update uses."""
    apply = program(seed, ON_ROWS + ON_ELEMENTS)

    def prior():
        return bandit(dist.Normal(apply(site("x", dist.Normal(), *SHAPE)).reshape(1, -1), 1.0))

    traced = TracedPrior(prior)
    if (flow := traced.flows.reward_parameters["loc"].get("x")) is None:
        return
    x, basis = points.reshape(2, -1), np.eye(points[0].size)
    every = np.concatenate([x, x[0] + basis]).reshape(-1, *SHAPE)
    y, moved = np.split(evaluated(lambda x: apply(x).ravel(), every), [2])
    slopes = (moved - y[0]).T
    if flow.copied:
        source = copies_of(traced, "x", flow, "loc").source
        source = np.arange(x.shape[1]) if source is None else source.ravel()
        assert_close(y, np.where(source >= 0, x[:, source], y[0]))
        yield "copies"
    if flow.power is not None:
        assert_close(*(y / x**flow.power))
        yield "power"
    if flow.degree is not None:
        found = computed_once(lambda: monomials(lambda x: apply(x).ravel(), SHAPE, flow.degree))
        multiple, source = found
        assert_close(y, np.where(source >= 0, multiple * x[:, source] ** flow.degree, multiple))
        assert (
            not flow.is_everywhere or (source >= 0)[np.isfinite(multiple) & (multiple != 0)].all()
        )
        yield "degree"
    if flow.affine:
        assert_close(y[1], y[0] + slopes @ (x[1] - x[0]))
        part = LinearGaussian.of(traced, ["x"])
        data = empty_statistics(Layout(1, y.shape[1]))
        assert_close(
            computed_once(lambda: part._problem(traced.evaluate_at({}), data).dense), slopes
        )
        yield "affine"
        if (sources := part.sources_of(("x", 0))) is not None:
            assert_close(slopes * (sources[:, None] != np.arange(x.shape[1])), 0)
            yield "single sources"


# Ways for a step to read its parameters, given an action and a state of which nothing is known.
READS = [
    lambda x, action, state: x[action, state][None, None],
    lambda x, action, state: x[state, action][None, None] * x[:1],
    lambda x, action, state: x[jnp.array([action, state])],
    lambda x, action, state: jnp.where(state > 0, x[action], x[0])[None],
    lambda x, action, state: (jnp.arange(len(x)) == action)[:, None] * x * state,
    lambda x, action, state: (jax.nn.one_hot(state, len(x)) @ x)[None],
    lambda x, action, state: jnp.zeros(x.shape).at[state].set(x[action]),
]


def reach_claims(seed, points):
    """An element that is said not to reach an output leaves it as it is, in every state."""
    apply, action, size = program(seed, ON_ROWS + ON_ELEMENTS), np.array(seed % 5), points[0].size

    def function(x, action, state):
        return READS[seed % len(READS)](apply(x.reshape(SHAPE)), action, state).ravel()

    def in_states(x):
        return lax.map(lambda state: function(x, action, state), np.arange(-2, 6))

    may = computed_once(lambda: reach(function, size, action, np.array(0)))
    y = evaluated(in_states, points[0].ravel() + np.r_[np.zeros((1, size)), 3 * np.eye(size)])
    does = ~np.isclose(y[1:], y[0], rtol=1e-12, equal_nan=True).all(1).T
    assert not (does & ~may).any()
    if not may.all():
        yield "reach"


def product_claims(seed, points):
    apply = program(seed, ON_ROWS + ON_ELEMENTS)

    def prior():
        moves = apply(site("x", dist.Beta(1.0, 1.0), *SHAPE)).reshape(1, -1, 1)
        return brl.MDP(moves, np.zeros(moves.shape[:2]))

    try:
        factors = BetaFactors.recognised(TracedPrior(prior), "x", None).factors
    except NotConjugateError:
        return
    codes, x = np.asarray(factors.codes, int), points.reshape(2, -1)
    power, entry = np.divmod(codes, factors.n_entries)
    products = (np.hstack([x, 1 - x])[:, entry] ** ((power + 1) * (codes >= 0))).prod(1)
    assert_close(*(evaluated(lambda x: apply(x).ravel(), points) / products))
    yield "products"


def mixture_claims(seed, points):
    apply = program(seed, 6 * ON_ROWS + ON_ELEMENTS)

    def prior():
        centre = apply(site("x", dist.Dirichlet(np.ones(SHAPE[1])), SHAPE[0]))
        return bandit(dist.Normal(site("rows", dist.Dirichlet(centre), len(centre))[:1], 1.0))

    traced = TracedPrior(prior)

    class OfRows(Pool):
        children = ("rows",)

    def both(x):
        if (shares := OfRows(traced, ("x",), ()).shares({"x": x})["rows"]) is None:
            return None
        rows = (
            s.weight[:, None] * (x if s.site else s.table).at[s.row].get(mode="fill")
            for s in shares
        )
        return sum(rows, jnp.zeros_like(apply(x))), apply(x)

    if (found := evaluated(both, points)) is not None:
        assert_close(*found)
        yield "mixtures"


@pytest.mark.parametrize("claims", [flow_claims, reach_claims, product_claims, mixture_claims])
@in_float64
def test_whatever_is_claimed_of_a_random_program_is_true(claims):
    checked, wrong = collections.Counter(), {}
    for seed in range(N_PROGRAMS):
        try:
            checked.update(claims(seed, np.random.default_rng(seed).uniform(0.1, 0.9, (2, *SHAPE))))
        except AssertionError as error:
            wrong[seed] = error
    print(f"{N_PROGRAMS} programs; true claims: {dict(checked)}; false: {len(wrong)}")
    assert not wrong, f"false claims at seeds {list(wrong)}"
    assert checked.total() >= N_PROGRAMS / 3
