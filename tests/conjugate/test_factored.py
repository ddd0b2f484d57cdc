"""Transitions that are products of entries, against counting each factor by hand."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from exact import assert_moments, log_of, midpoints, moments, site
from scipy import special, stats
from structured_priors import machines_in_a_ring

import bayes_rl as brl
from bayes_rl.conjugate.factored import BetaFactors
from bayes_rl.conjugate.recognition import NotConjugateError
from bayes_rl.model.analysis import analyse
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.runtime import in_float64
from bayes_rl.tracing.traced_prior import TracedPrior

UP = np.array(list(itertools.product([0, 1], repeat=3)))


@pytest.mark.stack
def test_a_ring_counts_each_machine_that_was_not_restarted():
    counts = np.random.default_rng(0).poisson(0.3, (8, 4, 8))
    data = log_of(counts)
    data.reward = UP[data.state].mean(1)
    tallies = np.ones((2, 3, 2, 2))
    for state, action, reached in zip(data.state, data.action, data.next_state, strict=True):
        for machine in set(range(3)) - {action}:
            tallies[
                1 - UP[reached, machine], machine, UP[state, machine], UP[state, machine - 1]
            ] += 1
    posterior, exact = brl.fit(machines_in_a_ring, data), stats.beta(*tallies)
    assert posterior.methods == {"chance": "conjugate"}
    assert_moments(posterior.samples["chance"], exact.mean(), exact.std())


def everywhere(row):
    return brl.MDP(jnp.broadcast_to(row, (len(row), 1, len(row))), np.zeros((len(row), 1)))


def beta(name="p", *shape):
    return site(name, dist.Beta(2.0, 3.0), *shape)


def two_tosses(p):
    return p ** np.arange(3) * (1 - p) ** np.arange(3)[::-1] * np.array([1, 2, 1])


# A row in terms of p. It is also the exact likelihood.
ROWS = {
    "stacked": lambda p: jnp.stack([p, 1 - p]),
    "masks": lambda p: p * np.eye(3)[0] + (0.5 - 0.5 * p) * (1 - np.eye(3)[0]),
    "powers": two_tosses,
    "sticks": lambda p: jnp.stack([p, p, 1.0]) * jnp.stack([1.0, 1 - p, 1 - p]).cumprod(),
    "added into a table": lambda p: (
        jnp.zeros(3).at[np.array([0, 2, 2])].add(jnp.stack([1 - p, p / 2, p / 2]))
    ),
    "outer product": lambda p: jnp.einsum("i,j->ij", *[jnp.stack([p, 1 - p])] * 2).ravel(),
    "matrix product": lambda p: jnp.stack([p, -p + 1]) @ np.array([[0.5, 0.5, 0], [0, 0, 1]]),
}


@pytest.mark.parametrize("kind", ROWS)
@pytest.mark.stack
def test_a_beta_site_against_quadrature(kind):
    p = midpoints(0, 1)
    rows = computed_once(jax.vmap(ROWS[kind]), p)
    counts = np.zeros((rows.shape[1], 1, rows.shape[1]), int)
    counts[0, 0] = (rows[0] > 0) * (1 + np.arange(rows.shape[1]) ** 2)
    posterior = brl.fit(lambda: everywhere(ROWS[kind](beta())), log_of(counts))
    assert posterior.methods == {"p": "conjugate"}
    heights = stats.beta.logpdf(p, 2, 3) + special.xlogy(counts[0, 0], rows).sum(-1)
    assert_moments(posterior.samples["p"], *moments(p, heights))


@pytest.mark.long
def test_dirichlet_and_beta_factors_beside_a_site_that_needs_mcmc():
    def prior():
        stays, row = beta("stays"), site("row", dist.Dirichlet(np.ones(2)))
        half = jax.nn.sigmoid(site("odds", dist.Normal()))
        return everywhere(
            jnp.r_[
                stays,
                (1 - stays) * row[0] * jnp.stack([half, 1 - half]),
                (1 - stays) * (1 - row[0]),
            ]
        )

    counts = np.zeros((4, 1, 4), int)
    counts[0, 0] = 5, 1, 6, 2
    posterior, odds = brl.fit(prior, log_of(counts)), midpoints(-7, 5)
    assert posterior.methods == {"stays": "conjugate", "row": "conjugate", "odds": "nuts"}
    for draws, exact in (
        (posterior.samples["stays"], stats.beta(7, 12)),
        (posterior.samples["row"][..., 0], stats.beta(8, 3)),
    ):
        assert_moments(draws, exact.mean(), exact.std())
    heights = stats.norm.logpdf(odds) + stats.binom.logpmf(1, 7, special.expit(odds))
    assert_moments(posterior.samples["odds"], *moments(odds, heights))


def with_rest(chance):
    return jnp.stack([chance, 1 - chance])


@pytest.mark.parametrize(
    "mdp",
    [
        lambda p: everywhere(with_rest(0.9 * p)),
        lambda p: everywhere(with_rest(p * p)),
        lambda p: everywhere(with_rest(p * beta("q"))),
        lambda p: everywhere(jnp.stack([p, p, 1 - 2 * p]) / 2 + np.array([0, 0, 0.5])),
        lambda p: everywhere(with_rest(jnp.minimum(p, 0.9999))),
        lambda p: everywhere(with_rest(p) @ np.array([[0.99, 0.01], [0, 1]])),
        lambda p: everywhere(with_rest(jnp.where(site("on", dist.Bernoulli(0.5)), p, 0.5))),
        lambda p: everywhere(jnp.stack([p, 1 - p, p]) / (1 + p)),
        lambda p: brl.MDP(
            brl.SparseTransitions(
                [[[0, 1, 1]]] * 2, jnp.broadcast_to(jnp.stack([p / 2, p / 2, 1 - p]), (2, 1, 3))
            ),
            np.zeros((2, 1)),
        ),
    ],
)
@pytest.mark.stack
def test_lookalikes_are_not_taken(mdp):
    traced = in_float64(TracedPrior)(lambda: mdp(beta()))
    is_sparse = isinstance(traced.shapes.mdp.transitions, brl.SparseTransitions)
    with pytest.raises(NotConjugateError, match="not as products"):
        in_float64(BetaFactors.recognised)(
            traced, "p", np.array([[[0, 1, 1]]] * 2) if is_sparse else None
        )


def test_a_zero_constant_still_rules_a_move_out():
    counts = np.zeros((3, 1, 3), int)
    counts[0, 0, 1] = 1
    with pytest.raises(brl.ImpossibleDataError, match="led to state 1"):
        brl.fit(lambda: everywhere(ROWS["added into a table"](beta())), log_of(counts))


def test_the_mean_of_a_square_is_not_taken_for_the_square_of_the_mean():
    exact = {
        k: analyse(lambda k=k: everywhere(ROWS[k](beta()))).parts[0].has_exact_mean
        for k in ("stacked", "powers", "outer product")
    }
    assert exact == {"stacked": True, "powers": False, "outer product": False}
    assert analyse(machines_in_a_ring).parts[0].has_exact_mean
