import pandas as pd
import pytest

import bayes_rl as brl


def chains(data):
    """Such as "uvu vv"."""
    moves = zip(data.state, data.next_state, data.first, strict=True)
    name = [str(label) for label in data.state_labels]
    return "".join(f" {name[a]}" * bool(first) + name[b] for a, b, first in moves).strip()


@pytest.mark.parametrize(
    "text",
    [
        "jan,feb,mar|a,s,a|s,s,",
        "id;2019;2020;2021|1;a;s;a|2;s;s;NA",
        "who,jan,feb,mar|al,a,s,a|bo,s,s,",
        ",age,w1,w2,w3|0,30,a,s,a|1,41,s,s,",
        "Panel||jan,feb,mar|a,s,a|s,s",
        "id,baseline,week 2,month 1|1,a,s,a|2,s,s,",
        "id,t-3,t-2,t-1|1,a,s,a|2,s,s,|3,a,,",
        "path|a >> s >> a|s >> s",
        "nov,dec,jan|a,s,a|s,s,",
        "a,s,a|s,s",
        "a s a|s s",
        "path|a > s > a|s>s",
        "a -> s -> a|s -> s",
        "id,sex,visits|1,f,a → s → a|2,m,s → s|3,m,a",
        "id,sequence|1,a-s-a|2,s-s",
        "id;path|1;a,s,a|2;s,s",
        """id,visits|1,"['a', 's', 'a']"|2,"['s', 's']" """,
        '{"id": 1, "visits": ["a", "s", "a"]}|{"id": 2, "visits": ["s", "s"]}',
    ],
)
def test_chains_as_people_write_them(read, text):
    assert chains(read(text, layout="sequences")) == "asa ss"


def test_chains_in_frames_and_named_columns(read):
    frame = pd.DataFrame({"user": [1, 2], "visits": [[1, 2, 1], [2, 2]]})
    assert chains(brl.read_transitions(frame, layout="sequences")) == "121 22"
    assert chains(read("x,y,z|1,2,7|2,2,8", layout="sequences", state=["y", "x"])) == "21 22"
    data = read("path|a > buy|a > s > buy", layout="sequences", terminal_states="never_left")
    assert data.terminated.tolist() == [True, False, True]


def test_a_long_chain_may_come_late(read):
    assert len(read("u,v|v,u|" * 150 + "u,v,u,v,u,v,u", layout="sequences")) == 306


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sex,jan,feb|f,u,v|m,v,u|f,u,u", "'sex' is not read as part of each chain"),
        ("base,w1,w2|u,u,v|v,v,u|u,u,u", "'base' is not read as part of each chain"),
        ("month_0,month_1,month_12|u,v,u|v,v,u", "Steps are 1 and 11 long.*empty columns"),
        ("1,2,3|1,2,2|3,1,1", "row 1, is read as a header, but could be data"),
    ],
)
def test_a_doubt_is_said(read, text, message):
    with pytest.warns(brl.LogWarning, match=message):
        read(text, layout="sequences")


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        ("feb,jan,mar|u,v,u|v,v,u", {}, "the months 'feb', 'jan', 'mar' are out of order"),
        ("emp98,emp99,emp00|u,v,u|v,v,u", {}, "either order could be that of time"),
        ("wk51,wk52,wk1,wk2|u,v,u,u|v,v,u,u", {}, "either order could be that of time"),
        ("id,51,52,1|7,u,v,u|8,v,v,u", {"header": True}, "either order could be that of time"),
        ("t-1,t-2,t-3|u,v,u|v,v,u", {}, "either order could be that of time"),
        ("path|u>>v>u|u>v", {}, "row 2, column 'path': the cell is empty"),
        ("path|u--v-u|u-v", {}, "row 2, column 'path': the cell is empty"),
        ("path|uvu|vv", {}, "no cell lists two states"),
        ("id,path|1,part-time off|2,off off", {}, 'could be split at "-" or at spaces'),
        ("path|u > > v", {}, "row 2, column 'path': the cell is empty"),
        ("x,y,r|u,v,1", {"reward": "r"}, "no use for reward"),
    ],
)
def test_what_is_no_chain_is_refused(read, text, keywords, message):
    with pytest.raises(ValueError, match=message):
        read(text, layout="sequences", **keywords)


@pytest.mark.parametrize(
    "text",
    [
        "mar,feb,jan|a,s,a|,s,s",
        "2020-02-01,2020-03-01,2020-01-01|s,a,a|s,,s",
        "y2001,y2000,y1999|a,s,a|,s,s",
    ],
)
def test_columns_that_are_put_in_order_are_pointed_out(read, text):
    with pytest.warns(brl.LogWarning, match="not as they stand"):
        assert chains(read(text, layout="sequences")) == "asa ss"


def test_names_of_several_words_are_a_header_above_such_states(read):
    rows = "".join(f"|{i},very ill,well,very ill,well" for i in range(1, 5))
    assert len(read("id,baseline,week 2,month 1,month 3" + rows, layout="sequences")) == 12


@pytest.mark.parametrize("ends", [["d"], "never_left"])
def test_steps_that_carry_an_end_forward_are_padding(read, ends):
    data = read("v1,v2,v3,v4|w,i,d,d|d,d,d,d|w,w,i,d", layout="sequences", terminal_states=ends)
    assert chains(data) == "wid wwid" and data.episode.tolist() == [0, 0, 1, 1, 1]
    assert data.terminated.tolist() == [False, True, False, False, True]
    assert "Padding: 4 steps" in str(data.reading)
    data = read("s,sp,r,count|w,w,0,3|w,d,1,2|d,d,0.0,40", terminal_states=ends)
    assert (len(data), data.terminated.sum(), data.reading.n_padding) == (5, 2, 40)


def test_a_state_that_goes_on_paying_is_no_end(read):
    assert not read("s,sp,r|w,d,0|d,d,-1", terminal_states="never_left").terminated.any()
    with pytest.raises(ValueError, match=r"row 3.*is paid in 'd'"):
        read("s,sp,r|w,d,0|d,d,-1", terminal_states=["d"])


@pytest.mark.parametrize("dot", [".", ".a"])
def test_the_missing_codes_of_sas_and_stata(read, dot):
    for text, layout in [("path|1>2>?>1", "sequences"), ("ep,s|1,1|1,2|1,?|1,1", None)]:
        text = text.replace("?", dot)
        with pytest.warns(brl.LogWarning, match="2 steps left out"):
            assert chains(read(text, layout=layout, missing="skip")) == "12"
        with pytest.warns(brl.LogWarning, match="SAS and Stata"):
            assert len(read(text, layout=layout)) == 3
        assert len(read(text, layout=layout, missing="skip", states=[1, 2, dot])) == 3
    assert read(f"s,sp|S,{dot}|{dot},G").state_labels == [dot, "G", "S"]
