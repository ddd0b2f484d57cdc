import gymnasium as gym
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact import assert_moments
from gymnasium import spaces
from live_priors import WEIGHTS, exact_weights, invest, linear, unknown_gain

import bayes_rl as brl


class Contexts(gym.Env):
    observation_space, action_space = spaces.Box(-9, 9, (2,), float), spaces.Discrete(3, start=5)

    def __init__(self):
        self.seen = []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.normal(size=2)
        return self.x, {}

    def step(self, action):
        x, reward = self.x, WEIGHTS[action - 5] @ self.x + self.np_random.normal()
        self.seen.append((x, action - 5, reward))
        return self.reset()[0], reward, False, False, {}


class Investment(gym.Env):
    observation_space = spaces.Dict({"built": spaces.Discrete(2)})
    action_space = spaces.Box(0, 1, (1,))

    def __init__(self, keeps=True):
        self.keeps, self.paid = keeps, 0.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.built = 0
        return {"built": 0}, {}

    def step(self, action):
        assert action in self.action_space
        mean = 0.8 * self.built - action[0]
        self.built, self.paid = max(self.built * self.keeps, int(action[0])), self.paid + mean
        return {"built": self.built}, mean + self.np_random.normal(), False, False, {}


@pytest.mark.parametrize("horizon", [1, None])
def test_a_box_gives_the_fields_and_every_step_reaches_the_posterior(horizon):
    result = brl.run(env := Contexts(), brl.PSRL(linear), steps=50, horizon=horizon, seeds=2)
    mean, covariance = exact_weights(*map(np.array, zip(*env.seen[50:], strict=True)))
    spread = np.sqrt(np.einsum("aii->ai", covariance))
    assert_moments(result.posterior(1).samples["weights"], mean, spread)
    assert result.regret is None and "no truth=" in result.why_regret_is_unknown


def test_a_truth_makes_regret_exact():
    """Moves are certain, so an episode's regret is the best return, 0.6, less its mean rewards."""
    arguments = {"episodes": 30, "horizon": 3, "truth": invest(1.0, 0.8)}
    result = brl.run(env := Investment(), brl.PSRL(unknown_gain), **arguments)
    assert 0 < result.total_regret[0] == pytest.approx(30 * 0.6 - env.paid, abs=1e-4)
    with pytest.warns(brl.LogWarning, match="'built' differs"):
        result = brl.run(Investment(keeps=False), brl.PSRL(unknown_gain), **arguments)
    assert result.regret is None and "does not keep to" in result.why_regret_is_unknown


def with_menu(actions):
    def step(state, action):
        return {}, numpyro.sample("reward", dist.Normal(0.0, 1.0))

    return lambda: brl.GenerativeMDP(step, initial={"built": 0}, actions=actions)


@pytest.mark.parametrize(
    ("env", "prior", "message"),
    [
        (Contexts, unknown_gain, "has 2 numbers, but the prior takes 1: 'built'"),
        (Investment, linear, "observation lacks the field 'x'"),
        (Investment, with_menu([0.0, 1.5]), "action 1.5 is not in"),
        (Investment, with_menu([[0.0, 1.0]]), r"action \[0.0, 1.0\] is not in"),
        (Contexts, None, "unless the prior returns a GenerativeMDP"),
    ],
)
def test_spaces_that_do_not_fit_the_prior_are_refused(env, prior, message):
    with pytest.raises(ValueError, match=message):
        brl.run(env(), brl.PSRL(prior), episodes=1, horizon=1)
