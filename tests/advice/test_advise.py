import pickle
import runpy

import numpy as np
import pandas as pd
import pytest
from exact import ROOT, bandit_log
from scipy import stats

import bayes_rl as brl

pytestmark = pytest.mark.filterwarnings("ignore:The value rests")


def log(*rows, **keywords):
    """Each row is a number of times, and a step."""
    steps = [step for times, *step in rows for _ in range(times)]
    columns = ["state", "action", "reward", "next_state", "terminated"]
    return brl.read_transitions(pd.DataFrame(steps, columns=columns), **keywords)


def advised(advice):
    return advice.table["action"].to_dict()


def test_a_sure_win_is_taken_and_worth_what_it_pays():
    data = log(
        (60, "start", "finish", 1, "won", 1),
        (20, "start", "wander", 0, "maze", 0),
        (20, "maze", "wander", 0, "lost", 1),
    )
    advice = brl.advise(data, horizon=5)
    assert advised(advice)["start"] == "finish"
    assert 0.9 < advice.table.loc["start", "lower"] < advice.table.loc["start", "upper"] < 1.05


def test_only_tried_actions_are_advised_unless_told_otherwise():
    data = log(
        *[(30, state, "good", 5 + noise, "end", 1) for state in "abc" for noise in (-1, 1)],
        *[(30, state, "bad", noise, "end", 1) for state in "abcd" for noise in (-1, 1)],
    )
    assert advised(brl.advise(data)) == dict.fromkeys("abc", "good") | {"d": "bad", "end": ""}
    bold = brl.advise(data, allowed="all")
    assert advised(bold)["d"] == "good" and bold.table["prior_only"].tolist() == [0, 0, 0, 1, 0]
    assert "In 1 state the advised action was never tried" in repr(bold)
    only_bad = np.tile([True, False], (5, 1))
    assert set(advised(brl.advise(data, allowed=only_bad)).values()) == {"bad", ""}


@pytest.mark.filterwarnings("ignore::bayes_rl.LogWarning")
@pytest.mark.parametrize("pay", [1, -1])
def test_a_state_with_no_tried_action_is_avoided_and_is_not_worth_zero(pay):
    data = log((50, "home", "stay", pay, "home", 0), (5, "home", "leave", pay + 0.5, "fog", 0))
    with pytest.warns(UserWarning, match='terminal_states="never_left"'):
        advice = brl.advise(data, discount=0.9)
    assert (
        advice.values[0] == pytest.approx(advice.values[1], abs=0.5) and advice.values[0] * pay > 5
    )
    # With costs, leaving is better whether or not it ends the episode.
    assert advised(advice)["home"] == ("stay" if pay > 0 else "leave")
    assert "No action was ever tried in 1 state" in repr(advice) and advice.prior_only[0]


def test_the_gain_over_the_log_matches_the_t_interval():
    rng = np.random.default_rng(0)
    arms = rng.normal(0, 1, 3000), rng.normal(0.5, 1, 1000)
    advice = brl.advise(bandit_log(*arms), horizon=1)
    error = 0.75 * (1 / 3000 + 1 / 1000) ** 0.5
    assert advice.logged_value == pytest.approx(np.concatenate(arms).mean(), abs=error / 4)
    assert advice.overall_value == pytest.approx(arms[1].mean(), abs=error / 2)
    usual = stats.norm(0.75 * (arms[1].mean() - arms[0].mean()), error).interval(0.9)
    assert advice.gain_interval == pytest.approx(usual, abs=error)
    assert advice.probability_of_gain == 1
    assert repr(advice).startswith("The advice is better than the logged behaviour")


def test_advice_to_carry_on_claims_no_gain():
    advice = brl.advise(bandit_log(np.random.default_rng(0).normal(size=50)), horizon=1)
    assert advice.probability_of_gain == 0 and "no better" in repr(advice)


def test_caution_prefers_the_better_known_of_two_close_actions():
    data = bandit_log(np.tile([-1.0, 1], 100), [-0.9, 1.1])
    prior = brl.priors.combine(np.ones((1, 2, 1)), brl.priors.normal_rewards(1, 2, mean=0))
    assert brl.advise(data, horizon=1, prior=prior).policy[0, 0] == 0
    with pytest.warns(UserWarning, match="thinly tried pairs: 100%"):
        advice = brl.advise(data, horizon=1, prior=prior, caution=0)
    assert advice.policy[0, 0] == 1 and "Warning: The value rests" in repr(advice)


@pytest.mark.filterwarnings("ignore:The log enters")
def test_a_large_recommendation_fits_a_terminal_and_says_what_it_leaves_out():
    state, action, reached = np.random.default_rng(0).integers([60, 9, 70], size=(400, 3)).T
    names = [f"状態 {i} " + "very long " * 9 for i in range(70)]
    labels = {"state_labels": names, "action_labels": names[:9]}
    advice = brl.advise(brl.Transitions(state, action, 1e5 * action, reached, **labels), horizon=2)
    text = repr(advice)
    assert max(len(line) + line.count("状") + line.count("態") for line in text.split("\n")) <= 80
    assert advice.warnings and all(w in " ".join(text.split()) for w in advice.warnings)
    assert "prior_only" in text and "The 15 most visited of 70 states" in text
    assert "The 40 most visited of 70 states" in advice.plot().get_suptitle()
    assert repr(pickle.loads(pickle.dumps(advice))) == text


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"allowed": "seen"}, '"tried", "all" or a bool array'),
        ({"allowed": np.ones((3, 3), bool)}, "allowed"),
        ({"caution": -1}, "caution"),
        ({"level": 90}, "level"),
        ({"discount": 1.5}, "discount"),
        ({"discount": 1}, "No episode of this log ends"),
        ({"horizon": 10**12}, "Give a shorter horizon"),
        ({"seed": -1}, "seed"),
        ({"data": bandit_log([1.0])[:0]}, "no steps"),
        ({"data": brl.Transitions([0], [0], None, [0])}, "no rewards"),
        ({"data": "log.csv"}, "read_transitions"),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises((ValueError, TypeError, brl.TooLargeError), match=message):
        brl.advise(**{"data": bandit_log([1.0], [2.0])} | keywords)


@pytest.mark.long
def test_on_random_mdps_it_beats_the_plug_in_and_its_lower_end_holds(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    benchmark = runpy.run_path(str(ROOT / "benchmarks" / "advice.py"))
    make, n_logs = benchmark["REFERENCE"]["Random MDPs"], 8
    trials = np.array([benchmark["trial"](*make(seed)) for seed in range(n_logs)])
    _, _, plug_in, _, ours, lower, *_ = trials.T
    assert ours.mean() > plug_in.mean()
    assert (ours < lower).sum() <= stats.binom(n_logs, 0.05).isf(1e-3)


def test_an_action_is_not_advised_on_the_strength_of_other_states():
    helps = [(f"s{n}", "treat", 12, 8) for n in range(25)] + [("odd", "treat", 4, 16)]
    waits = [(f"s{n}", "wait", 7, 13) for n in range(25)] + [("odd", "wait", 12, 8)]
    rows = [
        (times, state, action, reward, "end", 1)
        for state, action, *counts in helps + waits
        for times, reward in zip(counts, (1, 0), strict=True)
    ]
    data = log(*rows)
    assert advised(brl.advise(data, caution=0))["odd"] == "treat"
    careful = advised(brl.advise(data))
    assert careful["odd"] == "wait" and careful["s0"] == "treat"


@pytest.mark.filterwarnings("ignore:The chains disagree")  # these are kept short
@pytest.mark.parametrize("seed", range(4))
def test_the_estimates_the_intervals_and_the_probability_agree(seed):
    rng = np.random.default_rng(seed)
    advice = brl.advise(
        bandit_log(*rng.normal(0, 1, (6, 12)) + 0.2 * seed * np.eye(6)[:, :1]), horizon=1
    )
    (lower, upper), chance = advice.gain_interval, advice.probability_of_gain
    assert advice.overall_interval[0] <= advice.overall_value <= advice.overall_interval[1]
    assert lower <= advice.overall_value - advice.logged_value <= upper
    assert chance >= 0.945 if lower > 0 else chance <= 0.955
    assert ("keep doing what you do" in " ".join(repr(advice).split())) == (lower <= 0)


def test_it_says_when_to_keep_to_the_logged_behaviour():
    data = log(
        *[
            (30, "a", action, pay + noise, "end", 1)
            for action, pay in (("bad", 0), ("good", 5))
            for noise in (-1, 1)
        ]
    )
    assert "is worse than the logged behaviour, so keep doing what you do" in repr(
        brl.advise(data, allowed=np.tile([True, False], (2, 1)))
    )
    assert "one action for each state" in repr(brl.advise(data[data.action == 0]))
