import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_rl as brl
from bayes_rl.core.experience import experience_in, statistics_of
from bayes_rl.core.statistics import Layout, add_steps, empty_statistics
from bayes_rl.core.steps import Steps
from bayes_rl.core.summarise import summarise
from bayes_rl.support.compiling import compiled

LAYOUT = Layout(3, 2)
add = compiled(add_steps, static_argnums=0)


@given(st.integers(0, 10**6), st.sampled_from([0.0, 1e9]))
def test_batches_add_up_to_the_counts_and_centred_moments(seed, offset):
    rng = np.random.default_rng(seed)
    state, action, next_state = rng.integers([3, 2, 3], size=(3000, 3)).T
    data = brl.Transitions(state, action, offset + rng.normal(size=3000), next_state)
    statistics = summarise(LAYOUT, data)
    np.testing.assert_array_equal(statistics.counts, data.counts())
    rewards = data.reward[(state == 2) & (action == 1)]
    assert statistics.reward_mean[2, 1] == pytest.approx(rewards.mean(), rel=1e-14, abs=1e-12)
    assert statistics.reward_squares[2, 1] == pytest.approx(len(rewards) * rewards.var(), rel=1e-6)


def test_counting_goes_on_past_float32():
    empty = empty_statistics(LAYOUT)
    many = empty._replace(counts=empty.counts + 2**24, visits=empty.visits + 2**33)
    zero, no = np.zeros(1, int), np.zeros(1, bool)
    after = add(LAYOUT, many, Steps(zero, zero, np.ones(1), zero, no, no, ~no))
    assert (np.asarray(after.counts)[0, 0, 0], np.asarray(after.visits)[0, 0]) == (
        2**24 + 1,
        2**33 + 1,
    )


def test_experience_moves_between_layouts_and_loses_nothing():
    rng = np.random.default_rng(0)
    state, action, reached = (
        rng.integers(4, size=200),
        rng.integers(2, size=200),
        rng.integers(4, size=200),
    )
    data = brl.Transitions(state, action, rng.gamma(2, size=200), reached, rng.random(200) < 0.2)
    raw = Layout(4, 2, open_slots=4, keeps_raw_rewards=True, termination="by_step")
    seen = experience_in(summarise(raw, data), raw)
    listed = np.broadcast_to([3, 3, 1, 0, 2], (4, 2, 5))
    for changes in ({}, {"successors": listed}, {"reward_features": ("reciprocal", "log")}):
        layout = Layout(4, 2, termination="by_step", **changes)
        direct = summarise(layout, data)._replace(stray=np.zeros(5))
        jax.tree.map(np.testing.assert_allclose, statistics_of(seen, layout), direct)
    with pytest.raises(ValueError, match="more of the rewards"):
        statistics_of(seen._replace(raw_rewards=None), raw)
