"""Beta, gamma and Dirichlet sites that a field or the action indexes."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from exact import assert_mean, assert_moments, midpoints, moments, site
from feature_priors import contexts, fitted, paid, paying
from numpyro import sample
from scipy import stats

import bayes_rl as brl
from bayes_rl.model.analysis import analyse

RNG, X, K, ACTION = contexts(60)


def assert_like(draws, distribution):
    assert_moments(draws, distribution.mean(), distribution.std())


def by(index, values=1.0):
    return np.bincount(index, np.nan_to_num(values + 0 * X))


def every_pair():
    p, q = site("p", dist.Beta(2.0, 1.0), 2), site("q", dist.Beta(1.0, 1.0), 2)
    rate = site("rate", dist.Gamma(2.0, 1.0), 2)
    moves = site("moves", dist.Dirichlet(np.ones(2)), 2, 2)
    doubled = 2 * rate

    def step(state, action):
        x, k = state["x"], state["k"]
        after = {
            "k": sample("k", dist.Categorical(moves[k, action])),
            "hits": sample("hits", dist.Binomial(3 + k, p[action])),
            "tries": sample("tries", dist.Geometric(q[k]).mask(action == 1)),
            "events": sample("events", dist.Poisson(x * doubled[k])),
            "wait": sample("wait", dist.Exponential(rate[action] / x)),
        }
        reward = sample("reward", dist.Bernoulli(p[after["k"]]))
        return after, reward, sample("terminated", dist.Bernoulli(jnp.where(x > 1, q[0], 0.3)))

    initial = {"x": 1.0, "k": 0, "hits": 0, "tries": 0, "events": 0, "wait": 1.0}
    return brl.GenerativeMDP(step, initial=initial, actions=2)


@pytest.mark.parametrize("method", ["auto", pytest.param("nuts", marks=pytest.mark.long)])
def test_every_pair_with_sites_that_two_observations_share(method):
    rng = np.random.default_rng(1)
    k, won, ended = rng.integers(2, size=(3, 60))
    hits, tries, events = rng.integers(4, size=(3, 60)) * 1.0
    wait, hits[:9], events[5:20] = rng.exponential(size=60), np.nan, np.nan
    after = {"k": k, "hits": hits, "tries": tries, "events": events, "wait": wait}
    log = brl.Transitions(dict.fromkeys(after, K) | {"x": X}, ACTION, won, after, ended)
    methods = dict.fromkeys(["p", "q", "rate", "moves"], method.replace("auto", "conjugate"))
    draws = fitted(every_pair, log, methods, method=method)
    assert not analyse(every_pair, method).layout().keeps_rows

    failures = by(ACTION, 3 + K - hits) + by(k, 1 - won)
    assert_like(draws["p"], stats.beta(2 + by(ACTION, hits) + by(k, won), 1 + failures))
    ends, stays = np.outer(np.bincount(ended[X > 1])[::-1], [1, 0])
    assert_like(draws["q"], stats.beta(1 + by(K, ACTION) + ends, 1 + by(K, ACTION * tries) + stays))
    exposure = 1 + by(K, 2 * X + 0 * events) + by(ACTION, wait / X)
    assert_like(draws["rate"], stats.gamma(2 + by(K, events) + by(ACTION), scale=1 / exposure))
    counts = by(4 * K + 2 * ACTION + k).reshape(2, 2, 2)
    assert_like(draws["moves"][..., 0], stats.beta(1 + counts[..., 0], 1 + counts[..., 1]))


def test_look_alikes_are_left_to_mcmc():
    def prior():
        scaled, flipped, mixed = (
            sample(n, dist.Beta(1.0, 1.0)) for n in ("scaled", "flipped", "mixed")
        )
        added, squared, left, right = (
            sample(n, dist.Gamma(2.0, 1.0)) for n in ("added", "squared", "left", "right")
        )
        rows = sample("rows", dist.Dirichlet(np.ones(2)))

        def step(state, action):
            x = state["x"]
            each = {
                "a": dist.Bernoulli(scaled * x),
                "b": dist.Bernoulli(jnp.where(action, flipped, 1 - flipped)),
                "c": dist.Poisson(mixed),
                "d": dist.Poisson(added + x),
                "e": dist.Exponential(squared**2),
                "f": dist.Poisson(left * right * x),
                "g": dist.Categorical(0.5 * rows + 0.25),
            }
            return {name: sample(name, d) for name, d in each.items()}, 0.0

        return brl.GenerativeMDP(step, initial=dict.fromkeys("abcdefg", 0) | {"x": 0.5}, actions=2)

    model = analyse(prior)
    assert set(model.methods.values()) == {"nuts"}
    assert model.reasons["added"].endswith("this Gamma enters the Poisson 'd'")


@pytest.mark.long
def test_exact_and_other_entries_of_one_table():
    def prior():
        p, z = sample("p", dist.Beta(1.0, 1.0)), sample("z", dist.Normal())
        table = jnp.stack([p, 1 / (1 + jnp.exp(-z))])
        return paying(lambda x, k, a: dist.Bernoulli(table[a]))

    draws = fitted(prior, paid(X, K, ACTION, K), {"p": "conjugate", "z": "nuts"})
    won, lost, z = by(ACTION, K), by(ACTION, 1 - K), midpoints(-4, 4)
    assert_like(draws["p"], stats.beta(1 + won[0], 1 + lost[0]))
    density = won[1] * z - (won + lost)[1] * np.log1p(np.exp(z)) - z**2 / 2
    assert_moments(draws["z"], *moments(z, density))


def test_a_finite_mdp_has_the_posterior_of_its_tables():
    def halves():
        precision = site("precision", dist.Gamma(3.0, 2.0), 2)
        mean = site("mean", dist.Normal(1.0, precision**-0.5), 2)
        return site("moves", dist.Dirichlet(np.ones(2) / 2), 2, 2), mean, precision**-0.5

    def tables():
        moves, mean, noise = halves()
        return brl.MDP(moves, dist.Normal(mean, noise).expand([2, 2]))

    def generative():
        moves, mean, noise = halves()

        def step(state, action):
            after = sample("k", dist.Categorical(moves[state["k"], action]))
            return {"k": after}, sample("reward", dist.Normal(mean[action], noise[action]))

        return brl.GenerativeMDP(step, initial={"k": 0}, actions=2)

    after = (X > 1).astype(int)
    theirs = brl.fit(tables, brl.Transitions(K, ACTION, X, after), chains=2).samples
    log = brl.Transitions({"k": K}, ACTION, X, {"k": after})
    ours = fitted(generative, log, dict.fromkeys(theirs, "conjugate"), seed=1)
    for name in theirs:
        centre = theirs[name].mean((0, 1))
        assert_mean(ours[name] - theirs[name], 0.0)
        assert_mean((ours[name] - centre) ** 2 - (theirs[name] - centre) ** 2, 0.0)
