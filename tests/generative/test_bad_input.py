"""Faults in a step or in a log with features, and unusual ways of writing a right one."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from exact import assert_moments, site
from feature_priors import contexts, line, paid, paying
from numpyro import sample

import bayes_rl as brl

RNG, X, K, ACTION = contexts(30)
LOG = paid(X, K, ACTION, X)


def quick(prior, log):
    return brl.fit(prior, log, chains=1, draws=1000)


def assert_slope(draws, noise):
    """Of the regression of X on itself, under a standard normal prior."""
    precision = 1 + X @ X / noise**2
    assert_moments(draws, 1 - 1 / precision, precision**-0.5)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ({"x": X}, "lacks the field 'k'"),
        ({"x": X, "k": K, "z": X}, "extra field 'z'"),
        ({"x": np.r_[X[1:], np.nan], "k": K}, r"state\['x'\]\[29\] is nan"),
        ({"x": 1e200 * X, "k": K}, "Field 'x' .* must be finite"),
        ({"x": np.c_[X, X], "k": K}, r"\['x'\] has shape \[30, 2\]"),
        ({"x": X, "k": X}, "Field 'k' .* whole numbers"),
    ],
)
def test_a_field_of_a_log(state, message):
    with pytest.raises(ValueError, match=message):
        quick(line, brl.Transitions(state, ACTION, X, None))


def test_a_log_of_the_wrong_kind():
    with pytest.raises(brl.PriorError, match=r"features=.*'x', 'k'"):
        quick(line, brl.Transitions(K, ACTION, X, K))
    with pytest.raises(brl.PriorError, match="learns rewards, but the log has none"):
        quick(line, paid(X, K, ACTION, None))


def branching(state, w):
    doubled = 2 * state["x"]
    return {}, 1.0 if doubled > 1 else 0.0


def noisy(name, mean):
    return sample(name, dist.Normal(mean, 1.0))


@pytest.mark.stack
@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda s, w: ({}, noisy("reward", noisy("luck", w))), "'luck', which is hidden"),
        (lambda s, w: ({"x": noisy("x", w) + 1}, 0.0), "return that very value as 'x'"),
        (lambda s, w: ({}, noisy("x", w)), "return that very value as 'x'"),
        (lambda s, w: ({"x": w * s["x"]}, noisy("reward", w)), "computes 'x' from the unknown 'w'"),
        (lambda s, w: ({}, noisy("reward", w), s["x"] > w), "computes 'terminated'"),
        (lambda s, w: ({}, w * s["x"]), "no observation can inform it"),
        (lambda s, w: ({}, noisy("reward", w * s["y"])), "looks up 'y'"),
        (lambda s, w: ({"y": 1.0}, noisy("reward", w)), "returns the field 'y'"),
        (lambda s, w: ({"x": noisy("x", w * np.ones(2))}, 0.0), r"'x' with shape \[2\]"),
        (lambda s, w: ({}, sample("reward", dist.Normal(0.0, w))), "scale of site 'reward'"),
        (lambda s, w: noisy("reward", w), "must return a dictionary"),
        (branching, r"line \d+.* depends on 'x' with `if`.*jnp.where"),
    ],
)
def test_a_fault_in_a_step(step, message):
    def prior():
        w = sample("w", dist.Normal())
        return brl.GenerativeMDP(lambda s, a: step(s, w), initial={"x": 1.0}, actions=2)

    with pytest.raises(brl.PriorError, match=message):
        brl.explain(prior)


def clinic():
    p, rows = sample("p", dist.Beta(1.0, 1.0)), sample("rows", dist.Dirichlet(np.ones(2)))
    w = site("w", dist.Normal(), 2)
    chances, moves = jnp.stack([p, 0.0]), jnp.append(rows, 0.0)

    def step(state, action):
        size = sample("size", dist.LogNormal(w[state["k"]], 1.0))
        after = {"k": sample("k", dist.Categorical(moves)), "size": size, "age": state["age"] + 1}
        return after, sample("reward", dist.Bernoulli(jnp.where(size > 9, 0.5, chances[action])))

    return brl.GenerativeMDP(step, initial={"k": 0, "size": 1.0, "age": 50.0}, actions=2)


def visit(k=0, action=0, reward=1.0, after=None):
    state = {"k": [0, k], "size": [1.0, 1.0], "age": [60.0, 70.0]}
    reached = {"k": 1, "size": 2.0, "age": 71.0} | (after or {})
    first = {"k": 0, "size": 1.0, "age": 61.0}
    reached = {name: [first[name], value] for name, value in reached.items()}
    return brl.Transitions(state, [0, action], [0.0, reward], reached)


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (visit(reward=0.5), "age=70.* gave reward=0.5.*Bernoulli"),
        (visit(action=1), "action 1 .* gave reward=1"),
        (visit(after={"k": 2}), "gave k=2.*Categorical"),
        (visit(after={"k": 3}), "gave k=3.*Categorical"),
        (visit(after={"size": 0.0}), "gave size=0.*LogNormal"),
    ],
)
def test_an_impossible_value(log, message):
    with pytest.raises(brl.ImpossibleDataError, match=message):
        quick(clinic, log)


def test_a_missing_value_that_a_later_site_reads():
    with pytest.raises(ValueError, match="'reward' depends on the new value of 'size'"):
        quick(clinic, visit(after={"size": np.nan}))
    assert not quick(clinic, visit(after={"k": np.nan, "age": np.nan})).warnings


@pytest.mark.parametrize(
    ("log", "message"),
    [(visit(k=2), "k=2.* past its end"), (visit(after={"age": 75.0}), "'age' differs.* gave 75")],
)
def test_what_inference_can_go_on_past(log, message):
    with pytest.warns(brl.LogWarning, match=message):
        assert len(quick(clinic, log).warnings) == 1


def test_an_undefined_number_gives_no_draws():
    def prior():
        w = sample("w", dist.Normal())
        return paying(lambda x, k, a: dist.Normal((w * jnp.log(jnp.array([x, k])))[0], 1.0))

    with pytest.raises(ValueError, match="'reward' is computed from a number that is not finite"):
        quick(prior, LOG)


def test_text_in_alphabetical_order_is_pointed_out():
    def read(low, high, **keywords):
        frame = pd.DataFrame({"x": X, "k": np.where(K, high, low), "action": ACTION, "reward": X})
        return brl.read_transitions(frame, features=["x", "k"], **keywords)

    with pytest.warns(brl.LogWarning, match=r"'k'.*alphabetical.*'high', 'low'.*states="):
        quick(line, read("low", "high"))
    quick(line, read("low", "high", states={"k": ["low", "high"]}))
    quick(line, read("no", "yes"))


def test_a_prior_with_no_fields():
    def prior():
        w = sample("w", dist.Normal())
        return brl.GenerativeMDP(lambda _, x: ({}, noisy("reward", w * x)), initial={}, actions=X)

    assert_slope(quick(prior, brl.Transitions(0 * K, np.arange(30), X, 0 * K)).samples["w"], 1.0)


def test_a_changed_global_and_32_bit_arrays():
    noise = np.ones(2, np.float32)

    def prior():
        w, unit = sample("w", dist.Normal()), jnp.ones(1, jnp.float32)
        return paying(lambda x, k, a: dist.Normal(w * (unit * x)[0], jnp.asarray(noise)[a]))

    log = paid(X.astype(np.float32), K.astype(np.int32), ACTION, X.astype(np.float32))
    for value in (1.0, 3.0):
        noise[:] = value
        posterior = quick(prior, log)
        assert posterior.methods == {"w": "conjugate"}
        assert_slope(posterior.samples["w"], value)


@pytest.mark.long
@pytest.mark.parametrize("is_vector", [False, True])
def test_a_users_own_class_is_followed_when_it_changes(is_vector):
    weight = [1.0]

    class Weighted(dist.MultivariateNormal if is_vector else dist.Normal):
        def log_prob(self, value):
            return weight[0] * super().log_prob(value)

    def prior():
        w = sample("w", dist.Normal())

        def step(state, action):
            own = Weighted(w * state["x"], np.eye(1) if is_vector else 1.0)
            return {"x": sample("x", own)}, 0.0

        return brl.GenerativeMDP(step, initial={"x": np.ones(1)}, actions=2)

    log = brl.Transitions({"x": X[:, None]}, ACTION, None, {"x": X[:, None]})
    for weight[0] in (1.0, 0.25):
        posterior = quick(prior, log)
        assert posterior.methods == {"w": "nuts"}
        assert_slope(posterior.samples["w"], weight[0] ** -0.5)
