"""One NUTS move must leave its target as it is, however badly it is tuned."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import assert_sample_mean
from numpyro.infer import hmc_util
from scipy import stats

from bayes_rl.sampling.adaptation import first_tuning
from bayes_rl.sampling.nuts import nuts_move
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.generator import as_key, key_bits

N_DRAWS = 100_000


def potential(x):
    """The log of a Gamma(2) variance, and a normal draw with that variance."""
    return -2 * x[0] + jnp.exp(x[0]) + x[0] / 2 + x[1] ** 2 / jnp.exp(x[0]) / 2


def exact_draws(has_wall):
    rng = np.random.default_rng(0)
    variance, noise = rng.gamma(2, size=N_DRAWS), rng.normal(size=N_DRAWS)
    return np.column_stack(
        [np.log(variance), np.sqrt(variance) * (abs(noise) if has_wall else noise)]
    )


def moved(move, starts):
    keys = key_bits(0)
    return computed_once(
        lambda x: jax.lax.map(lambda a: move(*a), (jax.random.split(as_key(keys), len(x)), x)),
        starts,
    )


@pytest.mark.parametrize(
    ("step_size", "max_depth", "has_wall"),
    [(0.15, 10, False), (0.9, 10, False), (0.15, 3, False), (0.9, 1, False), (0.3, 10, True)],
)
@pytest.mark.long
def test_exact_draws_stay_exact(step_size, max_depth, has_wall):
    def walled(x):
        return jnp.where(x[1] > 0, potential(x), np.nan) if has_wall else potential(x)

    def move(key, x):
        shape = jnp.array([[1.0, 0.0], [0.6, 1.5]])
        tuning = first_tuning(jnp.ones(2))._replace(step_size=step_size, shape=shape)
        three = jax.random.split(key, 3)
        return jax.lax.scan(lambda x, k: nuts_move(k, walled, x, tuning, max_depth), x, three)

    starts = exact_draws(has_wall)
    ends, info = moved(move, starts)
    variance = np.exp(ends[:, 0])
    noise = stats.halfnorm if has_wall else stats.norm
    assert stats.kstest(variance, stats.gamma(2).cdf).pvalue > 1e-4
    assert stats.kstest(ends[:, 1] / np.sqrt(variance), noise.cdf).pvalue > 1e-4
    assert_sample_mean((ends[:, 0] - starts[:, 0]) * (ends[:, 0] + starts[:, 0]), 0)
    assert (ends != starts).mean() > 0.5
    assert info.n_steps.max() < 2**max_depth
    if has_wall:
        assert info.diverged.any()


@pytest.mark.long
def test_trajectories_are_like_numpyros():
    """On a normal target the two rules for turning agree to second order in the step size."""
    scales, step_size = np.array([1.0, 2.0, 5.0]), 0.02

    def normal(x):
        return ((x / scales) ** 2).sum() / 2

    def both(key, x):
        ours_key, momentum_key, tree_key = jax.random.split(key, 3)
        tuning = first_tuning(jnp.ones(3))._replace(step_size=step_size)
        end, info = nuts_move(ours_key, normal, x, tuning, 10)
        kinetic = hmc_util.euclidean_kinetic_energy
        start, leapfrog = hmc_util.velocity_verlet(normal, kinetic)
        state = start(x, jax.random.normal(momentum_key, (3,)))
        tree = hmc_util.build_tree(leapfrog, kinetic, state, jnp.ones(3), step_size, tree_key)
        jumps = (end - x) ** 2 - (tree.z_proposal - x) ** 2
        return jnp.append(jumps, info.n_steps - tree.num_proposals)

    starts = np.random.default_rng(0).normal(size=(4000, 3)) * scales
    assert_sample_mean(moved(both, starts), 0)


def test_a_trajectory_of_about_one_period_does_not_run_to_the_limit():
    """Without the checks across subtrees, the ends of such a trajectory seem never to turn."""

    def n_steps(bits, step_size):
        start_key, key = jax.random.split(as_key(bits))
        tuning = first_tuning(jnp.ones(200))._replace(step_size=step_size, shape=jnp.ones(200))
        position = jax.random.normal(start_key, (200,))
        return nuts_move(key, lambda x: (x**2).sum() / 2, position, tuning, 10)[1].n_steps

    sizes = np.linspace(0.09, 0.45, 300)
    lengths = sizes * computed_once(
        jax.vmap(n_steps), np.stack([key_bits(i) for i in range(300)]), sizes
    )
    assert lengths.max() < 2 * 2 * np.pi
