"""Proving which elements of an input each element of an array cannot depend on.

Beside the program runs a linear one with no negative coefficient, which has a path wherever the
program has one. Its Jacobian is therefore zero only where there is no path.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from bayes_rl.support.jaxprs.indexing import linearized
from bayes_rl.support.jaxprs.operations import ELEMENTWISE, operation_of
from bayes_rl.support.jaxprs.program import applied, pruned, trace
from bayes_rl.tracing.following import LOST, Followed, follow_closed, moved_inputs, with_moved

_ELEMENTWISE = set(ELEMENTWISE.split())


def reach(function: Callable[[Array, Any, Any], Array], size: int, fixed: Any, free: Any) -> Array:
    """Bool `[output, size]`: whether each element of `function(x, fixed, free)` may depend on each
    of `x`, for this value of `fixed` and any value of `free`. It is meant to be traced.
    """
    program, shape = trace(function, np.zeros(size), fixed, free)
    others = [*map(Followed, jax.tree.leaves(fixed))]
    others += [Followed(jnp.zeros(x.shape, x.dtype), False) for x in jax.tree.leaves(free)]

    def paths(weights: Array) -> Array:
        inputs = [Followed(jnp.ones(size), False, weights), *others]
        (output,) = follow_closed(pruned(program), inputs, _rule)
        return jnp.full(shape.shape, weights.sum()) if output.about is LOST else _weights(output)

    linear = linearized(lambda weights: paths(weights).ravel(), jnp.zeros(size))[1]
    n_outputs = math.prod(shape.shape)
    return jacobian(linear, size, n_outputs, forward=size < n_outputs) != 0


def jacobian(linear: Callable[[Array], Array], size: int, n_outputs: int, forward: bool) -> Array:
    if forward:
        return jax.vmap(linear, out_axes=1)(jnp.eye(size))
    return jax.vmap(jax.linear_transpose(linear, jnp.zeros(size)))(jnp.eye(n_outputs))[0]


def _weights(array: Followed) -> Array:
    return jnp.zeros(jnp.shape(array.value)) if array.about is None else array.about


def _rule(equation: JaxprEqn, given: list[Followed]) -> list[Array]:
    name, outputs = operation_of(equation), [jnp.zeros(v.aval.shape) for v in equation.outvars]  # type: ignore[attr-defined]
    present = [each.about for each in given if each.about is not None]
    if (moved := moved_inputs(equation, given)) is not None:
        return with_moved(equation, given, {i: _weights(given[i]) for i in moved}, 0.0)
    if name == "dynamic_slice" and all(start.about is None for start in given[1:]):
        # Along an axis whose index is not fixed, any element may be read.
        axes = [axis for axis, start in enumerate(given[1:]) if not start.is_fixed]
        spread = jnp.broadcast_to(present[0].sum(axes, keepdims=True), present[0].shape)
        return applied(equation, spread, *(start.value for start in given[1:]))
    if name in ("reduce_sum", "cumsum"):
        return applied(equation, *present)
    is_float = equation.outvars[0].aval.dtype == np.float64  # type: ignore[attr-defined]
    if name in ("mul", "dot_general") and len(present) == 1 and is_float:
        factors = (
            1.0 * ((jnp.asarray(each.value) != 0) | (not each.is_fixed))
            if each.about is None
            else each.about
            for each in given
        )
        return applied(equation, *(jnp.asarray(factor, float) for factor in factors))
    if name in _ELEMENTWISE:
        return [outputs[0] + sum(present)]
    return [output + sum(weights.sum() for weights in present) for output in outputs]
