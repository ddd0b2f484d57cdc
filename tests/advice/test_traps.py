"""Logs on which a model alone gives confident, wrong advice."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from exact import SIGMAS, bandit_log
from scipy import stats

import bayes_rl as brl
from bayes_rl.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:The value rests", "ignore:.*often enters and never")
COLUMNS = ["episode", "state", "action", "reward", "next_state"]
TIRING = np.array([[[1, 0], [0.1, 0.9]], [[0.1, 0.9], [0.05, 0.95]]]), np.array([[0.5, 1], [0, 0]])


def walked(moves, pay, choose, size, noise, seed=0):
    """`pay` may have a first axis for the step."""
    rng, rows = np.random.default_rng(seed), []
    for episode in range(size[0]):
        state = 0
        for step in range(size[1]):
            action = choose(rng, step, state)
            reached = rng.choice(len(moves), p=moves[state, action])
            mean = np.broadcast_to(pay, (size[1], *moves.shape[:2]))[step, state, action]
            rows.append((episode, state, action, rng.normal(mean, noise), reached))
            state = reached
    return pd.DataFrame(rows, columns=COLUMNS)


def at_random(rng, step, state):
    return rng.integers(2)


def words(advice):
    return " ".join(repr(advice).split())


def test_costs_do_not_steer_into_a_state_that_was_never_left():
    moves, state = np.zeros((12, 2, 12)), np.arange(12)
    for step, chances in ((1, [0.3, 0.7]), (-1, [0.3, 0.1]), (0, [0.4, 0.2])):
        moves[state, :, np.clip(state + step, 0, 11)] += chances
    frame = walked(moves, -50 - 2.0 * state[:, None], at_random, (600, 5), 1.0)
    advice = brl.advise(brl.read_transitions(frame))
    assert not advice.policy.any() and advice.values.max() < -1000


@pytest.mark.parametrize(("noise", "shift"), [(0.3, 0), (0, -100)])
def test_an_optimal_logger_that_minds_the_deadline_is_not_beaten(noise, shift):
    frame = walked(TIRING[0], TIRING[1] + shift, lambda _, t, s: int(t == 6), (300, 7), noise)
    advice = brl.advise(data := brl.read_transitions(frame), horizon=7)
    assert advice.policy[:, 0].tolist() == [0] * 6 + [1] and advice.gain_interval[0] <= 0
    returned = frame["reward"].sum() / 300
    assert advice.logged_value == pytest.approx(returned) and "keep doing what you do" in words(
        advice
    )
    if noise:
        posterior = brl.fit(brl.priors.combine(TIRING[0], brl.priors.normal_rewards(2, 2)), data)
        assert posterior.recommend(horizon=7).logged_value == pytest.approx(returned, abs=0.05)


def test_where_the_returns_contradict_the_model_nothing_is_claimed():
    # Rewards rise with time whatever is done, and the logger happens to act late.
    pay = np.arange(8.0)[:, None, None]
    frame = walked(
        np.ones((1, 2, 1)), pay, lambda rng, t, s: int(rng.random() < t / 8), (200, 8), 1
    )
    with pytest.warns(UserWarning, match="The model does not fit"):
        advice = brl.advise(brl.read_transitions(frame), horizon=8)
    assert advice.gain_interval[0] <= 0 and advice.probability_of_gain <= 0.5
    assert advice.logged_value == pytest.approx(frame["reward"].sum() / 200)


@pytest.mark.parametrize("has_last_state", [True, False])
def test_a_time_limit_that_is_marked_as_an_end_is_no_chance_of_ending(has_last_state):
    frame = walked(*TIRING, at_random, (200, 6), 0.3).assign(terminated=[0, 0, 0, 0, 0, 1] * 200)
    frame["next_state"] = frame["next_state"].where(has_last_state | (frame["terminated"] == 0))
    plain, shifted = (
        brl.advise(brl.read_transitions(frame.assign(reward=frame["reward"] + shift)), horizon=6)
        for shift in (0, 100)
    )
    assert (plain.policy == shifted.policy)[:, :2].all()
    assert shifted.overall_interval - 600 == pytest.approx(plain.overall_interval)
    truth = brl.evaluate(brl.MDP(*TIRING), plain.policy[:, :2], horizon=6)[0]
    assert plain.overall_value == pytest.approx(
        truth, abs=SIGMAS * np.ptp(plain.overall_interval) / 3.29
    )


def test_rare_large_costs_widen_the_lower_side_and_make_no_gain():
    claims, sides = 0, []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        data = bandit_log(rng.normal(-0.85, 0.1, 900), -rng.lognormal(-2, 2, 100))
        claims += brl.advise(data, horizon=1).gain_interval[0] > 0
        wild = brl.estimate_value(data, [1], horizon=1)
        sides.append(np.abs(wild.interval - wild.value))
    assert claims <= stats.binom(20, 0.05).isf(1e-2)
    assert all(below > above for below, above in sides)


def test_a_well_tried_action_is_left_only_on_evidence():
    noise = np.tile([-1.0, 1.0], 200)
    state, action = np.repeat([[0, 0, 1, 1], [0, 1, 0, 1]], [400, 100, 400, 6], axis=1)
    reward = np.r_[noise, noise[:100] + 2, noise, noise[:6] + 0.5]
    advice = brl.advise(brl.Transitions(state, action, reward, state, state >= 0), horizon=1)
    assert advice.policy.tolist() == [[1, 0]] and advice.gain_interval[0] > 0
    assert advice.usual_actions.tolist() == [0, 0] and advice.advantage == pytest.approx([2, 0])
    half = stats.norm.ppf(0.95) * (2 * (1 / 400 + 1 / 100)) ** 0.5
    assert advice.advantage_interval[0] == pytest.approx([2 - half, 2 + half], abs=0.02)


def trial(dropping_out):
    rng = np.random.default_rng(0)
    sizes = {"state_1": 5, "action_1": 2, "state_2": 5, "action_2": 2}
    frame = pd.DataFrame({name: rng.integers(size, size=300) for name, size in sizes.items()})
    frame["reward"] = rng.normal(6 + 3 * frame["action_2"] * (frame["state_2"] - 2), 4)
    frame.loc[rng.random(300) < dropping_out, ["state_2", "action_2"]] = np.nan
    return frame


@pytest.mark.parametrize("dropping_out", [0, 0.2])
def test_a_wide_log_is_valued_over_its_stages_whatever_is_added_to_its_outcome(dropping_out):
    frame = trial(dropping_out)
    plain, shifted = (
        brl.advise(
            brl.read_transitions(frame.assign(reward=frame["reward"] + shift), layout="wide")
        )
        for shift in (0, 100)
    )
    assert plain.policy.shape == (11,) and plain.policy.tolist() == shifted.policy.tolist()
    assert shifted.gain_interval == pytest.approx(plain.gain_interval)
    assert plain.logged_value == pytest.approx(frame["reward"].mean(), abs=0.2)
    assert shifted.credible_interval - 100 == pytest.approx(plain.credible_interval)
    rows = plain.posterior.samples["transitions"]
    assert not rows[:, :, :5, :, :5].any() and (rows[:, :, 5:10, :, 10] == 1).all()
    assert rows[:, :, :5, :, 10].any() == bool(dropping_out)


@pytest.mark.parametrize("flags", [[], ["--horizon", "2"]])
def test_the_file_of_a_wide_log_gives_each_state_the_action_of_its_stage(flags, tmp_path):
    trial(0).to_csv(tmp_path / "log.csv", index=False)
    assert (
        main(["fit", str(tmp_path / "log.csv"), "--layout", "wide", "--out", str(tmp_path), *flags])
        == 0
    )
    table = pd.read_csv(tmp_path / "policy.csv")[:10]
    assert table["stage"].tolist() == [1] * 5 + [2] * 5
    assert table["action"][[5, 9]].tolist() == [0, 1]
    assert table.get("action_at_step_1", table["action"]).equals(table["action"])


def test_a_gain_that_holds_only_if_unmarked_ends_go_on_is_not_claimed():
    # Leaving pays 2 and ends the game, and staying pays 1 at every step.
    rng, rows = np.random.default_rng(0), []
    for game in range(300):
        n_stays = rng.geometric(0.3) - 1
        rows += [(game, "in", "stay", 1, "in")] * n_stays + [(game, "in", "leave", 2, "out")]
    frame = pd.DataFrame(rows, columns=COLUMNS)
    with pytest.warns(UserWarning, match='terminal_states="never_left"'):
        advice = brl.advise(brl.read_transitions(frame), discount=0.9)
    assert advice.gain_interval[0] <= 0 or advice.table.loc["in", "action"] == "stay"
    marked = brl.advise(brl.read_transitions(frame, terminal_states="never_left"), discount=0.9)
    assert marked.overall_value == pytest.approx(10) and marked.gain_interval[0] > 0
    with pytest.warns(UserWarning, match="never leaves 'out'"):
        leaving = brl.estimate_value(brl.read_transitions(frame), {"in": "leave"}, discount=0.9)
    assert leaving.interval[0] <= 2 < leaving.value and leaving.gain_interval[0] < 0


def test_a_path_that_was_walked_eighty_times_with_one_result_is_known():
    rng = np.random.default_rng(0)
    rows = [(s, "go", 1000 * (s == 29), s + 1, s == 29) for _ in range(80) for s in range(30)]
    for s in rng.integers(100, 200, 1000):
        rows.append((s, rng.choice(["go", "stay"]), -1, 100 + (s + rng.integers(4)) % 100, False))
    advice = brl.advise(
        brl.read_transitions(pd.DataFrame(rows, columns=[*COLUMNS[1:], "terminated"]))
    )
    assert advice.interval[0, 0] <= 1000 * 0.95**29 <= advice.interval[0, 1]
    assert np.ptp(advice.interval[0]) < 1


def test_costs_are_minimised_and_shown_as_costs(tmp_path, capsys):
    costs = np.tile([2.0, 5, 9], 50) + np.repeat([-1, 1], 75)
    pd.DataFrame({"action": ["van", "truck", "plane"] * 50, "fee": costs}).to_csv(
        log := tmp_path / "log.csv"
    )
    assert (
        main(["fit", str(log), "--layout", "one_step", "--cost", "fee", "--out", str(tmp_path)])
        == 0
    )
    output, table = capsys.readouterr().out, pd.read_csv(tmp_path / "policy.csv", index_col=0)
    assert "costs less than" in output and "Saving" in output and "R-hat" not in output
    best = table.loc["(start)"]
    assert best["action"] == "van" and best["lower"] < 2 < best["upper"]
    assert best["cost"] == pytest.approx(2, abs=0.05)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayes_rl.SamplerWarning")
def test_the_pooled_prior_gives_the_same_advice_through_the_general_sampler():
    frame = walked(*TIRING, at_random, (60, 5), 0.3)
    data = brl.read_transitions(frame.assign(terminated=np.arange(300) % 15 == 4))
    prior = brl.priors.pooled(data)
    fast, general = (brl.advise(data, discount=0.8, prior=p) for p in (prior, lambda: prior()))
    assert fast.policy.tolist() == general.policy.tolist()
    assert fast.gain_interval == pytest.approx(general.gain_interval)


@pytest.mark.parametrize("is_tailored", [False, True])
def test_a_first_treatment_that_acts_directly_on_the_outcome_is_noticed(is_tailored):
    frame = trial(0)
    sign = 2 * (frame["state_1"] % 2) - 1 if is_tailored else 1
    frame["reward"] += 6 * sign * frame["action_1"]
    with pytest.warns(UserWarning, match="action taken 1 step earlier"):
        assert brl.advise(brl.read_transitions(frame, layout="wide")).gain_interval[0] <= 0
    frame["state_2"] = frame["state_2"] + 10 * (1 + sign * frame["action_1"])
    assert brl.advise(brl.read_transitions(frame, layout="wide")).gain_interval[0] > 0


def test_a_time_limit_that_cuts_the_horizon_short_is_named():
    frame = walked(*TIRING, at_random, (50, 5), 0.3).assign(terminated=[0, 0, 0, 0, 1] * 50)
    with pytest.warns(UserWarning, match="ended after 5 steps"):
        assert brl.advise(brl.read_transitions(frame), horizon=30).policy.shape == (30, 2)


def test_an_untried_action_that_is_allowed_and_known_to_the_prior_is_advised_without_a_claim():
    moves, pay = np.array([[[0.9, 0.1], [1, 0]], [[0, 1], [1, 0]]]), np.array([[5.0, -5], [0, -5]])
    data = brl.read_transitions(walked(moves, pay, lambda *_: 0, (30, 30), 1), actions=[0, 1])
    advice = brl.advise(data, prior=lambda: brl.MDP(moves, dist.Normal(pay, 1.0)), allowed="all")
    assert advice.policy.tolist() == [0, 1] and advice.gain_interval[0] <= 0


def test_a_few_steps_that_happen_to_repeat_are_not_taken_for_certain():
    assert brl.advise(bandit_log([0.0] * 2, [1.0] * 2), horizon=1).gain_interval[0] <= 0
    assert brl.advise(bandit_log([0.0] * 5, [1.0] * 5), horizon=1).overall_interval[0] < 0.95


def test_a_huge_offset_leaves_the_gain_as_it_was():
    frame = walked(*TIRING, at_random, (50, 10), 0.3)
    plain, shifted = (
        brl.advise(brl.read_transitions(frame.assign(reward=frame["reward"] + shift))).gain_interval
        for shift in (0, 1e9)
    )
    assert shifted == pytest.approx(plain, abs=np.ptp(plain) / 50)


def test_a_long_walk_through_new_states_is_not_taken_for_as_many_stages():
    state = np.arange(300)
    advice = brl.advise(brl.Transitions(state, 0 * state, 1 + 0.0 * state, state + 1, state == 299))
    assert advice.stage is None and advice.overall_interval[0] < 20 < advice.overall_interval[1]
