import shutil
import sqlite3
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from cohort_cases import ACTIONS, STATES, believing, cohort_of, fill
from exact import ROOT
from store_cases import contents_of

import bayes_rl as brl
from bayes_rl.cli import main
from bayes_rl.storage.stores import database
from bayes_rl.storage.stores.frames import read_store

POOR, RICH = STATES


@pytest.fixture
def store(tmp_path):
    with cohort_of(store=tmp_path / "a b?#%.db") as cohort:
        fill(cohort)
    return tmp_path / "a b?#%.db"


def assert_is_whole(cohort):
    log = cohort.log()
    assert log["unit"].tolist() == ["ann", ("site", 2), "ann", 3]
    assert log["step"].tolist() == [0, 0, 1, 0] and log["action"][:3].tolist() == [
        7,
        "cash",
        "cash",
    ]
    assert log["next_state"].tolist() == [RICH, POOR, None, None]
    assert log["terminated"].tolist() == [False, False, True, pd.NA]
    assert log["reward"][:3].tolist() == [0, 0.2, 1] and cohort.n_steps == 3
    poor, rich = map(cohort.state_labels.index, STATES)
    cash, invest = map(cohort.action_labels.index, ACTIONS)
    seen = cohort._student.statistics()
    assert seen.counts[poor, invest, rich] == seen.counts[poor, cash, poor] == 1
    assert seen.counts.sum() == 2 and seen.reward_mean[rich, cash] == 1
    assert [cohort.decide(unit, POOR).step for unit in ("ann", ("site", 2), 3)] == [0, 0, 1]


@pytest.mark.stack
@pytest.mark.parametrize("name", ["v1", "v2", "v1_killed"])
def test_a_store_of_labels_of_each_version_opens(name, tmp_path):
    for file in (ROOT / "tests" / "fixtures" / "stores").glob(f"{name}.db*"):
        shutil.copy(file, tmp_path)
    before = contents_of(tmp_path)
    assert len(brl.read_transitions(tmp_path / f"{name}.db")) == 3
    assert contents_of(tmp_path) == before
    assert_is_whole(cohort_of(store=tmp_path / f"{name}.db"))


@pytest.mark.parametrize(
    "keywords",
    [
        {"agent": brl.PSRL(believing(1.0))},
        {"states": ["new", RICH, POOR], "actions": [7, "wait", "cash"]},
    ],
)
def test_another_prior_or_more_labels_keep_every_step(keywords, store):
    assert_is_whole(cohort_of(store=store, **keywords))


def test_a_cohort_that_would_lose_steps_is_refused_and_changes_nothing(store):
    before = store.read_bytes()
    with pytest.raises(ValueError, match=r"steps with the states \('rich', 1\)"):
        cohort_of(store=store, states=[POOR, "other"])
    with pytest.raises(brl.ImpossibleDataError, match="in state 'poor'"):
        cohort_of(brl.PSRL(believing(1.0)), store=store, actions=ACTIONS[::-1])
    assert store.read_bytes() == before


def test_two_cohorts_share_clocks_and_outcomes(store):
    one, other = cohort_of(store=store), cohort_of(store=store)
    decision = one.decide("eve", POOR)
    other.report(decision.id, 0.5, POOR)
    one.report(decision.id, 0.5, POOR)
    assert (one.n_steps, other.n_steps, other.decide("eve", POOR).step) == (4, 4, 1)
    wider = cohort_of(store=store, states=[*STATES, "new"], actions=[*ACTIONS, "wait"])
    wider.report(wider.decide("eve", "new").id, 0.0, POOR)
    with pytest.warns(brl.LogWarning, match="another process added"):
        assert one.decide("eve", POOR).step == 1
    one.close()
    with pytest.raises(ValueError, match="closed"):
        one.decide("eve", POOR)


@pytest.mark.stack
@pytest.mark.parametrize("category", [DeprecationWarning, FutureWarning])
def test_a_deprecated_call_of_ours_fails_its_test(category):
    with pytest.raises(category):
        warnings.warn_explicit("old", category, database.__file__, 1, database.__name__)


@pytest.mark.stack
@pytest.mark.parametrize("route", ["store", "frame", "csv"])
def test_the_log_is_read_unaided(route, store, tmp_path):
    log = cohort_of(store=store).log()
    log.to_csv(tmp_path / "log.csv")
    data = brl.read_transitions({"store": store, "frame": log, "csv": tmp_path / "log.csv"}[route])
    rich = "('rich', 1)" if route == "csv" else RICH
    assert [data.state_labels[i] for i in data.next_state] == [rich, POOR, "(end)"]
    assert data.reward.tolist() == [0, 0.2, 1] and data.first.tolist() == [True, True, False]
    assert data.terminated.tolist() == [False, False, True] and data.reading.n_unused == 1
    assert route == "csv" or data.action_labels == ACTIONS


def test_labels_that_read_alike_are_never_merged():
    cohort = cohort_of(states=[1, "1"])
    cohort.report(cohort.decide("ann", 1).id, 0.0, "1")
    with pytest.raises(ValueError, match="cannot be told apart"):
        brl.read_transitions(cohort.log())


def test_a_step_without_a_next_state_is_fitted_by_the_cohorts_own_prior():
    rows, terminal = brl.priors.dirichlet_transitions(2, 2), np.array([False, True])
    prior = brl.priors.combine(rows, np.zeros((2, 2)), terminal=terminal)
    cohort = cohort_of(brl.PSRL(prior))
    cohort.report(cohort.decide("ann", POOR, [7]).id, 0.0, None, terminated=True)
    data = brl.read_transitions(cohort.log())
    assert brl.fit(prior, data, draws=5)._source.as_draws().statistics.counts[0, 1, 1] == 1
    with pytest.raises(brl.PriorError, match="give it one more"):
        brl.fit(brl.priors.dirichlet_normal_gamma(2, 2), data)


def test_the_command_reads_a_store(store, tmp_path, capsys):
    assert main(["fit", str(store), "--out", str(tmp_path), "--draws", "10", "--chains", "1"]) == 0
    assert "Read 3 steps" in capsys.readouterr().out


def changed(statement):
    def change(store):
        with sqlite3.connect(store) as database:
            database.execute("PRAGMA ignore_check_constraints = ON")
            database.execute(statement)
        database.close()

    return change


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda store: store.write_bytes(store.read_bytes()[:10_000]), "damaged"),
        (lambda s: s.write_bytes(s.read_bytes()[:12288].ljust(s.stat().st_size, b"x")), "damaged"),
        (changed("DELETE FROM decisions WHERE id = 2"), "only 3 of its 4 decisions"),
        (changed("DELETE FROM decisions WHERE id > 2"), "has no decision"),
        (changed("UPDATE decisions SET step = -3"), "damaged"),
        (changed("DELETE FROM labels WHERE id = 1"), "damaged"),
        (changed("UPDATE outcomes SET reward = 'lots'"), "damaged"),
        (changed("DROP TABLE outcomes"), "damaged"),
        (changed("PRAGMA user_version = 99"), "Upgrade"),
        (changed("PRAGMA application_id = 0"), "some other SQLite database"),
    ],
)
def test_a_damaged_store_is_refused_and_left_alone(harm, message, store):
    harm(store)
    before = store.read_bytes()
    for opening in (lambda: cohort_of(store=store), lambda: brl.read_transitions(store)):
        with pytest.raises(ValueError, match=message):
            opening()
    assert store.read_bytes() == before


@pytest.mark.parametrize("text", ["x", "s,a,r,sp\n" * 200])
def test_a_file_that_is_no_store_is_not_overwritten(text, tmp_path):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(ValueError, match="not a cohort's store"):
        cohort_of(store=tmp_path / "log.csv")
    assert (tmp_path / "log.csv").read_text() == text
    with pytest.raises(OSError, match="folder that exists"):
        cohort_of(store=tmp_path / "absent" / "store")


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_looking_for_a_store_gets_in_the_way_of_no_other_path(tmp_path):
    with (tmp_path / "log.csv").open("w") as log:
        print("state,action,reward,next_state\n0,0,1,0", file=log, flush=True)
        assert read_store(tmp_path / "log.csv" / "within") is read_store(tmp_path) is None
        (tmp_path / "log.csv").unlink()
        assert len(brl.read_transitions(f"/proc/self/fd/{log.fileno()}")) == 1


def test_a_full_disk_refuses_the_call_and_loses_nothing(store):
    cohort, ids = cohort_of(store=store), []
    cohort._store._execute("PRAGMA max_page_count = 12")
    with pytest.raises(OSError, match="disk is full"):
        for unit in range(10_000):
            ids.append(cohort.decide(f"{unit:200}", POOR).id)
    cohort._store._execute("PRAGMA max_page_count = 1000")
    assert cohort.decide(f"{unit:200}", POOR)[::3] == (ids[-1] + 1, 0)
    assert np.array_equal(cohort.log()["id"][4:-1], ids)


@pytest.mark.long
def test_killed_processes_lose_no_acknowledged_call():
    command = [sys.executable, ROOT / "benchmarks" / "cohort_kills.py", "4"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0 and "4 kills" in done.stdout, done.stderr
