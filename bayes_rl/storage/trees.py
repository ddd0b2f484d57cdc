"""Pytrees as named arrays. The names are the fields', so renaming a field changes the format."""

from typing import Any

import jax
import numpy as np

from bayes_rl.core.statistics import RawRewards, Statistics
from bayes_rl.storage.archive import Arrays


def _name(prefix: str, path: Any) -> str:
    return "/".join([prefix, jax.tree_util.keystr(path, simple=True, separator="/")]).rstrip("/")


def to_arrays(prefix: str, tree: Any) -> Arrays:
    return {_name(prefix, path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def like(template: Any, prefix: str, arrays: Arrays) -> Any:
    """The tree that was saved under `prefix`, which must be shaped like `template`."""
    saved = {name: a.shape for name, a in arrays.items() if f"{name}/".startswith(f"{prefix}/")}
    wanted = {name: a.shape for name, a in to_arrays(prefix, template).items()}
    if differing := sorted(name for name, _ in saved.items() ^ wanted.items()):
        raise ValueError(f"The agent does not match the saved one: they differ in {differing[0]}.")
    return jax.tree.map_with_path(lambda path, _: arrays[_name(prefix, path)], template)


def statistics_from(prefix: str, arrays: Arrays) -> Statistics:
    required = ("counts", "visits", "reward_count", "reward_mean", "reward_squares", "stray")
    fields: dict[str, Any] = {name: arrays.get(f"{prefix}/{name}") for name in Statistics._fields}
    fields |= {name: arrays[f"{prefix}/{name}"] for name in required}
    if f"{prefix}/raw_rewards/size" in arrays:
        raw = (arrays[f"{prefix}/raw_rewards/{name}"] for name in RawRewards._fields)
        fields["raw_rewards"] = RawRewards(*raw)
    return Statistics(**fields)
