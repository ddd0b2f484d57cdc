"""Whatever has a figure for each draw lines up with the samples, and means what its name says."""

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact import SIGMAS, bandit, bandit_log, site

import bayes_rl as brl

pytestmark = pytest.mark.stack


def test_a_large_problem_has_a_value_for_each_draw():
    def prior():
        return brl.MDP(np.full((130, 4, 130), 1 / 130), dist.Normal(site("x", dist.Normal()), 1.0))

    posterior = brl.fit(prior, brl.Transitions([0], [0], [0.0], [129]), draws=200)
    policy, exact = np.zeros(130, int), 2 * posterior.samples["x"].ravel()
    assert posterior.evaluate(policy, horizon=2)[:, 0] == pytest.approx(exact)
    assert posterior.evaluate(policy, horizon=2, draws=300)[:, 0] == pytest.approx(exact[:300])


def ring_log(n_states):
    rng = np.random.default_rng(0)
    state, action = rng.integers([n_states, 2], size=(20 * n_states, 2)).T
    reached = (state + rng.integers(3, size=len(state))) % n_states
    return brl.Transitions(state, action, 5 * (reached % 2) + rng.normal(size=len(state)), reached)


@pytest.mark.filterwarnings("ignore::bayes_rl.SamplerWarning")
@pytest.mark.parametrize(
    ("n_states", "keywords"),
    [(110, {}), pytest.param(3, {"log_likelihood": True}, marks=pytest.mark.long)],
)
def test_the_pooled_priors_values_are_those_of_its_samples(n_states, keywords):
    data, policy = ring_log(n_states), np.zeros(n_states, int)
    posterior = brl.fit(brl.priors.pooled(data), data, chains=2, draws=3)
    rows, means = (posterior.samples[name] for name in ("transitions", "reward_mean"))
    values = posterior.evaluate(policy, discount=0.9).reshape(2, 3, -1)
    export = posterior.to_arviz(discount=0.9, **keywords).posterior
    assert (export["transitions"].values == rows).all()
    for at in np.ndindex(2, 3):
        mdp = brl.MDP(rows[at], means[at])
        assert values[at] == pytest.approx(brl.evaluate(mdp, policy, discount=0.9))
        assert export["value"].values[at] == pytest.approx(brl.solve(mdp, discount=0.9).values)


def with_plates():
    with numpyro.plate("feature", 3):
        weights = numpyro.sample("weights", dist.Normal())
        numpyro.deterministic("doubled", 2 * weights)
    with numpyro.plate("arm", 2), numpyro.plate("ward", 3):
        mean = numpyro.sample("mean", dist.Normal(np.array([-9.0, 9.0])))
    return brl.MDP(np.eye(3)[[[1, 1], [2, 2], [0, 0]]], dist.Normal(mean, 1.0))


@pytest.mark.parametrize(
    ("states", "actions"), [([1, 2, 3], [10, 0]), (list("abc"), ["no", "yes"])]
)
def test_labels_and_plates_reach_the_export(states, actions, tmp_path):
    data = brl.Transitions(
        [1, 2], [0, 1], [-9.0, 9.0], [2, 0], state_labels=states, action_labels=actions
    )
    made = brl.fit(with_plates, data, draws=20).to_arviz(predictive=True, horizon=1)
    made.to_netcdf(str(tmp_path / "posterior.nc"))
    export = az.from_netcdf(tmp_path / "posterior.nc")

    def read(variable):
        labels, values = variable.attrs.get("labels"), variable.values
        return (values if labels is None else np.take(labels, values)).tolist()

    assert export.constant_data["state"].values.tolist() == states[1:]
    assert export.constant_data["action"].values.tolist() == actions
    assert read(export.observed_data["next_state"]) == states[::-2]
    assert read(export.posterior_predictive["next_state"][0, 0]) == states[::-2]
    draws = export.posterior
    assert read(draws["optimal_action"][0, 0]) == [actions[1]] * 3
    assert draws["weights"].dims[2:] == draws["doubled"].dims[2:] == ("feature",)
    assert draws["feature"].values.tolist() == [0, 1, 2]
    assert draws["mean"].dims[2:] == ("ward", "arm")
    assert (draws["ward"].values.tolist(), draws["arm"].values.tolist()) == (states, actions)
    assert len(az.summary(made, kind="stats")) == 3 + 3 + 6 + 3 + 6 + 3


@pytest.mark.long
def test_thinning_changes_neither_the_bfmi_nor_the_length_of_a_trajectory():
    """For a normal posterior, consecutive energies differ by as much as they vary: a BFMI of 1.
    Independent ones would give 2.
    """

    def prior():
        return bandit(dist.Normal(site("x", dist.Normal(), 1, 8), 1.0))

    settings = brl.SamplerSettings(moves=6, max_tree_depth=4)
    export = brl.fit(prior, bandit_log([0.0]), method="nuts", settings=settings).to_arviz()
    energy = export.sample_stats["energy"].values
    # One less the correlation between neighbours is half the BFMI.
    correlation = np.corrcoef(energy[:, 1:].ravel(), energy[:, :-1].ravel())[0, 1]
    assert correlation == pytest.approx(0.5, abs=SIGMAS / energy.size**0.5)
    n_steps = export.sample_stats["n_steps"].values
    assert n_steps.min() >= 1 and n_steps.max() < 2**4
