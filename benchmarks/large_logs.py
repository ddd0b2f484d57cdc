"""Time and peak memory of `bayes-rl fit` on large logs, each in a process of its own.

Usage: python benchmarks/large_logs.py
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

# Rows, states, actions, successors of a pair, and pairs that may lead anywhere. With 0
# successors, moves are to neighbours on a grid, along which values spread slowly.
LOGS = [
    (3000, 500, 9, 2, 1),
    (10**5, 20_000, 9, 2, 20),
    (10**5, 22_000, 7, 0, 0),
    (10**6, 500, 4, 500, 0),
    (10**6, 500, 4, 8, 0),
    (10**7, 500, 4, 8, 0),
    (10**6, 20_000, 4, 4, 0),
]


def write_log(path: Path, *sizes: int) -> None:
    n_rows, n_states, n_actions, n_successors, n_wide = sizes
    rng = np.random.default_rng(0)
    successors = rng.integers(n_states, size=(n_states, n_actions, n_successors))
    if not n_successors:
        side, n_successors = int(n_states**0.5), 3
        steps = rng.choice([-side, -1, 0, 1, side], (n_states, n_actions, n_successors))
        successors = (np.arange(n_states)[:, None, None] + steps) % n_states
    state, action = rng.integers(n_states, size=n_rows), rng.integers(n_actions, size=n_rows)
    reached = successors[state, action, rng.integers(n_successors, size=n_rows)]
    wide = slice(500 * n_wide)
    state[wide], action[wide] = np.arange(wide.stop) % max(n_wide, 1), 0
    reached[wide] = rng.integers(n_states, size=wide.stop)
    reward = rng.random((n_states, n_actions))[state, action] + rng.normal(size=n_rows)
    pd.DataFrame({"s": state, "a": action, "r": reward.round(4), "sp": reached}).to_csv(
        path, index=False
    )


if __name__ == "__main__":
    if sys.argv[1:]:  # a child's peak memory starts from its parent's, so the parent stays small
        write_log(Path(sys.argv[1]), *map(int, sys.argv[2:]))
        sys.exit()
    print("| Rows | States | Actions | Successors | Wide pairs | Seconds | Peak GB |")
    print("|---" * 7 + "|")
    for sizes in LOGS:
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run(
                [sys.executable, __file__, "log.csv", *map(str, sizes)], cwd=folder, check=True
            )
            started = time.perf_counter()
            command = [sys.executable, "-m", "bayes_rl.cli", "fit", "log.csv"]
            process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                sys.exit("The fit failed.")
            figures = [*(f"{size:,}" for size in sizes), f"{time.perf_counter() - started:.0f}"]
            print(f"| {' | '.join(figures)} | {usage.ru_maxrss / 1e6:.2f} |", flush=True)
