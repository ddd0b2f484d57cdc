"""The fixtures are never written again: they stand for the files that users have."""

import json
import pickle
import shutil

import jax.numpy as jnp
import live_cases
import numpy as np
import pytest
from exact import ROOT, assert_moments, model_file
from river_walk import agent_for, swim
from saved_cases import HORIZON, LEARNERS, N_STEPS, SWEEP, Tally, act_in
from scipy import stats
from structured_priors import PRIORS

import bayes_rl as brl
from bayes_rl.core.experience import experience_in
from bayes_rl.storage.archive import FORMAT_VERSION

FIXTURES = ROOT / "tests" / "fixtures"
V1 = FIXTURES / "v1"
VERSIONS = [FIXTURES / f"v{version}" for version in range(1, FORMAT_VERSION + 1)]


def contents(folder):
    return json.loads((folder / "contents.json").read_text())


def assert_holds(experience, steps):
    state, action, reward, reached, first = np.array(steps, float).T
    moves, counts = np.unique(np.c_[state, action, reached], axis=0, return_counts=True)
    order = np.lexsort(experience.moves.T[::-1])
    assert experience.moves[order].tolist() == moves.tolist()
    assert experience.counts[order].tolist() == counts.tolist()
    assert experience.reward_count.sum() == len(steps)
    for i, pair in enumerate(experience.reward_cells):
        paid = reward[(state == pair[0]) & (action == pair[1])]
        summary = (
            experience.reward_count[i],
            experience.reward_mean[i],
            experience.reward_squares[i],
        )
        assert summary == pytest.approx((len(paid), paid.mean(), len(paid) * paid.var()))
    if experience.raw_rewards is not None:
        assert experience.raw_rewards.tolist() == reward.tolist()
    if experience.starts is not None:
        assert experience.starts.tolist() == np.bincount(state.astype(int), first, 3).tolist()


@pytest.mark.parametrize("name", LEARNERS)
def test_a_learner_opens_with_every_step(name):
    for folder in VERSIONS:
        expected = contents(folder)["learners"][name]
        learner = brl.Learner.load(folder / "learners" / f"{name}.learner", LEARNERS[name][1])
        assert (learner.n_steps, learner.policy.tolist()) == (N_STEPS, expected["policy"])
        player = learner._player
        assert_holds(experience_in(player.statistics(), player.layout), expected["steps"])


@pytest.mark.long
@pytest.mark.parametrize("name", LEARNERS)
def test_a_learner_goes_on_learning(name):
    prior, agent = LEARNERS[name]
    learner = brl.Learner.load(V1 / "learners" / f"{name}.learner", agent)
    act_in(prior, learner, 3 * HORIZON)
    assert (learner.n_steps, learner.n_episodes) == (N_STEPS + 3 * HORIZON, 16)


@pytest.mark.parametrize("name", PRIORS)
def test_a_result_opens_with_every_step(name):
    for folder in VERSIONS:
        result = brl.Result.load(folder / "results" / f"{name}.result", brl.PSRL(PRIORS[name]))
        assert [result.regret.tolist(), result.reward.tolist()] == contents(folder)["results"][name]
        for seen, total in zip(result._record.experiences, result.total_reward, strict=True):
            assert seen.counts.sum() == 8 * HORIZON
            assert seen.reward_count @ seen.reward_mean == pytest.approx(total)


def test_a_sweeps_blocks_open_and_a_rerun_leaves_them_whole(tmp_path):
    for folder in VERSIONS:
        regrets = {"PSRL": [], "UCRL2": []}
        for path in (folder / "sweep").iterdir():
            result = brl.Result.load(path)
            regrets[result.agent_name] += result.total_regret.tolist()
        for name, expected in contents(folder)["sweep"].items():
            assert sorted(regrets[name]) == sorted(expected)
    store = shutil.copytree(V1 / "sweep", tmp_path / "store")
    assert not brl.sweep(**SWEEP | {"agents": [brl.UCRL2()]}, store=store).failures
    for path in (V1 / "sweep").iterdir():
        assert (store / path.name).read_bytes() == path.read_bytes()


@pytest.mark.stack
def test_river_swim_files_of_version_1():
    expected = json.loads((V1 / "expected.json").read_text())
    for kind in ("conjugate", "nuts"):
        learner = brl.Learner.load(V1 / f"{kind}.learner", agent_for(kind))
        assert (learner.n_steps, learner.n_episodes) == (107, 6)
        assert learner.policy.tolist() == expected[kind]["policy"]
        counts = np.asarray(learner._player.statistics().counts)
        assert counts.tolist() == expected[kind]["counts"]
        swim(learner, 0, 40)
        assert learner.n_episodes == 8
    result = brl.Result.load(V1 / "nuts.result", brl.PSRL(model_file("tied_river_swim")))
    assert result.total_regret.tolist() == expected["total_regret"]
    assert result.draws["current"].shape == (2, 10, 3) and result.diagnostics["movement"].shape == (
        2,
        10,
    )


@pytest.mark.long
def test_a_site_may_get_another_method_than_it_was_saved_with():
    name = "successes_in_five"
    agent = brl.PSRL(PRIORS[name], method="mh")
    learner = brl.Learner.load(V1 / "learners" / f"{name}.learner", agent)
    steps = np.array(contents(V1)["learners"][name]["steps"] + act_in(PRIORS[name], learner, 12))
    tries, wins = (np.bincount(steps[:, 1].astype(int), w, 3) for w in (None, steps[:, 2]))
    exact = stats.beta(2 + wins, 2 + 5 * tries - wins)
    assert_moments(learner.posterior().samples["chance"][:, :, 0], exact.mean(), exact.std())


def test_a_users_own_state_is_never_made_afresh():
    learner = brl.Learner.load(V1 / "learners" / "own_agent.learner", Tally())
    with np.load(V1 / "learners" / "own_agent.learner") as saved:
        kept = learner._player.agent_state["recent"]
        assert kept.any() and (kept == saved["agent/recent"]).all()
    other = type("Tally", (Tally,), {"init": lambda *_: {"recent": jnp.zeros(7)}})
    with pytest.raises(ValueError, match="differ in agent/recent"):
        brl.Learner.load(V1 / "learners" / "own_agent.learner", other())


@pytest.mark.stack
def test_a_learner_without_resets_opens_from_a_file_and_from_a_pickle():
    folder = FIXTURES / "v2" / "live"
    unpickled, data = pickle.loads((folder / "all.pickle").read_bytes())
    logged = live_cases.logged()
    assert (data[:].reward.tolist(), data[:].state_labels) == ([1, -2], logged.state_labels)
    visits, paid = np.zeros((2, 3, 2))
    for state, action, reward, *_ in [*live_cases.STEPS * 3, (0, 0, 1), (1, 1, -2)]:
        visits[state, action] += 1
        paid[state, action] += reward
    for learner in (brl.Learner.load(folder / "no_resets.learner", live_cases.AGENT), unpickled):
        assert learner.policy.tolist() == contents(folder)["policy"]
        assert learner.state_labels == logged.state_labels
        seen = learner._player.statistics()
        assert seen.visits.tolist() == visits.tolist()
        assert seen.reward_mean * visits == pytest.approx(paid)
        assert (seen.counts[1, 0].sum(), seen.endings[1, 1, 2]) == (0, 3)
    result = brl.Result.load(folder / "no_resets.result")
    assert result.regret.tolist() == contents(folder)["regret"]
