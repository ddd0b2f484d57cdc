"""Generated logs with features, from worlds in which any policy's true value can be simulated."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

import bayes_rl as brl

State = dict[str, np.ndarray]
Chances = Callable[[State, int], np.ndarray]  # of the second of two actions
Random = np.random.Generator


def _normal(random: Random, mean: np.ndarray) -> np.ndarray:
    return mean + random.normal(size=len(mean))


class World(NamedTuple):
    mean: Callable[[State, np.ndarray, int], np.ndarray]  # of the reward
    logger: Chances
    noisy: Callable[[Random, np.ndarray], np.ndarray] = _normal
    move: Callable[[Random, State, np.ndarray], State] = lambda random, state, action: {}
    horizon: int = 1
    episodes: int = 1000
    each: int = 1  # episodes of a unit, whose features and hidden "own" effect stay the same
    logs_probability: bool = False

    def play(self, policy: Chances, random: Random, n: int, each: int = 1) -> list[dict[str, Any]]:
        state = {name: random.normal(size=n // each) for name in ("x", "y", "z", "own")}
        state["own"] *= each > 1
        state |= {"site": random.integers(3, size=n // each), "load": np.zeros(n // each)}
        state, steps = {name: values.repeat(each) for name, values in state.items()}, []
        for step in range(self.horizon):
            chance = policy(_seen(state), step) + np.zeros(n)
            action = (random.random(n) < chance).astype(int)
            after = state | self.move(random, state, action)
            steps.append({"state": _seen(state), "next_state": _seen(after), "action": action})
            steps[-1]["probability"] = np.where(action, chance, 1 - chance)
            steps[-1]["reward"], state = self.mean(state, action, step), after
        return steps

    def worth(self, policy: Chances, n: int = 20_000) -> float:
        """Every policy meets the same random numbers. Hidden effects are at their mean."""
        steps = self.play(policy, np.random.default_rng(0), n)
        return sum(step["reward"].mean() for step in steps)

    def log(self, seed: int) -> brl.Transitions:
        import jax

        random, n = np.random.default_rng([1, seed]), self.episodes
        steps = self.play(self.logger, random, n, self.each)
        columns = jax.tree.map(lambda *parts: np.concatenate(parts), *steps)
        columns["reward"] = self.noisy(random, columns["reward"])
        if not self.logs_probability:
            del columns["probability"]
        step, episode = np.divmod(np.arange(n * self.horizon), n)
        return brl.Transitions(
            **columns,
            terminated=step == self.horizon - 1,
            step=step,
            episode=episode,
            unit=episode // self.each,
            action_labels=["wait", "treat"],
            feature_labels={"site": ["north", "south", "west"]},
        )


def _seen(state: State) -> State:
    return {name: values for name, values in state.items() if name != "own"}


def following(advice: brl.Recommendation) -> Chances:
    """`advice.act`, for many states at once."""
    from bayes_rl.estimation.features.nuisance import Points

    policy = advice.policy
    return lambda s, t: policy.chosen(Points(policy.design, s, t, policy.logger), t)[:, 1]


def _responds(random: Random, s: State, a: np.ndarray) -> State:
    return {"load": a * (0.3 + s["x"]) + 0.5 * random.normal(size=len(a))}


def _tires(random: Random, s: State, a: np.ndarray) -> State:
    return {"load": 0.7 * s["load"] + a + 0.1 * random.normal(size=len(a))}


def _coin(s: State, t: int) -> Any:
    return 0.5


def _edge(s: State) -> np.ndarray:
    return 1.0 * (np.abs(s["x"]) > 1)


WORLDS = {
    "no effect": World(lambda s, a, t: s["x"] + 0.5 * s["y"], _coin, logs_probability=True),
    "no effect, confounded": World(lambda s, a, t: 2 * s["x"], lambda s, t: expit(s["x"])),
    "moderated effect": World(
        lambda s, a, t: s["y"] + a * (0.1 + 0.5 * s["x"] - 0.5 * (s["site"] == 1)),
        lambda s, t: expit(0.5 * s["y"]),
    ),
    "curved effect": World(lambda s, a, t: s["y"] + a * (1.2 * _edge(s) - 0.5), _coin),
    "wrong regression, step": World(
        lambda s, a, t: 3 * _edge(s) - 0.1 * a, lambda s, t: 0.15 + 0.7 * _edge(s)
    ),
    "wrong regression, product": World(
        lambda s, a, t: 2 * np.tanh(2 * s["x"] * s["y"]), lambda s, t: expit(2 * s["x"] * s["y"])
    ),
    "wrong regression, wave": World(
        lambda s, a, t: 2 * np.sin(3 * s["x"]), lambda s, t: expit(2 * np.sin(3 * s["x"]))
    ),
    "poor overlap": World(
        lambda s, a, t: np.exp(s["x"].clip(max=2)) + a * (0.3 - np.maximum(-s["x"], 0)),
        lambda s, t: expit(5 * s["x"]),
    ),
    "no overlap": World(lambda s, a, t: 2 * np.tanh(3 * s["x"]), lambda s, t: 1.0 * (s["x"] > 0)),
    "skewed rewards": World(
        lambda s, a, t: 0.3 * s["x"],
        lambda s, t: 0.25,
        lambda random, mean: mean + np.exp(1.125) - random.lognormal(0, 1.5, len(mean)),
    ),
    "rewards of 0 or 1": World(
        lambda s, a, t: expit(s["y"] - 1 + a * s["x"]),
        _coin,
        lambda random, mean: 1.0 * (random.random(len(mean)) < mean),
    ),
    "two stages, delayed effect": World(
        lambda s, a, t: -0.3 * a if t == 0 else s["load"] + a * (0.3 - 0.6 * s["load"]),
        lambda s, t: expit(0.5 * s["load"]),
        move=_responds,
        horizon=2,
        episodes=600,
    ),
    "two stages, no effect": World(
        lambda s, a, t: t * (s["x"] ** 2 + s["y"]),
        lambda s, t: expit(s["x"] ** 2 - 1),
        move=_responds,
        horizon=2,
        episodes=600,
    ),
    "repeated units": World(
        lambda s, a, t: s["x"] + s["own"] * (2 * a - 1), _coin, each=25, logs_probability=True
    ),
    "prompts that tire": World(
        lambda s, a, t: a * (1 + 0.5 * s["x"]) - 0.4 * s["load"],
        _coin,
        move=_tires,
        horizon=12,
        episodes=100,
        logs_probability=True,
    ),
}
