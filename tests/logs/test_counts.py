import numpy as np
import pytest

import bayes_rl as brl

TABLE = "from_state,to_state,{}|ok,ok,900|ok,late,100|late,ok,30|late,late,270|late,lost,0"


@pytest.mark.parametrize(
    ("name", "keywords"), [("count", {}), ("Freq", {}), ("n", {}), ("loans", {"count": "loans"})]
)
def test_a_table_of_counts_is_its_steps_repeated(read, name, keywords):
    data = read(TABLE.format(name), **keywords)
    assert data.counts()[:, 0].tolist() == [[270, 30], [100, 900]]
    assert data.reading.columns["count"] == (name,) and data.step is None


@pytest.mark.parametrize(
    ("text", "layout", "expected", "episode"),
    [
        (
            "a,r,n|x,1,2|x,0,1",
            "one_step",
            "*(start) x 1 (end).|" * 2 + "*(start) x 0 (end).",
            "012",
        ),
        ("path,freq|u > v > w,2", "sequences", "*u (none) v|v (none) w|" * 2, "0011"),
        ("s1,a1,s2,a2,count|u,x,v,y,2", "wide", "*1:u x 2:v|2:v y (end).|" * 2, "0011"),
    ],
)
def test_a_counted_episode_is_repeated_whole(read, steps_of, text, layout, expected, episode):
    data = read(text, layout=layout)
    assert steps_of(data) == expected.strip("|").split("|")
    assert "".join(map(str, data.episode)) == episode


def test_counts_and_single_steps_may_be_read_together(read):
    assert len(read('s,sp,count|u,v,"1,200"|v,u,3', "s,sp|u,v|v,u")) == 1205
    assert len(read("s;sp;count|u;v;1.200|v;u;3")) == 1203


@pytest.mark.parametrize(
    "text",
    [
        "s,sp,count|u,v,3|u,v,5",
        "ep,s,sp,count|1,u,v,3|1,v,u,5",
        "date,s,sp,freq|2024-01-01,u,v,3|2024-01-02,v,u,5",
        "ep,s,count|1,u,3|1,v,5|1,u,2",
        "s,sp,weight|u,v,3|v,u,5",
    ],
)
def test_what_may_be_a_measurement_is_only_pointed_out(read, text):
    with pytest.warns(brl.LogWarning, match="each row counts once.*count="):
        assert len(read(text)) == 2
    assert len(read(text, count=False)) == 2


@pytest.mark.parametrize(
    "text",
    ["s,sp,n|u,v,1|v,w,2|w,u,3", "s,sp,freq|u,v,49.9|u,v,50.1|v,u,50", "s,sp,count" + "|u,u,1" * 3],
)
def test_what_cannot_change_the_counts_gives_no_warning(read, text):
    assert len(read(text)) == 3


@pytest.mark.parametrize(
    ("cell", "error", "message"),
    [
        ("0.25", ValueError, "row 3, column 'count': '0.25' is not a count"),
        ("-2", ValueError, "row 3, column 'count': '-2' is not a count"),
        ("", ValueError, "row 3, column 'count': the cell is empty"),
        ("0", ValueError, "no steps: its counts add up to 0"),
        ("1e13", brl.TooLargeError, "10,000,000,000,000 steps"),
        ("9" * 30, brl.TooLargeError, "steps that .* counts would need"),
    ],
)
def test_bad_counts_are_refused(read, cell, error, message):
    with pytest.raises(error, match=message):
        read(f"s,sp,count|u,v,0|v,u,{cell}")


def test_margins_and_dead_ends_are_pointed_out(read):
    with pytest.warns(brl.LogWarning, match="'Sum' is read as a label"):
        read("s,sp,Freq|u,u,3|Sum,u,3|u,Sum,3")
    with pytest.warns(brl.LogWarning, match="never leaves 'lost'.*never_left"):
        read("s,sp,n|ok,ok,50|ok,lost,12")


def test_states_that_are_never_left_can_be_ends(read):
    data = read("s,sp,n|ok,ok,2|ok,lost,1|lost,ok,0", terminal_states="never_left")
    assert np.array_equal(data.terminated, [0, 0, 1]) and "Ends:    'lost'" in str(data.reading)


@pytest.mark.parametrize(
    "name", ["n_patients", "n_obs", "num_patients", "patients", "nLoans", "No. of firms", "trucks"]
)
def test_other_names_for_a_count_are_pointed_out(read, name):
    with pytest.warns(brl.LogWarning, match=f"give count='{name}'"):
        read(TABLE.format(name))
    assert len(read(f"s,sp,{name}|u,v,3|u,v,5")) == 2
