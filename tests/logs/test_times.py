import numpy as np
import pandas as pd
import pytest

import bayes_rl as brl


def log(times, name="when"):
    return f"ep,{name},s|" + "|".join(f'1,"{time}",{i}' for i, time in enumerate(times.split(";")))


@pytest.mark.parametrize(
    "times",
    [
        "01-12-2020;30-11-2020;02-12-2020",
        "12/1/2020;11/30/2020;12/2/2020",
        "01.01.21;31.12.20;02.01.21",
        "1/12/2020 0:00;30/11/2020 23:30;1/12/2020 0:30",
        "01/02/2020;01/01/2020;01/03/2020",
        "1 Feb 2020;1 Jan 2020;1 Mar 2020",
        "2021-02-28;2021-01-31;2021-03-31",
        "202101;202012;202102",
        "2024-01-08;2024-01-05;2024-01-09",
        "1700000000000000050;1700000000000000000;1700000000000000100",
        "1700000000.00000005;1700000000.00000000;1700000000.00000010",
        "2024-01-01 00:00:00.000000050;2024-01-01;2024-01-01 00:00:00.000000100",
    ],
)
def test_even_times_are_sorted_without_a_warning(read, times):
    data = read(log(times), order="when")
    assert (data.state.tolist(), data.next_state.tolist()) == ([1, 0], [0, 2])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ("01/02/2020;02/01/2020", "'01/02/2020' could have its day or its month first"),
        ("30/11/2020;11/30/2020", "row 3, column 'when': '11/30/2020' is not a number, or a date"),
    ],
)
def test_dates_that_nothing_settles_are_refused(read, times, message):
    with pytest.raises(ValueError, match=message):
        read(log(times), order="when")


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        (log("2000;2001;2005;2010", "year"), {"order": "year"}, "1, 4 and 5 years long"),
        (log("2000;2001;2005;2010", "year"), {}, "1, 4 and 5 years long"),
        (log("2020-01-01;2020-02-01;2020-04-01", "date"), {}, "31 and 60 days long"),
        ("ep,age,s,sp|1,50,u,v|1,52,v,u|1,60,u,v", {"order": "age"}, "2 and 8 long"),
        ("2000,2001,2005|u,v,u|v,v,u", {"layout": "sequences"}, "1 and 4 long"),
    ],
)
def test_uneven_gaps_are_pointed_out(read, text, keywords, message):
    with pytest.warns(brl.LogWarning, match=f"uneven. Steps are {message}"):
        read(text, **keywords)


def test_a_coarse_calendar_says_nothing_of_gaps(read):
    assert len(read("ep,year,month,s|1,2020,11,u|1,2020,12,v|1,2021,1,u|1,2021,2,v")) == 3


@pytest.mark.parametrize("role", ["state", "action"])
def test_measurements_are_pointed_out_but_a_grid_is_not(role):
    values = np.random.default_rng(0).normal(size=200)
    frame = pd.DataFrame({"state": 0, "action": 0}, range(200))
    with pytest.warns(brl.LogWarning, match=f"'{role}' seems to hold measurements.*Bin them"):
        brl.read_transitions(frame.assign(**{role: values}), layout="one_step")
    for labels in (np.round(values * 2) / 2, np.arange(200)):
        assert len(brl.read_transitions(frame.assign(**{role: labels}), layout="one_step")) == 200


@pytest.mark.parametrize("months", ["01.2021 11.2020 12.2020", "1.2021 11.202 12.202"])
def test_months_with_a_point_are_no_decimals(read, months):
    log = "ep,month,s|1,{},c|1,{},a|1,{},b".format(*months.split())
    assert read(log, order="month").state.tolist() == [0, 1]
