import gymnasium as gym
import numpy as np
import numpyro.distributions as dist
import pytest
from exact import assert_sample_mean, random_mdp
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env

import bayes_rl as brl
from bayes_rl import priors
from bayes_rl.cli import main
from bayes_rl.envs.spaces import Numbering


@pytest.mark.parametrize(
    ("name", "horizon", "n_states", "value"),
    [
        ("FrozenLake-v1", 100, 16, 0.74419029),
        ("FrozenLake8x8-v1", 200, 64, 0.91322015),
        ("Taxi-v4", 200, 500, 7.93),
        ("CliffWalking-v1", 50, 48, -13),
    ],
)
def test_tables_give_the_reference_values(name, horizon, n_states, value):
    mdp = brl.envs.from_gymnasium(gym.make(name))
    assert mdp.n_states == n_states
    assert mdp.initial @ brl.solve(mdp, horizon=horizon).values == pytest.approx(value, abs=1e-8)


@pytest.mark.long
def test_frozen_lake_is_learned_with_a_beta_bernoulli_prior():
    rewards = priors.beta_bernoulli_rewards(16, 4, successes=1 / 16)
    agent = brl.PSRL(priors.combine(priors.dirichlet_transitions(16, 4), rewards))
    result = brl.run(gym.make("FrozenLake-v1"), agent, horizon=100, episodes=2000, seeds=2)
    assert 0.74419029 - np.diff(result.regret)[:, -100:].mean() >= 0.70


class Cards(gym.Env):
    """Stopping pays 1 and ends the game where it stands. Going on pays 0.4, unless masked."""

    observation_space, action_space = spaces.Discrete(2, start=-1), spaces.Discrete(3, start=5)

    def __init__(self):
        self.initial_state_distrib = [0.5, 0.5]
        self.P = {
            s: {
                5: [(1, s, 1.0, True)],
                6: [(0.5, -1, 0.4, False), (0.5, 0, 0.4, False)],
                7: [(1, s, 9.0, True)],
            }
            for s in (-1, 0)
        }

    def action_mask(self, state):
        return np.int8([1, 1, 0])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = int(self.np_random.integers(-1, 1))
        return self.state, {"action_mask": self.action_mask(self.state)}

    def step(self, action):
        outcomes = self.P[self.state][action]
        _, self.state, reward, ends = outcomes[self.np_random.integers(len(outcomes))]
        return self.state, reward, ends, False, {"action_mask": self.action_mask(self.state)}


@pytest.mark.parametrize("agent", [brl.PSRL(), brl.Greedy(epsilon=0.3)])
def test_exact_regret_with_offsets_masks_a_time_limit_and_endings_by_action(agent):
    env = gym.wrappers.TimeLimit(Cards(), 4)
    assert brl.envs.from_gymnasium(env).n_states == 3
    result = brl.run(env, agent, horizon=6, episodes=40, seeds=30)
    assert_sample_mean(result.total_regret + result.total_reward, 40 * (3 * 0.4 + 1))
    assert all(
        statistics.visits[:, 2].sum() == 0 for statistics in result._record.experiences.statistics
    )


def test_regret_is_unknown_where_the_table_cannot_be_trusted():
    class Fickle(Cards):
        def step(self, action):
            return -1 - self.state, 0.0, True, False, {}

    doubled = gym.wrappers.TransformReward(Cards(), lambda reward: 2 * reward)
    for env, reason in ((doubled, "TransformReward"), (Fickle(), "did not do what the table says")):
        result = brl.run(env, brl.PSRL(), horizon=6, episodes=20)
        assert result.total_regret is None and reason in result.why_regret_is_unknown


def test_taxi_has_exact_regret_under_its_masks():
    result = brl.run(gym.make("Taxi-v4"), brl.PSRL(), horizon=20, episodes=5)
    # With the masks no step costs more than 1, and an optimal episode is worth 7.93.
    assert result.total_reward[0] >= -100 and 0 < result.total_regret[0] <= 5 * 27.93 + 1e-9


@pytest.mark.long
def test_blackjack_has_rewards_but_no_regret(tmp_path):
    result = brl.run(gym.make("Blackjack-v1"), brl.PSRL(), horizon=5, episodes=30, seeds=2)
    assert "regret  unknown: the environment does not publish" in result.summary()
    assert result.plot().get_ylabel() == "cumulative reward"
    assert all(
        statistics.arrivals[:, 1].sum() == 30
        for statistics in result._record.experiences.statistics
    )
    result.save(tmp_path / "result")
    assert brl.Result.load(tmp_path / "result").summary() == result.summary()


def test_the_same_seed_gives_the_same_run():
    first, again = (brl.run(Cards(), brl.PSRL(), horizon=6, episodes=20, seeds=2) for _ in range(2))
    np.testing.assert_array_equal(first.reward, again.reward)
    assert (first.reward[0] != first.reward[1]).any()


@pytest.mark.parametrize(
    "space",
    [
        spaces.Discrete(4, start=-2),
        spaces.MultiDiscrete([[2, 3], [1, 2]], start=[[1, -1], [0, 5]]),
        spaces.Tuple([spaces.Discrete(2, start=3), spaces.Tuple([spaces.MultiDiscrete([3, 2])])]),
        spaces.Dict({"b": spaces.MultiBinary(2), "a": spaces.Discrete(3)}),
    ],
)
def test_spaces_are_numbered_one_to_one(space):
    numbering = Numbering(space, "action")
    elements = [numbering.element(i) for i in range(numbering.size)]
    assert all(map(space.contains, elements))
    assert [numbering.index(element) for element in elements] == list(range(numbering.size))


def test_masks_by_part_are_combined():
    numbering = Numbering(spaces.MultiDiscrete([2, 3]), "action")
    assert numbering.mask((np.int8([0, 1]), np.int8([1, 0, 1]))).tolist() == [0, 0, 0, 1, 0, 1]


def test_a_continuous_space_is_refused_with_advice():
    with pytest.raises(ValueError, match="Discretise"):
        brl.run(gym.make("CartPole-v1"), brl.PSRL(), horizon=10, episodes=1)


@pytest.mark.filterwarnings("error", "ignore:.*is never paid")
def test_any_mdp_passes_gymnasiums_checker_and_has_the_same_values():
    plain = random_mdp(
        0, terminal=[0, 0, 0, 1], allowed=[[1, 0], [1, 1], [1, 1], [1, 1]], initial=[0.5, 0.5, 0, 0]
    )
    noisy = brl.MDP(plain.transitions, dist.Normal(plain.rewards, 1.0))
    for mdp in (plain, noisy, brl.envs.chain(), brl.envs.river_swim(2001)):
        env = brl.envs.to_gymnasium(mdp)
        check_env(env)
        again = brl.envs.from_gymnasium(env, initial=mdp.initial)
        assert brl.solve(again, horizon=5).values[:2] == pytest.approx(
            brl.solve(mdp, horizon=5).values[:2]
        )
    env = brl.envs.to_gymnasium(noisy, horizon=1)
    steps = [(env.reset(seed=seed), env.step(1))[1] for seed in range(1000)]
    assert_sample_mean([step[1] for step in steps], plain.rewards[0, 1])
    assert_sample_mean(np.eye(4)[[step[0] for step in steps]], plain.transitions[0, 1])
    assert all(step[3] for step in steps)


def test_the_command_takes_the_horizon_from_the_time_limit(capsys):
    assert main(["run", "FrozenLake-v1", "--episodes", "5", "--seeds", "2"]) == 0
    assert "500 steps, horizon 100" in capsys.readouterr().out
    assert main(["run", "Blackjack-v1"]) == 1
    assert "Give --horizon" in capsys.readouterr().err
