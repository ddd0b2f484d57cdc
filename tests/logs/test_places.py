"""Each step's unit, episode, place and probability, and the steps that are left out."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_rl as brl

STREAM, WIDE = {"layout": "stream"}, {"layout": "wide"}
COHORT = "id,unit,episode,step,state,action,probability,reward,next_state,terminated,reported|"
COHORT += "1,bo,1,0,u,x,0.5,,,,|2,al,2,0,u,y,0.25,1,v,False,9|3,bo,1,1,v,x,1,0,u,False,9|"
COHORT += "4,al,2,1,v,x,0.5,,,,|5,al,2,2,w,x,0.75,2,u,True,9|6,al,6,0,u,x,0.5,1,v,False,9"


def places(data):
    """Such as "0.0 0.1 1.0": each step's episode, and its place there."""
    return None if data.step is None else " ".join(map("{}.{}".format, data.episode, data.step))


@pytest.mark.parametrize(
    ("text", "keywords", "expected"),
    [
        ("ep,s|b,u|a,u|b,v|a,v|b,w", {}, "0.0 1.0 0.1"),
        ("ep,t,s|1,7,v|1,6,u|1,8,w", {"order": "t"}, "0.0 0.1"),
        ("ep,s,a|1,u,|1,v,x|2,u,|1,w,x|2,v,x", {"layout": "arrivals"}, "0.0 0.1 1.0"),
        ("s,a,done|u,x,0|v,x,1|u,x,1", STREAM, "0.0 0.1 1.0"),
        ("s,a|u,x|z,|v,y|u,x|z,", STREAM | {"terminal_states": "never_left"}, "0.0 1.0 1.1"),
        ("s1,a1,s2,a2|u,x,v,y|u,x,,", WIDE, "0.0 0.1 1.0"),
        ("a,r|x,1|y,0", {"layout": "one_step"}, "0.0 1.0"),
        ("path|u > v > w|v > w", {"layout": "sequences"}, "0.0 0.1 1.0"),
        ("s,sp,done|1,2.0,0|2,,1|1,2.0,0", {}, "0.0 0.1 1.0"),
        ("s,sp|u,v|v,z|u,z", {"terminal_states": ["z"]}, "0.0 0.1 1.0"),
        ("s,sp|u,v|v,z|u,z", {"terminal_states": "never_left"}, "0.0 0.1 1.0"),
        ("t,s,sp,done|2,u,z,1|1,v,z,1|0,u,v,0", {"order": "t"}, "0.0 1.1 1.0"),
        ("ep,step,s,sp|1,2,v,w|2,1,u,v|1,1,u,v|1,4,u,v", {}, "0.1 1.0 0.0 0.3"),
        ("ep,t,s,sp|1,21.5,u,v|1,19.2,v,w", {}, "0.0 0.1"),
        ("ep,s,sp,done|1,u,v,0|1,v,z,1|1,u,z,1", {}, "0.0 0.1 1.0"),
        ("who,ep,s|al,1,u|bo,1,u|al,1,v|bo,1,w", {"unit": "who"}, "0.0 1.0"),
        ("who,s,a,done|al,u,x,1|bo,u,x,0|al,v,x,1|bo,v,x,1", {"unit": "who"}, "0.0 1.0 2.0 1.1"),
        ("who,s,sp|al,u,v|bo,u,w|al,v,w", {"unit": "who"}, "0.0 1.0 0.1"),
        ("s,sp|u,v|v,u", {}, None),
        ("s,sp,done|u,v,0|w,z,1", {}, None),
    ],
)
def test_every_layout_gives_the_places_that_it_shows(read, text, keywords, expected):
    assert places(read(text, **keywords)) == expected


def test_a_cohorts_log_has_its_own_places_units_and_probabilities(read):
    data = read(COHORT)
    assert data.step.tolist() == [0, 1, 2, 0] and data.first.tolist() == [1, 0, 0, 1]
    assert data.episode.tolist() == [0, 1, 0, 2]
    assert (data.unit_labels, data.unit.tolist()) == (["al", "bo"], [0, 1, 0, 0])
    assert data.probability.tolist() == [0.25, 1, 0.75, 0.5]
    assert read(COHORT.replace("0.25", "0")).probability is None
    assert read("unit,probability,s,sp|kg,0.5,u,v").unit is None


def test_a_store_gives_units_as_the_cohort_knew_them(tmp_path):
    data = brl.read_transitions(
        shutil.copy(Path(__file__).parents[1] / "fixtures/stores/v1.db", tmp_path)
    )
    assert [data.unit_labels[i] for i in data.unit] == ["ann", ("site", 2), "ann"]
    assert places(data) == "0.0 1.0 0.1"


def test_units_are_not_limited_as_states_are():
    frame = pd.DataFrame({"who": np.arange(60_000)[::-1], "a": 0})
    data = brl.read_transitions(frame, unit="who", layout="one_step")
    assert np.array_equal(np.array(data.unit_labels)[data.unit], frame["who"])


def test_one_actions_probability_gives_the_others(read):
    text, layout = "a,p|1,0.6|0,0.6|0,0", {"layout": "one_step"}
    assert read(text, probability={1: "p"}, **layout).probability.tolist() == [0.6, 0.4, 1]
    for more, probability, message in [
        ("", "p", "row 4, column 'p': '0' leaves no chance"),
        ("|1,60", {1: "p"}, "row 5, column 'p': '60' is not a probability"),
        ("|2,0.5", {1: "p"}, "Only one action may lack a column"),
        ("", {"yes": "p"}, "probability lists 'yes', but the actions are 0, 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(text + more, probability=probability, **layout)


def test_a_probability_stays_with_its_action(read):
    data = read("ep,s,a,p|1,u,,|1,v,x,0.2", layout="arrivals", probability="p")
    assert data.probability.tolist() == [0.2]
    data = read("who,s1,a1,p,s2,a2,q|7,u,x,0.5,v,y,0.1", **WIDE, probability=["p", "q"], unit="who")
    assert (data.probability.tolist(), data.unit_labels) == ([0.5, 0.1], [7])


@pytest.mark.parametrize(
    ("text", "keywords", "n_skipped", "expected"),
    [
        ("day,s|1,1|2,1|3,NA|4,2|5,2", STREAM, 2, "0.0 0.3"),
        ("ep,s,a,r|1,u,x,|1,v,,1|1,w,x,1|1,u,,", {}, 2, "0.2"),
        ("s,r,sp,done|u,1,v,0|v,NaN,w,0|w,1,,1", {}, 1, "0.0 0.2"),
        ("ep,s,sp|1,u,|2,u,v|2,,w|2,w,u", {}, 2, "1.0 1.2"),
        ("s1,a1,s2,a2,s3,a3|u,x,,x,w,x|u,,,,,|u,x,v,x,,", WIDE, 3, "0.2 2.0 2.1"),
        ("jan,feb,mar,apr|u,,u,v|v,u,,", {"layout": "sequences"}, 2, "0.2 1.0"),
        ("s,sp,n|u,,40|u,u,2", {}, 40, None),
    ],
)
def test_a_skipped_step_leaves_a_gap(read, text, keywords, n_skipped, expected):
    with pytest.raises(ValueError, match='missing="skip" or --missing skip'):
        read(text, **keywords)
    with pytest.warns(brl.LogWarning, match=f"^{n_skipped} steps? left out"):
        data = read(text, missing="skip", **keywords)
    assert places(data) == expected
    assert data.reading.n_skipped == n_skipped and f"Skipped: {n_skipped} " in str(data.reading)


def test_skipping_makes_no_end_and_spares_listed_labels(read):
    with pytest.warns(brl.LogWarning, match="1 step left out"):
        data = read("s,sp|u,v|v,|u,z", missing="skip", terminal_states="never_left")
    assert data.terminated.tolist() == [False, True]
    assert len(read("s,sp|EU,NA|NA,EU", missing="skip", states=["EU", "NA"])) == 2
    with pytest.raises(ValueError, match="no steps: each touches a missing value"):
        read("s,sp|u,", missing="skip")


def test_rows_that_do_not_follow_have_no_places(read):
    with pytest.warns(brl.LogWarning, match="row 3, column 's'.*do not follow one another"):
        data = read("ep,s,sp|1,new,sold|1,new,lost", terminal_states=["sold", "lost"])
    assert data.step is None and data.episode.tolist() == [0, 0]
