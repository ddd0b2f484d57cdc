import re

import pytest

import bayes_rl as brl

INTO_ROW = "ep,s,a,r|a,low,,|a,mid,hint,1|a,high,quiz,5|b,low,,|b,low,quiz,0|b,mid,hint,1"
LAST_REWARD = "ep,s,a,r|1,lead,call,0|1,warm,offer,10|2,lead,mail,0|2,cold,offer,-1"
STREAM = "obs,action,reward,terminal,timeout|"
STREAM += "0,1,0,0,0|1,1,1,1,0|0,0,0,0,0|0,1,0,0,1|0,1,0,0,0|1,1,1,1,0"
WIDE = "id,state_1,action_1,state_2,action_2,reward|1,mild,drug,well,stop,4|2,mild,talk,mild,drug,3"
CHAIN = "patient,year,grade|1,0,1|1,1,1|1,2,2|2,0,1|2,1,3"
ONE_STEP, ARRIVALS, AS_STREAM, AS_WIDE = (
    {"layout": layout} for layout in ("one_step", "arrivals", "stream", "wide")
)
ENDS = {"last_row": "ends"}
INTO_STEPS = "*low hint 1 mid|mid quiz 5 high|*low quiz 0 low|low hint 1 mid"
STREAM_STEPS = "*0 1 0 1|1 1 1 (end).|*0 0 0 0|*0 1 0 1|1 1 1 (end)."

CASES = {
    "bandit": (
        "segment,item,click|new,hat,0|old,bag,1",
        ONE_STEP | {"state": "segment", "action": "item", "reward": "click"},
        "*new hat 0 (end).|*old bag 1 (end).",
    ),
    "bandit without states": ("a,r|x,1", ONE_STEP, "*(start) x 1 (end)."),
    "bandit with other columns": ("ep,s,a,done,sp|1,u,x,0,v", ONE_STEP, "*u x (end)."),
    "arrivals": (INTO_ROW, ARRIVALS, INTO_STEPS),
    "arrivals with fillers": (INTO_ROW.replace(",,", ",None,0"), ARRIVALS, INTO_STEPS),
    "arrivals that end": ("ep,s,a|1,u,|1,v,x|1,w,y", ARRIVALS | ENDS, "*u x v|v y w."),
    "arrivals by flags": (
        "s,a,done|u,,|v,x,1|u,,|w,y,0",
        ARRIVALS,
        "*u x v.|*u y w",
    ),
    "arrivals sorted": (
        "ep,t,s,a|1,1,v,x|2,0,w,|1,0,u,|2,1,u,y",
        ARRIVALS | {"order": "t"},
        "*w y u|*u x v",
    ),
    "last row": (
        LAST_REWARD,
        ENDS,
        "*lead call 0 warm|warm offer 10 (end).|*lead mail 0 cold|cold offer -1 (end).",
    ),
    "last row with only a state": ("ep,s,a|1,u,x|1,v,", ENDS, "*u x v."),
    "last row after a timeout": ("ep,s,a,timeout|1,u,x,1|1,v,,", ENDS, "*u x v"),
    "last row of a chain": ("ep,s|1,u|1,v", ENDS, "*u (none) v|v (none) (end)."),
    "last row with a next state": (
        "ep,s,a,sp,timeout|1,u,x,v,0|2,u,x,v,1|1,v,y,w,0",
        ENDS,
        "*u x v|*u x v|v y w.",
    ),
    "starts by order": ("ep,t,s,a,sp|1,1,v,y,w|1,0,u,x,v", {"order": "t"}, "v y w|*u x v"),
    "stream": (STREAM, AS_STREAM, STREAM_STEPS),
    "stream in plurals": (
        "observations,actions,rewards,terminals,timeouts|" + STREAM.partition("|")[2],
        AS_STREAM,
        STREAM_STEPS,
    ),
    "stream with next states": (
        "observations,actions,rewards,next_observations,dones,timeouts|0,1,2,1,1,1|0,1,3,2,1,0",
        AS_STREAM,
        "*0 1 2 1|*0 1 3 2.",
    ),
    "stream without flags": ("s,a|u,x|v,y|u,x", AS_STREAM, "*u x v|v y u"),
    "stream that ends": ("s,a,timeout|u,x,1|v,y,0", AS_STREAM | ENDS, "*v y (end)."),
    "stream of one column": ("s|s|r|s", AS_STREAM | {"header": True}, "*s (none) r|r (none) s"),
    "stream with final states": ("s,a,done|u,x,1|v,,|u,y,0|w,,1", AS_STREAM, "*u x v.|*u y w."),
    "stream with listed ends": (
        "s,a|u,x|z,|v,y|z,",
        AS_STREAM | {"terminal_states": ["z"]},
        "*u x z.|*v y z.",
    ),
    "streams by id": (
        "ep,s,a,done|1,u,x,0|2,w,x,0|1,v,y,1|1,u,y,1|2,u,x,1",
        AS_STREAM,
        "*u x v|*w x u|v y (end).|*u y (end).|u x (end).",
    ),
    "stream sorted": (
        "t,s,a,done|2,w,x,1|1,v,y,1|0,u,x,0",
        AS_STREAM | {"order": "t"},
        "*w x (end).|v y (end).|*u x v",
    ),
    "wide": (
        WIDE,
        AS_WIDE,
        "*1:mild drug 0 2:well|2:well stop 4 (end).|*1:mild talk 0 2:mild|2:mild drug 3 (end).",
    ),
    "wide that stops early": (
        "s2,a2,s1,a1,r|,,u,x,1|v,NA,u,y,2",
        AS_WIDE,
        "*1:u x 1 (end).|*1:u y 2 2:v.",
    ),
    "wide by name": (
        "p,q,b,c,y,z,last|u,v,x,y,1,2,w|u,,x,,3,0,",
        AS_WIDE | {"state": ["p", "q", "last"], "action": ["b", "c"], "reward": ["y", "z"]},
        "*1:u x 1 2:v|2:v y 2 3:w.|*1:u x 3 (end).",
    ),
    "wide without a first state": (
        "pick1,room,pick2,r|l,1,r,5|r,,,0",
        AS_WIDE | {"state": [None, "room"], "action": ["pick1", "pick2"]},
        "*1:(start) l 0 2:1|2:1 r 5 (end).|*1:(start) r 0 (end).",
    ),
    "wide whose states begin at the second stage": (
        "a1,s2,a2,s3|x,u,y,v",
        AS_WIDE | {"states": ["u", "v"]},
        "*1:(start) x 2:u|2:u y 3:v.",
    ),
    "wide chain": ("s9,s10,s8|v,w,u", AS_WIDE, "*1:u (none) 2:v|2:v (none) 3:w."),
    "chain": (
        CHAIN,
        {"state": "grade", "episode": "patient"},
        "*1 (none) 1|1 (none) 2|*1 (none) 3",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_each_layout_gives_its_steps(read, steps_of, case):
    text, keywords, expected = CASES[case]
    assert steps_of(read(text, **keywords)) == expected.split("|")


def test_the_states_of_a_wide_log_may_be_listed_with_or_without_stages(read):
    labels = [(1, "well"), (1, "mild"), (2, "well"), (2, "mild"), "(end)"]
    assert read(WIDE, **AS_WIDE, states=["well", "mild"]).state_labels == labels
    assert read(WIDE, **AS_WIDE, states=labels[1:]).state_labels == labels[1:]


def option(layout):
    return re.escape(f'layout="{layout}" or --layout {layout}')


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        (INTO_ROW, {}, "row 2, column 'a'.*" + option("arrivals")),
        (INTO_ROW, ENDS, option("arrivals")),
        (INTO_ROW.replace(",,", ",NA,0"), {}, option("arrivals")),
        (INTO_ROW.replace(",,", ",hint,"), {}, "column 'r'.*" + option("arrivals")),
        (STREAM, {}, "flags end the episodes, add " + option("stream")),
        (WIDE, {}, option("wide")),
        (WIDE, {"state": ["state_1", "state_2"]}, option("wide")),
        ("s,a,r|u,x,1", {}, option("one_step")),
        ("ep,s,a,r|1,u,x,1|2,u,y,0", {}, option("one_step")),
        (
            STREAM,
            {"layout": "long"},
            "one of one_step, arrivals, stream, wide, sequences, not 'long'",
        ),
        (STREAM, {"last_row": "end"}, "one of state, ends, not 'end'"),
        ("s,sp|u,v", ENDS, "no row is known to be the last"),
        ("s,item|u,v", ONE_STEP, "no column that looks like the action"),
        ("s,a,to|u,x,v", ONE_STEP | {"next_state": "to"}, "no use for next_state"),
        ("s,a|u,|v,x", ARRIVALS, "no column that looks like the episode"),
        ("ep,s,a|1,u,|1,v,|1,w,x", ARRIVALS, "row 3, column 'a': the cell is empty"),
        ("ep,s,a,done|1,u,,|1,v,x,1|1,w,x,0", ARRIVALS, "row 3, column 'done'.*more steps"),
        ("s,a,timeout|u,x,30|v,x,0", AS_STREAM, "row 2, column 'timeout'.*not true or false"),
        ("state|u||v", AS_STREAM, "row 3, column 'state': the cell is empty"),
        (WIDE + "|3,mild,drug,,stop,1", AS_WIDE, "row 4, column 'state_2'.*goes on"),
        (WIDE + "|3,mild,,,,1", AS_WIDE, "row 4, column 'action_1'.*first step"),
        (WIDE + "|3,mild,drug,well,stop,", AS_WIDE, "row 4, column 'reward': the cell is empty"),
        (WIDE + "|3,mild,drug,#REF!,#REF!,1", AS_WIDE, "column 'state_2'.*Excel error"),
        (WIDE, AS_WIDE | {"actions": ["drug", "talk"]}, "row 2, column 'action_2': 'stop'"),
        (WIDE, AS_WIDE | {"state": "state_1"}, "1 state column, 2 for actions"),
        ("s1,a1,r1,s2,a2,r2|u,x,1,,,5", AS_WIDE, "row 2, column 'r2'.*took no step"),
        ("s1,a1,s3,a3|u,x,v,y", AS_WIDE, "'s1', 's3' are not one state for each stage"),
        ("s1,a1,r1,reward|u,x,1,1", AS_WIDE, "'r1', 'reward' are not one reward"),
        (WIDE, AS_WIDE | {"state": ["state_1", None]}, "only a wide log's first state"),
        ("s,sp,y,z|u,v,1,2", {"reward": ["y", "z"]}, "one column, unless layout="),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_log_that_does_not_fit_its_layout_is_refused(read, text, keywords, message):
    with pytest.raises(ValueError, match=message):
        read(text, **keywords)


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        (LAST_REWARD, {}, 'last_row="ends" or --last-row ends.*' + option("arrivals")),
        (INTO_ROW.replace(",,", ",start,0"), ENDS, option("arrivals")),
        ("ep,s,a,done|1,0,-1,0|1,1,0,0|1,2,1,1", {}, option("arrivals")),
        ("a,r|x,1|y,2|Total,3", ONE_STEP, "row 4, column 'a': 'Total' is read as a label"),
        ("a1,s2,r|x,u,1|Total,,1", AS_WIDE, "row 3, column 'a1': 'Total' is read as a label"),
        (LAST_REWARD, ARRIVALS, "of 2 such rows are not used .the first is row 2"),
    ],
)
def test_a_doubt_about_the_layout_is_said(read, text, keywords, message):
    with pytest.warns(brl.LogWarning, match=message):
        read(text, **keywords)


def test_doing_nothing_is_an_ordinary_action_if_it_recurs(read):
    assert len(read("ep,s,a|1,u,none|1,v,none|1,w,go", **ENDS)) == 3


@pytest.mark.parametrize("keywords", [{}, ENDS, ONE_STEP, ARRIVALS, AS_STREAM, AS_WIDE])
def test_a_header_alone_has_no_steps(read, keywords):
    header = "s1,a1,r" if keywords is AS_WIDE else "ep,s,a,r,done"
    for files in ([header], [header, header]):
        with pytest.raises(ValueError, match="has no steps"):
            read(*files, **keywords)


def test_a_skipped_stage_is_named_by_its_own_cell(read):
    log = "state_1,action_1,state_2,action_2,reward|m,A,,B,5|m,B,bad,C,2"
    with pytest.warns(brl.LogWarning, match="row 2, column 'state_2'"):
        read(log, layout="wide", missing="skip")
