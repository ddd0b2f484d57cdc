"""Version 1 files as version 2. They held statistics in the shapes that their prior read."""

from typing import Any

import numpy as np

from bayes_rl.storage.archive import by_run, under
from bayes_rl.storage.records import Arrays

# What the last axis of reward_features stood for, by the rewards' family.
_FEATURES = {
    "LogNormal": ("log", "log_squared"),
    "Gamma": ("log",),
    "InverseGamma": ("log", "reciprocal"),
    "Beta": ("log", "log_complement"),
}


def upgraded(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    outline = header["prior"]["outline"] if header["prior"] else {}
    header["methods"] = {}
    for part, text in outline.items():
        if part.startswith("site '"):
            outline[part], _, method = text.removesuffix(")").rpartition(" (")
            header["methods"][part[len("site '") : -1]] = method
    features = _FEATURES.get(outline.get("the reward model", "").partition(" ")[0], ())
    if header["format"] == "bayes_rl.learner":
        tables = {"data/": under("statistics/", arrays)}
    else:
        tables = {f"data/{run}/": own for run, own in by_run("statistics/", arrays).items()}
    for prefix, statistics in tables.items():
        header["n_states"], header["n_actions"] = statistics["visits"].shape
        arrays |= {prefix + name: a for name, a in _data(statistics, features).items()}
    return header, arrays


def _data(old: Arrays, features: tuple[str, ...]) -> Arrays:
    seen, paid = np.nonzero(old["counts"]), np.nonzero(old["reward_count"])
    reached = old["successors"][seen] if "successors" in old else seen[2]
    data = {
        "moves": np.column_stack([*seen[:2], reached]),
        "move_counts": old["counts"][seen],
        "reward_cells": np.column_stack(paid),
        "reward_counts": old["reward_count"][paid],
        "reward_means": old["reward_mean"][paid],
        "reward_squares": old["reward_squares"][paid],
    }
    data |= {name: old[name] for name in ("starts", "arrivals") if name in old}
    for i, name in enumerate(features):
        data[f"reward_features/{name}"] = old["reward_features"][(*paid, i)]
    if "endings" in old:
        data["move_endings"] = old["endings"][seen]
    if (size := old.get("raw_rewards/size")) is not None:
        cells = np.unravel_index(old["raw_rewards/cell"][:size], old["reward_count"].shape)
        data["raw_reward_cells"] = np.column_stack(cells)
        data["raw_rewards"] = old["raw_rewards/value"][:size]
    return data
