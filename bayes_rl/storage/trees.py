"""An agent's state as named arrays. The names are its fields', and no part of the format."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bayes_rl.storage.records import Arrays


def _name(path: Any) -> str:
    return f"/{jax.tree_util.keystr(path, simple=True, separator='/')}".rstrip("/")


def to_arrays(tree: Any, prefix: str = "") -> Arrays:
    leaves = jax.tree.leaves_with_path(tree)
    return {prefix + _name(path): np.asarray(leaf) for path, leaf in leaves}


def restored(fresh: Any, arrays: Arrays, is_optional: Callable[[Any], bool]) -> Any:
    """The saved tree. An optional part that is not shaped like `fresh` is taken from that."""
    unused = dict(arrays)

    def part(path: Any, node: Any) -> Any:
        prefix = _name(path)
        saved = {n: unused.pop(n) for n in arrays if f"{n}/".startswith(f"{prefix}/")}
        if _shapes(saved) == _shapes(to_arrays(node, prefix)):
            return jax.tree.map_with_path(lambda rest, _: saved[prefix + _name(rest)], node)
        if is_optional(node):
            return node
        raise _mismatch(prefix)

    tree = jax.tree.map_with_path(part, fresh, is_leaf=is_optional)
    if unused:
        raise _mismatch(min(unused))
    return tree


def _shapes(arrays: Arrays) -> dict[str, tuple[int, ...]]:
    return {name: array.shape for name, array in arrays.items()}


def _mismatch(name: str) -> ValueError:
    return ValueError(f"The agent does not match the saved one: they differ in agent{name}.")
