"""Planning with features, against tables, published figures and fine solutions in NumPy."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact import SIGMAS
from scipy import stats

import bayes_rl as brl

pytestmark = pytest.mark.filterwarnings("error::bayes_rl.PlanningWarning")


def planner_of(mdp, horizon):
    return brl.explain(lambda: mdp, horizon=horizon).planner


def generative(mdp):
    def step(state, action):
        pair = state["place"], action
        place = numpyro.sample("place", dist.Categorical(jnp.asarray(mdp.transitions)[pair]))
        return {"place": place}, jnp.asarray(mdp.rewards)[pair], jnp.asarray(mdp.terminal)[place]

    start = dist.Categorical(mdp.initial)
    return brl.GenerativeMDP(step, initial={"place": start}, actions=mdp.n_actions)


@pytest.mark.parametrize("criterion", [{"horizon": 7}, {"discount": 0.9}, {"discount": 1}])
def test_a_finite_mdp_has_the_values_of_its_tables(criterion):
    rng, ends = np.random.default_rng(0), np.arange(5) == 4
    rewards, initial = rng.normal(size=(5, 3)) * ~ends[:, None], [0.5, 0.3, 0.2, 0, 0]
    tables = brl.MDP(rng.dirichlet(np.ones(5), (5, 3)), rewards, initial=initial, terminal=ends)
    mdp, expected = generative(tables), brl.solve(tables, **criterion)
    solution = brl.solve(mdp, **criterion)
    assert solution.values == pytest.approx(expected.values @ initial, abs=1e-10)
    assert solution.values.error == 0
    for place in range(4):
        assert solution.act({"place": place}, 6) == expected.act(place, 6)
    by_tables = brl.evaluate(tables, lambda place, step: (place + step) % 3, **criterion)
    value = brl.evaluate(mdp, lambda state, step: (state["place"] + step) % 3, **criterion)
    assert value == pytest.approx(by_tables @ initial, abs=1e-10)


def test_the_long_run_gain_is_that_of_the_tables():
    assert brl.solve(generative(brl.envs.river_swim())).gain == pytest.approx(0.42862243)


def hiv(counts_costs):
    counts = np.array([[1251, 350, 116, 17], [0, 731, 512, 15], [0, 0, 1312, 437], [0, 0, 0, 1]])
    chances, care = jnp.asarray(counts / counts.sum(1, keepdims=True)), [2756, 3052, 9007, 0]

    def step(state, is_combined):
        is_extra = (is_combined == 1) & (state["year"] < 2)
        risk = jnp.where(is_extra, 0.509, 1.0)
        row = risk * chances[state["stage"]] + (1 - risk) * (jnp.arange(4) == state["stage"])
        stage = numpyro.sample("stage", dist.Categorical(row))
        cost = jnp.asarray(care)[stage] + 2278 + 2086.5 * is_extra
        worth = cost / 1.06 ** (state["year"] + 1) if counts_costs else 1.0
        return {"stage": stage, "year": state["year"] + 1}, worth * (stage < 3), stage == 3

    return brl.GenerativeMDP(step, initial={"stage": 0, "year": 0}, actions=2)


def test_hiv_therapy_has_its_published_costs_and_years():
    """Chancellor et al. (1997), as the R package heemod reproduces it."""
    costs, years = ([brl.evaluate(hiv(c), a, horizon=20) for a in (0, 1)] for c in (True, False))
    assert costs == pytest.approx([44663.45, 50601.65], abs=0.005)
    assert years == pytest.approx([7.991207, 8.937389], abs=5e-7)


def test_a_state_that_no_start_leads_to_is_solved_too():
    def step(state, waits):
        left = state["left"] - 1
        return {"left": left}, jnp.where(waits, 10.0 * (left == 0), state["offer"]), waits == 0

    mdp = brl.GenerativeMDP(step, initial={"left": 2, "offer": 1.0}, actions=2)
    solution = brl.solve(mdp, horizon=4)
    assert planner_of(mdp, 4) == "list" and solution.values == 11
    cases = [(4, 3.0, 0, 1), (4, 12.0, 3, 0), (1, 9.0, 3, 1), (1, 11.0, 3, 0)]
    for left, offer, step, action in cases:
        assert solution.act({"left": left, "offer": offer}, step) == action


def share_of_best(mdp, points, rewards, moves, start):
    """What the plan earns in 20 steps on a fine table, over the most that can be earned there."""
    values, solution = np.zeros(len(points)), brl.solve(mdp, horizon=20)
    mass = np.eye(len(points))[first := np.abs(points - start).argmin()]
    earned = 0.0
    for step in range(20):
        values = (rewards + np.stack([move @ values for move in moves], 1)).max(1)
        asked = np.flatnonzero(mass > 1e-6)
        asked = asked[:: len(asked) // 150 + 1]
        actions = np.array([solution.act({"x": points[i]}, step) for i in asked])
        actions = actions[np.searchsorted((asked[1:] + asked[:-1]) / 2, np.arange(len(points)))]
        earned += mass @ rewards[np.arange(len(points)), actions]
        mass = sum(mass * (actions == action) @ move for action, move in enumerate(moves))
    assert abs(solution.values - earned) < SIGMAS * solution.values.error + 0.005 * earned
    return earned / values[first]


def cells(points, distribution):
    """The chance `[point, point]` of landing nearest to each point."""
    edges = np.r_[-np.inf, (points[1:] + points[:-1]) / 2, np.inf]
    return np.diff(distribution.cdf(edges), axis=1)


def tiring():
    def step(state, a):
        x = state["x"]
        return {"x": numpyro.sample("x", dist.Normal(0.75 * x + a, 0.3))}, 0.5 + a * (
            1.5 - 0.3 * x
        ) - 0.2 * x

    x = np.linspace(-3, 7, 2001)
    moves = [cells(x, stats.norm(0.75 * x[:, None] + a, 0.3)) for a in (0, 1)]
    rewards = np.stack([0.5 + a * (1.5 - 0.3 * x) - 0.2 * x for a in (0, 1)], 1)
    return brl.GenerativeMDP(step, initial={"x": 0.0}, actions=2), (x, rewards, moves, 0)


def cliff():
    """More is earned nearer to an edge, past which the episode ends."""
    pushes = [-0.3, 0.0, 0.3]

    def step(state, push):
        x = numpyro.sample("x", dist.Normal(state["x"] + push, 0.2))
        return {"x": x}, 1 + state["x"], x > 1

    x = np.linspace(-4, 2, 2400)
    moves = [cells(x, stats.norm(x[:, None] + push, 0.2)) * (x <= 1) for push in pushes]
    mdp = brl.GenerativeMDP(step, initial={"x": 0.0}, actions=pushes)
    return mdp, (x, np.tile(1 + x[:, None], 3), moves, 0)


def window():
    """A narrow band pays, and may fall between the nodes of a coarse rule."""
    doses = [3.0, 4.0, 5.0, 6.0, 7.0]

    def step(state, dose):
        x = numpyro.sample("x", dist.Normal(0.5 * state["x"] + dose, 2.0))
        return {"x": x}, 1.0 * (jnp.abs(x - 10) < 1)

    x = np.linspace(-6, 24, 1200)
    after = [stats.norm(0.5 * x[:, None] + dose, 2.0) for dose in doses]
    rewards = np.hstack([each.cdf(11) - each.cdf(9) for each in after])
    mdp = brl.GenerativeMDP(step, initial={"x": 8.0}, actions=doses)
    return mdp, (x, rewards, [cells(x, each) for each in after], 8)


def harvest():
    """A stock with skewed growth."""
    shares = [0.0, 0.2, 0.5]

    def grown(x):
        return 0.05 + 1.8 * x / (1 + 0.4 * x)

    def step(state, share):
        mean = grown(state["x"] * (1 - share))
        return {"x": numpyro.sample("x", dist.Gamma(8.0, 8.0 / mean))}, share * state["x"]

    x = np.linspace(0, 12, 2401)
    moves = [cells(x, stats.gamma(8, scale=grown(x[:, None] * (1 - s)) / 8)) for s in shares]
    mdp = brl.GenerativeMDP(step, initial={"x": 1.0}, actions=shares)
    return mdp, (x, np.outer(x, shares), moves, 1)


def queue():
    """A count without a bound."""

    def step(state, serves):
        waiting = numpyro.sample("x", dist.Poisson(2 + state["x"] * (0.9 - 0.6 * serves)))
        return {"x": waiting}, 12 - state["x"] - 5.0 * serves

    x = np.arange(150)
    moves = [stats.poisson(2 + x[:, None] * (0.9 - 0.6 * a)).pmf(x) for a in (0, 1)]
    rewards = 12 - x[:, None] - 5.0 * np.arange(2)
    return brl.GenerativeMDP(step, initial={"x": 0}, actions=2), (x, rewards, moves, 0)


def two_machines(copies=2):
    """Only one can be served at a time."""

    def step(state, served):
        mean = 0.9 * state["x"] * (jnp.arange(copies) != served) + 0.2
        wear = numpyro.sample("x", dist.Normal(mean, 0.3))
        return {"x": wear}, 1.5 - (state["x"] ** 2).sum() - 0.4 * (served < copies)

    mdp = brl.GenerativeMDP(step, initial={"x": np.zeros(copies)}, actions=copies + 1)
    x = np.linspace(-2.5, 4.5, 351)
    kept, reset = (cells(x, stats.norm(share * x[:, None] + 0.2, 0.3)) for share in (0.9, 0.0))
    values, base = np.zeros((351, 351)), 1.5 - x[:, None] ** 2 - x**2
    for _ in range(20):
        later = reset @ values @ kept.T - 0.4, kept @ values @ reset.T - 0.4, kept @ values @ kept.T
        values = base + np.max(later, axis=0)
    return mdp, values[125, 125]


@pytest.mark.parametrize(
    "problem",
    [tiring, *(pytest.param(p, marks=pytest.mark.long) for p in (cliff, window, harvest, queue))],
)
def test_a_grid_earns_99_percent_of_a_fine_solution(problem):
    mdp, table = problem()
    assert planner_of(mdp, 20) == "grid"
    share = share_of_best(mdp, *table)
    assert share > 0.99


@pytest.mark.long
def test_a_grid_of_two_numbers_earns_99_percent_too():
    mdp, best = two_machines()
    earned = brl.solve(mdp, horizon=20).values
    assert earned.error < 0.004 * best
    assert 0.99 * best < earned < best + SIGMAS * earned.error + 1e-3 * best


@pytest.mark.long
def test_simulation_plans_for_many_numbers():
    """Investing in an asset pays off only if enough steps are left, and its price is low."""

    def step(state, action):
        held = state["held"] + (jnp.arange(6) == action)
        held = numpyro.sample("held", dist.Normal(held, 0.05))
        return {"held": held}, state["held"] @ jnp.linspace(0.1, 1.0, 6) - 3.5 * (action < 6)

    mdp = brl.GenerativeMDP(step, initial={"held": np.zeros(6)}, actions=7)
    earned, best = brl.solve(mdp, horizon=8).values, sum(max(left - 3.5, 0) for left in range(8))
    assert planner_of(mdp, 8) == "simulation"
    assert abs(earned - best) < SIGMAS * earned.error + 0.01 * best


def test_bounds_that_leave_out_where_the_state_goes_give_a_warning():
    def step(state, a):
        x = numpyro.sample("x", dist.Normal(state["x"] + a, 0.1))
        return {"x": x}, jnp.where(state["x"] < 3, state["x"], -5.0)

    mdp = brl.GenerativeMDP(step, initial={"x": 0.0}, actions=[0.5, 1.0], bounds={"x": (0, 1)})
    with pytest.warns(brl.PlanningWarning, match="earned clearly less"):
        brl.solve(mdp, horizon=20)


@pytest.mark.parametrize("shape", [(), (3,)])
def test_a_threshold_on_a_sampled_number_is_resolved(shape):
    def step(state, dose):
        level = numpyro.sample("level", dist.Normal(dose, 3.0).expand(shape))
        return {"level": level}, (jnp.abs(level - 10) < 0.5).mean()

    mdp = brl.GenerativeMDP(step, initial={"level": np.zeros(shape)}, actions=np.arange(5.0, 16))
    assert brl.solve(mdp, horizon=1).act({"level": np.zeros(shape)}) == 5


def test_a_count_that_the_state_bounds_is_listed():
    def step(state, is_treated):
        left = numpyro.sample("ill", dist.Binomial(state["ill"], 0.9 - 0.4 * is_treated))
        return {"ill": left}, -left - 3.0 * is_treated

    ill, values = np.arange(21), np.zeros(21)
    moves = [stats.binom(ill[:, None], 0.9 - 0.4 * a).pmf(ill) for a in (0, 1)]
    for _ in range(6):
        values = np.max([move @ (values - ill) - 3 * a for a, move in enumerate(moves)], axis=0)
    found = brl.solve(brl.GenerativeMDP(step, initial={"ill": 20}, actions=2), horizon=6).values
    assert (found, found.error) == (pytest.approx(values[20], abs=1e-9), 0)


def test_randomness_from_outside_numpyro_is_refused():
    rng = np.random.default_rng(0)
    mdp = brl.GenerativeMDP(
        lambda s, a: ({}, jnp.minimum(a, rng.poisson(5))), initial={}, actions=9
    )
    with pytest.raises(brl.PriorError, match="something different each time"):
        brl.solve(mdp, horizon=1)


def test_a_grid_too_large_names_the_field():
    def step(state, a):
        return {"n": numpyro.sample("n", dist.Poisson(1.0 + state["n"] * a))}, 0.0 - state["n"]

    mdp = brl.GenerativeMDP(step, initial={"n": 0}, actions=2, bounds={"n": (0, 10**9)})
    with pytest.raises(brl.TooLargeError, match=r"'n'.*Narrow those bounds"):
        brl.solve(mdp, horizon=5)


def test_one_step_is_exact_in_each_context_and_simulated_over_them():
    mdp = brl.GenerativeMDP(lambda s, a: ({}, a * s["x"]), initial={"x": dist.Normal()}, actions=2)
    solution = brl.solve(mdp, horizon=1)
    assert [solution.act({"x": x}) for x in (-0.1, 0.1)] == [0, 1]
    for value in (
        solution.values,
        brl.evaluate(mdp, lambda s, _: 1 if s["x"] > 0 else 0, horizon=1),
    ):
        assert 0 < value.error < 0.01
        assert abs(value - stats.norm.pdf(0)) < SIGMAS * value.error
    for state, problem in [
        ({}, "lacks the field 'x'"),
        ({"x": np.nan}, "'x'.*finite"),
        ({"x": [1, 2]}, "'x'.*shape"),
        ({"x": 0, "y": 0}, "extra field 'y'"),
    ]:
        with pytest.raises(ValueError, match=problem):
            solution.act(state)
    with pytest.raises(ValueError, match="below the horizon"):
        solution.act({"x": 0.0}, 1)
    with pytest.raises(ValueError, match="must give an action's index"):
        brl.evaluate(mdp, lambda state, step: 0.5, horizon=1)
