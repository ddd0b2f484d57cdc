"""The true value of `advise`'s policy over many logs, beside simpler methods, and its coverage.

Usage: python benchmarks/advice.py [--logs N] [--first-seed N] [PROBLEM ...]
"""

import argparse
import time
import warnings

import numpy as np
from logged_problems import OTHERS, REFERENCE, Problem
from workers import on_each_core

import bayes_rl as brl

SPIBB_THRESHOLD = 7
N_LOGS = {"FrozenLake8x8": 40, "Random MDPs": 40, "Sepsis, 5,000": 10, "Sepsis, 25,000": 10}


def by_frequencies(problem: Problem, data: brl.Transitions, least_tries: int) -> np.ndarray:
    """The best policy in the observed frequencies, among the pairs tried `least_tries` times.

    With 1 that is the plug-in, which takes the first action where nothing was tried. With more it
    is SPIBB (Laroche et al. 2019), which is told the logging policy and keeps to it on other pairs.
    """
    counts = data.counts()
    visits, states = counts.sum(-1), np.arange(len(counts))
    rows = counts / np.maximum(visits, 1)[..., None]
    rewards = np.zeros(visits.shape)
    np.add.at(rewards, (data.state, data.action), data.reward / visits[data.state, data.action])
    is_free = visits >= least_tries
    kept = problem.logger * (~is_free & (least_tries > 1))
    policy = problem.logger
    for _ in range(200):
        chain = np.einsum("sa,san->sn", policy, rows)
        values = np.linalg.solve(
            np.eye(len(chain)) - problem.discount * chain, (policy * rewards).sum(-1)
        )
        action_values = (rewards + problem.discount * rows @ values).round(10)
        before, policy = policy, kept.copy()
        best = np.where(is_free, action_values, -np.inf).argmax(-1)
        policy[states, best] += np.maximum(1 - kept.sum(-1), 0)
        if np.allclose(before, policy):
            break
    return policy


def trial(problem: Problem, data: brl.Transitions) -> list[float]:
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The value rests")
        advice = brl.advise(data, discount=problem.discount)
    seconds = time.perf_counter() - started
    simpler = (by_frequencies(problem, data, n) for n in (1, SPIBB_THRESHOLD))
    policies = problem.logger, problem.best_policy(), *simpler, advice.policy
    return [
        *map(problem.worth, policies),
        *advice.overall_interval,
        advice.gain_interval[0],
        seconds,
    ]


def trial_of(name: str, seed: int) -> list[float]:
    return trial(*(REFERENCE | OTHERS)[name](seed))


def row(name: str, trials: np.ndarray) -> str:
    logger, best, *methods, lower, upper, least_gain, seconds = trials.T
    digits = 3 if np.abs(best).mean() < 2 else 2

    def mean_and_worst(values: np.ndarray) -> str:
        worst = np.sort(values)[: max(len(values) // 10, 1)]
        return f"{values.mean():.{digits}f} ({worst.mean():.{digits}f})"

    ours = methods[-1]
    cells = [name, f"{len(ours)}", *(f"{values.mean():.{digits}f}" for values in (logger, best))]
    cells += [*map(mean_and_worst, methods), f"{ours.std(ddof=1) / len(ours) ** 0.5:.{digits}f}"]
    cells += [f"{(ours >= lower).sum()}", f"{(ours <= upper).sum()}"]
    cells += [f"{((least_gain > 0) & (ours <= logger + 1e-9)).sum()}"]
    cells += [f"{(upper - lower).mean():.{digits}f}", f"{seconds.mean():.0f}"]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("problems", nargs="*", help="the starts of their names")
    parser.add_argument("--logs", type=int)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    headings = ["Problem", "Logs", "Logger", "Optimum", "Plug-in", "SPIBB", "`advise`", "Its error"]
    headings += ["Above lower", "Below upper", "False gains", "Width", "Seconds"]
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    for name in REFERENCE | OTHERS:
        if name.startswith(tuple(arguments.problems) or ""):
            seeds = arguments.first_seed + np.arange(arguments.logs or N_LOGS.get(name, 20))
            print(
                row(name, np.array(on_each_core(trial_of, [(name, int(seed)) for seed in seeds]))),
                flush=True,
            )
