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
        ",age,w3,w1,w2|0,30,a,a,s|1,41,,s,s",
        "Panel||jan,feb,mar|a,s,a|s,s",
        "mar,feb,jan|a,s,a|,s,s",
        "nov,dec,jan|a,s,a|s,s,",
        "2020-02-01,2020-03-01,2020-01-01|s,a,a|s,,s",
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
        ("path|uvu|vv", {}, "no cell lists two states"),
        ("id,path|1,part-time off|2,off off", {}, 'could be split at "-" or at spaces'),
        ("path|u > > v", {}, "row 2, column 'path': the cell is empty"),
        ("x,y,r|u,v,1", {"reward": "r"}, "no use for reward"),
    ],
)
def test_what_is_no_chain_is_refused(read, text, keywords, message):
    with pytest.raises(ValueError, match=message):
        read(text, layout="sequences", **keywords)
