import enum
import pickle
import threading
import uuid

import jax.numpy as jnp
import numpy as np
import pytest
from cohort_cases import ACTIONS, STATES, believing, cohort_of, cohort_with_mcmc, outcome_of
from exact import SIGMAS, assert_moments, compilations
from hypothesis import given, settings
from hypothesis import strategies as st
from saved_cases import Tally

import bayes_rl as brl
from bayes_rl.live.cohorts import renewal

POOR, RICH = STATES
KNOWN = brl.PSRL(believing(0.001))


@settings(max_examples=12)
@given(st.permutations(list(range(4)) * 4), st.randoms(use_true_random=False))
def test_any_order_gives_the_same_statistics_and_the_best_return(turns, random):
    cohort, in_order = cohort_of(KNOWN), brl.Learner(KNOWN, horizon=2)
    states, steps, waiting = dict.fromkeys(turns, POOR), {unit: [] for unit in turns}, []
    for unit in turns:
        decision = cohort.decide(unit, states[unit])
        assert decision.step == len(steps[unit]) % 2
        reward, reached = outcome_of(states[unit], decision.action)
        step = STATES.index(states[unit]), ACTIONS.index(decision.action)
        steps[unit].append((*step, reward + decision.id / 1e4, STATES.index(reached)))
        waiting.append((decision.id, steps[unit][-1][2], reached))
        states[unit] = POOR if decision.step else reached
        random.shuffle(waiting)
        while waiting and random.random() < 0.4:
            cohort.report(*waiting.pop())
    for outcome in waiting:
        cohort.report(*outcome)
    for step in (step for each in steps.values() for step in each):
        in_order.observe(*step)
    ours, theirs = cohort._student.statistics(), in_order._player.statistics()
    for name, table in theirs._asdict().items():
        assert table is None or np.allclose(getattr(ours, name), table, 1e-12, 1e-12), name
    assert cohort.log()["reward"].round(1).sum() == 8


def test_an_outcome_ends_its_own_episode_and_no_later_one():
    cohort = cohort_of(KNOWN)
    early, _, again = (cohort.decide("ann", POOR) for _ in range(3))
    cohort.report(early.id, 0.0, RICH, terminated=True)
    assert (again.step, cohort.decide("ann", RICH).step) == (0, 1)
    cohort.report(cohort.decide("ann", POOR, [7]).id, 0.0, RICH, truncated=True)
    assert cohort.decide("ann", POOR).step == 0
    assert cohort.log()["episode"].tolist() == [1, 1, 3, 3, 5, 6]


def test_a_repeat_counts_once_and_a_refusal_changes_nothing():
    cohort = cohort_of(KNOWN)
    done, waiting = (cohort.decide(unit, POOR).id for unit in "ab")
    cohort.report(done, 0.0, RICH)
    before = cohort.log()
    cohort.report(np.int64(done), 0, list(RICH), False, np.False_)
    for call, arguments, message in [
        (cohort.report, (done, 0.5, RICH), "already has a different outcome.*reward=0.0"),
        (cohort.report, (done, 0.0, RICH, True), "different outcome"),
        (cohort.report, (3, 0.0, RICH), "no decision with id 3"),
        (cohort.report, (2**70, 0.0, RICH), "no decision"),
        (cohort.report, ("2", 0.0, RICH), "id must be"),
        (cohort.report, (waiting, np.nan, RICH), "reward is nan"),
        (cohort.report, (waiting, 0.0, "rich"), "next_state is 'rich', but the states are 'poor'"),
        (cohort.report, (waiting, 0.0, None), "only on a step with terminated"),
        (cohort.report, (waiting, 0.0, POOR), "action 7 in state 'poor' led to state 'poor'"),
        (cohort.decide, ("a", 0), "state is 0"),
        (cohort.decide, (None, POOR), "Each unit must be"),
        (cohort.decide, ("a", POOR, []), "leaves no action"),
        (cohort.decide, ("a", POOR, "cash"), "must be a list"),
        (cohort.decide, ("a", POOR, [0]), "allowed is 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            call(*arguments)
    assert cohort.n_steps == 1 and cohort.log().equals(before)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"clip": 0.6}, "at most 1/2"),
        ({"clip": -0.1}, "clip must be"),
        ({"states": ["a", "a"]}, "lists 'a' twice"),
        ({"states": {"a", "b"}}, "in the prior's order"),
        ({"states": ["a", None]}, "not None"),
        ({"states": range(10**12)}, "at most 50,000"),
        ({"states": 3}, "prior has 2 states"),
        ({"actions": []}, "empty"),
        ({"store": 3}, "path of a file"),
        ({"horizon": 0}, "horizon"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        cohort_of(KNOWN, **keywords)


def test_labels_come_back_as_they_went_in():
    Dose = enum.Enum("Dose", "LOW HIGH")
    cohort, unit = cohort_of(KNOWN, states=[1, "1"], actions=Dose), uuid.UUID(int=5)
    assert cohort.decide(unit, np.int64(1)).action is Dose.HIGH
    assert cohort.decide(str(unit), "1", [True, False]) == (2, Dose.LOW, 1.0, 1)
    assert [cohort.decide(u, 1).step for u in (1, "1", 1.0, "'; DROP \0\ud800")] == [0, 0, 1, 0]
    log = cohort.log()
    assert log["state"][:2].tolist() == [1, "1"] and log["allowed"][1] == (Dose.LOW,)
    assert log["unit"][5] == "'; DROP \0\ud800"
    with pytest.raises(TypeError, match="Give it a store"):
        pickle.dumps(cohort)


@pytest.mark.parametrize("horizon", [2, None])
@pytest.mark.parametrize(
    "agent",
    [brl.PSRL(), brl.UCRL2(), brl.BOSS(), brl.Greedy(epsilon=0.1), Tally()],
    ids=lambda agent: agent.name,
)
def test_every_kind_of_agent_learns(agent, horizon):
    cohort = brl.Cohort(agent, states=1, actions=["worse", "better"], horizon=horizon)
    for _ in range(100):
        for decision in [cohort.decide(unit, 0) for unit in range(6)]:
            cohort.report(decision.id, 3.0 * (decision.action == "better"), 0)
    assert (cohort.log()["action"][-60:] == "better").mean() > 0.7


def test_the_posterior_has_every_outcome_from_every_thread():
    cohort = cohort_of(brl.PSRL(believing(1.0)))

    def serve(thread):
        for _ in range(300):
            cohort.report(cohort.decide(thread % 2, POOR, ["cash"]).id, 0.5, POOR)

    threads = [threading.Thread(target=serve, args=(i,)) for i in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert cohort.n_steps == 1200 and cohort.log()["step"].sum() == 600
    precision = 1 + 1200 / 0.01
    draws = cohort.posterior().samples["mean"][..., 0, 0]
    assert_moments(draws, (0.2 + 600 / 0.01) / precision, precision**-0.5)


def test_refresh_reaches_episodes_under_way():
    cohort = cohort_of(brl.PSRL(believing(1.0, np.zeros((2, 2)))))
    for unit in range(20):
        cohort.decide(unit, POOR)
    for action, reward in zip(ACTIONS, (5.0, -5.0), strict=True):
        cohort.report(cohort.decide("scout", RICH, [action]).id, reward, RICH)
    cohort.refresh()
    assert {cohort.decide(unit, RICH)[1:] for unit in range(20)} == {("cash", 1.0, 1)}


def test_its_advice_keeps_to_what_was_offered_and_starts_where_episodes_do():
    cohort = cohort_of(KNOWN)
    cohort.report(cohort.decide("ann", POOR, ["cash"]).id, 0.2, POOR)
    cohort.report(cohort.decide("ann", RICH, ["cash"]).id, 1.0, RICH)
    advice = cohort.posterior(draws=100).recommend(horizon=2)
    assert advice.policy[0, 0] == 0 and advice.overall_value == pytest.approx(0.4, abs=0.002)


def test_a_state_that_is_offered_more_actions_uses_them():
    cohort = cohort_of(KNOWN)
    assert cohort.decide("ann", POOR, ["cash"]).action == "cash"
    assert cohort.decide("bob", POOR).action == 7


@pytest.mark.stack
def test_deciding_never_compiles_and_never_waits_for_mcmc(monkeypatch):
    cohort, may_go_on = cohort_with_mcmc(), threading.Event()
    plans_from = renewal.plans_from
    monkeypatch.setattr(renewal, "plans_from", lambda *a: may_go_on.wait(60) and plans_from(*a))
    with compilations() as compiled, cohort:
        for unit in range(300):
            decision = cohort.decide(unit, 0)
            cohort.report(decision.id, 2.0 * decision.action, 0)
        # NUTS draws are close to independent here, and are allowed half their number.
        assert decision.probability == pytest.approx(0.5, abs=SIGMAS * 0.5 / 128**0.5)
        worker = cohort._pools._worker
        may_go_on.set()
        worker.join()
        assert cohort.decide("late", 0)[1:3] == (1, 1.0)
    assert compiled == []


class Witness(brl.Agent):
    """Keeps who took the first four steps, when, and with what chance."""

    def init(self, task, key):
        return jnp.zeros((), int), jnp.zeros((4, 4))

    def update(self, task, state, steps):
        count, seen = state
        rows = jnp.where(steps.taken, count + steps.taken.cumsum() - 1, 4)
        new = jnp.stack([steps.unit, steps.episode, steps.step, steps.probability], 1)
        return count + steps.taken.sum(), seen.at[rows].set(new, mode="drop")

    def plan(self, task, state, statistics, key):
        return state, brl.Plan(jnp.broadcast_to(jnp.arange(2.0), task.allowed.shape))


def test_an_agent_is_told_each_steps_unit_place_and_probability(tmp_path):
    def opened():
        return brl.Cohort(Witness(), states=1, actions=2, horizon=2, clip=0.3, store=tmp_path / "s")

    with opened() as cohort:
        made = [cohort.decide(unit, 0) for unit in ("ann", "bo", "ann", "ann")]
        for i in (1, 2, 0, 3):
            cohort.report(made[i].id, 0.0, 0)
        cohort.refresh()
    chance = [0.7 if decision.action else 0.3 for decision in made]
    right = [[0, 2, 0, chance[1]], [1, 1, 1, chance[2]], [1, 1, 0, chance[0]], [1, 4, 0, chance[3]]]
    with opened() as again:
        for each in (cohort, again):
            np.testing.assert_allclose(each._student.agent_state[1], right)


@pytest.mark.parametrize("horizon", [3, None])
def test_a_learners_steps_keep_their_place_through_a_save(horizon, tmp_path):
    learner = brl.Learner(Witness(), horizon=horizon, n_states=1, n_actions=2)
    for _ in range(4):
        learner.observe(0, 0, 0.0, 0)
        learner.save(tmp_path / "learner")
        learner = brl.Learner.load(tmp_path / "learner", Witness())
    seen = learner._player.snapshot().knowledge.agent_state[1]
    assert np.asarray(seen)[:, 2].tolist() == [0, 1, 2, 0 if horizon else 3]
