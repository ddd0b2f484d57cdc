"""Proving that each element of an array depends on at most one element of an input."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from bayes_rl.support.compiling import computed_once
from bayes_rl.support.jaxprs.operations import operation_of
from bayes_rl.support.jaxprs.program import trace
from bayes_rl.tracing.following import LOST, Followed, follow_closed, moved_inputs, with_moved

NO_SOURCE, _SEVERAL = -1.0, -2.0
_ELEMENTWISE = {"add", "add_any", "sub", "neg", "mul", "div", "select_n"}


def single_sources(
    function: Callable[[Array, Any], Array], shape: tuple[int, ...], others: Any
) -> np.ndarray | None:
    """For each element of `function(x, others)`, the flat index of the one element of `x` that it
    depends on, or -1 for none, whatever `others` are. None unless there is always at most one.
    """
    program = trace(function, jax.ShapeDtypeStruct(shape, float), others)[0]

    def sources() -> Array | None:
        numbered = jnp.arange(math.prod(shape), dtype=float).reshape(shape)
        rest = (Followed(jnp.zeros(x.shape, x.dtype), False) for x in jax.tree.leaves(others))
        (output,) = follow_closed(program, [Followed(numbered, False, numbered), *rest], _rule)
        return None if output.about is LOST else _sources(output)

    found = computed_once(sources)
    return found.astype(int) if found is not None and (found >= NO_SOURCE).all() else None


def _sources(array: Followed) -> Array:
    return jnp.full(jnp.shape(array.value), NO_SOURCE) if array.about is None else array.about


def _rule(equation: JaxprEqn, given: list[Followed]) -> list[Array] | None:
    if (moved := moved_inputs(equation, given)) is not None:
        return with_moved(equation, given, {i: _sources(given[i]) for i in moved}, NO_SOURCE)
    if operation_of(equation) not in _ELEMENTWISE:
        return None

    def merged(first: Array, second: Array) -> Array:
        agree = (first == second) | (second == NO_SOURCE)
        return jnp.where(first == NO_SOURCE, second, jnp.where(agree, first, _SEVERAL))

    return [functools.reduce(merged, map(_sources, given))]
