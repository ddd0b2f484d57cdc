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
    rows = jax.vmap(jax.linear_transpose(linear, jnp.zeros(size)))(jnp.eye(math.prod(shape.shape)))
    return rows[0] != 0


def _weights(array: Followed) -> Array:
    return jnp.zeros(jnp.shape(array.value)) if array.about is None else array.about


def _rule(equation: JaxprEqn, given: list[Followed]) -> list[Array]:
    name, outputs = operation_of(equation), [jnp.zeros(v.aval.shape) for v in equation.outvars]  # type: ignore[attr-defined]
    present = [each.about for each in given if each.about is not None]
    if (moved := moved_inputs(equation, given)) is not None:
        return with_moved(equation, given, {i: _weights(given[i]) for i in moved}, 0.0)
    if name in ("reduce_sum", "cumsum"):
        return applied(equation, *present)
    if name in ("mul", "dot_general") and len(present) == 1:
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
