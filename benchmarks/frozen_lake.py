"""What PSRL's policies are worth in FrozenLake-v1, under the lake's prior and the flat one."""

from pathlib import Path
from runpy import run_path

import gymnasium as gym
import numpy as np

import bayes_rl as brl

OPTIMUM, GOAL, WINDOW, SEEDS = 0.74419029, 0.72, 25, 4
lake = run_path(str(Path(__file__).parents[1] / "models" / "frozen_lake.py"))["prior"]

print(
    f"| Prior | Worth in episodes 176 to 200 | First {WINDOW} in a row to average {GOAL}, by seed |"
)
print("|---|---|---|")
for name, prior, episodes in (("frozen_lake", lake, 200), ("flat", None, 2000)):
    length = {"horizon": 100, "episodes": episodes, "progress": False}
    result = brl.run(gym.make("FrozenLake-v1"), brl.PSRL(prior), seeds=SEEDS, **length)
    regret = np.pad(result.regret, ((0, 0), (1, 0)))
    worth = OPTIMUM - (regret[:, WINDOW:] - regret[:, :-WINDOW]) / WINDOW
    ends = (
        str(WINDOW + row.argmax()) if row.any() else f"over {episodes}" for row in worth >= GOAL
    )
    print(f"| {name} | {worth[:, 200 - WINDOW].mean():.3f} | {', '.join(ends)} |", flush=True)
