import pandas as pd
import pytest

import bayes_rl as brl

R_IS_RESPONSE = "id,s,a,r,s2,y|1,mild,drug,1,well,4|2,mild,talk,0,mild,2"


def test_it_says_which_column_was_taken_for_what(read):
    assert str(read(R_IS_RESPONSE)[:1].reading).splitlines() == [
        "Layout:  steps (each row is a step, with its next state)",
        "Columns: state = 's', action = 'a', reward = 'r', next state = 's2'",
        "Ignored: 'id', 'y'",
    ]
    reading = read(R_IS_RESPONSE, reward="y").reading
    assert (reading.columns["reward"], reading.ignored) == (("y",), ("id", "r"))


def test_it_says_what_is_lacking_or_unused(read):
    data = read(
        "x,y,a,timeout|0,0,go,1|0,1,go,0", state=["x", "y"], layout="stream", last_row="ends"
    )
    assert str(data.reading).splitlines()[1:] == [
        "         An episode's last row ends it.",
        "Columns: state = 'x' + 'y', action = 'a', no reward, truncated = 'timeout'",
        "Ignored: none",
        "Unused:  the action and reward of 1 row",
    ]


def test_a_column_that_was_found_but_is_of_no_use_counts_as_ignored(read):
    assert read("t,s,r,sp,timeout|0,u,,v,30").reading.ignored == ("t", "r", "timeout")


def test_it_covers_every_file(read):
    reading = read("s,sp,note|u,v,", "obs,sp,site|u,v,").reading
    assert (reading.columns["state"], reading.ignored) == (("s", "obs"), ("note", "site"))


def test_it_fits_a_terminal_whatever_the_names():
    names = [
        f"{i}{name}" for i in range(20) for name in ("\x1b[2J\n\u202e.", "語" * 90, "\x07" * 90)
    ]
    frame = pd.DataFrame(1, range(2), names)
    data = brl.read_transitions(frame, state=names[:6], action=names[7], layout="one_step")
    lines = str(data.reading).split("\n")
    assert len(lines) < 14 and lines[-1].endswith("45 more")
    assert all(line.isprintable() and len(line) + line.count("語") <= 80 for line in lines)


def test_steps_given_as_arrays_have_no_layout():
    assert "arrays" in str(brl.Transitions([0], [0], None, [0]).reading)


def test_the_reading_says_whether_ends_were_listed(read):
    log = "state,next_state" + "|a,b" * 10
    for ends in ([], ["b"], "never_left"):
        assert read(log, terminal_states=ends).reading.lists_ends
    with pytest.warns(brl.LogWarning, match='terminal_states="never_left"'):
        assert not read(log).reading.lists_ends
