"""Simulated studies, against real cohorts and exact posteriors."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import bayes_rl as brl

ONE_STATE = np.ones((1, 2, 1))
TIMES = ["time", "reported"]


def study(world, agent, **design):
    return brl.simulate_study(world, agent, **{"units": 5, "steps": 8} | design)


def rounds_of(log):
    return (log[name].to_numpy("datetime64[D]").astype(int) for name in TIMES)


def served(cohort, log, state_of, outcome_of, allowed=None):
    """The log of a real cohort whose units decide and report in the same rounds."""
    (decided, reported), waiting = rounds_of(log), {}
    for day in range(reported.max() + 1):
        for row in log[decided == day].itertuples():
            state = state_of(row)
            made = cohort.decide(row.unit, state, None if allowed is None else allowed[state])
            waiting[row.id] = made.id, *outcome_of(row, state, made.action)
        for id in log.id[reported == day]:
            cohort.report(*waiting[id])
    return cohort.log()


class Telling(brl.Agent):
    """Its action tells how many outcomes its plan knew of."""

    def __init__(self, schedule):
        self.schedule = schedule

    def identity(self):
        return type(self), self.schedule

    def plan(self, task, state, statistics, key):
        values = -((jnp.arange(5) + statistics.visits.sum() % 11 + jnp.arange(4)[:, None]) % 5)
        return state, brl.Plan(1.0 * values)


class TellingOwn(brl.PSRL):
    """Under a population prior, its statistics are those of one unit."""

    plan = Telling.plan


def own_rewards():
    def unit():
        mean = numpyro.sample("mean", dist.Normal().expand([4, 5]))
        return brl.MDP(np.full((4, 5, 4), 0.25), dist.Normal(mean, 1.0))

    return brl.Population(unit)


@pytest.mark.parametrize(
    ("horizon", "agent", "may_end"),
    [
        (3, Telling(1), True),
        (None, Telling("doubling"), False),
        (None, Telling("dynamic"), True),
        (None, Telling(3), True),
        (3, TellingOwn(own_rewards), False),
        (None, TellingOwn(own_rewards), False),
    ],
)
def test_a_cohort_follows_the_same_plans(horizon, agent, may_end):
    reached = (np.arange(4)[:, None] + np.arange(5)) % (4 if may_end else 3)
    pays, ends = np.arange(20.0).reshape(4, 5), np.arange(4) == (3 if may_end else -1)
    pays[3] = 0
    world = brl.MDP(np.eye(4)[reached], pays, initial=np.eye(4)[0], terminal=ends)
    log = study(world, agent, units=12, steps=30, horizon=horizon, delay=2, joining=9)
    real = served(
        brl.Cohort(agent, states=4, actions=5, horizon=horizon),
        log,
        lambda row: row.state,
        lambda _, *pair: (pays[pair], reached[pair], ends[reached[pair]]),
    )
    assert list(log) == [*real, "seed"] and log.terminated.any() == may_end
    assert log.attrs == real.attrs and (log.dtypes[TIMES] == real.dtypes[TIMES]).all()
    pd.testing.assert_frame_equal(log.drop(columns=[*TIMES, "seed"]), real.drop(columns=TIMES))
    before = log.groupby("unit").next_state.shift()
    assert (log.state == before.where(log.step > 0, 0)).all()


def arms():
    return brl.MDP(ONE_STATE, dist.Normal(numpyro.sample("mean", dist.Normal().expand([1, 2])), 1))


def person(lift):
    def step(state, action):
        return {}, numpyro.sample("reward", dist.Normal(action * lift * state["x"], 1.0))

    return brl.GenerativeMDP(step, initial={"x": dist.Normal()}, actions=2)


def pooled():
    return person(numpyro.sample("lift", dist.Normal()))


def people():
    usual = numpyro.sample("usual", dist.Normal())
    return brl.Population(lambda: person(numpyro.sample("lift", dist.Normal(usual, 1.0))))


def assert_centred(errors):
    """Each row is from an independent study."""
    z = np.mean(errors, 0) / stats.sem(errors)
    assert np.abs(z).max() < 4, z


@pytest.mark.long
@pytest.mark.parametrize("prior", [pooled, people])
def test_a_cohort_makes_the_same_decisions_in_distribution(prior):
    design, rng = {"horizon": 2, "clip": 0.1}, np.random.default_rng(0)
    logs = study(person(0.7), brl.PSRL(prior), units=3, delay=1, joining=3, seeds=40, **design)

    def chance_of_best(log):
        is_best = (log.action == 1) == (log.x > 0)
        chance = log.probability.where(is_best, 1 - log.probability)
        return chance.groupby(log.groupby("unit").cumcount()).mean()

    differences = []
    for seed, log in logs.groupby("seed"):
        real = served(
            brl.Cohort(brl.PSRL(prior), actions=2, seed=seed, **design),
            log,
            lambda row: {"x": row.x},
            lambda _, state, action: (rng.normal(0.7 * action * state["x"]), state),
        )
        differences.append(chance_of_best(log) - chance_of_best(real))
    assert list(logs) == [*real, "seed"]
    assert_centred(differences)


@pytest.mark.parametrize(("prior", "spread"), [(pooled, 0.0), (people, 1.0)])
def test_probabilities_are_the_posteriors_given_the_outcomes_reported(prior, spread):
    logs = study(people, brl.PSRL(prior), units=3, steps=6, horizon=1, delay=2, joining=3, seeds=4)
    exact = []
    for _, log in logs.groupby("seed"):  # with so few outcomes, each one makes the pool stale
        (decided, reported), before = rounds_of(log), 1 + spread**2 * np.eye(3)
        design = np.eye(3)[log.unit] * (log.action * log.x).to_numpy()[:, None]
        for day, unit, x in zip(decided, log.unit, log.x, strict=True):
            seen, y = design[reported < day], log.reward[reported < day]
            gain = before @ seen.T @ np.linalg.inv(seen @ before @ seen.T + np.eye(len(y)))
            sd = (before - gain @ seen @ before)[unit, unit] ** 0.5
            exact.append(stats.norm.cdf(np.sign(x) * (gain @ y)[unit] / sd))
    chance = logs.probability.where(logs.action == 1, 1 - logs.probability)
    size = 1 / min(np.diff(np.unique(chance)))  # of a pool
    test = stats.binom(round(size), exact), np.round(size * chance)
    assert size >= 16 and np.ptp(exact) > 0.9
    assert np.minimum(test[0].cdf(test[1]), test[0].sf(test[1] - 1)).min() > 1e-3 / len(exact)


@pytest.mark.parametrize(
    ("world", "agent"),
    [(arms, brl.PSRL(arms)), (people, brl.PSRL(people))],
    ids=["table", "people"],
)
def test_actions_are_as_frequent_as_their_probabilities_say(world, agent):
    logs = study(world, agent, units=40, steps=10, horizon=2, clip=0.15, seeds=10)
    assert logs.probability.min() == 0.15 and logs.probability.max() == pytest.approx(0.85)
    chance = logs.probability.where(logs.action == 1, 1 - logs.probability)
    bins = np.digitize(chance, [0.2, 0.5, 0.8])
    error, variance = np.bincount(bins, logs.action - chance), np.bincount(bins, chance - chance**2)
    assert np.abs(error / variance**0.5).max() < 4


def test_units_join_in_turn_and_report_late_and_a_seed_repeats():
    design = {"units": 60, "steps": 3, "horizon": 2, "delay": 4, "joining": 5}
    logs = study(arms, brl.PSRL(arms), seeds=2, **design)
    first, second = (log.reset_index(drop=True) for _, log in logs.groupby("seed"))
    decided, reported = rounds_of(first)
    joined = decided - first.groupby("unit").cumcount()
    assert (joined.groupby(first.unit).nunique() == 1).all() and set(joined) == set(range(5))
    assert (first.unit.value_counts() == 3).all() and (reported == decided + 4).all()
    pd.testing.assert_frame_equal(study(arms, brl.PSRL(arms), **design), first)
    for other in (second, study(arms, brl.PSRL(arms), seed=1, **design)):
        assert not np.isin(other.reward, first.reward).any()
    data = brl.read_transitions(logs[logs.seed == 1])
    assert len(data.unit_labels) == 60 and sorted(data.probability) == sorted(second.probability)


def test_each_seed_draws_the_shared_sites_and_each_unit_its_own():
    def world():
        usual = numpyro.sample("usual", dist.Normal(0.0, 2.0))

        def unit():
            own = numpyro.sample("own", dist.Normal(usual, 0.5))
            return brl.MDP(ONE_STATE, dist.Normal(own * jnp.ones((1, 2)), 1e-6))

        return brl.Population(unit)

    logs = study(world, brl.UCRL2(), units=2, steps=2, horizon=1, seeds=100)
    rewards = logs.reward.to_numpy().reshape(100, 2, 2)
    np.testing.assert_allclose(rewards[:, 0], rewards[:, 1], atol=1e-4)
    a, b = rewards[:, 0].T
    assert stats.kstest((a - b) / 0.5**0.5, "norm").pvalue > 1e-3
    assert stats.kstest((a + b) / 16.5**0.5, "norm").pvalue > 1e-3


def test_the_agent_does_not_see_a_field_that_its_prior_lacks():
    def unit():
        def step(state, action):
            return {"day": state["day"] + 1, "x": -state["x"]}, state["day"] + state["x"]

        start = {"day": 0, "x": numpyro.sample("size", dist.Uniform())}
        return brl.GenerativeMDP(step, initial=start, actions=2)

    log = study(brl.Population(unit), brl.PSRL(pooled, schedule=1))
    assert "day" not in log and log.x.abs().nunique() == 5 and (log.next_x == -log.x).all()
    np.testing.assert_allclose(log.reward, log.step + log.x)
    assert set(brl.read_transitions(log).state) == {"x"}


@pytest.mark.long
@pytest.mark.parametrize("has_units", [False, True])
def test_plans_look_ahead_and_actions_keep_their_values(has_units):
    def patient(prize):
        def step(state, action):
            mean = prize * state["saved"] - action
            return {"saved": action > 0}, numpyro.sample("reward", dist.Normal(mean, 0.1))

        return brl.GenerativeMDP(step, initial={"saved": False}, actions=[0.0, 0.5])

    def unit():
        return patient(numpyro.sample("prize", dist.Normal(2.0, 0.1)))

    prior = (lambda: brl.Population(unit)) if has_units else unit
    log = study(patient(2.0), brl.PSRL(prior), units=2, steps=4, horizon=2)
    assert (log.action == 0.5 * (log.step == 0)).all() and (log.saved == log.step).all()


def test_only_the_worlds_allowed_actions_are_taken():
    allowed = np.array([[True, False], [True, True]])
    world = brl.MDP(np.full((2, 2, 2), 0.5), np.zeros((2, 2)), allowed=allowed)
    log = study(world, brl.PSRL(), horizon=2, clip=0.5)
    assert set(zip(log.state, log.allowed, log.probability, strict=True)) == {
        (0, (0,), 1.0),
        (1, (0, 1), 0.5),
    }


@pytest.mark.parametrize(
    ("world", "agent", "design", "message"),
    [
        (arms, brl.PSRL(), {"units": 0}, "units must be a whole number"),
        (arms, brl.PSRL(), {"steps": 2.5}, "steps must be a whole number"),
        (arms, brl.PSRL(), {"delay": -1}, "delay must be a whole number"),
        (arms, brl.PSRL(), {"joining": "soon"}, "joining must be a whole number"),
        (arms, brl.PSRL(), {"joining": 10**12}, "too many rounds"),
        (arms, brl.PSRL(), {"horizon": 0}, "horizon must be a whole number"),
        (arms, brl.PSRL(), {"seeds": 10**12}, "fewer seeds"),
        (arms, brl.PSRL(), {"clip": 0.6}, "at most 1/2"),
        (arms, arms, {}, r"PSRL\(prior\)"),
        ("arms", brl.PSRL(), {}, "world must be"),
        (arms, brl.PSRL(pooled), {}, "have features, but"),
        (pooled, brl.PSRL(arms), {}, "have labels, but"),
        (pooled, brl.UCRL2(), {}, "works on tables"),
        (brl.envs.river_swim(), brl.PSRL(arms), {}, "has 6 states"),
        (
            brl.GenerativeMDP(lambda s, a: ({}, 0.0), initial={"y": 0.0}, actions=2),
            brl.PSRL(pooled),
            {},
            "lacks the field 'x'",
        ),
    ],
)
def test_bad_arguments_are_refused(world, agent, design, message):
    with pytest.raises((ValueError, brl.TooLargeError), match=message):
        study(world, agent, **design)


def test_an_outcome_that_the_prior_rules_out_is_refused_even_in_the_last_round():
    def coins():
        return brl.MDP(
            ONE_STATE, dist.Bernoulli(numpyro.sample("p", dist.Beta(1, 1).expand([1, 2])))
        )

    with pytest.raises(brl.ImpossibleDataError):
        study(arms, brl.PSRL(coins), steps=1)


def test_several_studies_are_not_read_as_one():
    logs = brl.simulate_study(
        brl.envs.river_swim(), brl.PSRL(), units=2, steps=3, horizon=3, seeds=2
    )
    assert len(brl.read_transitions(logs[logs.seed == 1])) == 6
    with pytest.raises(ValueError, match="several simulated studies"):
        brl.read_transitions(logs)
