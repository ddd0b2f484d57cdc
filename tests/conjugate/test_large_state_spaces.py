"""The sparse Dirichlet draw, held to the dense one."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact import assert_moments
from scipy import stats

import bayes_rl as brl
from bayes_rl import priors
from bayes_rl.model.analysis import analyse

S = 160


@pytest.mark.parametrize(
    "weights", [np.full(S, 1 / S), np.linspace(0.1, 3.9, S) / S], ids=["flat", "sloped"]
)
@pytest.mark.long
def test_sparse_rows_follow_the_dense_posterior(weights):
    prior = priors.combine(
        priors.dirichlet_transitions(S, 1, concentration=weights), np.zeros((S, 1))
    )

    def first_rows():
        mdp = prior()
        numpyro.deterministic("first", mdp.transitions[:2, 0])
        return mdp

    posterior = brl.fit(first_rows, brl.Transitions([0] * 4, [0] * 4, [0] * 4, [7, 7, 7, 150]))
    assert posterior._source.as_draws().statistics.counts.shape == (S, 1, 2)
    rows = posterior.samples["first"].reshape(-1, 2, S)
    np.testing.assert_allclose(rows.sum(-1), 1, rtol=1e-12)
    for row, counts in zip(
        rows.swapaxes(0, 1), [np.bincount([7, 7, 7, 150], minlength=S), 0], strict=True
    ):
        total = weights + counts
        for group in (slice(0, 40), slice(40, 100), slice(120, S)):
            exact = stats.beta(total[group].sum(), total.sum() - total[group].sum())
            assert stats.kstest(row[:, group].sum(-1), exact.cdf).pvalue > 1e-5
        # How lumpy a row is, which no sum over states shows.
        lumpiness = (total * (total + 1)).sum() / (total.sum() * (total.sum() + 1))
        dense = (np.random.default_rng(0).dirichlet(total, 20_000) ** 2).sum(-1)
        assert stats.ks_2samp((row**2).sum(-1), dense).pvalue > 1e-5
        assert dense.mean() == pytest.approx(lumpiness, rel=0.02)


def test_rows_that_differ_or_have_much_mass_stay_dense():
    for weights in (np.ones(S), np.linspace(0.5, 1, S)[:, None, None] / S):
        prior = priors.combine(
            priors.dirichlet_transitions(S, 1, concentration=weights), np.zeros((S, 1))
        )
        assert analyse(prior).sparse is None


def test_a_run_with_a_handwritten_prior_counts_every_step_without_dense_tables():
    n = 3000

    def prior():
        rows = numpyro.sample("rows", dist.Dirichlet(jnp.full((n, 2, n), 1 / n)))
        return brl.MDP(rows, priors.normal_gamma_rewards(n, 2)())

    env = brl.envs.river_swim(n)
    statistics = brl.run(
        env, brl.PSRL(prior), horizon=20, episodes=30
    )._record.experiences.statistics[0]
    assert statistics.counts.shape == (n, 2, 3) and statistics.counts.sum() == 600
    state, _, _ = seen = np.nonzero(statistics.counts)
    assert np.abs(statistics.successors[seen] - state).max() == 1


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:This step left")
def test_a_learner_makes_room_for_new_successors(tmp_path):
    prior = priors.combine(priors.dirichlet_transitions(S, 1), np.zeros((S, 1)))
    learner = brl.Learner(brl.PSRL(prior), horizon=50, data=brl.Transitions([0], [0], [0], [159]))
    widths = []
    for successors in (range(6), range(3, 100)):
        for successor in successors:
            learner.observe(0, 0, 0.0, successor)
        learner.observe(1, 0, 0.0, 1, truncated=True)
        learner._player.snapshot()
        learner.save(tmp_path / "learner")
        learner = brl.Learner.load(tmp_path / "learner", brl.PSRL(prior))
        widths.append(learner._player.layout.count_shape[-1])
    assert widths == [8, S]
    exact = stats.beta(6 + 3 / S, 105 - 6 - 3 / S)
    mass = learner.posterior(draws=100).samples["transitions"][:, :, 0, 0, 3:6].sum(-1)
    assert_moments(mass, exact.mean(), exact.std())
