"""Which rows are steps, and where their next values come from."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_equal

import bayes_rl as brl
from bayes_rl.cli import main
from bayes_rl.core.starts import places_in

STAGES = "patient,bmi,sex,action,reward|1,30.5,m,a,0|2,22,f,b,0|1,28,m,b,4|2,23.5,f,a,7"


def test_a_log_without_episodes_or_next_values_has_one_step_in_each_row(read):
    data = read(STAGES, features=["bmi", "sex"])
    assert_equal(data.state, {"bmi": [30.5, 22, 28, 23.5], "sex": [1, 0, 1, 0]})
    assert np.isnan([*data.next_state.values()]).all()
    assert data.terminated.all() and data.first.all()
    assert (data.feature_labels, data.state_labels) == ({"sex": ["f", "m"]}, None)
    assert str(data.reading).splitlines()[1:] == [
        "Columns: features = 'bmi' + 'sex', action = 'action', reward = 'reward'",
        "Coded:   'sex' from 0 as 'f', 'm'",
        "Ignored: 'patient'",
    ]


@pytest.mark.parametrize("role", ["unit", "episode"])
def test_so_has_one_with_a_row_for_each_person(read, role):
    data = read("who,bmi,action,reward|1,30,a,0|2,22,b,1", features="bmi", **{role: "who"})
    assert data.terminated.all() and data.reading.layout == "one_step"


@pytest.mark.parametrize("role", ["unit", "episode"])
def test_a_last_row_is_a_step_and_ends_its_episode_only_if_that_is_said(read, role):
    data = read(STAGES, features=["bmi"], **{role: "patient"})
    assert_equal(data.next_state["bmi"], [28, 23.5, nan, nan])
    assert (data.step.tolist(), data.reward.tolist()) == ([0, 0, 1, 1], [0, 0, 4, 7])
    assert data.terminated is None and "Cut off: 2 steps" in str(data.reading)
    data = read(STAGES, features=["bmi"], last_row="ends", **{role: "patient"})
    assert data.terminated.tolist() == [False, False, True, True] and not data.reading.n_cut_off


def test_an_outcome_on_the_last_row_alone_is_paid_at_the_end(read):
    text = STAGES.replace(",0|", ",|")
    with pytest.raises(ValueError, match='last_row="ends"'):
        read(text, features="bmi", episode="patient", missing="skip")
    data = read(text, features="bmi", episode="patient", last_row="ends")
    assert (data.reward.tolist(), data.terminated.tolist()) == ([0, 0, 4, 7], [0, 0, 1, 1])


def test_next_states_that_go_unread_are_pointed_out(read):
    with pytest.warns(brl.LogWarning, match="'next_state' is ignored"):
        read("state,x,action,next_state|a,1,0,b", features={"x"})


def test_a_last_row_without_an_action_and_a_reward_gives_only_next_values(read):
    data = read("ep,x,z,a,r|1,1.5,7,u,1|1,2.5,,,", features=["x", "z"])
    assert_equal(data.next_state, {"x": [2.5], "z": [nan]})
    for last in ("u,", "none,0"):
        with pytest.warns(brl.LogWarning, match="not used"):
            assert len(read(f"ep,x,a,r|1,1.5,u,1|1,2.5,{last}", features="x")) == 1


def test_next_values_come_from_their_own_columns_and_else_from_the_next_row(read):
    text = "ep,t,x,z,Next X,a,r|1,1,2.50,8,,u,2|2,0,5,9,6,u,3|1,0,1.5,7,2.5,v,1"
    data = read(text, features=["z", "x"])
    assert_equal(data.next_state, {"z": [nan, nan, 8], "x": [nan, 6, 2.5]})
    assert data.step.tolist() == [1, 0, 0] and data.reading.columns["next_state"] == ("Next X",)
    named = read(text.replace("Next X", "later"), features=["x"], next_state="later")
    assert_equal(named.next_state, {"x": [nan, 6, 2.5]})


def test_vectors_are_several_columns_or_lists_in_cells(read):
    text = "p,q,next_q,next_p,a,r|1,2,4,3,u,1|3,4,6,5,v,2"
    frame = pd.DataFrame({"obs": [[1, 2], [3, 4]], "new_obs": [[3, 4], [5, 6]], "a": ["u", "v"]})
    arrays = frame.assign(obs=list(np.array([[1.0, 2], [3, 4]])))
    episode = pd.DataFrame({"obs": [[[1, 2], [3, 4], [5, 6]]], "a": [[0, 1]], "r": [[1, 2]]})
    logs = [
        frame,
        episode,
        io.StringIO(arrays.to_csv()),
        io.StringIO(frame.to_json(orient="records")),
    ]
    found = [brl.read_transitions(log, features={"x": "obs"}) for log in logs]
    found.append(read("X[1],X[0],NEXT_X[0],NEXT_X[1],A|2,1,3,4,u|4,3,5,6,v", features="x"))
    found.append(read("x.0.,x.1.,next_x.0.,next_x.1.,a|1,2,3,4,u|3,4,5,6,v", features="x"))
    for data in [read(text, features={"x": ["p", "q"]}), *found]:
        assert_equal(
            [data.state, data.next_state], [{"x": [[1, 2], [3, 4]]}, {"x": [[3, 4], [5, 6]]}]
        )


def test_streams_and_arrivals_have_features_too(read):
    text = "x,a,r,terminated,truncated|1.5,u,1,0,0|2.5,v,2,1,0|3.5,u,3,0,1|4.5,u,4,0,0"
    data = read(text, features="x", layout="stream")
    assert_equal(data.next_state["x"], [2.5, nan, nan, nan])
    assert (data.step.tolist(), data.terminated.tolist()) == ([0, 1, 0, 0], [0, 1, 0, 0])
    data = read("ep,x,a,r|1,1.5,,|1,2.5,u,9", features="x", layout="arrivals")
    assert_equal([data.state["x"], data.reward, data.next_state["x"]], [[1.5], [9], [2.5]])


def test_a_wide_log_lists_a_feature_by_stage(read):
    text = "age,w1,action_1,w2,action_2,reward|61,80.5,a,79,b,3|47,70,b,,,1"
    data = read(text, features={"age": "age", "w": ["w1", "w2"]}, layout="wide")
    assert_equal(data.state, {"age": [61, 61, 47], "w": [80.5, 79, 70]})
    assert_equal(data.next_state["w"], [79, nan, nan])
    assert (data.reward.tolist(), data.terminated.tolist()) == ([0, 3, 1], [False, True, True])


def test_a_state_beside_features_is_one_more_field_and_may_list_ends(read):
    text = "ep,health,age,a,r|1,well,60,u,1|1,ill,61,v,0|1,dead,62,,|2,ill,50,u,1"
    order = ["well", "ill", "dead"]
    data = read(text, state="health", features=["age"], states=order, terminal_states=["dead"])
    assert_equal(data.state, {"health": [0, 1, 1], "age": [60, 61, 50]})
    assert_equal(data.next_state["health"], [1, 2, nan])
    assert (data.terminated.tolist(), data.feature_labels) == ([0, 1, 0], {"health": order})


def test_a_missing_feature_stops_the_read_or_costs_the_steps_that_touch_it(read):
    text = "ep,x,a,r|1,1,u,1|1,2,u,2|1,NA,v,3|1,4,v,4|1,5,u,5"
    with pytest.raises(ValueError, match=r"row 4, column 'x'.*skip"):
        read(text, features="x")
    with pytest.warns(brl.LogWarning, match="2 steps left out"):
        data = read(text, features="x", missing="skip")
    assert_equal([data.step, data.next_state["x"]], [[0, 3, 4], [2, 5, nan]])


def test_counts_costs_and_probabilities(read):
    text = "x,arm,loss,p,n|0.5,1,2,60%,2|1.5,0,3,70%,1"
    keywords = {"features": "x", "action": "arm", "cost": "loss", "probability": {1: "p"}}
    data = read(text, count="n", **keywords)
    assert_equal([data.state["x"], data.reward], [[0.5, 0.5, 1.5], [-2, -2, -3]])
    assert data.probability == pytest.approx([0.6, 0.6, 0.3])
    with pytest.warns(brl.LogWarning, match="'n' is ignored"):
        assert len(read(text, **keywords)) == 2


def test_files_share_their_codes_whatever_their_order_of_columns_and_decimal_marks(read):
    data = read("x,c,a,r|1.5,red,u,1", "c;a;r;x|blue;v;2;2,5", features=["x", "c"])
    assert_equal(data.state, {"x": [1.5, 2.5], "c": [1, 0]})
    with pytest.raises(ValueError, match="same columns"):
        read("x[0],x[1],a|1,2,u", "x[0],a|1,u", features="x")


@pytest.fixture
def cohort_log():
    time = pd.date_range("2024-01-01", periods=4, tz="UTC")
    return pd.DataFrame(
        {"id": [1, 2, 3, 4], "unit": ["bo", "ann", "bo", "ann"], "episode": 0}
        | {"step": [0, 0, 1, 1], "time": time, "age": [61.0, 47, 61, 47], "x[0]": [0.1, 2, 0.5, 6]}
        | {"x[1]": [3.0, 4, 7, 8], "state.time": [0.0, 1, 2, 3], "action": ["a", "b", "b", "a"]}
        | {"probability": [0.5, 0.2, 0.9, 0.4], "reward": [1, 2, 3, nan], "next_age": nan}
        | {"next_x[0]": [0.5, 6, nan, nan], "next_x[1]": [7, 8, nan, nan]}
        | {"next_state.time": [2, 3, nan, nan], "terminated": [False, False, True, None]}
        | {"truncated": [False, False, False, None], "reported": time, "allowed": "(a, b)"}
    )


@pytest.mark.parametrize("form", ["frame", "csv", "parquet", "xlsx", "backups"])
def test_a_cohorts_log_is_read_unaided(cohort_log, form, tmp_path):
    log = tmp_path / f"log.{form}"
    if form == "xlsx":
        cohort_log.astype({"time": str, "reported": str}).to_excel(log)
    elif form in ("csv", "parquet"):
        getattr(cohort_log, f"to_{form}")(log)
    else:
        log = cohort_log if form == "frame" else [cohort_log[:2], cohort_log]
    data = brl.read_transitions(log)
    assert_equal(
        data.state, {"age": [61, 47, 61], "x": [[0.1, 3], [2, 4], [0.5, 7]], "time": [0, 1, 2]}
    )
    assert_equal(data.next_state["x"], [[0.5, 7], [6, 8], [nan, nan]])
    assert_equal([data.unit, data.step, data.probability], [[1, 0, 1], [0, 0, 1], [0.5, 0.2, 0.9]])
    some = brl.read_transitions(log, features=["x", "time"])
    assert_equal(some.next_state, {name: data.next_state[name] for name in ("x", "time")})


def test_places_are_found_in_arrays_of_features():
    state = {"x": [1.5, 2.5, 3.5, 7, 8], "age": [60, 60, 60, 50, 50]}
    data = brl.Transitions(state, [0] * 5, None, {"x": [2.5, 3.5, nan, 8, 9]})
    assert places_in(data).tolist() == [0, 1, 2, 0, 1]
    assert places_in(brl.Transitions(state, [0] * 5, None, None)) is None
    assert not places_in(brl.Transitions(state, [0] * 5, None, None, [True] * 5)).any()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"features": []}, "at least one column"),
        ({"features": ["bmi", "bmi"]}, "'bmi' twice"),
        ({"features": ["weight"]}, "no column 'weight'"),
        ({"features": {"v": ["bmi", "sex"]}}, "column 'sex'.*vector 'v' needs numbers"),
        ({"features": "bmi", "states": {"sex": ["f"]}}, "labels for 'sex'"),
        ({"features": "sex", "states": ["f", "m"]}, "field: labels"),
        ({"features": "sex", "states": {"sex": ["f"]}}, "row 2, column 'sex'"),
        ({"features": "bmi", "terminal_states": "never_left"}, "no meaning"),
        ({"features": "bmi", "layout": "sequences"}, "no use for features"),
        ({"features": "bmi", "order": "patient"}, "an episode column"),
        ({"features": ["bmi", "sex"], "next_state": "patient"}, "all 2 columns"),
        ({"features": ["bmi", "reward"], "reward": "reward"}, "'reward' is both"),
        ({"features": ["bmi", "action"]}, "looks like the action"),
    ],
)
def test_bad_requests_are_explained(read, keywords, message):
    with pytest.raises(ValueError, match=message):
        read(STAGES, **keywords)


def test_the_command_takes_features_units_and_probabilities(tmp_path, capsys):
    log = tmp_path / "log.csv"
    log.write_text("who,age,sex,p,q,arm,chance\n1,60,f,1,2,a,0.3\n1,61,f,3,4,b,0.3\n")
    flags = "--features age,sex --features x=p,q --unit who --probability b=chance --action arm"
    assert main(["fit", str(log), *flags.split()]) != 0
    printed = capsys.readouterr()
    assert "2 steps with 3 features" in printed.out and "Ignored: none" in printed.out
    assert "needs rewards" in printed.err
