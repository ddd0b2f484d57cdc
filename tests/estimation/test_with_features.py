import numpy as np
import pytest
from exact import assert_sample_mean
from feature_logs import WORLDS
from scipy import stats

import bayes_rl as brl


def trial(n=400, **more):
    rng = np.random.default_rng(0)
    x, action = rng.normal(size=n), rng.integers(2, size=n)
    return brl.Transitions({"x": x}, action, x * action + rng.normal(size=n), None, **more)


def treat_high(state, step):
    return "treat" if state["x"] > 0.5 else "wait"


@pytest.mark.parametrize(
    "name", ["moderated effect", "two stages, delayed effect", "prompts that tire"]
)
def test_values_are_unbiased(name):
    world, scores = WORLDS[name]._replace(logs_probability=True), []
    truth = world.worth(lambda state, step: 1.0 * (state["x"] > 0.5), 200_000)
    for seed in range(6):
        found = brl.estimate_value(world.log(seed), treat_high, horizon=world.horizon)
        scores.append((found.value - truth) / found.error)
    assert abs(np.mean(scores)) < 4 / 6**0.5


def test_the_logged_value_of_whole_episodes_is_their_mean_return():
    data = WORLDS["two stages, delayed effect"].log(0)
    found = brl.estimate_value(data, "wait", horizon=2)
    assert found.logged_value == pytest.approx(2 * data.reward.mean())


def test_with_nothing_to_adjust_for_it_is_the_t_interval():
    data = trial(2000, probability=np.full(2000, 0.5))
    data.state["x"][:] = 7.0
    arm, found = data.reward[data.action == 1], brl.estimate_value(data, 1)
    assert found.value == pytest.approx(arm.mean(), abs=stats.sem(arm) / 3)
    assert found.error == pytest.approx(stats.sem(arm), rel=0.15)


def test_a_sharp_confounder_is_not_taken_for_an_effect():
    world = WORLDS["wrong regression, step"]
    found = [brl.estimate_value(world.log(seed), "treat") for seed in range(5)]
    assert_sample_mean(np.array([f.value for f in found]), world.worth(lambda s, t: 1.0, 200_000))


def test_estimated_probabilities_widen_the_interval_only_if_they_depend_on_the_state():
    def reach(name):
        found = brl.estimate_value(WORLDS[name].log(0), "treat")
        return np.ptp(found.interval) / 2 / found.error

    assert reach("curved effect") < 2 < 2.4 < reach("wrong regression, wave")


def test_errors_are_clustered_by_unit():
    data = WORLDS["repeated units"].log(0)
    clustered = brl.estimate_value(data, "treat").error
    data.unit = None
    assert clustered > 2 * brl.estimate_value(data, "treat").error


def test_a_discounted_stream_has_the_value_of_its_mean_reward():
    data = trial(step=np.arange(400), probability=np.full(400, 0.5))
    data.next_state["x"][:], data.reward = np.roll(data.state["x"], -1), 1000 + data.action
    with pytest.warns(UserWarning, match="too few units or episodes"):
        found = brl.estimate_value(data, 1, discount=0.8)
    assert found.value == pytest.approx(5 * 1001, abs=0.05)


def test_without_overlap_it_warns_and_covers_the_truth():
    with pytest.warns(UserWarning) as caught:
        found = brl.estimate_value(WORLDS["no overlap"].log(0), "treat")
    assert [str(w.message)[:15] for w in caught] == ["Overlap is poor", "The value rests"]
    assert found.gain_interval[0] < -0.5 < 0.5 < found.gain_interval[1]


def test_a_policy_may_give_a_label_an_index_or_chances():
    data = trial(action_labels=["wait", "treat"])
    forms = ("treat", 1, lambda state, step: np.int64(1), lambda state, step: [0.0, 1.0])
    assert len({brl.estimate_value(data, form).value for form in forms}) == 1


@pytest.mark.parametrize("policy", [0, "treat", lambda state, step: None, [0.7, 0.7]])
def test_numbers_that_label_actions_are_never_indices(policy):
    with pytest.raises(ValueError, match="give one of 5, 10"):
        brl.estimate_value(trial(action_labels=[5, 10]), policy)


def test_a_log_too_short_to_hold_out_is_refused():
    with pytest.raises(ValueError, match="at least 20"):
        brl.estimate_value(trial(19), 0)
