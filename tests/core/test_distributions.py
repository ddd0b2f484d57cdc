"""Each reward's density must be that of its own cell, however the distribution was written."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from exact import assert_moments, assert_sample_mean, bandit, bandit_log, site
from scipy import stats

import bayes_rl as brl
from bayes_rl.core.rewards.cells import reward_log_prob, sample_rewards
from bayes_rl.core.rewards.distributions import at_cells
from bayes_rl.core.rewards.frozen import frozen
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.generator import as_key, key_bits

A = 1 + np.arange(6.0).reshape(2, 3) / 4
CELL, VALUE = np.array([5, 0, 3, 3, 1, 2]), np.array([1.0, 2.0, 0.0, 1.0, 3.0, 2.0])


class InCents(dist.Normal):
    def __init__(self, loc, scale):
        super().__init__(100 * loc, scale)


class Undeclared(dist.Normal):
    shift = 0.0

    def __init__(self, loc, shift):
        self.shift = shift
        super().__init__(loc, 1.0)

    def log_prob(self, value):
        return super().log_prob(value - self.shift)


class ReadsATable(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value - A)


class Coupled(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value - jnp.mean(self.loc))


@pytest.mark.stack
@pytest.mark.parametrize(
    "make",
    [
        lambda: dist.StudentT(3 * A, A[0], 2.0),
        lambda: dist.BetaBinomial(A, A[:, :1], 4),
        lambda: dist.NegativeBinomial2(A, 3.0),
        lambda: dist.NegativeBinomialLogits(2.0, A),
        lambda: dist.BetaProportion(A / 3, 2.0),
        lambda: dist.Pareto(A / 2, 3.0),
        lambda: dist.Chi2(A[0]).expand([2, 3]),
        lambda: dist.Uniform(0.0, A),
        lambda: dist.ZeroInflatedPoisson(A / 3, A[0]),
        lambda: dist.ZeroInflatedNegativeBinomial2(A, 2.0, gate=A[0] / 3),
        lambda: dist.BinomialLogits(A, np.array([3, 4, 5])),
        lambda: InCents(A / 100, A[0]),
        lambda: Undeclared(A, A[::-1]),
        lambda: ReadsATable(A, 1.0),
        lambda: Coupled(A, 1.0),
    ],
)
@pytest.mark.filterwarnings("ignore:Out-of-support")
def test_chosen_cells_have_the_density_that_the_whole_table_gives(make):
    def both(value):
        rewards = make()
        value = value if rewards.support.is_discrete else value + 0.1  # off the edges
        column = value[:, None, None]
        whole = jnp.where(rewards.support(column), rewards.log_prob(column), -jnp.inf)
        return whole.reshape(6, 6)[np.arange(6), CELL], reward_log_prob(
            frozen(rewards), CELL, value
        )

    np.testing.assert_allclose(*computed_once(both, VALUE))


def test_a_subclass_is_drawn_as_it_is_and_comes_back_as_itself():
    def draws(bits):
        return sample_rewards(as_key(bits), frozen(InCents(A, 1.0)), jnp.tile(CELL, 500))

    assert_sample_mean(computed_once(draws, key_bits(0)).reshape(-1, 6), 100 * A.ravel()[CELL])

    def prior():
        return bandit(InCents(site("dollars", dist.Normal(0.0, 1.0), 1, 1), 100.0))

    assert_moments(brl.fit(prior, bandit_log([400.0] * 3)).samples["dollars"], 3, 0.5)
    assert type(brl.sample_mdp(prior).rewards) is InCents


def test_masked_rewards_are_not_learned_from():
    def prior():
        return bandit(
            dist.Normal(site("x", dist.Normal(), 1, 2), 1.0).mask(np.array([[True, False]]))
        )

    assert_moments(
        brl.fit(prior, bandit_log([4.0] * 3, [4.0] * 3), chains=2).samples["x"], [3, 0], [0.5, 1]
    )


def test_a_shared_parameter_is_not_copied_for_each_reward():
    """NumPyro gives it axes of length 1. A copy each would cost a gamma function each."""
    rewards = dist.StudentT(2.0, np.arange(6.0).reshape(3, 2), 0.5)
    chosen = at_cells(rewards, np.array([5, 0, 3, 3]))
    assert np.shape(chosen.df) == np.shape(chosen.scale) == ()
    expected = stats.t.logpdf(1.0, 2.0, [5, 0, 3, 3], 0.5)
    np.testing.assert_allclose(chosen.log_prob(np.ones(4)), expected, rtol=1e-5)
