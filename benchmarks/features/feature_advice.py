"""How often `advise` claims a false gain or overstates a value, on generated logs with features.

Usage: python benchmarks/features/feature_advice.py [--logs N] [--first-seed N] [FAMILY ...]
"""

import argparse
import warnings
from typing import Any

import pandas as pd
from feature_logs import WORLDS, following

import bayes_rl as brl


def trial(family: str, seed: int) -> dict[str, Any]:
    world = WORLDS[family]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        advice = brl.advise(world.log(seed), horizon=world.horizon)
    truth, claims = world.worth(following(advice)), advice.gain_interval[0] > 0
    gain = truth - world.worth(world.logger)
    return {
        "claims": claims,
        "false claims": claims and gain <= 1e-9,
        "above lower": truth >= advice.overall_interval[0],
        "below upper": truth <= advice.overall_interval[1],
        "gain": gain,
    }


def row(name: str, trials: pd.DataFrame) -> str:
    shares = (f"{share:.1%}" for share in trials.iloc[:, :4].mean())
    gain = f"{trials['gain'].mean():z.3f} ± {trials['gain'].sem():.3f}"
    return f"| {' | '.join([name, str(len(trials)), *shares, gain])} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--logs", type=int, default=4, help="of each family")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("families", nargs="*", default=[""], help="the starts of their names")
    arguments = parser.parse_args()
    seeds, found = range(arguments.first_seed, arguments.first_seed + arguments.logs), []
    print("| Logs of | Number | Claims | False claims | Above lower | Below upper | Gain |")
    print("|---" * 7 + "|")
    for name in (name for name in WORLDS if name.startswith(tuple(arguments.families))):
        found.append(pd.DataFrame([trial(name, seed) for seed in seeds]))
        print(row(name, found[-1]), flush=True)
    print(row("all", pd.concat(found)))
