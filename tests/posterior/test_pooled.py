"""The pooled prior's own chains must draw from the NumPyro model's posterior."""

import re

import jax
import numpy as np
import pytest
from exact import SIGMAS, assert_sample_mean, log_of
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import Predictive
from scipy import stats

import bayes_rl as brl
from bayes_rl.core.canonical import canonical_ranks
from bayes_rl.planning.moves import DenseMoves
from bayes_rl.posterior.pooled import row_draws
from bayes_rl.posterior.pooled.row_chains import n_tables_for
from bayes_rl.posterior.pooled.row_draws import SparseRows, entry_draws, exact_rows
from bayes_rl.posterior.pooled.sampling import run_chains
from bayes_rl.priors.reward_pattern import reward_pattern

DATA = brl.Transitions(
    [0, 0, 0, 0, 1, 1, 2, 2],
    [0, 0, 0, 1, 0, 0, 1, 1],
    [1.0, 2.0, 0.5, 3.0, -1.0, 0.5, 2.0, 4.0],
    [1, 1, 1, 1, 1, 2, 0, 0],
)
PRIOR = brl.priors.pooled(DATA)


def bounded(draws):
    """Heavy tails would leave a mean without a standard error."""
    return np.arctan(np.asarray(draws))


@pytest.fixture(scope="module")
def weighted_draws():
    """By site, its posterior mean and the error of that, from weighting draws of the prior."""
    with jax.enable_x64():
        drawn = Predictive(PRIOR, num_samples=50_000)(jax.random.key(0))
    drawn = {name: np.asarray(draws) for name, draws in drawn.items()}
    pairs = slice(None), DATA.state, DATA.action
    noise = stats.norm(drawn["pair_reward"][pairs], drawn["reward_precision"][pairs] ** -0.5)
    by_rewards = noise.pdf(DATA.reward).prod(-1)
    by_rows = drawn["transitions"][*pairs, DATA.next_state].prod(-1)
    found = {}
    for name, draws in drawn.items():
        weights = by_rows if any(w in name for w in ("row", "strength", "trans")) else by_rewards
        weights, draws = weights / weights.sum(), bounded(draws)
        mean = np.tensordot(weights, draws, 1)
        found[name] = mean, np.tensordot(weights**2, (draws - mean) ** 2, 1) ** 0.5
    return found


@pytest.mark.long
def test_every_site_has_the_models_posterior(weighted_draws):
    samples = brl.fit(PRIOR, DATA, draws=1500).samples
    assert set(samples) == set(weighted_draws)
    for name, (mean, error) in weighted_draws.items():
        draws = bounded(samples[name])
        size = np.minimum(effective_sample_size(draws), 6000)
        both = np.hypot(error, draws.std((0, 1)) / size**0.5)
        assert both.max() < 0.06, name
        np.testing.assert_array_less(np.abs(draws.mean((0, 1)) - mean), SIGMAS * both, name)


@pytest.mark.parametrize("count", [1, 2, 9, 40, 5000])
@pytest.mark.parametrize("concentration", [0.05, 3.0, 70.0])
def test_table_counts_have_their_exact_mean_and_variance(count, concentration):
    chances = concentration / (concentration + np.arange(count))
    tables = n_tables_for(
        np.random.default_rng(0), np.full((1, 4000), count), np.full((1, 4000), concentration)
    )[0]
    assert_sample_mean(tables, chances.sum())
    assert_sample_mean((tables - chances.sum()) ** 2, chances @ (1 - chances))


def test_sparse_rows_and_single_entries_have_the_moments_of_exact_rows():
    source, rng, n = brl.fit(PRIOR, DATA, draws=5, chains=1)._source, np.random.default_rng(0), 1500
    kept = source.last_draw() | {
        "row_strength": np.array(2.0),
        "state_strength": np.array(1.5),
        "action_strength": np.array(3.0),
        "row_shares": np.array([0.4, 0.3, 0.2, 0.1]),
        "overall_row": np.array([0.2, 0.5, 0.3]),
    }
    rows, repeated = SparseRows(source.moves), {k: np.stack([v] * n) for k, v in kept.items()}
    exact = np.array([exact_rows(rng, source.moves, kept, "transitions") for _ in range(n)])
    cheap = np.concatenate([rows.drawn(rng, kept).to_dense() for _ in range(n)])
    entries = (*np.divmod(np.arange(18), 3), DATA.counts().ravel())
    singly = entry_draws(rng, source.moves, repeated, *entries).reshape(exact.shape)
    mean = rows.mean([kept]).to_dense()[0]
    for draws in (exact, cheap, singly):
        assert_sample_mean(draws, mean)
    assert_sample_mean((singly - mean) ** 2 - (exact - mean) ** 2, 0)
    # What pairs share shows in the covariance between them.
    ours, theirs = ((draws - mean).reshape(n, 18, 1) for draws in (cheap, exact))
    assert_sample_mean(ours * ours.mT - theirs * theirs.mT, 0)


@pytest.mark.parametrize("pays", [[0, 0, 0, 0, 0], [0, 0, 0, 0, 7.0]])
def test_what_arriving_pays_is_found_and_not_invented(pays):
    rng = np.random.default_rng(0)
    pair, outcome = rng.integers([10, 5], size=(3000, 2)).T
    reward = rng.normal(size=2)[pair % 2] + np.take(pays, outcome) + rng.normal(size=3000)
    arrival = reward_pattern(pair, outcome, reward, (5, 2, 5)).arrival
    assert arrival == pytest.approx(pays, abs=any(pays) * SIGMAS * (2 / 600) ** 0.5)
    # Where states differ too, the same move need not pay alike from each.
    assert not reward_pattern(pair, outcome, reward + pair // 2, (5, 2, 5)).arrival.any()


def test_a_noisy_action_is_not_taken_for_a_quiet_one():
    rng = np.random.default_rng(0)
    action = np.arange(4000) % 2
    data = brl.Transitions(0 * action, action, rng.normal(0, 1 + 9 * action), 0 * action)
    means = brl.fit(brl.priors.pooled(data), data, draws=250).samples["reward_mean"]
    spread = means.std((0, 1))[0] * 2000**0.5
    assert 0.9 < spread[0] < 1.3 and 5 < spread[1] < 11


@pytest.mark.long
def test_it_is_an_ordinary_model():
    assert brl.explain(PRIOR)["transitions"] == "conjugate"
    posterior = brl.fit(PRIOR, DATA, draws=50, chains=2)
    exported = posterior.to_arviz(predictive=True, log_likelihood=True, discount=0.9)
    assert exported["posterior_predictive"]["reward"].shape == (2, 50, len(DATA))
    rows = posterior.samples["transitions"][:, :, DATA.state, DATA.action, DATA.next_state]
    assert_sample_mean(
        ((exported["posterior_predictive"]["next_state"].values == DATA.next_state) - rows).reshape(
            100, -1
        ),
        0,
    )


def test_a_small_site_of_a_large_problem_needs_no_dense_rows(monkeypatch):
    shapes, draw = [], row_draws.dirichlet
    monkeypatch.setattr(
        row_draws, "dirichlet", lambda rng, c: shapes.append(c.shape) or draw(rng, c)
    )
    state = np.arange(300)
    data = brl.Transitions(state, state % 2, 1.0 * state, state[::-1])
    samples = brl.fit(brl.priors.pooled(data), data, draws=3, chains=1).samples
    assert samples["action_rows"].shape == (1, 3, 2, 300) and samples["reward_mean"].size == 1800
    assert set(shapes) == {(2, 300)}


def test_no_chain_is_trapped_where_the_states_rows_explain_staying_put():
    data = log_of(np.broadcast_to(20 + 300 * np.eye(3, dtype=int)[:, None], (3, 3, 3)), None)
    prior = brl.priors.pooled(data)
    shares = run_chains(prior, data, canonical_ranks(data), (32, 200), [0])["row_shares"]
    # Five parts in six of each row stay put, which costs the prior least as a share of its own.
    assert (shares[..., 3].max(1) > 0.7).all()


def test_an_r_hat_that_is_printed_is_checked():
    # Rows that have nothing in common leave the shares free, and short chains do not cover them.
    rng = np.random.default_rng(0)
    data = log_of(rng.multinomial(50, rng.dirichlet(np.full(25, 0.2), (25, 3))), None)
    with pytest.warns(brl.SamplerWarning) as caught:
        posterior = brl.fit(brl.priors.pooled(data), data, draws=60)
    assert posterior.warnings == [str(each.message) for each in caught]
    unwarned = brl.Posterior(posterior._source)  # as that of a piece of advice is
    printed = re.findall(r"^(\w+) +\w+ +R-hat (\S+),", unwarned.summary(), re.MULTILINE)
    failed = [name for name, r_hat in printed if float(r_hat) > 1.25]
    assert failed
    for warning in (posterior.warnings[-1], unwarned.summary().partition("Warning: ")[2]):
        assert all(f"'{name}'" in warning for name in failed)


def sometimes_ending():
    rng = np.random.default_rng(0)
    state, action, reached = rng.integers([3, 2, 3], size=(30, 3)).T
    ends = (reached > 0) & (rng.random(30) < 0.4)
    return brl.Transitions(state, action, rng.normal(action + 2 * ends), reached, ends)


def in_two_stages():
    rng = np.random.default_rng(0)
    first, second = rng.integers(2, size=(2, 12)) + np.array([[0], [2]])
    state, reached = np.c_[first, second].ravel(), np.c_[second, 0 * second + 4].ravel()
    reward, action = rng.normal(5 + state) * (reached == 4), rng.integers(2, size=24)
    return brl.Transitions(state, action, reward, reached, reached == 4, step=[0, 1] * 12)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayes_rl.SamplerWarning")
@pytest.mark.parametrize("log", [sometimes_ending, in_two_stages])
def test_its_own_chains_only_accelerate_the_model(log):
    data = log()
    prior, policy = brl.priors.pooled(data, by_stage=True), np.ones(data.n_states, int)
    fast, general = (brl.fit(p, data, draws=500) for p in (prior, lambda: prior()))
    for power in (1, 2):
        moments = []
        for posterior in (fast, general):
            values = bounded(posterior.evaluate(policy, discount=0.7)[:, :3] / 5) ** power
            size = np.minimum(effective_sample_size(values.reshape(4, 500, -1)), 2000)
            moments.append((values.mean(0), values.var(0) / size))
        (ours, theirs), variances = zip(*moments, strict=True)
        np.testing.assert_array_less(np.abs(ours - theirs), SIGMAS * sum(variances) ** 0.5)
    assert fast.to_arviz(log_likelihood=True)["log_likelihood"]["outcome"].shape == (
        4,
        500,
        len(data),
    )


def test_sparse_rows_end_episodes_as_dense_ones_do():
    source = brl.fit(brl.priors.pooled(data := sometimes_ending()), data, draws=5, chains=1)._source
    ended = np.zeros((3, 2, 3))
    np.add.at(ended, (data.state, data.action, data.next_state), data.terminated)
    going_on = np.where([False, True, True], 1 - (ended + 0.5) / (data.counts() + 1), 1)
    rows = source._averages[0].to_dense()
    assert source.mean.moves.to_dense() == pytest.approx(rows * going_on)
    assert source._endings.going_on(DenseMoves(rows), None).to_dense() == pytest.approx(
        rows * going_on
    )
