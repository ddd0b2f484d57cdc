import pandas as pd
import pytest

import bayes_rl as brl

HEADERLESS = "0,1,0.0,1|1,1,1.0,2|1,0,0.0,0"
STEPS = "0 1 0 1|1 1 1 2|1 0 0 0"
POSITIONS = {"state": 0, "action": 1, "reward": 2, "next_state": 3}


@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        (HEADERLESS, {}),
        (HEADERLESS.replace(",", " "), {}),
        (HEADERLESS, {"state": "place"}),
        ("low,go,1,high|high,go,2,low", {}),
        ("a,1|b,0|a,0", {"layout": "one_step"}),
    ],
)
def test_a_missing_header_is_pointed_out(read, text, keywords):
    with pytest.raises(ValueError, match=r"seems to have no header.*state=0.*--state 0"):
        read(text, **keywords)


@pytest.mark.parametrize("spelling", [int, str])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (HEADERLESS, STEPS),
        (HEADERLESS.replace(",", " "), STEPS),
        (HEADERLESS.replace(",", ";").replace(".", ","), STEPS),
        ("Plant 7||" + HEADERLESS, STEPS),
        ("place,move,gain,goal|" + HEADERLESS, STEPS),
        ("Plant 7, autumn|place,move,gain,goal|" + HEADERLESS, STEPS),
        ("r,s,a,t|" + HEADERLESS, STEPS),
        ("1,0,3,2|0,1,2,3", "1 0 3 2|0 1 2 3"),
        ("s,a,1,done|done,a,2,s", "s a 1 done|done a 2 s"),
        ("x y,a b,1,z", "x y a b 1 z"),
    ],
)
def test_columns_are_taken_by_position(read, steps_of, text, expected, spelling):
    data = read(text, **{role: spelling(i) for role, i in POSITIONS.items()})
    assert steps_of(data) == expected.split("|")


def test_positions_in_workbooks_and_frames(tmp_path, steps_of):
    frame = pd.DataFrame([[0, 1, 2, 3], [1, 1, 0, 0]])
    frame[::-1].to_excel(tmp_path / "log.xlsx", header=False, index=False)
    expected = ["0 1 2 3", "1 1 0 0"]
    assert steps_of(brl.read_transitions(tmp_path / "log.xlsx", **POSITIONS)) == expected[::-1]
    for source in (frame, frame.add_prefix("c").rename_axis("id")):
        assert steps_of(brl.read_transitions(source, **POSITIONS)) == expected


def test_a_first_row_with_gaps_is_kept(read, steps_of):
    data = read("7,u,,|7,v,x,1", episode=0, state=1, action=2, reward=3, layout="arrivals")
    assert steps_of(data) == ["*u x 1 v"]


def test_numbers_that_are_names_stay_names(read, steps_of):
    assert steps_of(read("2020,2019|5,6", state=2019, next_state="2020")) == ["6 (none) 5"]
    assert steps_of(read(",0,1|0,5,6", state=0, next_state=1)) == ["5 (none) 6"]
    assert steps_of(read("id,1,0|7,5,6", state=0, next_state=1)) == ["6 (none) 5"]


@pytest.mark.parametrize(("text", "n_steps"), [("0,1|1,0", 1), ("from,to|u,v", 2)])
def test_a_doubt_is_said_and_can_be_settled(read, text, n_steps):
    with pytest.warns(brl.LogWarning, match="row 1, is read as.*header=True or header=False"):
        assert len(read(text, state=0, next_state=1)) == n_steps
    assert len(read(text, state=0, next_state=1, header=True)) == 1
    assert len(read(text, state=0, next_state=1, header=False)) == 2


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        (HEADERLESS, {"next_state": 4}, "Positions run from 0 to 3"),
        ("0,1,0.0,1|1,1,oops,2|1,1,0,2", {}, "row 2, column '2': 'oops'"),
        ("0,1,oops,1|1,1,0,2", {}, "row 1, column '2': 'oops'"),
        (HEADERLESS, {"header": 0}, "header must be True, False or None"),
    ],
)
def test_errors_by_position(read, text, keywords, message):
    with pytest.raises(ValueError, match=message):
        read(text, **POSITIONS | keywords)


@pytest.mark.parametrize(
    ("text", "keywords", "expected"),
    [
        ("s1,s2|a,b|b,a", {"layout": "wide"}, "*1:a (none) 2:b.|*1:b (none) 2:a."),
        ("state_1,state_2|s,a|s,r", {"layout": "wide"}, "*1:s (none) 2:a.|*1:s (none) 2:r."),
        ("Log, May||,s1,s2|0,s,a", {"layout": "wide"}, "*1:s (none) 2:a."),
        (",state|0,a|1,s|2,a", {"layout": "stream"}, "*a (none) s|s (none) a"),
        ("from,via,to|s,a,r", {"state": "from", "next_state": "to"}, "s (none) r"),
        ("s,sp,note|u,v,take a step at t or act", {}, "u (none) v"),
    ],
)
def test_a_header_is_not_passed_over_for_a_row_of_data(read, steps_of, text, keywords, expected):
    assert steps_of(read(text, **keywords)) == expected.split("|")


@pytest.mark.parametrize("text", [",shown,clicked|0,7,0|1,8,1", "shown,clicked|s,a|a,s|s,a"])
def test_an_error_lists_the_true_header(read, text):
    with pytest.raises(ValueError, match="Its columns are 'shown', 'clicked'"):
        read(text)
