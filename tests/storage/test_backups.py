"""Backing a store up, and putting a copy back after a kill."""

import contextlib
import shutil
import sqlite3

import pytest
from cohort_cases import STATES, cohort_of, fill
from exact import ROOT
from store_cases import contents_of, killed_copy, n_outcomes_in, serve

import bayes_rl as brl
from bayes_rl.cli import main
from bayes_rl.storage.stores import pairing
from bayes_rl.storage.stores.locks import beside

FIXTURES = ROOT / "tests" / "fixtures" / "stores"


@pytest.fixture
def store(tmp_path):
    (tmp_path / "live").mkdir()
    return tmp_path / "live" / "trial.db"


def assert_is_refused_untouched(store):
    before = contents_of(store.parent)
    for opening in (brl.read_transitions, lambda path: cohort_of(store=path)):
        with pytest.raises(ValueError, match=f"{store.name}-wal does not belong"):
            opening(store)
    assert contents_of(store.parent) == before


@pytest.mark.stack
@pytest.mark.parametrize("in_memory", [False, True])
def test_a_backup_is_one_file_with_every_call(in_memory, store, tmp_path):
    (folder := tmp_path / "copies").mkdir()
    cohort = cohort_of(store=None if in_memory else store)
    cohort.backup(copy := folder / "a b?#%.db")
    fill(cohort)
    cohort.backup(str(copy))
    before = contents_of(folder)
    assert list(before) == [copy.name] and len(brl.read_transitions(copy)) == 3
    with pytest.raises(ValueError, match="states= lacks"):
        cohort_of(store=copy, states=2)
    assert contents_of(folder) == before
    assert cohort_of(store=copy).log().equals(cohort.log())


def test_a_backup_never_harms_a_store(store, tmp_path):
    serve(cohort := cohort_of(store=store), 2)
    other = cohort_of(store=store.with_name("other.db"))
    (tmp_path / "soft").symlink_to(store)
    (tmp_path / "hard").hardlink_to(store)
    before = contents_of(store.parent, but="-shm")
    for own in (store, f"{store}-wal", f"{store}-shm", tmp_path / "soft", tmp_path / "hard"):
        with pytest.raises(ValueError, match="itself"):
            cohort.backup(own)
    for target, message in [
        (store.with_name("other.db"), "other.db-wal exists"),
        (tmp_path, "is a folder"),
        (tmp_path / "absent" / "copy", "does not exist"),
        (None, "path must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            cohort.backup(target)
    assert contents_of(store.parent, but="-shm") == before
    other.close()
    with pytest.raises(ValueError, match="closed"):
        other.backup(tmp_path / "copy")


def test_a_damaged_store_does_not_replace_a_good_backup(store, tmp_path, capsys):
    with cohort_of(store=store) as cohort:
        serve(cohort, 3)
    store.chmod(0o600)
    assert main(["backup", str(store), str(copy := tmp_path / "copy.db")]) == 0
    assert copy.stat().st_mode & 0o777 == 0o600
    with contextlib.closing(sqlite3.connect(store)) as database, database:
        database.execute("DELETE FROM outcomes WHERE number = 1")
    for command in ("backup", "restore"):
        assert main([command, str(store), str(copy)]) == 1
        assert "trial.db is damaged" in capsys.readouterr().err
    assert main(["backup", str(tmp_path / "absent"), str(copy)]) == 1
    assert list(contents_of(tmp_path)) == ["copy.db"] and n_outcomes_in(copy) == 3


def test_a_kill_at_any_point_leaves_a_store_that_reading_does_not_change(store):
    """Among them are the points around a checkpoint, where the log restarts."""
    cohort, n_commits = cohort_of(store=store), [0]
    for n_outcomes in range(1, 300):
        serve(cohort, 1)
        n_commits.append(pairing.summary_of_log(store).n_commits if n_outcomes > 200 else 0)
        if n_outcomes < 3 or 0 < n_commits[-1] < 8 or n_outcomes % 50 == 0:
            before = contents_of((killed := killed_copy(store)).parent)
            assert n_outcomes_in(killed) == n_outcomes
            with pytest.raises(ValueError, match="states= lacks"):
                cohort_of(store=killed, states=2)
            assert contents_of(killed.parent) == before
    assert 0 < n_commits[-1] < max(n_commits)


@pytest.mark.parametrize("is_stamped", [True, False])
def test_a_kill_within_a_checkpoint_loses_nothing(is_stamped, store, monkeypatch):
    if not is_stamped:  # as earlier releases wrote
        monkeypatch.setattr(pairing, "renew_stamp", lambda connection: None)
    serve(cohort := cohort_of(store=store), 150)
    killed = killed_copy(store)
    cohort.close()
    old, new = killed.read_bytes(), store.read_bytes()
    for done in range(0, len(new) + 1, 4096):
        killed.write_bytes(new[:done] + old[done:])
        assert n_outcomes_in(killed) == 150


@pytest.mark.parametrize("n_later", [1, 300])
@pytest.mark.parametrize("kind", ["closed", "closed beside another", "backup", ".backup", "other"])
def test_a_copy_put_over_a_killed_store_is_refused(kind, n_later, store, tmp_path):
    copy = tmp_path / "copy.db"
    other = cohort_of(store=store) if kind == "closed beside another" else None
    with cohort_of(store=store) as cohort:
        serve(cohort, 20)
    shutil.copy(FIXTURES / "v1.db" if kind == "other" else store, copy)
    serve(cohort := other or cohort_of(store=store), 1)
    if kind == "backup":
        cohort.backup(copy)
    if kind == ".backup":
        copy.unlink()
        with contextlib.closing(sqlite3.connect(copy)) as target:
            cohort._store._database.backup(target)
    serve(cohort, n_later)
    shutil.copy(copy, killed := killed_copy(store))
    assert_is_refused_untouched(killed)
    beside(killed, "-wal").unlink()
    assert n_outcomes_in(killed) == n_outcomes_in(copy)


@pytest.mark.parametrize("n_later", [3, 300])
def test_an_older_copy_is_refused_beside_a_log_without_stamps(
    n_later, store, tmp_path, monkeypatch
):
    monkeypatch.setattr(pairing, "renew_stamp", lambda connection: None)
    for name in ("older.db", "newer.db"):
        with cohort_of(store=store) as cohort:
            serve(cohort, 10)
        shutil.copy(store, tmp_path / name)
    serve(cohort := cohort_of(store=store), n_later)
    killed = killed_copy(store)
    assert n_outcomes_in(killed) == 20 + n_later
    serve(cohort, 1)
    cohort.close()
    for copy in (tmp_path / "older.db", store, FIXTURES / "v1.db"):
        shutil.copy(copy, killed)
        assert_is_refused_untouched(killed)


@pytest.mark.parametrize("harm", ["another store", "emptied", "moved"])
def test_the_log_of_a_released_version_is_kept_from_the_wrong_file(harm, store):
    shutil.copy(FIXTURES / "v1_killed.db-wal", beside(store, "-wal"))
    if harm != "moved":
        store.write_bytes(b"" if harm == "emptied" else (FIXTURES / "v1.db").read_bytes())
    assert_is_refused_untouched(store)


def test_restoring_clears_the_stale_log_and_keeps_what_was_there(store, tmp_path, capsys):
    serve(cohort := cohort_of(store=store), 20)
    assert main(["backup", str(store), copy := str(tmp_path / "copy.db")]) == 0
    serve(cohort, 5)
    assert main(["restore", copy, str(store)]) == 1 and "is open" in capsys.readouterr().err
    assert main(["restore", copy, copy]) == 1 and "itself" in capsys.readouterr().err
    killed = killed_copy(store)
    for number, n_replaced in [(1, 25), (2, 20)]:
        assert main(["restore", copy, str(killed)]) == 0
        assert str(kept := beside(killed, f".replaced-{number}")) in capsys.readouterr().out
        assert (n_outcomes_in(killed), n_outcomes_in(kept)) == (20, n_replaced)
    assert cohort_of(store=killed).decide("ann", STATES[0]).id == 26


def restore(*arguments):
    assert main(["restore", *map(str, arguments)]) == 0


@pytest.mark.parametrize("harm", [None, "gone", "cut short", "lacks a row", "begun afresh"])
def test_ids_that_a_restore_lost_are_refused_and_never_reused(harm, store, tmp_path):
    with cohort_of(store=store) as cohort:
        serve(cohort, 2)
        cohort.backup(copy := tmp_path / "copy.db")
        lost = [cohort.decide("ann", STATES[0]).id]
    for _ in range(2):
        if harm in ("gone", "begun afresh"):
            store.unlink()
        if harm == "begun afresh":
            with cohort_of(store=store) as cohort:
                serve(cohort, 2)
        if harm == "cut short":
            store.write_bytes(store.read_bytes()[:5000])
        if harm == "lacks a row":
            with contextlib.closing(sqlite3.connect(store)) as database, database:
                database.execute("DELETE FROM decisions WHERE id = 1")
        restore(copy, store)
        with cohort_of(store=store) as cohort:
            ids = [cohort.decide("bob", STATES[0]).id for _ in range(2)]
            assert ids[0] > lost[-1] and (harm or ids[0] == lost[-1] + 1)
            for id in lost:
                with pytest.raises(ValueError, match="lost when a backup was restored"):
                    cohort.report(id, 99.0, STATES[1])
            for id in ids:
                cohort.report(id, 1.0, STATES[0])
            cohort.refresh()
        lost += ids
        with cohort_of(store=store) as cohort:
            assert cohort.log()["episode"].tolist() == [1, 2, ids[0], ids[0]]
            assert cohort.n_steps == 4
        assert brl.read_transitions(store).step.tolist() == [0, 0, 0, 1]


def test_a_restored_store_is_still_checked_for_missing_rows(store):
    restore(FIXTURES / "v1.db", store, "--last-id", 50)
    with cohort_of(store=store) as cohort:
        assert [cohort.decide(unit, STATES[0]).id for unit in "xy"] == [51, 52]
    with contextlib.closing(sqlite3.connect(store)) as database, database:
        database.execute("DELETE FROM decisions WHERE id = 51")
    with pytest.raises(ValueError, match="only 5 of its 6 decisions"):
        brl.read_transitions(store)


def test_a_backup_replaces_only_what_it_contains(store, tmp_path, capsys):
    (notes := tmp_path / "notes.csv").write_text("a,b\n1,2\n")
    (copy := tmp_path / "copy.db").touch()
    other = shutil.copy(FIXTURES / "v1.db", tmp_path)
    with cohort_of(store=store) as cohort:
        serve(cohort, 5)
        waiting = cohort.decide("ann", STATES[0])
        cohort.backup(copy)
        cohort.report(waiting.id, 1.0, STATES[1])
        before = contents_of(tmp_path)
        for target, message in [(notes, "not a readable backup"), (other, "would lack")]:
            with pytest.raises(ValueError, match=message):
                cohort.backup(target)
    assert main(["backup", str(copy), str(store)]) == 1 and "would lack" in capsys.readouterr().err
    assert contents_of(tmp_path) == before and n_outcomes_in(store) == 6
    restore(copy, store, "--last-id", 50)
    assert main(["backup", str(copy), str(store)]) == 1  # it would forget the lost ids


def test_outcomes_that_backups_share_count_once(store, tmp_path):
    monday, tuesday, export = (tmp_path / name for name in ("mon.db", "tue.db", "tue.csv"))
    with cohort_of(store=store) as cohort:
        serve(cohort, 2)
        waiting = cohort.decide("ann", STATES[0])
        cohort.backup(monday)
        cohort.report(waiting.id, 5.0, STATES[1])
        cohort.backup(tuesday)
        cohort.log().to_csv(export)
    for logs in ([monday, tuesday], [tuesday, monday], [monday, export, tuesday]):
        assert sorted(brl.read_transitions(logs).reward) == [1, 1, 5]
    assert len(brl.read_transitions([tuesday, FIXTURES / "v1.db"])) == 6
    restore(monday, store)
    with cohort_of(store=store) as cohort:
        cohort.report(cohort.decide("bob", STATES[0]).id, 7.0, STATES[1])
        assert sorted(brl.read_transitions([store, tuesday]).reward) == [1, 1, 5, 7]
        cohort.report(waiting.id, 6.0, STATES[1])
    with pytest.raises(ValueError, match="different outcomes for decision 3"):
        brl.read_transitions([store, tuesday])


def test_agents_are_given_small_episode_numbers_after_a_restore(store):
    restore(FIXTURES / "v1.db", store)
    with cohort_of(store=store) as cohort:
        serve(cohort, 1)
        assert cohort.log()["episode"].max() > 2**32
        (step,) = cohort._store.steps_after(3)
        assert cohort._ledger.step_of(step).episode == 5
