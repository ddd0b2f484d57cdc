"""Numbers as people keep them, and text as codes."""

import numpy as np
import pandas as pd
import pytest

import bayes_rl as brl


def read_cells(cells, reward=1, **keywords):
    frame = pd.DataFrame({"x": cells, "action": "a", "reward": reward})
    return brl.read_transitions(frame, features=["x"], **keywords)


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1,234.5", "12"], [1234.5, 12]),
        (["1.234,5", "1 000"], [1234.5, 1000]),
        (["12.5%", "0", "-3 %"], [0.125, 0, -0.03]),
        (["$1,200.00", "-$5.50", "($3.00)"], [1200, -5.5, -3]),
        (["3,50 €", "1.200,00 €"], [3.5, 1200]),
        (["\u22121.5", "1e-3", ".5"], [-1.5, 0.001, 0.5]),
    ],
)
def test_numbers_as_people_write_them(cells, numbers):
    data = read_cells(cells)
    assert (data.state["x"].tolist(), data.feature_labels) == (pytest.approx(numbers), {})


def test_other_columns_settle_a_decimal_mark():
    assert read_cells(["1,234", "900"], reward="0.5").state["x"].tolist() == [1234, 900]
    assert read_cells(["1.234", "900"], reward="0,5").state["x"].tolist() == [1234, 900]
    assert read_cells(["1,234", "900"], reward="0,5").state["x"].tolist() == [1.234, 900]
    assert read_cells([1.234, 900], reward="0,5", decimal=",").state["x"].tolist() == [1.234, 900]
    with pytest.raises(ValueError, match="Give decimal"):
        read_cells(["1,234", "900"])


@pytest.mark.parametrize(
    "cells",
    [
        *(["12", x] for x in ("unknown", "<5", "1O", "", "NA", ".", "inf", "#DIV/0!", "3+")),
        ["", ""],
        ["$5", "€5"],
        ["5", "5%"],
        ["yes", "NA"],
        ["red", ""],
        ["[1, 2]", "[1]"],
        ["[1, 2]", "[1, NaN]"],
        *([x, x] for x in ("70 kg", "USD 5", "2024-01-31", "31/01/2024", "120/80", "37.2°C")),
        [{"a": 1}, {"a": 2}],
        pd.date_range("2024", periods=2),
    ],
)
def test_what_is_not_quite_a_number_is_refused_by_its_place(cells):
    with pytest.raises(ValueError, match=r"row [01], column 'x'"):
        read_cells(cells)


@pytest.mark.parametrize(
    ("cells", "labels", "codes"),
    [
        (["red", "blue", "red "], ["blue", "red"], [1, 0, 1]),
        (["65+", "18-64", "<18"], ["18-64", "65+", "<18"], [1, 0, 2]),
        (["(5,9]", "[0,5]"], ["(5,9]", "[0,5]"], [0, 1]),
        (pd.Categorical([3, 1], [3, 2, 1]), [3, 2, 1], [0, 2]),
        (pd.cut([12, 1], [0, 5, 20]), [pd.Interval(0, 5), pd.Interval(5, 20)], [1, 0]),
        (["2nd", "1st"], ["1st", "2nd"], [1, 0]),
        ([True, True], [False, True], [1, 1]),
        (["FALSE", "FALSE"], [False, True], [0, 0]),
        (["yes", "yes"], ["no", "yes"], [1, 1]),
        (["yes", "No", "Yes", "Y"], ["No", "yes"], [1, 0, 1, 1]),
        (["F", "F"], ["F"], [0, 0]),
    ],
)
def test_text_is_coded(cells, labels, codes):
    data = read_cells(cells)
    assert (data.feature_labels["x"], data.state["x"].tolist()) == (labels, codes)
    assert data.state["x"].dtype.kind == "i"


def test_listed_labels_fix_the_codes_and_make_categories_of_numbers():
    data = read_cells(["3a", "1", "2"], states={"x": [2, 1, "3a", 4]})
    assert (data.state["x"].tolist(), data.feature_labels["x"]) == ([2, 1, 0], [2, 1, "3a", 4])


def test_ids_among_features_and_measurements_among_labels_are_pointed_out():
    with pytest.warns(brl.LogWarning, match="30 categories"):
        read_cells([f"P{i}" for i in range(30)])
    frame = pd.DataFrame({"state": np.random.default_rng(0).normal(size=50), "action": 1})
    with pytest.warns(brl.LogWarning, match=r"features=\['state'\] or --features"):
        brl.read_transitions(frame, layout="one_step")
    assert brl.read_transitions(frame, features=["state"]).state["state"].tolist() == list(
        frame.state
    )
