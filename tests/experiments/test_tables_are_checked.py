"""Regret in Gymnasium is known only while the environment keeps to its table."""

import gymnasium as gym
import numpy as np
import numpyro.distributions as dist
import pytest
from gymnasium import spaces
from gymnasium.envs.toy_text import FrozenLakeEnv

import bayes_rl as brl
from bayes_rl.envs.spaces import Numbering


class First(brl.Agent):
    def plan(self, task, state, statistics, key):
        return state, brl.Plan(-np.arange(task.n_actions) * np.ones(task.allowed.shape))

    def identity(self):
        return "first"


def run(env, episodes=60):
    return brl.run(env, First(), horizon=2, episodes=episodes)


class Lottery(gym.Env):
    """Action 0 pays 0.1 or 2.1, and action 1 pays 2. The arguments make it break its word."""

    observation_space, action_space = spaces.Discrete(3), spaces.Discrete(2)

    def __init__(self, prizes=(0.1, 2.1), starts=(0, 1), truncates=False, mask=(1, 1)):
        self.prizes, self.starts, self.truncates = prizes, starts, truncates
        self.info = {"action_mask": np.int8(mask)}
        self.initial_state_distrib = [0.5, 0.5, 0]
        row = {0: [(0.5, 2, 0.1, False), (0.5, 2, 2.1, False)], 1: [(1, 2, 2, False)]}
        self.P = dict.fromkeys(range(3), row)

    def action_mask(self, state):
        return np.int8([1, 1])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.choice(self.starts), self.info

    def step(self, action):
        reward = 2 if action else self.np_random.choice(self.prizes)
        return 2, reward, False, self.truncates, self.info


@pytest.mark.parametrize(
    ("lie", "reason"),
    [
        ({"prizes": (0.1, 2.2)}, "reward of 2.2, where the table says 0.1 or 2.1"),
        ({"prizes": (1.1,)}, "reward of 1.1"),
        ({"prizes": (2.1,)}, "do not have the frequencies in the table"),
        ({"starts": (0, 1, 2)}, "started in state 2"),
        ({"starts": (0,)}, "start states do not have the frequencies"),
        ({"truncates": True}, "cut short"),
        ({"mask": (1, 0)}, "mask shown"),
    ],
)
def test_each_departure_from_the_table_makes_regret_unknown(lie, reason):
    result = run(Lottery(**lie))
    assert result.total_regret is None and reason in result.why_regret_is_unknown


def test_honest_random_rewards_keep_regret_known():
    means = np.array([[1.1, 2.0]] * 3)
    noisy = brl.envs.to_gymnasium(brl.MDP(np.full((3, 2, 3), 1 / 3), dist.Normal(means, 1.0)))
    for env in (Lottery(), Lottery(np.float32([0.1, 2.1])), noisy):
        assert run(env, 200).total_regret == pytest.approx([200 * 2 * 0.9])


def test_a_changed_step_is_doubted_even_if_the_change_is_never_met():
    class Taxed(FrozenLakeEnv):
        def step(self, action):
            state, reward, *rest = super().step(action)
            return state, reward / 2, *rest

    patched = gym.make("FrozenLake-v1")
    patched.unwrapped.step = lambda action: FrozenLakeEnv.step(patched.unwrapped, action)
    for env in (Taxed(), patched):
        assert "may not follow the table" in run(env, 1).why_regret_is_unknown
        with pytest.warns(UserWarning, match="may not follow the table"):
            brl.envs.from_gymnasium(env)


def test_a_fickle_passenger_has_no_table():
    taxi = gym.make("Taxi-v4", fickle_passenger=True)
    assert "fickle_passenger" in run(taxi, 1).why_regret_is_unknown
    with pytest.raises(ValueError, match="fickle_passenger"):
        brl.envs.from_gymnasium(taxi)


@pytest.mark.parametrize(
    ("space", "mask"),
    [
        (spaces.MultiBinary(1), np.int8([0])),
        (spaces.MultiBinary(3), np.int8([1, 2, 0])),
        (spaces.MultiBinary([2, 2]), np.int8([[2, 0], [1, 2]])),
        (spaces.Tuple([spaces.Discrete(2), spaces.MultiBinary(2)]), (None, np.int8([2, 1]))),
        (spaces.Dict(a=spaces.MultiBinary(2)), {"a": np.int8([0, 2])}),
        (spaces.MultiDiscrete([2, 3]), (np.int8([0, 0]), np.int8([1, 0, 1]))),
    ],
)
def test_a_mask_allows_what_gymnasium_would_sample(space, mask):
    numbering = Numbering(space, "action")
    space.seed(0)
    sampled = {numbering.index(space.sample(mask)) for _ in range(100)}
    assert set(np.flatnonzero(numbering.mask(mask))) == sampled


def test_a_flat_mask_is_still_one_entry_an_action():
    numbering = Numbering(spaces.MultiBinary(2), "action")
    assert numbering.mask(np.int8([0, 1, 1, 0])).tolist() == [0, 1, 1, 0]
    with pytest.raises(ValueError, match="does not fit"):
        numbering.mask(np.int8([0, 1, 1]))
