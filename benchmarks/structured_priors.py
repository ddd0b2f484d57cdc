"""PSRL's time under structured priors of real size, as a Markdown table.

Usage: structured_priors.py [REVISION]. With a git revision, it also times that on similar arms.
Each row runs in a process of its own, one after another.
"""

import functools
import itertools
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from runpy import run_path

import numpy as np
import numpyro
import numpyro.distributions as dist

import bayes_rl as brl

ROOT = Path(__file__).resolve().parents[1]
ring = run_path(str(ROOT / "models" / "machine_ring.py"))["prior"]


def gaussian_process() -> brl.MDP:
    points = np.array(list(itertools.product(range(8), repeat=2)))
    kernel = np.exp(-((points[:, None] - points) ** 2).sum(-1) / 8) + 1e-6 * np.eye(64)
    mean = numpyro.sample("mean", dist.MultivariateNormal(np.zeros(64), kernel))
    return brl.MDP(np.ones((1, 64, 1)), dist.Normal(mean[None], 0.1))


def similar_arms() -> brl.MDP:
    typical = numpyro.sample("typical", dist.Beta(2.0, 20.0))
    strength = numpyro.sample("strength", dist.LogNormal(3.0, 1.0))
    belief = dist.Beta(typical * strength, (1 - typical) * strength)
    return brl.MDP(
        np.ones((1, 300, 1)), dist.Bernoulli(numpyro.sample("rate", belief.expand([1, 300])))
    )


def similar_rows() -> brl.MDP:
    moves = brl.priors.hierarchical_dirichlet_transitions(120, 4)
    return brl.MDP(moves(), np.linspace(0, 1, 480).reshape(120, 4))


PRIORS = {
    "Gaussian process, 64 arms": gaussian_process,
    "6 machines": functools.partial(ring, 6),
    "10 machines": functools.partial(ring, 10),
    "300 similar arms": similar_arms,
    "120 similar rows": similar_rows,
}


def measure(name: str, method: str, episodes: int) -> None:
    """Prints the seconds of a first call and of a later one, and the peak gigabytes."""
    prior, seconds = PRIORS[name], []
    truth = brl.sample_mdp(prior, seed=1)
    while len(seconds) < 2 or (len(seconds) < 6 and seconds[-1] < 2):
        started = time.perf_counter()
        brl.run(
            truth, brl.PSRL(prior, method=method), horizon=10, episodes=episodes, progress=False
        )
        seconds.append(time.perf_counter() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(seconds[0], np.median(seconds[1:]), peak)


def row(name: str, method: str = "auto", episodes: int = 100, source: str = str(ROOT)) -> float:
    command = [sys.executable, __file__, "--measure", name, method, str(episodes)]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": source})
    first, later, peak = map(float, output.split())
    label = method if source == str(ROOT) else sys.argv[1]
    figures = f"{first:.1f} | {1000 * later / episodes:.3g} | {peak:.2f}"
    print(f"| {name} | {label} | {episodes} | {figures} |", flush=True)
    return later / episodes


def main() -> None:
    print("| Prior | Method | Episodes | First call, s | ms an episode | Peak GB |")
    print("|---|---|---|---|---|---|")
    ratios = {}
    for name in ("Gaussian process, 64 arms", "6 machines"):
        ratios[f"{name}, against NUTS"] = row(name, "nuts") / row(name)
    now = row("300 similar arms")
    if sys.argv[1:]:
        with tempfile.TemporaryDirectory() as folder:
            files = subprocess.check_output(["git", "archive", sys.argv[1], "bayes_rl"], cwd=ROOT)
            subprocess.run(["tar", "x", "-C", folder], input=files, check=True)
            ratios[f"300 similar arms, against {sys.argv[1]}"] = (
                row("300 similar arms", source=folder) / now
            )
    row("120 similar rows")
    row("10 machines", episodes=10)
    print("", *(f"{name}: {ratio:.3g} times as fast" for name, ratio in ratios.items()), sep="\n")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(sys.argv[2], sys.argv[3], int(sys.argv[4]))
    else:
        main()
