import contextlib
import shutil
import sqlite3

import numpy as np
import pytest
from cohort_cases import cohort_of
from exact import ROOT, assert_moments
from live_priors import (
    WEIGHTS,
    clicks,
    exact_weights,
    linear,
    serve,
    tiring,
    tiring_cohort,
    unknown_gain,
)
from scipy import stats

import bayes_rl as brl
from bayes_rl.cli import main
from bayes_rl.live.cohorts import pool
from bayes_rl.storage.stores.database import STORE_VERSION


def version_of(store):
    with contextlib.closing(sqlite3.connect(store)) as database:
        return database.execute("PRAGMA user_version").fetchone()[0]


def test_actions_come_with_their_stated_chances_which_are_the_posteriors():
    cohort, rng = brl.Cohort(brl.PSRL(linear), actions=3, horizon=1), np.random.default_rng(0)
    made = [(x, cohort.decide(i, {"x": x})) for i, x in enumerate(rng.normal(size=(30, 2)))]
    for x, decision in made[::-1]:
        cohort.report(decision.id, WEIGHTS[decision.action] @ x + rng.normal(), None)
    cohort.refresh()
    data = brl.read_transitions(cohort.log())
    mean, covariance = exact_weights(data.state["x"], data.action, data.reward)
    spread = np.sqrt(np.einsum("aii->ai", covariance))
    assert_moments(cohort.posterior().samples["weights"], mean, spread)
    x = np.array([1.0, 1.0])
    for unit in range(2000):
        cohort.decide(unit, {"x": x})
    by_action = cohort.log()[30:].groupby("action")["probability"]
    chances = by_action.first()
    assert (by_action.nunique() == 1).all() and chances.sum() == pytest.approx(1)
    assert stats.chisquare(by_action.size(), 2000 * chances).pvalue > 1e-3
    best = rng.normal(mean @ x, np.sqrt(covariance @ x @ x), (10**5, 3)).argmax(1)
    assert stats.chisquare(256 * chances, 256 * np.bincount(best) / 10**5).pvalue > 1e-3


def test_clip_and_allowed_hold_for_any_state():
    cohort = brl.Cohort(brl.PSRL(linear), actions=["a", "b", "c"], horizon=1, clip=0.3)
    for x in np.random.default_rng(0).normal(size=(300, 2)):
        decision = cohort.decide(0, {"x": x}, ["a", "c"])
        cohort.report(decision.id, 5 * x[0] * (decision.action == "a"), {})
    log = cohort.log()
    assert set(log["action"]) == {"a", "c"}
    assert [log["probability"].min(), log["probability"].max()] == pytest.approx([0.3, 0.7])


def test_a_unit_follows_the_plans_that_agree_with_it_also_after_a_restart(tmp_path):
    """A plan that does not invest at once never does. Of all plans, one in six would at step 1."""
    opening = {"actions": 2, "horizon": 3, "store": tmp_path / "store"}
    with brl.Cohort(brl.PSRL(unknown_gain), **opening) as cohort:
        first = [cohort.decide(unit, {"built": 0}) for unit in range(40)]
        waiting = [unit for unit, decision in enumerate(first) if decision.action == 0]
        chance = first[waiting[0]].probability
        assert stats.binomtest(round(256 * chance), 256, stats.norm.cdf(0.5)).pvalue > 1e-3
        assert cohort.decide(waiting[0], {"built": 0})[1:] == (0, 1.0, 1)
    with brl.Cohort(brl.PSRL(unknown_gain), **opening) as cohort:
        assert cohort.decide(waiting[1], {"built": 0})[1:] == (0, 1.0, 1)
        assert cohort.log()["built"].dtype == int


def test_solutions_are_shared_between_like_units_and_kept_within_a_bound(monkeypatch):
    def chance(time):
        return cohort.decide(cohort.log().size, {"fatigue": 0.0, "time": time}, None)

    cohort = tiring_cohort()
    latest, sizes = cohort._pools.latest, []
    for time in (8.0, 8.0, 900.0):
        decision = chance(time)
        sizes.append(latest.n_bytes)
    assert sizes[0] == sizes[1] < sizes[2] and decision[1:3] == ("rest", 1.0)
    monkeypatch.setattr(pool, "_BYTES_SOLVED", sizes[2])
    assert chance(-900.0)[1:3] == ("prompt", 1.0) and latest.n_bytes == sizes[2]


def assert_is_whole(data):
    order = np.argsort(data.reward)
    assert set(data.features) == {"fatigue", "time"}
    assert data.reward[order].tolist() == [-0.5, 0.2, 1.0]
    assert data.state["time"][order].tolist() == [8.0, 9.5, 8.0]
    np.testing.assert_equal(data.next_state["fatigue"][order], [np.nan, 0.1, 1.1])
    assert data.step[order].tolist() == [1, 0, 0] and not data.terminated.any()


def changed(**initial):
    def prior():
        mdp = tiring()
        return brl.GenerativeMDP(mdp.step, initial=initial, actions=2)

    return prior


def test_the_log_its_csv_the_store_and_a_restored_backup_hold_every_step(tmp_path):
    store, copy = tmp_path / "store.db", tmp_path / "copy.db"
    with tiring_cohort(store=store) as cohort:
        serve(cohort)
        cohort.backup(copy)
        (log := cohort.log()).to_csv(tmp_path / "log.csv", index=False)
        lost = cohort.decide(4, {"fatigue": 0.0, "time": 7.0}).id
    assert {"fatigue", "next_fatigue", "state.time", "next_state.time"} < set(log)
    main(["restore", str(copy), str(store)])
    for source in (log, tmp_path / "log.csv", store):
        assert_is_whole(brl.read_transitions(source))
    with tiring_cohort(store=store) as cohort, pytest.raises(ValueError, match="it was lost"):
        cohort.report(lost, 0.0, {"fatigue": 0.0})
    assert version_of(store) == 3


@pytest.fixture
def store(tmp_path):
    return shutil.copy(ROOT / "tests" / "fixtures" / "stores" / f"v{STORE_VERSION}.db", tmp_path)


@pytest.mark.stack
def test_cohorts_share_a_store_whatever_the_order_of_their_fields(store):
    assert_is_whole(brl.read_transitions(store))
    turned = tiring_cohort(changed(time=8.0, fatigue=0.0), store=store)
    with turned, tiring_cohort(store=store) as cohort:
        cohort.report(turned.decide(5, {"fatigue": 2.0, "time": 7.0}).id, 0.0, {"fatigue": 2.0})
        turned.report(4, 0.0, {"fatigue": 0.0})
        log = cohort.log().dropna(subset="next_fatigue")
        before, moved = log["fatigue"], log["next_fatigue"] - (log["action"] == "prompt")
        assert before.tolist() == [0.0, 0.25, 0.0, 2.0]
        total = 1 + before @ before
        for each in (cohort, turned):
            draws = each.posterior().samples["keeps"]
            assert_moments(draws, (0.5 + before @ moved) / total, 0.1 / total**0.5)


def test_a_store_of_other_states_is_refused_and_left_alone(store, tmp_path):
    before = (tmp_path / "v3.db").read_bytes()
    with pytest.raises(ValueError, match="lacks the field 'x'"):
        brl.Cohort(brl.PSRL(linear), actions=["rest", "prompt", "call"], horizon=1, store=store)
    with pytest.raises(ValueError, match="have features, but this cohort's have labels"):
        cohort_of(store=store)
    assert (tmp_path / "v3.db").read_bytes() == before
    cohort_of(store=tmp_path / "labels.db").close()
    with pytest.raises(ValueError, match="have labels, but this cohort's have features"):
        tiring_cohort(store=tmp_path / "labels.db")
    assert version_of(tmp_path / "labels.db") == 1


def test_a_refused_call_changes_nothing():
    serve(cohort := tiring_cohort())
    before = cohort.log()
    for message, call in [
        ("lacks the field 'time'", lambda: cohort.decide(1, {"fatigue": 0.0})),
        ("'time' of state is inf", lambda: cohort.decide(1, {"fatigue": 0.0, "time": np.inf})),
        ("lacks the field 'fatigue'", lambda: cohort.report(4, 0.0, {})),
        ("None only on the last step", lambda: cohort.report(4, 0.0, None)),
        ("stands: .*'fatigue': 1.1", lambda: cohort.report(1, 1.0, {"fatigue": 1.2})),
        ("leave states= out", lambda: tiring_cohort(states=2)),
        ("Give states=", lambda: brl.Cohort(brl.UCRL2(), actions=2)),
        ("in another order", lambda: brl.Cohort(brl.PSRL(tiring), actions=[1, 0])),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    cohort.report(1, 1.0, {"fatigue": 1.1})
    assert cohort.log().equals(before) and cohort.n_steps == 3


@pytest.mark.long
def test_chains_run_in_the_background_and_an_impossible_outcome_is_refused():
    with brl.Cohort(brl.PSRL(clicks), actions=2, horizon=1) as cohort:
        for unit in range(40):
            cohort.report(cohort.decide(unit, {"price": 9.0}, [1]).id, 1.0, None)
        with pytest.raises(brl.ImpossibleDataError, match="gave reward=3"):
            cohort.report(cohort.decide(0, {"price": 9.0}).id, 3.0, None)
        cohort.refresh()
        assert cohort.decide(0, {"price": 9.0})[1:3] == (1, 1.0)
        assert cohort.decide(0, {"price": 0.1})[1:3] == (0, 1.0) and cohort.n_steps == 40
