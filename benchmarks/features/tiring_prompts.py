"""What planning is worth when prompts tire: one prior, planned 20 steps ahead and only one.

Usage: python benchmarks/features/tiring_prompts.py [SEEDS]
"""

import sys
from pathlib import Path

import numpy as np
from scipy import stats

import bayes_rl as brl
from bayes_rl.support.python_files import load_function

FILE = str(Path(__file__).parents[2] / "models" / "tiring_prompts.py")
EPISODES, STEPS = 50, 20


def earned(horizon: int, seed: int) -> float:
    """The mean reward an episode, for a person as in the model's `environment`."""
    learner = brl.Learner(brl.PSRL(load_function(FILE, "prior")), horizon=horizon, seed=seed)
    rng, total = np.random.default_rng(seed), 0.0
    for _ in range(EPISODES):
        tired = 0.0
        for _ in range(STEPS):
            prompt = learner.act({"fatigue": tired})
            mean, after = (
                0.5 + prompt * (1.5 - 0.3 * tired) - 0.2 * tired,
                rng.normal(0.75 * tired + prompt, 0.1),
            )
            learner.observe({"fatigue": tired}, prompt, rng.normal(mean), {"fatigue": after})
            tired, total = after, total + mean
    return total / EPISODES


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 10)
    for horizon in (STEPS, 1):
        returns = [earned(horizon, seed) for seed in seeds]
        print(f"horizon {horizon}: {np.mean(returns):.2f} ± {stats.sem(returns):.2f}")
    print("the best policy:", brl.solve(load_function(FILE, "environment")(), horizon=STEPS).values)
