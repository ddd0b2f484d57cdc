"""`Decision.probability` must be the chance that the action had."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cohort_cases import STATES, believing, cohort_of
from exact import SIGMAS, bandit
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayes_rl as brl
from bayes_rl.live.cohorts.pool import clipped

POOR, RICH = STATES
UNSURE = believing(1.0, np.zeros((2, 2)))


@pytest.mark.parametrize(
    ("agent", "clip"),
    [(brl.PSRL(UNSURE), None), (brl.PSRL(UNSURE), 0.3), (brl.Greedy(believing(1.0), 0.4), None)],
)
def test_frequencies_match_probabilities_at_every_step(agent, clip):
    cohort, n_units = cohort_of(agent, clip=clip), 4000
    first = [cohort.decide(unit, POOR) for unit in range(n_units)]
    second = [cohort.decide(unit, POOR) for unit in range(n_units)]
    groups = [first] + [
        [later for before, later in zip(first, second, strict=True) if before.action == action]
        for action in ("cash", 7)
    ]
    for group in groups:
        chances = {decision.action: decision.probability for decision in group}
        assert len({d.probability for d in group}) <= 2 and sum(chances.values()) == pytest.approx(
            1
        )
        assert min(chances.values()) >= (clip or 0)
        share, chance = np.mean([d.action == 7 for d in group]), chances.get(7, 0)
        assert abs(share - chance) <= SIGMAS * (chance * (1 - chance) / len(group)) ** 0.5


def test_an_episode_has_the_exact_law_of_following_one_draw():
    cohort, n_plans = cohort_of(brl.PSRL(UNSURE)), 1024
    mean = np.random.default_rng(0).normal(size=(10**6, 2, 2))
    last = mean.max(-1)
    invests = mean[:, 0, 1] + last[:, 1] > mean[:, 0, 0] + last[:, 0]
    exact = np.bincount(2 * invests + mean[:, 0].argmax(-1)) / len(mean)
    for unit in range(50):
        first, second = cohort.decide(unit, POOR), cohort.decide(unit, POOR)
        chance = exact[2 * (first.action == 7) + (second.action == 7)]
        error = (chance * (1 - chance) / n_plans) ** 0.5
        assert first.probability * second.probability == pytest.approx(chance, abs=SIGMAS * error)


def two_worlds():
    lucky = numpyro.sample("lucky", dist.Bernoulli(0.3))
    return bandit(dist.Normal(np.array([[0.0, 1.0]]) * (2 * lucky - 1), 1.0))


@pytest.mark.parametrize(("horizon", "schedule"), [(6, "doubling"), (None, 3), (None, "dynamic")])
def test_a_unit_keeps_to_its_draw_until_its_own_clock_says(horizon, schedule, tmp_path):
    def opened():
        agent = brl.PSRL(two_worlds, schedule=schedule)
        return brl.Cohort(agent, states=1, actions=2, horizon=horizon, store=tmp_path / "store")

    cohorts, rng = [opened(), opened()], np.random.default_rng(0)
    draws_at = {"doubling": [0, 6], 3: [0, 3, 6], "dynamic": [0, 2, 5]}[schedule]
    for step in range(7):
        cohorts[0].refresh()
        for unit in range(8):
            chance = cohorts[rng.integers(2)].decide(unit, 0).probability
            assert (chance < 1) == (step in draws_at)


def test_a_dynamic_plan_outgrows_the_last_by_one_step_at_most(tmp_path):
    def prior():
        mean = numpyro.sample("mean", dist.Normal(0.0, 1.0).expand([1, 2]))
        return bandit(dist.Normal(mean, 1e4))  # so that a fresh draw is always in doubt

    draws_at, agent = [], brl.PSRL(prior, schedule="dynamic")
    for start in (0, 200):
        with brl.Cohort(agent, states=1, actions=2, store=tmp_path / "store") as cohort:
            for step in range(start, start + 200):
                decision = cohort.decide("ann", 0)
                cohort.report(decision.id, 0.0, 0)
                draws_at += [step] * (decision.probability < 1)
    growth = np.diff(draws_at, 2)
    assert growth.max() == 1 and growth.min() < 0 and np.diff(draws_at).max() > 5


def test_a_bandit_has_thompsons_probability():
    prior = brl.priors.combine(np.ones((1, 2, 1)), brl.priors.normal_rewards(1, 2, mean=0))
    cohort = brl.Cohort(brl.PSRL(prior), states=1, actions=2, horizon=1)
    for action, reward in [(0, 1.0), (0, 0.5), (0, 1.5), (1, 0.0)]:
        cohort.report(cohort.decide("scout", 0, [action]).id, reward, None, terminated=True)
    decision, chance = cohort.decide("ann", 0), stats.norm.cdf(0.75 / (1 / 4 + 1 / 2) ** 0.5)
    reported = 1 - decision.probability if decision.action else decision.probability
    assert reported == pytest.approx(chance, abs=SIGMAS * (chance * (1 - chance) / 1024) ** 0.5)


@given(st.lists(st.integers(0, 50), min_size=1, max_size=6).filter(any), st.floats(0, 1))
def test_clipping_gives_a_distribution_above_the_floor_and_keeps_ratios(counts, share):
    chances, least = np.array(counts) / sum(counts), share / len(counts)
    after = np.array(clipped(chances.tolist(), least))
    assert after.sum() == pytest.approx(1) and after.min() >= least
    free = after > least + 1e-9
    assert after[free] * chances.max() == pytest.approx(chances[free] * after.max())
    assert chances.min() < least or after == pytest.approx(chances)
