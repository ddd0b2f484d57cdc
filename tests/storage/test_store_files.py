"""What befalls a store's files while it serves, and after a kill."""

import contextlib
import gc
import os
import shutil
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from cohort_cases import STATES, cohort_of
from store_cases import contents_of, killed_copy, n_outcomes_in, serve

import bayes_rl as brl
from bayes_rl.storage.stores import database, locks, reading, writer
from bayes_rl.storage.stores.store import Store

POOR, RICH = STATES
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs open-file-description locks")


@pytest.fixture
def store(tmp_path):
    (tmp_path / "live").mkdir()
    return tmp_path / "live" / "trial.db"


def in_another_process(store, statement="SELECT * FROM outcomes"):
    code = (
        "import sqlite3, sys; c = sqlite3.connect(sys.argv[1]); c.execute(sys.argv[2]).fetchall()"
    )
    subprocess.run([sys.executable, "-S", "-c", f"{code}; c.close()", store, statement], check=True)


def n_in_the_file_alone(store):
    return n_outcomes_in(shutil.copy(store, store.parents[1] / "alone.db"))


@on_linux
@pytest.mark.parametrize(
    "stray",
    [
        lambda store: store.read_bytes(),
        lambda store: shutil.copytree(store.parent, store.parents[1] / "copy"),
        lambda store: (contents_of(store.parent), cohort_of(store=store).close()),
    ],
)
def test_opening_its_files_in_the_serving_process_loses_nothing(stray, store):
    serve(cohort := cohort_of(store=store), 5)
    stray(store)
    in_another_process(store)
    serve(cohort, 20)
    assert n_outcomes_in(killed_copy(store)) == 25


def test_without_description_locks_the_loss_is_prevented_or_refused(store, monkeypatch):
    monkeypatch.setattr(locks, "HAS_DESCRIPTION_LOCKS", False)
    serve(cohort := cohort_of(store=store), 5)
    contents_of(store.parent)
    serve(cohort, 1)  # which takes the locks again
    in_another_process(store)
    serve(cohort, 1)
    contents_of(store.parent)
    in_another_process(store)
    with pytest.raises(OSError, match="-wal was moved, deleted or replaced"):
        serve(cohort, 1)
    assert n_outcomes_in(killed_copy(store)) == 7


@on_linux
def test_our_descriptors_cost_another_connection_none_of_its_locks(store):
    with cohort_of(store=store) as cohort:
        serve(cohort, 1)
        own = sqlite3.connect(store)
        own.execute("SELECT * FROM outcomes").fetchall()
    with contextlib.closing(own):
        brl.read_transitions(store)
        n_open = len(os.listdir("/proc/self/fd"))
        for _ in range(5):
            brl.read_transitions(store)
        assert len(os.listdir("/proc/self/fd")) <= n_open
        in_another_process(store)
        assert locks.beside(store, "-wal").exists()


@pytest.mark.parametrize("suffix", ["", "-wal", "-shm"])
@pytest.mark.parametrize("harm", ["moved", "deleted", "replaced"])
def test_no_call_is_acknowledged_once_a_file_is_gone(harm, suffix, store, tmp_path):
    serve(cohort := cohort_of(store=store), 3)
    waiting, file = cohort.decide("ann", POOR), locks.beside(store, suffix)
    moved = file.rename(tmp_path / "moved")
    if harm == "replaced":
        shutil.copy(moved, file)
    if harm == "deleted":
        moved.unlink()
    calls = (
        lambda: cohort.decide("bob", POOR),
        lambda: cohort.report(waiting.id, 0, POOR),
        cohort.log,
    )
    for call in calls:
        with pytest.raises(OSError, match=f"trial.db{suffix} was moved"):
            call()
    cohort.backup(tmp_path / "saved.db")
    assert n_outcomes_in(tmp_path / "saved.db") == 3
    if harm == "moved":
        moved.rename(file)
        assert cohort.decide("bob", POOR).id == waiting.id + 1


@pytest.mark.parametrize("kind", ["closed", "backup", "other store"])
def test_a_store_overwritten_while_it_serves_is_refused_and_not_merged(kind, store, tmp_path):
    copy = tmp_path / "copy.db"
    with cohort_of(store=store) as cohort:
        serve(cohort, 2)
    shutil.copy(store, copy)
    serve(cohort := cohort_of(store=store), 3)
    if kind == "backup":
        cohort.backup(copy)
    if kind == "other store":
        cohort_of(store=copy).close()
    store.write_bytes(copy.read_bytes())
    with pytest.raises(OSError, match="overwritten"):
        serve(cohort, 1)
    with pytest.raises(ValueError, match=r"trial\.db-wal does not belong"):
        brl.read_transitions(store)
    with pytest.warns(RuntimeWarning, match="moved or replaced"):
        cohort.close()
    assert store.read_bytes() == copy.read_bytes()


@pytest.mark.parametrize(
    "statement",
    ["VACUUM", "CREATE INDEX mine ON outcomes (time)", "PRAGMA wal_checkpoint(TRUNCATE)"],
)
def test_upkeep_by_another_program_is_no_harm(statement, store):
    serve(cohort := cohort_of(store=store), 3)
    for n_outcomes, upkeep in enumerate([statement, "PRAGMA wal_checkpoint"], 4):
        in_another_process(store, upkeep)
        store.touch()
        assert n_outcomes_in(killed_copy(store)) == n_outcomes - 1
        serve(cohort, 1)
        assert n_outcomes_in(killed_copy(store)) == n_outcomes


@on_linux
def test_an_open_store_is_refused_under_a_second_name(store, monkeypatch):
    monkeypatch.setattr(reading, "START_UP", 0.0)
    serve(cohort := cohort_of(store=store), 2)
    (soft := store.with_name("soft")).symlink_to(store)
    (hard := store.with_name("hard")).hardlink_to(store)
    with pytest.raises(ValueError, match="under another name"):
        cohort_of(store=hard)
    serve(cohort_of(store=soft), 1)
    assert cohort.n_steps == 3


def test_cohorts_take_turns_even_if_sqlites_lock_is_dropped(store, monkeypatch):
    """So none checkpoints while another commits, which the WAL-reset bug needs."""
    one, other = Store(store), Store(store)
    monkeypatch.setattr(database, "PATIENCE", 0.0)
    with one.writing():
        contents_of(store.parent)
        with pytest.raises(TimeoutError), other.writing():
            pass
        one._database.execute("ROLLBACK")  # SQLite's lock is gone, as during a checkpoint
        with pytest.raises(TimeoutError), other.writing():
            pass
    with other.writing():
        settings = [
            other._execute(f"PRAGMA {name}").fetchone() for name in ("fullfsync", "synchronous")
        ]
    assert settings == [(1,), (2,)]


def test_a_closed_store_is_whole_while_others_have_it_open(store):
    other = cohort_of(store=store)
    with contextlib.closing(sqlite3.connect(store)) as idle:
        idle.execute("SELECT * FROM outcomes").fetchall()
        with cohort_of(store=store) as cohort:
            serve(cohort, 3)
            serve(other, 2)
        assert n_in_the_file_alone(store) == 5
    serve(other, 1)
    other.close()
    other.close()
    assert os.listdir(store.parent) == [store.name] and n_in_the_file_alone(store) == 6


def test_closing_waits_for_a_reader_and_warns_if_that_never_ends(store, monkeypatch):
    patient, hasty = cohort_of(store=store), cohort_of(store=store)
    with contextlib.closing(sqlite3.connect(store, check_same_thread=False)) as reader:
        reader.execute("BEGIN").execute("SELECT * FROM outcomes").fetchall()
        serve(hasty, 3)
        with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="db-wal"):
            patch.setattr(writer, "CLOSING_PATIENCE", 0.05)
            hasty.close()
        (ending := threading.Timer(0.1, reader.rollback)).start()
        patient.close()
        assert n_in_the_file_alone(store) == 3
        ending.join()


def test_a_cohort_that_is_dropped_leaves_one_file(store):
    serve(cohort_of(store=store), 2)
    gc.collect()
    assert os.listdir(store.parent) == [store.name] and n_outcomes_in(store) == 2


def test_backups_made_while_serving_are_whole(store, tmp_path):
    serve(cohort := cohort_of(store=store), 1)
    with ThreadPoolExecutor() as pool:
        serving = pool.submit(serve, cohort, 300)
        while not serving.done():
            least = cohort.n_steps
            cohort.backup(tmp_path / "copy.db")
            assert least <= n_outcomes_in(tmp_path / "copy.db") <= cohort.n_steps
        serving.result()
