"""A cohort whose units each have their own MDP, and join when they like."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact import SIGMAS, assert_mean, assert_moments, compilations, midpoints
from scipy import special, stats

import bayes_rl as brl
from bayes_rl.live.cohorts import renewal

POOL, HERE = 128, {"x": 0.0}
# Rewards of the second action. The first pays nothing on average.
REWARDS = {"ann": [-1.0, -0.5, -0.8], "bob": [1.5, 1.0], ("ward", 3): [2.0, 0.5, 1.0, 1.5]}


def lifted(lift):
    def step(state, action):
        return {}, numpyro.sample("reward", dist.Normal(action * lift, 1.0))

    return brl.GenerativeMDP(step, initial=HERE, actions=2)


def without_units():
    return lifted(numpyro.sample("usual", dist.Normal()))


def two_levels():
    usual = numpyro.sample("usual", dist.Normal())
    return brl.Population(lambda: lifted(numpyro.sample("own", dist.Normal(usual, 1.0))))


def two_kinds():
    """Each kind of unit likes one action best."""
    share = numpyro.sample("share", dist.Beta(1.0, 1.0))

    def unit():
        kind = numpyro.sample("kind", dist.Bernoulli(share))
        chances = jnp.where(jnp.arange(2) == kind, 0.7, 0.3)
        return brl.MDP(np.ones((1, 2, 1)), dist.Bernoulli(chances[None]))

    return brl.Population(unit)


def own_coins():
    def unit():
        pays = numpyro.sample("pays", dist.Beta(1.0, 1.0).expand([1, 2]))
        return brl.MDP(np.ones((1, 2, 1)), dist.Bernoulli(pays))

    return brl.Population(unit)


def cohort_of(prior, agent=brl.PSRL, **keywords):
    states = None if prior in (without_units, two_levels) else 1
    return brl.Cohort(agent(prior), states=states, actions=2, **{"horizon": 1} | keywords)


def state_in(cohort):
    return 0 if cohort.state_labels else HERE


def tell(cohort, rewards):
    for unit, own in rewards.items():
        for reward in own:
            decision = cohort.decide(unit, state_in(cohort), allowed=[1])
            cohort.report(decision.id, reward, state_in(cohort))


def chance_of_second(cohort, unit):
    decision = cohort.decide(unit, state_in(cohort))
    return decision.probability if decision.action else 1 - decision.probability


def assert_share(share, chance, size=POOL):
    assert abs(share - chance) < SIGMAS * np.sqrt(chance * (1 - chance) / size)


def exact_lifts(rewards):
    """Means and standard deviations, for each unit and then a newcomer."""
    counts = np.array([*map(len, rewards.values()), 0])
    covariance = np.linalg.inv(np.linalg.inv(1 + np.eye(len(counts))) + np.diag(counts))
    return covariance @ [*map(sum, rewards.values()), 0], np.sqrt(np.diag(covariance))


def mean_chances(cohort, rewards):
    """Over 32 pools, for each unit and then a newcomer."""
    shares = []
    for _ in range(32):
        cohort.refresh()
        shares.append([chance_of_second(cohort, unit) for unit in [*rewards, "newcomer"]])
    return np.mean(shares, 0)


def assert_chances(cohort, rewards):
    mean, sd = exact_lifts(rewards)
    for share, chance in zip(mean_chances(cohort, rewards), stats.norm.cdf(mean / sd), strict=True):
        assert_share(share, chance, 32 * POOL)


def test_probabilities_and_the_posterior_agree_with_the_closed_form():
    cohort = cohort_of(two_levels)
    tell(cohort, REWARDS)
    assert_chances(cohort, REWARDS)
    posterior, (mean, sd) = cohort.posterior(), exact_lifts(REWARDS)
    assert_moments(posterior.samples["own"], mean[:-1], sd[:-1])


def test_a_store_from_a_prior_without_units_reopens_in_mid_episode(tmp_path):
    with cohort_of(without_units, store=tmp_path / "store", horizon=100) as old:
        tell(old, REWARDS)
    with cohort_of(two_levels, store=tmp_path / "store", horizon=100) as cohort:
        first, second = cohort.decide("ann", HERE), cohort.decide("ann", HERE)
        assert (first.step, second.action, second.probability) == (3, first.action, 1.0)
    with cohort_of(two_levels, store=tmp_path / "store") as cohort:
        assert_chances(cohort, REWARDS)


def test_a_cohort_takes_in_what_another_reports(tmp_path):
    one, other = (cohort_of(two_levels, store=tmp_path / "store") for _ in range(2))
    with one, other:
        tell(one, REWARDS)
        assert_chances(other, REWARDS)


def test_arrivals_do_not_compile_and_the_roster_grows():
    cohort, rewards = cohort_of(two_levels), {unit: [0.1 * (unit % 5)] for unit in range(70)}
    tell(cohort, {0: rewards[0]})
    with compilations() as seen:
        for unit in range(1, 60):
            tell(cohort, {unit: rewards[unit]})
            cohort.decide(unit, HERE)
    assert not seen
    tell(cohort, {unit: rewards[unit] for unit in range(60, 70)})
    assert_chances(cohort, rewards)


def test_own_outcomes_count_at_once_while_the_shared_draws_are_stale():
    cohort = cohort_of(two_levels)
    tell(cohort, {"busy": [0.0] * 200})
    cohort.refresh()
    before = chance_of_second(cohort, "newcomer")
    tell(cohort, {"ann": [-6.0], "bob": [6.0]})
    assert chance_of_second(cohort, "newcomer") == before
    assert chance_of_second(cohort, "ann") < 0.05 and chance_of_second(cohort, "bob") > 0.95


def test_without_resets_a_late_unit_draws_again_as_its_own_outcomes_double():
    cohort = cohort_of(own_coins, horizon=None)
    tell(cohort, {"busy": [1.0] * 130})
    actions = []
    for _ in range(40):
        decision = cohort.decide("late", 0)
        cohort.report(decision.id, 1.0 - decision.action, 0)
        actions.append(decision.action)
    assert sum(actions) < 10


def test_units_keep_to_their_plans_when_their_pools_do_not_fit(monkeypatch):
    monkeypatch.setattr(renewal, "_BYTES_KEPT", 1)
    cohort = cohort_of(own_coins, horizon=None)
    tell(cohort, {"ann": [1.0, 0.0], "bob": [0.0, 1.0]})
    first = [cohort.decide(unit, 0).action for unit in ("ann", "bob")]
    for _ in range(3):
        again = [cohort.decide(unit, 0) for unit in ("ann", "bob")]
        assert [(d.action, d.probability) for d in again] == [(action, 1.0) for action in first]


def test_a_table_of_its_own_is_clipped_and_refuses_what_is_impossible():
    cohort = cohort_of(own_coins, clip=0.1)
    tell(cohort, {"ann": [1.0, 1.0, 0.0], "bob": [0.0] * 40})
    assert_share(mean_chances(cohort, ["ann"])[0], 3 / 5, 32 * POOL)
    assert chance_of_second(cohort, "bob") == pytest.approx(0.1)
    with pytest.raises(brl.ImpossibleDataError):
        tell(cohort, {"cat": [0.5]})
    assert_mean(cohort.posterior().samples["pays"][..., 0, 1], [3 / 5, 1 / 42])


@pytest.mark.long
def test_a_latent_class_is_drawn_from_a_units_own_outcomes():
    rewards = {"ann": [0.0, 0.0, 1.0], "bob": [1.0] * 4, "cat": [1.0, 1.0]}
    with cohort_of(two_kinds) as cohort:
        tell(cohort, rewards)
        found = mean_chances(cohort, rewards)
    odds = (7 / 3) ** np.array([-1, 4, 2, 0])
    share = midpoints(0, 1)[:, None]
    either = 1 - share + share * odds
    for own, chance in zip(found, (share * odds / either).T, strict=True):
        assert_share(own, np.average(chance, weights=either.prod(1)), 32 * POOL)


@pytest.mark.long
def test_steps_need_be_possible_only_within_each_unit():
    def prior():
        def unit():
            kind = numpyro.sample("kind", dist.Bernoulli(0.5))
            return brl.MDP(np.ones((1, 2, 1)), 1.0 * (jnp.arange(2) == kind)[None])

        return brl.Population(unit)

    with cohort_of(prior) as cohort:
        tell(cohort, {"ann": [1.0], "bob": [0.0]})
        with pytest.raises(brl.ImpossibleDataError):
            tell(cohort, {"ann": [0.0]})
        assert [chance_of_second(cohort, unit) for unit in ("ann", "bob")] == [1.0, 0.0]


@pytest.mark.long
def test_a_unit_whose_own_site_needs_mcmc_agrees_with_quadrature():
    """A chain that was tuned to another spread would also warn of divergences."""

    def prior():
        usual = numpyro.sample("usual", dist.Normal())
        spread = numpyro.sample("spread", dist.HalfNormal(1.5))

        def unit():
            logits = jnp.array([[0.0, numpyro.sample("own", dist.Normal(usual, spread))]])
            return brl.MDP(np.ones((1, 2, 1)), dist.Bernoulli(logits=logits))

        return brl.Population(unit)

    with cohort_of(prior) as cohort:
        tell(cohort, rewards := {"ann": [1.0, 1.0, 1.0, 0.0]})
        found = mean_chances(cohort, rewards)
    own, spread = np.meshgrid(midpoints(-25, 25, 1000), midpoints(0, 8, 200))
    total = 1 + spread**2
    weights = stats.norm.pdf(own, 0, total**0.5) * stats.norm.pdf(spread, 0, 1.5)
    weights *= special.expit(own) ** 3 * special.expit(-own)
    newcomer = stats.norm.cdf(own / total / (spread * (1 + 1 / total) ** 0.5))
    for share, chance in zip(found, [own > 0, newcomer], strict=True):
        # Four plans in a row have the same draw of the shared sites.
        assert_share(share, np.average(chance, weights=weights), 32 * POOL / 4)


@pytest.mark.parametrize("agent", [brl.Greedy, pytest.param(brl.BOSS, marks=pytest.mark.long)])
def test_other_agents_plan_for_each_unit(agent):
    cohort = cohort_of(own_coins, agent)
    for unit, best in ("ann", 0), ("bob", 1):
        for action in [0, 1] * 15:
            cohort.report(cohort.decide(unit, 0, allowed=[action]).id, 1.0 * (action == best), 0)
    assert [chance_of_second(cohort, unit) for unit in ("ann", "bob")] == [0.0, 1.0]


@pytest.mark.long
def test_each_unit_plans_ahead_in_its_own_mdp():
    def prior():
        def unit():
            gain = numpyro.sample("gain", dist.Normal())

            def step(state, action):
                reward = numpyro.sample("reward", dist.Normal(gain * state["x"], 0.1))
                return {"x": 1.0 * action}, reward

            return brl.GenerativeMDP(step, initial=HERE, actions=2)

        return brl.Population(unit)

    cohort = brl.Cohort(brl.PSRL(prior), actions=2, horizon=2)
    for unit, gain in ("ann", -1.0), ("bob", 1.0):
        for _ in range(2):
            cohort.report(cohort.decide(unit, {"x": 1.0}, allowed=[1]).id, gain, {"x": 1.0})
    assert [cohort.decide(unit, HERE)[1:3] for unit in ("ann", "bob")] == [(0, 1.0), (1, 1.0)]


def test_a_learner_is_one_unit():
    def log(unit):
        return brl.Transitions([0, 0], [1, 1], [1.0, 1.0], [0, 0], unit=unit)

    with pytest.raises(ValueError, match="one unit, but this log has several"):
        brl.Learner(brl.PSRL(own_coins), horizon=1, data=log([0, 1]))
    learner = brl.Learner(brl.PSRL(own_coins), horizon=1, data=log([0, 0]))
    assert_mean(learner.posterior().samples["pays"][..., 0, :], [1 / 2, 3 / 4])
