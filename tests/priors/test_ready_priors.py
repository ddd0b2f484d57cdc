import numpy as np
import pytest
from exact import assert_mean, assert_moments, log_of
from scipy import stats

import bayes_rl as brl
from bayes_rl import priors

RIVER = brl.envs.river_swim()
NEIGHBOURS = np.tile(np.clip(np.arange(6)[:, None, None] + [-1, 0, 1], 0, 5), (1, 2, 1))
POSSIBLE = np.abs(np.arange(6)[:, None, None] - np.arange(6)) <= np.ones((1, 2, 1))


@pytest.mark.parametrize("possible", [POSSIBLE, NEIGHBOURS], ids=["mask", "successors"])
def test_sparse_dirichlet_gives_each_distinct_successor_its_concentration(possible):
    half = priors.sparse_dirichlet_transitions(possible, concentration=2.0)
    prior = priors.combine(half, priors.normal_rewards(6, 2, mean=3, spread=2, noise=0.5))
    assert set(brl.explain(prior).values()) == {"conjugate"}
    counts = np.round(20 * RIVER.transitions).astype(int)
    samples = brl.fit(prior, log_of(counts, 1.0)).samples
    successors = brl.sample_mdp(prior).transitions.successors
    rows = np.einsum("cdsak,sakt->cdsat", samples["transitions"], np.eye(6)[successors])
    weights = 2 * POSSIBLE + counts
    assert_mean(rows, weights / weights.sum(-1, keepdims=True))
    assert_moments(samples["reward_mean"], (3 / 4 + 80) / 80.25, 80.25**-0.5)


def test_halves_compose_inside_a_users_prior():
    def prior():
        return brl.MDP(
            RIVER.transitions, priors.beta_bernoulli_rewards(6, 2, successes=0.5, failures=3)()
        )

    exact = stats.beta(0.5, 3)
    draws = brl.fit(prior, brl.Transitions([], [], [], [])).samples["reward_probability"]
    assert_moments(draws, exact.mean(), exact.std())


@pytest.mark.parametrize("successors", [None, NEIGHBOURS])
def test_hierarchical_rows_are_integrated_out(successors):
    half = priors.hierarchical_dirichlet_transitions(6, 2, successors=successors)
    methods = brl.explain(priors.combine(half, RIVER.rewards))
    assert methods == {
        "typical_row": "gibbs" if successors is None else "nuts",
        "row_strength": "nuts",
        "transitions": "conjugate",
    }
    assert "integrated out" in methods.reasons["transitions"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: priors.dirichlet_normal_gamma(0, 2), "n_states"),
        (lambda: priors.dirichlet_normal_gamma(3, 2, rate=-1), "rate must be finite and positive"),
        (lambda: priors.normal_rewards(3, 2, mean=np.zeros(3)), "does not broadcast"),
        (lambda: priors.sparse_dirichlet_transitions(RIVER.transitions), "bool mask"),
        (lambda: priors.sparse_dirichlet_transitions(POSSIBLE.astype(int)), "astype"),
        (lambda: priors.sparse_dirichlet_transitions(POSSIBLE & False), r"possible\[0, 0\] has no"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
