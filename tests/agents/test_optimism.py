import numpy as np
import pytest
from exact import random_mdp
from scipy import optimize, special

import bayes_rl as brl
from bayes_rl.core.statistics import Layout, empty_statistics
from bayes_rl.support.compiling import compiled


def random_rows(n=60):
    """Observed frequencies, many with zeros, and radii from tiny to all-embracing."""
    rng = np.random.default_rng(0)
    counts = np.array(
        [rng.multinomial(rng.choice([1, 5, 500]), rng.dirichlet(np.full(5, 0.5))) for _ in range(n)]
    )
    return (
        counts / counts.sum(-1, keepdims=True),
        10 ** rng.uniform(-4, 1, n),
        10 * rng.normal(size=(n, 5)),
    )


def test_ucrl2s_inner_maximum_matches_a_linear_program():
    best, eye = compiled(brl.UCRL2().best_next_value), np.eye(5)
    for estimate, radius, values in zip(*random_rows(), strict=True):
        # The variables are the row, then its absolute deviations.
        solution = optimize.linprog(
            np.r_[-values, np.zeros(5)],
            A_ub=np.block([[eye, -eye], [-eye, -eye], [np.zeros(5), np.ones(5)]]),
            b_ub=np.r_[estimate, -estimate, radius],
            A_eq=[np.r_[np.ones(5), np.zeros(5)]],
            b_eq=[1],
        )
        assert float(best(estimate, radius, values)) == pytest.approx(-solution.fun, abs=1e-7)


def test_kl_ucrls_inner_maximum_matches_a_constrained_solver():
    best = compiled(brl.KLUCRL().best_next_value)
    for estimate, radius, values in zip(*random_rows(), strict=True):
        seen = estimate > 0

        def slack(log_row, estimate=estimate, radius=radius, seen=seen):
            return 1 - estimate[seen] @ (np.log(estimate[seen]) - log_row[: seen.sum()]) / radius

        # The seen entries are in logs; what is left over goes to the best state.
        solution = optimize.minimize(
            lambda log_row, gaps: np.exp(log_row) @ gaps,
            np.log(estimate[seen]) - radius / 2,
            args=((values.max() - values)[seen],),
            constraints=[
                {"type": "ineq", "fun": slack},
                {"type": "ineq", "fun": lambda log_row: -special.logsumexp(log_row)},
            ],
            options={"ftol": 1e-12, "maxiter": 1000},
        )
        assert float(best(estimate, radius, values)) == pytest.approx(
            values.max() - solution.fun, abs=1e-5
        )


def statistics_from(mdp, n_visits, seed):
    rng = np.random.default_rng(seed)
    visits = rng.integers(n_visits // 2, n_visits + 1, size=(4, 2))
    means = rng.binomial(visits, mdp.rewards) / np.maximum(visits, 1)
    return empty_statistics(Layout(4, 2))._replace(
        counts=rng.multinomial(visits, mdp.transitions),
        visits=visits,
        reward_count=visits,
        reward_mean=means,
    )


@pytest.mark.parametrize("horizon", [6, None])
@pytest.mark.parametrize("kind", [brl.UCRL2, brl.KLUCRL])
def test_values_are_optimistic_when_the_truth_is_in_the_confidence_set(kind, horizon):
    agent, task = kind(reward_range=(0, 1)), brl.Task(np.ones((4, 2), bool), horizon)
    plan = compiled(lambda data: agent.plan(task, None, data, None)[1])
    radii = compiled(
        lambda visits: agent.radii(task, np.float64(1) * visits.clip(1), visits.sum() + 1)
    )
    best_next = compiled(agent.best_next_value)
    for seed, n_visits in enumerate([1, 10, 300, 10**4, 10**8] * 4):
        mdp = random_mdp(seed)
        data = statistics_from(mdp, n_visits, seed)
        reward_radius, radius = map(np.asarray, radii(data.visits))
        estimate = data.counts / data.visits.clip(1)[..., None]
        distance = (
            np.abs(estimate - mdp.transitions)
            if kind is brl.UCRL2
            else special.rel_entr(estimate, mdp.transitions)
        )
        assert (distance.sum(-1) <= radius).all() and (
            np.abs(data.reward_mean - mdp.rewards) <= reward_radius
        ).all()
        values = np.asarray(plan(data).action_values).max(-1)
        if horizon:
            excess = values[0] - brl.solve(mdp, horizon=horizon).values
        elif data.visits.all():
            # One more sweep's change is the optimistic gain, to the planner's precision.
            ahead = np.minimum(data.reward_mean + reward_radius, 1) + np.asarray(
                best_next(estimate, radius, values)
            )
            excess = ahead.max(-1) - values + data.visits.sum() ** -0.5 - brl.solve(mdp).gain
        else:
            continue
        assert excess.min() >= -1e-9
        assert n_visits < 10**8 or excess.max() < 0.05


def test_confidence_widths_use_the_time_step():
    task = brl.Task(np.ones((1, 2), bool), 1)
    visits = np.array([[400, 599]])
    data = empty_statistics(Layout(1, 2))._replace(
        counts=visits[..., None], visits=visits, reward_count=visits
    )
    values = compiled(lambda data: brl.UCRL2().plan(task, None, data, None)[1].action_values)(data)
    np.testing.assert_allclose(values[0], np.sqrt(7 * np.log(2 * 2 * 1000 / 0.05) / (2 * visits)))


def test_rewards_are_never_clipped():
    env = brl.MDP(np.ones((1, 2, 1)), [[2.0, 3.0]])
    result = brl.run(env, brl.UCRL2(), horizon=1, episodes=3000)
    assert result._record.experiences.statistics[0].visits[0, 1] > 2800
    with pytest.raises(ValueError, match=r"outside UCRL2's reward_range of \(0.0, 1.0\)"):
        brl.run(env, brl.UCRL2(reward_range=(0, 1)), horizon=1, episodes=10)
