"""Programs whose derivatives are right whatever their indices are.

`x[i]` promises JAX that `i` is in range, and `unique_indices` that none repeats. Values do not rest
on either promise, but derivatives do: an index past the end reads the last element, while the
gradient of that read is dropped.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import JaxprEqn, jaxpr_as_fun
from jax.lax import GatherScatterMode

from bayes_rl.support.jaxprs.operations import operation_of
from bayes_rl.support.jaxprs.program import applied, pruned, trace
from bayes_rl.support.jaxprs.rewriting import rewritten


def linearized(function: Callable[[Any], Any], point: Any) -> tuple[Any, Callable[[Any], Any]]:
    """`jax.linearize` of a function that gives one array, without those promises. Operations that
    the array does not need are left out, since they may have no derivative.
    """
    program = rewritten(pruned(trace(function, point)[0]), _promises, _without_promises)
    return jax.linearize(lambda x: jaxpr_as_fun(program)(*jax.tree.leaves(x))[0], point)


def _changes(equation: JaxprEqn) -> dict[str, Any]:
    name, changes = operation_of(equation), dict[str, Any]()
    if name and equation.params.get("mode") == GatherScatterMode.PROMISE_IN_BOUNDS:
        is_read = name == "gather"
        changes["mode"] = GatherScatterMode.CLIP if is_read else GatherScatterMode.FILL_OR_DROP
    if name and equation.params.get("unique_indices"):
        changes["unique_indices"] = False
    return changes


def _promises(equation: JaxprEqn) -> bool:
    return bool(_changes(equation))


def _without_promises(equation: JaxprEqn) -> Callable[..., list[Any]]:
    return functools.partial(applied, equation, **_changes(equation))
