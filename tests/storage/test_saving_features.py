import copy
import functools
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from exact import ROOT, assert_moments
from live_priors import clicks, exact_weights, invest, linear, tire, tiring, unknown_gain

import bayes_rl as brl
from bayes_rl.storage.entries import read_learner, write_learner
from bayes_rl.sweeps.block_names import agent_digest, environment_digest

FIXTURES = ROOT / "tests" / "fixtures" / "v3" / "features"


@pytest.mark.parametrize(("horizon", "n_steps"), [(4, 0), (4, 8), (4, 10), (None, 10)])
def test_a_loaded_learner_goes_on_as_the_saved_one_does(horizon, n_steps, tmp_path):
    agent = brl.PSRL(tiring, discount=None if horizon else 0.7)
    tire(learner := brl.Learner(agent, horizon=horizon), 0, n_steps)
    learner.save(tmp_path / "saved")
    loaded = brl.Learner.load(tmp_path / "saved", agent)
    twins = [loaded, pickle.loads(pickle.dumps(learner)), copy.deepcopy(learner)]
    actions = tire(learner, n_steps, 12)
    for twin in twins:
        assert tire(twin, n_steps, 12) == actions and twin.n_episodes == learner.n_episodes
        assert twin.estimated_regret == learner.estimated_regret


@pytest.mark.long
def test_so_does_one_with_chains():
    def play(learner):
        for price in np.linspace(0.5, 3, 10):
            learner.observe({"price": price}, learner.act({"price": price}), price > 1, None)
        return learner.estimated_regret

    play(learner := brl.Learner(brl.PSRL(clicks), horizon=3))
    assert play(pickle.loads(pickle.dumps(learner))) == play(learner)


@pytest.mark.stack
def test_summaries_and_a_plan_in_another_basis_are_made_again_from_the_steps(tmp_path):
    record = read_learner(FIXTURES / "tiring.learner")
    summaries = {name: x[..., ::-1] for name, x in record.memory.summaries.items()}
    plan = np.r_[record.episode.policy[:10], record.episode.policy[:9:-1]]
    changes = {"memory": record.memory._replace(summaries=summaries)}
    changes["episode"] = record.episode._replace(policy=plan)
    write_learner(tmp_path / "turned", record._replace(**changes))
    fatigue = np.array([n % 4 * np.random.default_rng(n).random() for n in range(11)])
    action = np.r_[record.memory.experience[:, 2], record.memory.pending[:, 2]]
    total = 1 + fatigue[:-1] @ fatigue[:-1]
    mean = (0.5 + fatigue[:-1] @ (fatigue[1:] - action)) / total
    for path in (FIXTURES / "tiring.learner", tmp_path / "turned"):
        learner = brl.Learner.load(path, brl.PSRL(tiring))
        assert_moments(learner.posterior().samples["keeps"], mean, 0.1 / total**0.5)
    tire(learner, 10, 1)
    assert (learner.n_steps, learner.n_episodes) == (11, 4)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (functools.partial(tiring, cost=0.02), "values for 'reward' differ"),
        (unknown_gain, "list of fields was fatigue, time, and is now built"),
        (None, "its size was features and 2 actions"),
    ],
)
def test_another_prior_is_refused(prior, message):
    with pytest.raises(brl.PriorError, match=message):
        brl.Learner.load(FIXTURES / "tiring.learner", brl.PSRL(prior))


def test_text_labels_are_saved():
    labels = {"built": ["no", "yes"]}
    data = brl.Transitions({"built": [1]}, [0], [9.0], None, feature_labels=labels)
    learner = pickle.loads(pickle.dumps(brl.Learner(brl.PSRL(unknown_gain), horizon=3, data=data)))
    assert learner.act({"built": "no"}) == 1


@pytest.mark.stack
def test_a_result_opens_with_every_step():
    result = brl.Result.load(FIXTURES / "linear.result", brl.PSRL(linear))
    with np.load(FIXTURES / "linear.result") as saved:
        rows = saved["data/1/steps"]
    assert rows[:, 3].cumsum() == pytest.approx(result.reward[1])
    mean, covariance = exact_weights(rows[:, :2], rows[:, 2], rows[:, 3])
    spread = np.sqrt(np.einsum("aii->ai", covariance))
    assert_moments(result.posterior(1).samples["weights"], mean, spread)


class Own(brl.PSRL):
    pass


@pytest.mark.long
def test_a_sweep_gives_the_runs_own_numbers_and_reuses_its_blocks(tmp_path):
    def swept():
        worlds = {"world": invest(1.0, 0.8)}
        return brl.sweep(worlds, [brl.PSRL(unknown_gain)], **length, block_size=1, store=tmp_path)

    length = {"horizon": 3, "episodes": 5, "seeds": 2}
    alone = brl.run(invest(1.0, 0.8), brl.PSRL(unknown_gain), **length)
    (result,) = swept().results.values()
    assert result.regret == pytest.approx(alone.regret) and swept().n_reused == 2
    assert result.posterior(1).samples["gain"] == pytest.approx(alone.posterior(1).samples["gain"])


@pytest.mark.long
def test_a_blocks_name_changes_with_the_step_and_the_discount():
    def reading(function):
        def prior():
            mdp = unknown_gain()

            def step(state, action):
                return mdp.step({"built": function(state["built"], 1)}, action)

            return brl.GenerativeMDP(step, initial=mdp.initial, actions=2)

        return prior

    worlds = [invest(1.0, 0.8), invest(1.0, 0.9), invest(1.0, 0.8)]
    assert [environment_digest(w) == environment_digest(worlds[0]) for w in worlds] == [1, 0, 1]
    priors = [reading(f) for f in (jnp.minimum, jnp.maximum, jnp.minimum)]
    for kind in (brl.PSRL, Own):
        agents = [*map(kind, priors), kind(priors[0], discount=0.5)]
        names = [agent_digest(agent, worlds[0], 3) for agent in agents]
        assert [name == names[0] for name in names] == [1, 0, 1, 0]
