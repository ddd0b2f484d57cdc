import copy
import pickle
import threading

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact import SIGMAS, assert_moments, bandit, compilations, log_of, model_file, site
from river_walk import RIVER, agent_for, swim

import bayes_rl as brl
from bayes_rl.live import memory


@pytest.mark.parametrize("horizon", [20, None])
@pytest.mark.long
def test_a_learner_has_the_compiled_runners_regret(horizon):
    live = brl.run(brl.envs.to_gymnasium(RIVER), brl.PSRL(), horizon=horizon, steps=1500, seeds=30)
    compiled = brl.run(RIVER, brl.PSRL(), horizon=horizon, steps=1500, seeds=200)
    for curve in ("regret", "reward", "estimated_regret"):
        ours, theirs = getattr(live, curve)[:, -1], getattr(compiled, curve)[:, -1]
        assert abs(ours.mean() - theirs.mean()) < SIGMAS * theirs.std() * np.sqrt(1 / 30 + 1 / 200)
    assert abs(live.n_episodes.mean() - compiled.n_episodes.mean()) <= compiled.n_episodes.std()


@pytest.mark.parametrize(
    "agent", [brl.UCRL2(), brl.KLUCRL(), brl.BOSS(), brl.BEB(), brl.Greedy(epsilon=0.1)]
)
def test_every_agent_learns_live(agent):
    learner = brl.Learner(agent, horizon=2, n_states=1, n_actions=2)
    for _ in range(600):
        action = learner.act(0)
        learner.observe(0, action, 3.0 * action, 0)
    assert learner.policy.tolist() == [[1], [1]]


@pytest.mark.stack
def test_one_plan_an_episode_and_no_compiling_after_the_first(monkeypatch):
    learner, plans = brl.Learner(agent_for("conjugate"), horizon=20), []
    _, state = swim(learner, 0, 1)
    plan = memory.plan_after_batch
    monkeypatch.setattr(
        memory, "plan_after_batch", lambda *arguments: plans.append(1) or plan(*arguments)
    )
    with compilations() as compiled:
        swim(learner, state, 99)
    assert (len(plans), learner.n_episodes, compiled) == (4, 5, [])


@pytest.mark.filterwarnings("ignore:This step left")
def test_it_starts_from_a_log_and_its_posterior_has_every_step():
    prior = brl.priors.combine(
        brl.priors.dirichlet_transitions(2, 1, concentration=1), np.zeros((2, 1))
    )
    learner = brl.Learner(brl.PSRL(prior), data=log_of([[[5, 1]], [[0, 0]]]))
    for _ in range(5000):
        learner.observe(1, 0, 0, 1)
    learner.observe(0, 0, 0, 1)
    assert learner.n_steps == 5007 and len(learner._player.saved_memory().pending) < 4096
    assert_moments(learner.posterior().samples["transitions"][..., 0, 0, 1], 1 / 3, np.sqrt(2 / 90))


def test_masks():
    learner = brl.Learner(brl.PSRL(lambda: bandit(np.array([[1.0, 3.0, 2.0]]))))
    assert learner.act(0, [True, False, False]) == 0
    assert learner.act(0, np.int8([1, 0, 1])) == 2
    assert learner.act(0) == 1
    assert learner.act(0, [1, 0, 1]) == 2
    for mask in ([0, 0, 0], [1, 1], [0, 2, 1]):
        with pytest.raises(ValueError, match="mask"):
            learner.act(0, mask)


@pytest.mark.parametrize(("flag", "best"), [("terminated", 0), ("truncated", 1)])
def test_a_time_limit_is_not_termination(flag, best):
    """Action 1 leads to a state that pays well, unless going there ends the episode."""
    known = brl.MDP([[[1, 0], [0, 1]], [[0, 1], [0, 1]]], [[1.0, 0.0], [5.0, 5.0]])
    learner = brl.Learner(brl.PSRL(lambda: known), horizon=4)
    learner.observe(0, 1, 0.0, 1, **{flag: True})
    assert learner.act(0) == best


def test_an_ending_that_depends_on_the_action_and_not_the_state():
    learner = brl.Learner(brl.Greedy(lambda: bandit(np.array([[3.0, 1.0]]))), horizon=4)
    for _ in range(200):
        learner.observe(0, 1, 1.0, 0)
        learner.observe(0, 0, 3.0, 0, terminated=True)
    assert learner.policy.ravel().tolist() == [1, 1, 1, 0]


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ((6, 0, 0.0, 0), "state is 6"),
        ((-1, 0, 0.0, 0), "state is -1"),
        ((0, -1, 0.0, 0), "action is -1"),
        ((0, 0, 0.0, 0.5), "next_state must be an integer"),
        ((0, "left", 0.0, 0), "action must be an integer"),
        ((0, 0, np.nan, 0), "reward is nan"),
        ((0, 0, -np.inf, 0), "reward is -inf"),
        ((0, 0, None, 0), "reward must be a number"),
        ((0, 0, 0.0, 0, "no"), "terminated must be"),
        ((0, 1, 0.0, 4), "action 1 in state 0 led to state 4"),
    ],
)
def test_a_refused_step_leaves_the_learner_as_it_was(step, message):
    refused, untouched = (brl.Learner(agent_for("nuts"), horizon=20) for _ in range(2))
    states = [swim(learner, 0, 30)[1] for learner in (refused, untouched)]
    with pytest.raises(ValueError, match=message):
        refused.observe(*step)
    assert swim(refused, states[0], 50) == swim(untouched, states[1], 50)
    assert refused.estimated_regret == untouched.estimated_regret


def test_a_step_is_refused_only_if_no_world_explains_it_with_the_others():
    def prior():
        return bandit(
            1.0 * (np.arange(3) == numpyro.sample("lucky", dist.Categorical(np.ones(3) / 3)))[None]
        )

    learner = brl.Learner(brl.PSRL(prior), horizon=5)
    learner.observe(0, 2, 1.0, 0)
    with pytest.raises(brl.ImpossibleDataError, match="No value of 'lucky'"):
        learner.observe(0, 1, 1.0, 0)
    assert learner.act(0) == 2


def test_impossible_rewards_are_refused():
    for rewards in (
        lambda: dist.Bernoulli(site("p", dist.Beta(1.0, 1.0), 1, 1)),
        lambda: dist.Uniform(np.zeros((1, 1)), 1.5),
    ):
        learner = brl.Learner(brl.PSRL(lambda rewards=rewards: bandit(rewards())), horizon=5)
        learner.observe(0, 0, 1.0, 0)
        with pytest.raises(brl.ImpossibleDataError, match="paid 2"):
            learner.observe(0, 0, 2.0, 0)
        assert learner.n_steps == 1


@pytest.mark.filterwarnings("ignore:This step left")
@pytest.mark.long
def test_a_frozen_chain_is_reported():
    frozen = brl.SamplerSettings(adapt=False)
    agent = brl.PSRL(model_file("tied_slip_chain"), method="nuts", settings=frozen)
    learner = brl.Learner(agent, horizon=400)
    with pytest.warns(brl.SamplerWarning) as caught:
        for step in range(400 * 50):
            learner.act(0)
            learner.observe(0, 0, *((2.0, 0) if step % 2 else (0.0, 1)))
    assert "barely moved in episodes" in str(caught.pop(brl.SamplerWarning).message)


def test_sizes_are_needed_without_a_prior():
    with pytest.raises(ValueError, match="n_states= and n_actions="):
        brl.Learner(brl.PSRL())


def test_threads_lose_no_step():
    learner = brl.Learner(agent_for("conjugate"), horizon=20)

    def serve():
        for _ in range(2000):
            learner.observe(0, learner.act(0), 1.0, 0)

    threads = [threading.Thread(target=serve) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert learner.n_steps == learner._player.statistics().visits.sum() == 8000


@pytest.mark.parametrize("kind", ["conjugate", "nuts"])
@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))]
)
def test_a_copy_or_a_pickle_goes_on_alike_and_apart(kind, duplicate):
    learner = brl.Learner(agent_for(kind), horizon=20)
    _, state = swim(learner, 0, 30)
    other = duplicate(learner)
    ahead = swim(learner, state, 50)
    assert other.n_steps == 30 and swim(other, state, 50) == ahead


def test_steps_that_do_not_follow_one_another_are_pointed_out_once():
    learner = brl.Learner(agent_for("conjugate"), horizon=20)
    with pytest.warns(UserWarning, match="left state 3.*led to state 1.*Cohort") as caught:
        learner.observe(0, 0, 0.0, 5, truncated=True)
        for state in (0, 3, 4):
            learner.observe(state, 0, 0.0, 1)
    assert (len(caught), learner.n_steps) == (1, 4)
