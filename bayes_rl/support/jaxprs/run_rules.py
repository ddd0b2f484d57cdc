"""Single operations on arrays whose last axis is runs. A rule may decline by returning None."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from bayes_rl.support.jaxprs.operations import ELEMENTWISE
from bayes_rl.support.jaxprs.program import applied

# The compiler vectorises a sum only along its own axis, so up to this many terms are written out.
_SHORT = 32


class Value(NamedTuple):
    array: Any
    has_runs: bool


def with_runs(value: Value, n_runs: int) -> Any:
    if value.has_runs:
        return value.array
    shape = np.shape(value.array)
    return jax.lax.broadcast_in_dim(value.array, (*shape, n_runs), range(len(shape)))


def _shape_of_result(equation: JaxprEqn) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape  # type: ignore[attr-defined]


def _elementwise(equation: JaxprEqn, given: list[Value], n_runs: int) -> list[Any]:
    shape = (*_shape_of_result(equation), n_runs)
    return applied(equation, *(jnp.broadcast_to(with_runs(v, n_runs), shape) for v in given))


def _along_own_axes(equation: JaxprEqn, given: list[Value], n_runs: int) -> list[Any]:
    """For one that names the axes it works on, and leaves the others alone."""
    return applied(equation, *(with_runs(value, n_runs) for value in given))


def _reshape(equation: JaxprEqn, given: list[Value], n_runs: int) -> list[Any] | None:
    if equation.params.get("dimensions") is not None:
        return None
    return [given[0].array.reshape(*_shape_of_result(equation), n_runs)]


def _broadcast(equation: JaxprEqn, given: list[Value], n_runs: int) -> list[Any]:
    shape, places = _shape_of_result(equation), equation.params["broadcast_dimensions"]
    return [jax.lax.broadcast_in_dim(given[0].array, (*shape, n_runs), (*places, len(shape)))]


def _transpose(equation: JaxprEqn, given: list[Value], n_runs: int) -> list[Any]:
    order = equation.params["permutation"]
    return [given[0].array.transpose(*order, len(order))]


def _bitcast(equation: JaxprEqn, given: list[Value], n_runs: int) -> list[Any]:
    """A wider type is made from the last axis, and JAX's own rule would take the runs for that."""
    return [jnp.moveaxis(applied(equation, jnp.moveaxis(given[0].array, -1, 0))[0], 0, -1)]


def _terms(array: Any, axes: tuple[int, ...]) -> list[Any] | None:
    count = math.prod(array.shape[axis] for axis in axes)
    if not 0 < count <= _SHORT:
        return None
    array = jnp.moveaxis(array, axes, range(len(axes)))
    return list(jnp.unstack(array.reshape(count, *array.shape[len(axes) :])))


def _reduction(combine: Callable[[Any, Any], Any]) -> Any:
    def rule(equation: JaxprEqn, given: list[Value], n_runs: int) -> list[Any]:
        if (terms := _terms(given[0].array, tuple(equation.params["axes"]))) is None:
            return _along_own_axes(equation, given, n_runs)
        return [functools.reduce(combine, terms)]

    return rule


def _argmax(equation: JaxprEqn, given: list[Value], n_runs: int) -> list[Any]:
    if (terms := _terms(given[0].array, tuple(equation.params["axes"]))) is None:
        return _along_own_axes(equation, given, n_runs)
    best, place = terms[0], jnp.zeros(terms[0].shape, equation.params["index_dtype"])
    for number, term in enumerate(terms[1:], 1):
        # As in `argmax`, the first NaN wins.
        place = jnp.where(~(term <= best) & (best == best), number, place)
        best = jnp.maximum(best, term)
    return [place]


def _product(equation: JaxprEqn, given: list[Value], n_runs: int) -> list[Any] | None:
    axes, batches = equation.params["dimension_numbers"]
    dtype: Any = equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
    left, right = (_terms(with_runs(v, n_runs), tuple(a)) for v, a in zip(given, axes, strict=True))
    if batches[0] or left is None or right is None or dtype.kind != "f":
        return None
    outer = (*left[0].shape[:-1], *[1] * (right[0].ndim - 1), n_runs)
    products = (
        a.reshape(outer).astype(dtype) * b.astype(dtype) for a, b in zip(left, right, strict=True)
    )
    return [functools.reduce(jnp.add, products)]


RULES: dict[str, Callable[[JaxprEqn, list[Value], int], list[Any] | None]] = {
    **dict.fromkeys(ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(("concatenate", "stack", "unstack", "squeeze", "rev"), _along_own_axes),
    "reshape": _reshape,
    "broadcast_in_dim": _broadcast,
    "transpose": _transpose,
    "bitcast_convert_type": _bitcast,
    "reduce_sum": _reduction(jax.lax.add),
    "reduce_max": _reduction(jax.lax.max),
    "reduce_min": _reduction(jax.lax.min),
    "reduce_and": _reduction(jax.lax.bitwise_and),
    "reduce_or": _reduction(jax.lax.bitwise_or),
    "argmax": _argmax,
    "dot_general": _product,
}
