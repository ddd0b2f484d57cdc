import numpy as np
import pytest
from exact import SIGMAS, assert_sample_mean, bandit_log
from generated_logs import case_of
from scipy import stats

import bayes_rl as brl

pytestmark = pytest.mark.filterwarnings("ignore:The value rests on thinly")


def test_for_one_arm_it_is_the_t_interval():
    rng = np.random.default_rng(0)
    arms = rng.uniform(size=300), rng.uniform(1, 2, 200)
    found = brl.estimate_value(bandit_log(*arms), [1], horizon=1)
    usual = stats.t(199, arms[1].mean(), stats.sem(arms[1]))
    assert found.value == pytest.approx(arms[1].mean())
    assert found.interval == pytest.approx(usual.interval(0.9), abs=usual.std() / 10)
    mixed = brl.estimate_value(bandit_log(*arms), np.array([[0.5, 0.5]]), discount=0.9)
    assert mixed.value == pytest.approx(5 * (arms[0].mean() + arms[1].mean()))
    assert mixed.logged_value == pytest.approx(10 * np.concatenate(arms).mean())


@pytest.mark.parametrize("family", ["unrelated pairs", "inventory", "staged trial", "deadline"])
def test_it_is_unbiased_and_its_errors_are_of_the_right_size(family):
    scores = []
    for seed in range(50):
        case = case_of(family, seed, "random", n_steps=6000)
        policy = case.world.best().argmax(-1)
        policy = policy if case.world.horizon else policy[0]
        if not case.data.counts().sum(-1)[~case.world.terminal].all():
            continue
        found = brl.estimate_value(case.data, policy, **case.criterion)
        scores.append((found.value - case.optimum) / found.error)
    assert_sample_mean(np.array(scores), 0)
    assert np.std(scores) == pytest.approx(1, abs=SIGMAS / (2 * len(scores)) ** 0.5)


def test_an_untried_action_may_be_as_bad_or_as_good_as_any():
    data = brl.Transitions([0] * 40, [0, 1] * 20, [1.0, 3] * 20, [0] * 40, action_labels="abc")
    with pytest.warns(UserWarning, match="untried pairs: 100%"):
        found = brl.estimate_value(data, ["c"], horizon=1)
    assert [found.value, *found.interval] == pytest.approx([2, 1, 3], abs=0.05)


def test_it_takes_advice_from_another_log():
    advice = brl.advise(bandit_log([1.0, 2] * 9, [3.0, 4] * 9), horizon=2)
    assert brl.estimate_value(bandit_log([0.0] * 9, [7.0] * 9), advice).value == pytest.approx(14)
    with pytest.raises(ValueError, match="other states or actions"):
        brl.estimate_value(bandit_log([0.0], [1.0], [2.0]), advice)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"data": brl.Transitions([0], [0], None, [0])}, "no rewards"),
        ({"policy": [0, 1]}, "policy"),
        ({"policy": [5]}, "policy"),
        ({"level": 90}, "level"),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        brl.estimate_value(**{"data": bandit_log([1.0], [2.0]), "policy": [0]} | keywords)
