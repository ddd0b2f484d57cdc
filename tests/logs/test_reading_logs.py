import json
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_rl as brl

HEADERS = [
    ("state", "action", "reward", "next_state"),
    ("s", "a", "r", "sp"),
    ("State", "Action", "Reward", "NextState"),
    ("STATE", "act", "Rewards", "next state"),
    ("obs", "a", "r", "s'"),
]
LABELS = [
    [1, 2, 10, 33],
    [-5, 7, 10**17 + 1, 10**17 + 2],
    [0.25, 1.0, 2.5, 10.75],
    ["002", "010", "099", "1000"],
    ["=1+1", "None", 'a "b", c', "très élevé; ±"],
]


def as_rows(data):
    rewards = [None] * len(data) if data.reward is None else data.reward
    columns = zip(data.state, data.action, rewards, data.next_state, strict=True)
    return [
        (data.state_labels[s], data.action_labels[a], r, data.state_labels[n])
        for s, a, r, n in columns
    ]


def with_title(frame, path):
    path.write_text("Plant 7, autumn export\n\n" + frame.to_csv(index=False).replace("\n", "\n\n"))


def with_row_names(frame, path):
    frame.set_axis(range(1, len(frame) + 1)).to_csv(path, sep=" ", index_label=False, quoting=2)


def as_json_lines(frame, path):
    path.write_text("".join(json.dumps(row) + "\n" for row in frame.to_dict("records")))


def as_workbook(frame, path):
    with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as book:
        pd.DataFrame(["notes"]).to_excel(book, sheet_name="About")
        # Excel's numbers have 15 digits, so longer ids are text there.
        frame.map(lambda x: str(x) if isinstance(x, int) and x > 10**15 else x).to_excel(
            book, startrow=2
        )
        for cell in (c for row in book.sheets["Sheet1"].rows for c in row if c.data_type == "f"):
            cell.data_type = "s"


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "pandas index": lambda frame, path: frame.to_csv(path),
    "byte-order mark": lambda frame, path: frame.to_csv(
        path, index=False, encoding="utf-8-sig", lineterminator="\r\n"
    ),
    "UTF-16 tabs": lambda frame, path: frame.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "bare UTF-16": lambda frame, path: frame.to_csv(path, index=False, encoding="utf-16-be"),
    "European": lambda frame, path: frame.to_csv(
        path, index=False, sep=";", decimal=",", encoding="cp1252"
    ),
    "gzip": lambda frame, path: frame.to_csv(path, index=False, compression="gzip"),
    "stray spaces": lambda frame, path: (
        frame.map(" {} ".format).rename(columns=" {}".format).to_csv(path, index=False)
    ),
    "title and blank rows": with_title,
    "R": with_row_names,
    "JSON Lines": as_json_lines,
    "Parquet": lambda frame, path: frame.to_parquet(path),
    "Excel": as_workbook,
}


@pytest.mark.parametrize("form", [*WRITERS, "data frame"])
@settings(max_examples=15)
@given(
    st.integers(0, 10**6),
    st.sampled_from(HEADERS),
    st.sampled_from(LABELS),
    st.sampled_from(LABELS),
)
def test_random_logs_read_back_in_every_form(tmp_path_factory, form, seed, header, states, actions):
    rng = np.random.default_rng(seed)
    picks = np.r_[np.tile(np.arange(4)[:, None], 3), rng.integers(4, size=(rng.integers(20), 3))]
    rows = [
        (states[s], actions[a], round(float(rng.normal(0, 500)), 4), states[n])
        for s, a, n in rng.permutation(picks)
    ]
    frame = pd.DataFrame(rows, columns=header).assign(comment="seen, 5;6")
    source = frame = frame[rng.permutation(frame.columns)]
    if form in WRITERS:
        WRITERS[form](frame, source := tmp_path_factory.mktemp("logs") / "log")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Windows-1252")
        data = brl.read_transitions(source)
    assert as_rows(data) == rows
    assert (data.state_labels, data.action_labels) == (states, actions)


@given(st.integers(0, 10**6))
def test_interleaved_episodes_are_never_joined(seed):
    rng = np.random.default_rng(seed)
    episode = rng.permutation(np.repeat(np.arange(4), rng.integers(2, 6, size=4)))
    frame = pd.DataFrame(
        {"episode": episode, "state": rng.permutation(len(episode)), "action": 1.0, "reward": 0.5}
    )
    following = frame.groupby("episode")["state"].shift(-1)
    frame.loc[following.isna(), ["action", "reward"]] = np.nan
    data = brl.read_transitions(frame)
    assert as_rows(data) == [
        (s, 1, 0.5, n) for s, n in zip(frame["state"], following, strict=True) if n == n
    ]
    assert data.first.tolist() == (~frame["episode"].duplicated())[following.notna()].tolist()


def test_a_state_of_several_columns(read):
    data = read(
        "x,y,move,gain,next_x,y_next|10,b,up,1,9,a|9,a,up,2,9,b",
        state=["x", "y"],
        action="move",
        reward="gain",
    )
    assert data.state_labels == [(9, "a"), (9, "b"), (10, "b")]
    assert as_rows(data)[0] == ((10, "b"), "up", 1, (9, "a"))


def test_a_given_order_may_hold_unseen_labels(read):
    data = read(
        "s,a,r,sp|low,go,1,high", states=["low", "mid", "high"], actions=np.array(["stop", "go"])
    )
    assert (data.state[0], data.action[0], data.next_state[0], data.counts().shape) == (
        0,
        1,
        2,
        (3, 2, 3),
    )


@pytest.mark.parametrize(
    ("text", "steps"),
    [
        ("s,a,r,sp,done|1,0,0,2,False|2,0,5,3,TRUE", [(1, 2, False), (2, 3, True)]),
        ("s,a,r,sp,done,truncated|1,0,0,2,1,1|2,0,5,3,1,0", [(1, 2, False), (2, 3, True)]),
        ("s,a,r,sp,done|1,0,0,2.0,0|2,0,5,,1", [(1, 2, False), (2, "(end)", True)]),
        ("ep,s,a,r,done|7,1,0,0,0|7,2,0,5,1|7,3,,,", [(1, 2, False), (2, 3, True)]),
        ("ep,s,a,r,done|7,1,0,0,0|7,2,0,5,0|7,3,NA,NA,1", [(1, 2, False), (2, 3, True)]),
        ("ep,s,a,r,done|7,1,0,0,no|7,2,0,5,yes", [(1, 2, False), (2, "(end)", True)]),
    ],
)
def test_ways_to_mark_termination(read, text, steps):
    data = read(text)
    assert [
        (s, n, ended) for (s, _, _, n), ended in zip(as_rows(data), data.terminated, strict=True)
    ] == steps


def test_forms_that_look_alike_are_one_label(read):
    assert read("s,sp|a\u00a0b,a b|\uff41 b,a b\x00").state_labels == ["a b"]
    assert read('s,sp|"1,200",1200|1 200,30').state_labels == [30, 1200]
    assert read('```json|// exported|{"s": 1, "sp": 2}|```').state_labels == [1, 2]
    with pytest.warns(brl.LogWarning, match="Windows-1252"):
        assert read("s,sp\né,".encode() + "é".encode("cp1252")).state_labels == ["é"]


def test_what_programs_print_is_read_as_meant(read):
    data = read("s,sp,done|0.000e+00,1.2E+01,1.000000e+00|12,0,0.00")
    assert (data.state_labels, data.terminated.tolist()) == ([0, 12], [True, False])
    assert read("s,sp|2E10,1.5e+00").state_labels == ["1.5e+00", "2E10"]
    assert read("s,sp|\x1b[32mlow\x1b[0m,low").state_labels == ["low"]


def test_a_missing_id_is_no_episode(read):
    with pytest.raises(ValueError, match="row 3, column 'ep': 'NaN' is missing"):
        read("ep,s|1,a|NaN,b|NaN,c")
    assert read("ep,s,sp|1,a,b|NaN,b,c").first is None
    assert len(read("ep,s|EU,a|EU,b|NA,a|NA,b")) == 2


def test_rows_can_be_sorted_by_a_column(read):
    data = read("ep,day,s|1,2024-03-01,c|1,2024-01-09,a|1,2024-02-01,b", order="day")
    assert as_rows(data) == [("a", "(none)", None, "b"), ("b", "(none)", None, "c")]


@pytest.mark.parametrize(
    ("cells", "keywords", "values"),
    [
        (['"1,234.5"', "7"], {}, [1234.5, 7]),
        (['"1.234,5"', "\u22127"], {}, [1234.5, -7]),
        (["(2.5)", "3-", "\uff11\uff0e\uff15"], {}, [-2.5, -3, 1.5]),
        (['"0,125"', "1 000"], {}, [0.125, 1000]),
        (['"1,234"', "1e-3"], {"decimal": ","}, [1.234, 0.001]),
    ],
)
def test_numbers_as_people_write_them(read, cells, keywords, values):
    assert (
        read("s,a,r,sp|" + "|".join(f"1,1,{cell},1" for cell in cells), **keywords).reward.tolist()
        == values
    )


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        ("", {}, "is empty"),
        ("s,a,r,sp", {}, "has no steps"),
        ("title||s,a,r,sp|1,0,1,2||2,0,oops,1", {}, "row 6, column 'r': 'oops' is not a number"),
        ("s,a,r,sp|1,0,1,2|2,0,,1", {}, "row 3, column 'r': the cell is empty"),
        ("s,a,r,sp|1,0,inf,2", {}, "row 2, column 'r': 'inf' is not a finite"),
        ('s,a,r,sp|1,0,"1,234",2', {}, "row 2, column 'r'.*thousands mark"),
        ("s;a;r;sp|1;0;1.234;2", {}, "thousands mark"),
        ("s,a,r,sp|1,0,1,2|,0,1,1", {}, "row 3, column 's': the cell is empty"),
        ("s,a,r,sp|1,0,1,2|2,0,1,NA", {}, "row 3, column 'sp': 'NA' is missing"),
        ("s,a,r,sp|1,0,1,2|1,0", {}, "row 3, column 'sp'"),
        ("s,a,r,sp,note|1,0,1,2,|,,,,total", {}, "row 3, column 's'"),
        ("s,a,r,sp|1,0,1,2|1,0,1,5,2", {}, "row 3, has more cells"),
        ("s,a,r,sp|" + "1,0,1,2|" * 300 + "1,2,3,4,5,6,7,8", {}, "row 302, has more cells"),
        ('s,a,r,sp|1,0,1,2|"1,0,1,2|1,0,1,2', {}, "never closed"),
        ("s,a,r,sp,done|1,0,1,2,maybe", {}, "row 2, column 'done'"),
        ("place,a,r,goal|1,0,1,2", {}, "no column that looks like the state.*'place'"),
        ("s,a,r|1,0,1|2,0,1", {}, "next-state column, or an episode column"),
        ("s,obs,a,r,sp|1,1,0,1,2", {}, "'s' and 'obs' could each be the state"),
        ("s,a,r,sp|1,0,1,2", {"reward": "profit"}, "no column 'profit'"),
        ("s,a,r,sp|1,0,1,2|1,0,1,3", {"states": [1, 2]}, "row 3, column 'sp': '3' is not among"),
        ("ep,t,s|1,0,a|1,1,b|1,0,c", {}, "row 4, column 't'.*does not come after"),
        ("s,sp,done|a,(end),1|b,,1", {}, "has a state called '.end.'"),
        ("ep,s|1,a|,b", {}, "row 3, column 'ep'"),
        ("ep,s,a,done|1,a,0,1|1,b,0,0|1,c,0,0", {}, "row 2, column 'done'.*more steps"),
        ('{"s": 1, "sp": 2}|{"s": 1, "sp":', {}, "line 2, is not valid JSON"),
        (b"PK\x03\x04broken", {}, "not a readable Excel"),
        (b"PAR1broken", {}, "damaged Parquet"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_is_missing_or_ambiguous_is_named(read, text, keywords, message):
    with pytest.raises(ValueError, match=message):
        read(text, **keywords)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "ep,s,a,r|1,a,0,1|1,b,0,2",
            r"1 episodes end on a row that has no next state \(the first is row 3",
        ),
        ("s,a,r,sp|low,0,1,Low", "'Low' and 'low' are read as different"),
        ("s,a,r,sp|EU,0,1,NA", "'NA' is read as a label"),
        ("ep,t,s|1,0,a|1,1,b|1,2,a|1,4,b", "row 5, column 't': a step seems to be missing"),
        ("s,a,r,sp\nété,0,1,été".encode("cp1252"), "Windows-1252: line 2 reads 'été"),
    ],
)
def test_what_is_assumed_or_unused_is_said(read, text, message):
    with pytest.warns(brl.LogWarning, match=message):
        read(text)


def test_too_many_states_are_refused_with_advice():
    states = np.random.default_rng(0).random(60_000)
    with pytest.raises(brl.TooLargeError, match="Bin the values"):
        brl.read_transitions(pd.DataFrame({"s": states, "sp": states}))
