import jax
import numpy as np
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
