import bz2
import gzip
import io
import json
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pytest
from pyarrow import feather

import bayes_rl as brl

STEPS = pd.DataFrame({"episode": [1, 1, 2, 2], "step": [0, 1] * 2, "state": [0, 1] * 2})
STEPS = STEPS.assign(action=0, reward=1.0, next_state=[1, 2] * 2)
TEXT = STEPS.to_csv(index=False).encode()
RLLIB = {"obs": [[0, 1, 0], [0]], "actions": [[1, 0, 1], [1]], "rewards": [[0, 1, 0], [2]]}
RLLIB |= {"new_obs": [[1, 0, 1], [1]], "dones": [[False, False, True], [True]], "type": ["B"] * 2}
MINARI = {"id": [0, 1], "observations": [[0, 1, 0, 1], [0, 1]], "actions": RLLIB["actions"]}
MINARI |= {"rewards": RLLIB["rewards"], "terminations": RLLIB["dones"]}


def saved(write, **keywords):
    write(file := io.BytesIO(), **keywords)
    return file.getvalue()


def zipped(files):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, contents in files.items():
            archive.writestr(name, contents)
    return file.getvalue()


def edited(book, old, new):
    archive = zipfile.ZipFile(io.BytesIO(book))
    return zipped({name: archive.read(name).replace(old, new) for name in archive.namelist()})


FILES = {
    "gzip": lambda: gzip.compress(TEXT),
    "bzip2": lambda: bz2.compress(TEXT),
    "xz": lambda: lzma.compress(TEXT),
    "zip": lambda: zipped({"log.csv": TEXT}),
    "Excel": lambda: saved(STEPS.to_excel),
    "merged cells": lambda: saved(STEPS.set_index(["episode", "step"]).to_excel),
    "Parquet": lambda: saved(STEPS.to_parquet),
    "Arrow": lambda: saved(lambda file: feather.write_feather(STEPS, file)),
    "long cell": lambda: STEPS.assign(note=["a, s\n" * 30_000, "", "", ""]).to_csv().encode(),
}


@pytest.mark.parametrize("form", FILES)
def test_each_form_gives_the_same_steps(form, steps_of):
    data = brl.read_transitions(io.BytesIO(FILES[form]()))
    assert steps_of(data) == ["*0 0 1 1", "1 0 1 2"] * 2


@pytest.mark.parametrize("form", list(FILES)[:-1])
def test_a_damaged_file_gets_an_error_of_ours(form, read):
    whole = FILES[form]()
    for damaged in (whole[: len(whole) // 2], whole[:12] + bytes(len(whole) - 20) + whole[-8:]):
        with pytest.raises(ValueError, match=r"log.csv is (a damaged|not a readable)") as caught:
            read(damaged)
        assert caught.type is ValueError


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (b'{"s": ' + b"[" * 100_000, "too long or deep"),
        (b'{"s": ' + b"1" * 5000 + b"}", "too long or deep"),
        (b"\x89HDF\r\n", "HDF5"),
        (zipped({"a.csv": TEXT, "b.csv": TEXT}), "holds 2 files"),
    ],
    ids=["deep", "long", "HDF5", "zip"],
)
def test_odd_files_are_named(read, contents, message):
    with pytest.raises(ValueError, match=message):
        read(contents)


@pytest.mark.parametrize("stored", [b"<v />", b"<v>0</v>"])
def test_a_formula_that_was_never_calculated_is_no_gap(read, stored):
    def book(name, value):
        contents = saved(STEPS.assign(**{name: "=F2=2"}).to_excel, index=False)
        return edited(edited(contents, b"<v></v>", b"<v />"), b"<v />", value)

    with pytest.raises(ValueError, match=r"row 2, column 'done'.*G2.*Open and save"):
        read(book("done", stored))
    assert len(read(book("note", stored))) == 4
    assert read(book("done", b"<v>1</v>")).terminated.all()


def test_a_merged_reward_is_not_paid_twice(read):
    book = openpyxl.load_workbook(io.BytesIO(saved(STEPS.to_excel, index=False)))
    book.active.merge_cells("E2:E3")
    with pytest.raises(ValueError, match="row 3, column 'reward': the cell is empty"):
        read(saved(book.save))


def test_large_ids_beside_a_null_stay_apart():
    a, b = 2**60 + 1, 2**60 + 2
    table = pyarrow.table({"s": [a, b], "sp": [b, None], "done": [False, True]})
    for source in (table, table.to_batches()[0], table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert brl.read_transitions(source).state_labels == [a, b, "(end)"]


@pytest.mark.parametrize("columns", [RLLIB, MINARI], ids=["RLlib", "Minari"])
@pytest.mark.parametrize("form", ["frame", "Arrow", "JSON", "CSV", "NumPy", "Parquet"])
def test_cells_may_list_steps(columns, form, steps_of):
    frame = pd.DataFrame(columns)
    source = {
        "frame": lambda: frame.map(lambda cell: np.array(cell) if type(cell) is list else cell),
        "Arrow": lambda: pyarrow.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
        "JSON": lambda: io.StringIO(frame.to_json(orient="records", lines=True)),
        "CSV": lambda: io.StringIO(frame.to_csv()),
        "NumPy": lambda: io.StringIO(frame.map(np.array).to_csv()),
        "Parquet": lambda: io.BytesIO(saved(frame.to_parquet)),
    }[form]()
    assert steps_of(brl.read_transitions(source)) == [
        "*0 1 0 1",
        "1 0 1 0",
        "0 1 0 1.",
        "*0 1 2 1.",
    ]


def test_a_list_beside_one_reward_is_one_label(read):
    step = {"obs": [0, 1], "action": [1, 1], "reward": 1, "new_obs": [1, 1]}
    assert read(json.dumps(step)).state_labels == ["(0, 1)", "(1, 1)"]


@pytest.mark.parametrize(
    ("obs", "problem"), [([0, 1, 0], "lists 3"), ("BCJNGGhA", "is not a list")]
)
def test_lists_of_unequal_length_are_refused(read, obs, problem):
    with pytest.raises(ValueError, match=f"'obs': the row lists 2 steps, but this cell {problem}"):
        read(json.dumps({"obs": obs, "rewards": [0, 1], "new_obs": [1, 0]}))
