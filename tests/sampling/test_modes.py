import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact import assert_mean, assert_moments, bandit, bandit_log, midpoints, moments, site
from scipy import special, stats

import bayes_rl as brl
from bayes_rl.posterior.health import run_problems
from bayes_rl.sampling.modes import jump, no_modes
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.generator import as_key, key_bits


def squared(centre=0.0):
    x = numpyro.sample("x", dist.Normal(centre, 2.0))
    return bandit(dist.Normal(jnp.stack([x**2, 3 * x])[None], 0.3))


@pytest.mark.long
def test_no_seed_stays_in_a_mode_that_hides_the_better_arm():
    truth = bandit(dist.Normal(np.array([[4.0, 6.0]]), 0.3))
    result = brl.run(truth, brl.PSRL(squared), horizon=1, episodes=200, seeds=12)
    # At either mode the first arm is tried half the time, so 20 tries have odds of 1 in 10^6.
    assert result.total_regret.max() < 20 * 2


def test_one_chain_gives_modes_of_unequal_width_their_due():
    def prior():
        x = site("x", dist.Normal(0.5, 2.0), 1, 1)
        return bandit(dist.Normal(jnp.maximum(x, -3 * x), 0.3))

    x = midpoints(-2, 4, 60_000)
    log_density = stats.norm.logpdf(x, 0.5, 2) + 100 * stats.norm.logpdf(
        3, np.maximum(x, -3 * x), 0.3
    )
    draws = brl.fit(prior, bandit_log([3.0] * 100), chains=1, draws=4000, method="mh").samples["x"]
    assert_moments(draws, *moments(x, log_density))


@pytest.mark.long
def test_each_coordinate_may_have_two_modes():
    def prior():
        return bandit(dist.Normal(site("x", dist.Normal(0.5, 2.0), 1, 3) ** 2, 0.3))

    draws = brl.fit(prior, bandit_log([4.0] * 1000, [1.0] * 1000, [9.0] * 1000)).samples["x"]
    assert_mean(draws[:, :, 0] > 0, special.expit(np.array([2, 1, 3]) / 4))


def test_a_chain_that_cannot_cross_says_so():
    def stranded(key):
        apart = no_modes(1)._replace(
            centre=jnp.zeros((16, 1)).at[1].set(50.0),
            log_mass=jnp.where(np.arange(16) < 2, 0, -np.inf),
        )

        # The second mode is a million times narrower than the search took it to be.
        def log_density(x):
            return jnp.logaddexp(-(x[0] ** 2) / 2, np.log(1e6) - (1e6 * (x[0] - 50)) ** 2 / 2)

        return jump(as_key(key), log_density, jnp.ones(1), apart)[1]

    health = {name: np.ones((1, 30)) for name in ("movement", "moves")}
    health |= {"divergences": np.zeros((1, 30))}
    assert run_problems(health) == []
    health["stranded"] = np.full((1, 30), float(computed_once(stranded, key_bits(0))))
    assert "could not jump between in episodes 0-29" in run_problems(health)[0]
