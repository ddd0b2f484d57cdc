"""How often `advise` claims a false gain, misses the truth or does harm, on generated logs.

Usage: python benchmarks/generated_advice.py [--logs N] [--first-seed N] [FAMILY ...]
"""

import argparse
import warnings
from typing import Any

import pandas as pd
from generated_logs import FAMILIES, Case, case_of
from workers import on_each_core

import bayes_rl as brl


def judged(case: Case) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        advice = brl.advise(case.data, **case.criterion)
    truth, (lower, upper) = case.world.worth(advice.policy), advice.overall_interval
    rounding = 1e-9 * max(abs(case.optimum), abs(case.at_random))
    span, claims = case.optimum - case.at_random, advice.gain_interval[0] > 0
    return {
        "logger": case.logger,
        "claims": claims,
        "false claims": claims and truth <= case.logged + rounding,
        "above lower": truth >= lower - rounding,
        "below upper": truth <= upper + rounding,
        # Where actions make no difference, there is no distance to measure it by.
        "gain": (truth - case.logged) / span if span > 100 * rounding else None,
        "width": upper - lower,
    }


def trial(family: str, seed: int) -> dict[str, Any]:
    return {"family": family, "seed": seed, **judged(case_of(family, seed))}


def row(name: str, trials: pd.DataFrame) -> str:
    shares = trials[["claims", "false claims", "above lower", "below upper"]].mean()
    gain = trials["gain"].dropna().astype(float)
    cells = [name, f"{len(trials):,}", *(f"{share:.1%}" for share in shares)]
    return f"| {' | '.join(cells)} | {f'{gain.mean():.2f} ± {gain.sem():.2f}' * (len(gain) > 0)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("families", nargs="*", help="the starts of their names")
    parser.add_argument("--logs", type=int, default=80, help="of each family")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--csv", help="a file for each log's figures")
    arguments = parser.parse_args()
    families = [name for name in FAMILIES if name.startswith(tuple(arguments.families) or "")]
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.logs)
    trials = pd.DataFrame(on_each_core(trial, [(f, seed) for f in families for seed in seeds]))
    if arguments.csv:
        trials.to_csv(arguments.csv, index=False)
    print("| Logs of | Number | Claims | False claims | Above lower | Below upper | Gain |")
    print("|---" * 7 + "|")
    for column in ("family", "logger"):
        for name, group in trials.groupby(column, sort=False):
            print(row(f"{name}{' logger' * (column == 'logger')}", group))
    print(row("all", trials))
