"""Advice on generated worlds, against their exact values."""

import numpy as np
import pytest
from generated_advice import judged
from generated_logs import FAMILIES, LOGGERS, case_of
from scipy import stats

import bayes_rl as brl

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
N_LOGS, MOST_MISSES = 65, 10
ENDING_AT_ONE_TIME = [
    "unrelated pairs",
    "queue",
    "inventory",
    "many arms",
    "staged trial",
    "deadline",
]


def test_that_many_logs_tell_a_miss_rate_of_30_percent_from_one_of_5():
    passing = stats.binom(N_LOGS, [0.05, 0.3]).cdf(MOST_MISSES)
    assert passing[0] > 0.999 and passing[1] < 0.01


def test_the_lower_end_holds_and_the_advice_helps():
    cases = (case_of(f, seed, n_steps=800) for f in FAMILIES for seed in range(500, 505))
    trials = [judged(case) for case in cases]
    assert len(trials) == N_LOGS
    assert sum(not trial["above lower"] for trial in trials) <= MOST_MISSES
    assert sum(trial["claims"] and not trial["false claims"] for trial in trials) > MOST_MISSES
    assert np.mean([trial["gain"] for trial in trials if trial["gain"] is not None]) > 0


def test_no_gain_is_claimed_where_actions_are_alike():
    cases = (case_of("no effect", seed, n_steps=400) for seed in range(500, 500 + N_LOGS))
    assert sum(judged(case)["claims"] for case in cases) <= MOST_MISSES


def changed(data, rng, scale, shift):
    """In other units, with its labels and its episodes in another order."""
    states, actions = rng.permutation(data.n_states), rng.permutation(data.n_actions)
    episode = rng.permutation(data.episode.max() + 1)[data.episode]
    other = brl.Transitions(
        *(states[data.state], actions[data.action], scale * data.reward + shift),
        *(states[data.next_state], data.terminated),
        episode=episode,
        step=data.step,
        state_labels=np.argsort(states).tolist(),
        action_labels=np.argsort(actions).tolist(),
    )
    return other[np.argsort(episode, kind="stable")], states, actions


@pytest.mark.parametrize("family", FAMILIES)
def test_units_labels_and_the_order_of_episodes_change_nothing(family):
    number = list(FAMILIES).index(family)
    case = case_of(family, 600, LOGGERS[number % 5], n_steps=500)
    unit = case.data.reward.std()
    shift = 30 * unit * (family in ENDING_AT_ONE_TIME)
    data, states, actions = changed(case.data, np.random.default_rng(0), 7.0, 7 * shift)
    before, after = (brl.advise(each, **case.criterion) for each in (case.data, data))
    offset = shift * (case.world.horizon or 1 / (1 - case.world.discount))
    is_seen = before.visits.any(-1)
    assert (after.policy[..., states] == actions[before.policy])[..., is_seen].all()
    for name, moved in (("overall_interval", 1), ("logged_value", 1), ("gain_interval", 0)):
        expected = getattr(before, name) + moved * offset
        assert getattr(after, name) / 7 == pytest.approx(expected, abs=1e-4 * unit), name
    assert after.probability_of_gain == pytest.approx(before.probability_of_gain, abs=0.011)
    widths = (np.ptp(each.interval, axis=1) for each in (before, after))
    assert next(widths) == pytest.approx(next(widths)[states] / 7, abs=1e-4 * unit)
