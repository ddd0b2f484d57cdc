import jax
import numpy as np
import pandas as pd
import pytest

import bayes_rl as brl
from bayes_rl.core.steps import BLANKS, batches, packed, singles_of, unpacked

COLUMNS = {"state": [0, 1, 0], "action": [1, 0, 0], "reward": [0.5, -1, 2], "next_state": [1, 2, 2]}
PLACES = {"unit": [1, 1, 0], "episode": [0, 0, 1], "step": [0, 1, 0], "probability": [0.2, 1, 0.5]}


def test_a_log_keeps_who_when_and_how_likely_through_slices_batches_and_packing():
    data = brl.Transitions(**COLUMNS, **PLACES, unit_labels=["ann", "bo"])
    assert data.first.tolist() == [True, False, True]
    assert data[1:].unit_labels == ["ann", "bo"]
    (batch,) = batches(data, 5)
    again = unpacked(packed(singles_of(data), 5))
    for name, column in (COLUMNS | PLACES).items():
        assert getattr(data[1:], name).tolist() == column[1:]
        assert getattr(batch, name)[batch.taken].tolist() == column
        assert getattr(again, name)[again.taken].tolist() == column
    assert all(getattr(again, n).dtype == getattr(batch, n).dtype for n in BLANKS)


def test_what_a_log_does_not_say_is_marked_unknown_in_a_batch():
    (batch,) = batches(brl.Transitions(**COLUMNS | {"reward": None}), 3)
    assert batch.unit.tolist() == batch.step.tolist() == [-1] * 3
    assert np.isnan([batch.probability, batch.reward]).all() and not batch.first.any()


def test_steps_can_be_used_as_a_named_tuple_of_seven():
    (batch,) = batches(brl.Transitions(**COLUMNS, **PLACES), 4)
    state, _, reward, _, _, _, taken = batch._replace(reward=2 * batch.reward)
    assert (reward[taken].tolist(), state is batch[0], len(batch)) == ([1, -2, 4], True, 7)
    assert list(batch._asdict()) == list(batch._fields)
    assert jax.tree.map(lambda column: column[1], batch).step == 1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"probability": [0.5, 0, 1]}, r"probability\[1\] is 0.0"),
        ({"probability": [0.5, 1, 50]}, r"probability\[2\] is 50"),
        ({"probability": [np.nan, 1, 1]}, r"probability\[0\] is nan"),
        ({"step": [0, 1]}, "has shape"),
        ({"step": [0, 1, 0], "first": [True, True, True]}, r"first\[1\] is True"),
        ({"unit": [0, 1, 2], "unit_labels": "ab"}, r"unit\[2\] is 2"),
        ({"unit": ["ann", "bo", "cy"]}, "unit must hold indices"),
        ({"unit_labels": "ab"}, "unit_labels needs unit"),
    ],
)
def test_bad_columns_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        brl.Transitions(**COLUMNS, **keywords)


FEATURES = {"age": [61, 47, 47], "x": [[0.5, 1], [2, 3], [4, 5]], "ill": [True, False, True]}


def featured(state=FEATURES, next_state=None, **keywords):
    return brl.Transitions(state, COLUMNS["action"], COLUMNS["reward"], next_state, **keywords)


def test_states_may_have_features_and_next_values_may_be_unknown():
    after = {"x": [[2, 3], [4, 5], [np.nan, None]]}
    data = featured(next_state=after, feature_labels={"ill": ["no", "yes"]}, **PLACES)[1:]
    assert (len(data), data.features) == (2, ("age", "x", "ill"))
    assert [values.dtype.kind for values in data.state.values()] == ["i", "f", "b"]
    np.testing.assert_equal(data.state["x"], [[2, 3], [4, 5]])
    np.testing.assert_equal(data.next_state["x"], [[4, 5], [np.nan, np.nan]])
    assert np.isnan([data.next_state["age"], data.next_state["ill"]]).all()
    assert data.feature_labels == {"ill": ["no", "yes"]}
    assert repr(data) == "Transitions(2 steps, 3 features ['age', 'x', 'ill'], 1 action)"
    assert len(data[:0]) == 0
    labelled = brl.Transitions(**COLUMNS)
    assert (labelled.features, labelled.feature_labels) == (None, {})


def test_a_data_frame_serves_as_states():
    frame = pd.DataFrame(FEATURES, index=[7, 8, 9]).astype({"age": "Int64"})
    data = featured(frame, frame[["age"]].shift(-1))
    np.testing.assert_equal(data.state, {name: np.array(x) for name, x in FEATURES.items()})
    np.testing.assert_equal(data.next_state["age"], [47, 47, np.nan])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: featured({"x": [[0, 1], [2, np.nan], [4, 5]]}), r"state\['x'\]\[1, 1\] is nan"),
        (lambda: featured({"age": [1, 2]}), r"state\['age'\] has shape \[2\]"),
        (lambda: featured({"x": [[1], [2, 3], [4]]}), r"state\['x'\] must be a rectangular"),
        (lambda: featured({"sex": ["f", "m", "f"]}), r"state\['sex'\] must hold real numbers"),
        (lambda: featured({}), "no fields"),
        (lambda: featured(pd.DataFrame(np.eye(3))), "named by text"),
        (lambda: featured(next_state={"x": [1, 2, 3]}), r"next_state\['x'\] has shape \[3\]"),
        (lambda: featured(next_state={"age": [1, np.inf, 3]}), r"next_state\['age'\]\[1\] is inf"),
        (lambda: featured(next_state={"bmi": [1, 2, 3]}), "has a field 'bmi'"),
        (lambda: featured(next_state=[0, 1, 2]), "next_state must have fields"),
        (lambda: featured([0, 1, 2], FEATURES), "state must have them too"),
        (lambda: featured(feature_labels={"sex": "fm"}), "'sex', which is not a field"),
        (lambda: featured(feature_labels={"age": "ab"}), r"state\['age'\]\[0\] is 61"),
        (lambda: featured(state_labels="ab"), "not state_labels"),
        (lambda: featured().n_states, "n_states needs states that are labels"),
        (lambda: featured().counts(2, 2), "counts needs states that are labels"),
    ],
)
def test_bad_features_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
