"""Thompson sampling on the Shuttle data, beside bayesianbandits.

Usage: python benchmarks/features/shuttle.py SHUTTLE.csv.gz [SEEDS [LOGISTIC_SEEDS]]
It needs `pip install bayesianbandits==1.5.0`. The file has nine features and a `class`.

Each run has 5,000 random rows and an action for each class, and earns 1 for the right one. Features
are standardised and cut off at 5. Both libraries get the same priors. Compiling is not timed.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import bayesianbandits as bb
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import bayes_rl as brl

STEPS, N_FEATURES, N_CLASSES, SEEDS_TOGETHER = 5000, 9, 7, 32


class AnyRow(dist.Distribution):
    support = dist.constraints.real_vector

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows
        super().__init__((), rows.shape[1:])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return jnp.asarray(self.rows)[jax.random.randint(key, sample_shape, 0, len(self.rows))]


def bandit(reward_of: Callable[[Any, Any], Any]) -> brl.GenerativeMDP:
    """A row's last entry is its class, which only the true MDP reads."""

    def step(state: dict, action: Any) -> tuple:
        features = jnp.append(state["row"][:-1], 1.0)
        return {}, numpyro.sample("reward", reward_of(features, action))

    return brl.GenerativeMDP(step, initial={"row": np.zeros(N_FEATURES + 1)}, actions=N_CLASSES)


def linear() -> brl.GenerativeMDP:
    noise = jnp.sqrt(numpyro.sample("variance", dist.InverseGamma(0.1, 0.1).expand([N_CLASSES])))
    spread = jnp.outer(noise, jnp.ones(N_FEATURES + 1))
    weights = numpyro.sample("weights", dist.Normal(0.0, spread))
    return bandit(lambda x, action: dist.Normal(weights[action] @ x, noise[action]))


def logistic() -> brl.GenerativeMDP:
    weights = numpyro.sample("weights", dist.Normal(0.0, 5.0).expand([N_CLASSES, N_FEATURES + 1]))
    return bandit(lambda x, action: dist.Bernoulli(logits=weights[action] @ x))


def by_peer(make: Callable[[], Any], rows: np.ndarray, seed: int) -> int:
    arms = [bb.Arm(action, learner=make()) for action in range(N_CLASSES)]
    agent, mistakes = bb.ContextualAgent(arms, bb.ThompsonSampling(), random_seed=seed), 0
    for row in rows:
        features = np.append(row[:-1], 1.0)[None]
        is_right = agent.pull(features)[0] == row[-1]
        agent.update(features, np.array([1.0 * is_right]))
        mistakes += not is_right
    return mistakes


def by_learner(prior: Callable[[], Any], rows: np.ndarray, seed: int) -> int:
    learner, mistakes = brl.Learner(brl.PSRL(prior), horizon=1, seed=seed), 0
    for row in rows:
        is_right = (action := learner.act({"row": row})) == row[-1]
        learner.observe({"row": row}, action, 1.0 * is_right, None, terminated=True)
        mistakes += not is_right
    return mistakes


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return work(*arguments), time.perf_counter() - started


def show(name: str, mistakes: Any, seconds: float, peer_seconds: float) -> None:
    error = np.std(mistakes, ddof=1) / len(mistakes) ** 0.5 if len(mistakes) > 1 else np.nan
    print(
        f"| {name} | {np.mean(mistakes):.0f} ± {error:.0f} | {1000 * seconds / STEPS:.3g} "
        f"| {peer_seconds / seconds:.3g} |",
        flush=True,
    )


def main(path: str, n_seeds: int = 24, n_logistic: int = 2) -> None:
    frame = pd.read_csv(path)
    features = frame.drop(columns="class")
    features = ((features - features.mean()) / features.std()).clip(-5, 5)
    table = np.column_stack([features, pd.factorize(frame["class"])[0]])
    world = brl.GenerativeMDP(
        lambda state, action: ({}, 1.0 * (action == state["row"][-1])),
        initial={"row": AnyRow(table)},
        actions=N_CLASSES,
    )

    def by_run(prior: Callable[[], Any], seeds: int) -> np.ndarray:
        agent = brl.PSRL(prior)
        return brl.run(
            world, agent, horizon=1, steps=STEPS, seeds=seeds, progress=False
        ).total_regret

    print("| | Mistakes | ms a step | Times as fast as bayesianbandits |\n|---|---|---|---|")
    for name, prior, peer, count in (
        ("linear", linear, bb.NormalInverseGammaRegressor, n_seeds),
        ("logistic", logistic, lambda: bb.BayesianGLM(link="logit", alpha=1 / 25), n_logistic),
    ):
        if not count:
            continue
        samples = [np.random.default_rng(seed).choice(table, STEPS) for seed in range(count)]
        by_learner(prior, samples[0][:10], 0)
        pairs = [
            (timed(by_peer, peer, rows, seed), timed(by_learner, prior, rows, seed))
            for seed, rows in enumerate(samples)
        ]
        mistakes, seconds = np.transpose(pairs)
        theirs, ours = np.median(seconds, axis=1)
        show(f"bayesianbandits, {name}", mistakes[0], theirs, theirs)
        show(f"`Learner`, {name}", mistakes[1], ours, theirs)
        for seeds in (1, SEEDS_TOGETHER) if prior is linear else ():
            by_run(prior, seeds)
            regret, taken = min((timed(by_run, prior, seeds) for _ in range(3)), key=lambda x: x[1])
            show(f"`run`, {name}, {seeds} seed{'s' * (seeds > 1)}", regret, taken / seeds, theirs)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
