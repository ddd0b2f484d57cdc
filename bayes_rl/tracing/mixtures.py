"""Proving that each row of an array is a weighted sum of whole rows of some sites.

A weight may depend on other sites and on the row, but not on the place within the row.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from bayes_rl.support.jaxprs.operations import fills, operation_of
from bayes_rl.tracing.following import Followed, moved_inputs, with_moved


class Share(NamedTuple):
    """`weight * table[row]`. Both are shaped like the array, but for a last axis of one."""

    site: str | None  # whose rows `table` holds; None for anything free of the sites followed
    table: Any  # [row, K], or [1, 1] for a number that is added to every entry
    row: Any  # as floats, so that the program's own moves apply to it
    weight: Any
    is_fixed: bool  # no site moves the table


def whole_rows(site: str | None, array: Any, is_fixed: bool) -> list[Share]:
    shape = jnp.shape(array) or (1,)
    if site is None and shape[-1] == 1:
        return [Share(None, jnp.ones((1, 1)), jnp.zeros(jnp.shape(array)), array, True)]
    rows = jnp.arange(math.prod(shape[:-1]), dtype=float).reshape(*shape[:-1], 1)
    return [Share(site, array.reshape(-1, shape[-1]), rows, jnp.ones_like(rows), is_fixed)]


def shares_of(array: Followed) -> list[Share]:
    return array.about or whole_rows(None, array.value, array.is_fixed)


def mixture_rule(equation: JaxprEqn, given: list[Followed]) -> list[list[Share]] | None:
    name = operation_of(equation)
    output: Any = equation.outvars[0].aval
    widths = {jnp.shape(each.value)[-1:] for each in given if each.about is not None}
    if widths != {output.shape[-1:]} or output.dtype != np.float64 or len(equation.outvars) > 1:
        return None
    narrow = (*output.shape[:-1], 1)

    def spread(shares: list[Share]) -> list[list[Share]]:
        wide = functools.partial(jnp.broadcast_to, shape=narrow)
        return [[s._replace(row=wide(s.row), weight=wide(s.weight)) for s in shares]]

    if name in ("add", "add_any"):
        return spread(shares_of(given[0]) + shares_of(given[1]))
    if name in ("mul", "div"):
        rows, factor = given if given[0].about is not None or name == "div" else given[::-1]
        if factor.about is not None or jnp.shape(factor.value)[-1:] not in ((), (1,)):
            return None
        scale = factor.value if name == "mul" else 1 / factor.value
        return spread([s._replace(weight=s.weight * scale) for s in rows.about])
    moved, changes = moved_inputs(equation, given), _for_one_column(equation, output.shape)
    if moved is None or changes is None:
        return None

    zeros = {i: jnp.zeros((*jnp.shape(given[i].value)[:-1], 1)) for i in moved}

    def move(position: int, array: Array) -> Array:
        """With zeros for the other pieces of a concatenation, and for rows that are filled in."""
        return with_moved(equation, given, zeros | {position: array}, 0.0, **changes)[0]

    shares = [
        s._replace(row=move(i, s.row), weight=move(i, s.weight))
        for i in moved
        for s in shares_of(given[i])
    ]
    if fills(equation):
        shares += whole_rows(None, with_moved(equation, given, zeros, None, **changes)[0], True)
    return [shares]


def _for_one_column(equation: JaxprEqn, shape: tuple[int, ...]) -> dict[str, Any] | None:
    """How a move's parameters change for a last axis of one; None unless it keeps rows whole."""
    name, parameters, last = operation_of(equation), equation.params, len(shape) - 1
    first: Any = equation.invars[0].aval
    narrow, before = (*shape[:-1], 1), first.ndim - 1
    if name == "broadcast_in_dim" and parameters["broadcast_dimensions"][-1] == last:
        return {"shape": narrow}
    if name == "reshape" and parameters["dimensions"] is None:
        return {"new_sizes": narrow}
    if name == "slice":
        return {"limit_indices": (*parameters["limit_indices"][:-1], 1)}
    if name == "dynamic_slice":
        return {"slice_sizes": (*parameters["slice_sizes"][:-1], 1)}
    if name == "gather":
        numbers = parameters["dimension_numbers"]
        is_whole = numbers.offset_dims[-1:] == (last,) and before not in numbers.start_index_map
        is_whole &= parameters["slice_sizes"][-1] == shape[-1] > 1
        return {"slice_sizes": (*parameters["slice_sizes"][:-1], 1)} if is_whole else None
    keeps_rows = {
        "copy": lambda: True,
        "convert_element_type": lambda: True,
        "squeeze": lambda: before not in parameters["dimensions"],
        "transpose": lambda: parameters["permutation"][-1] == last,
        "concatenate": lambda: parameters["dimension"] != last,
        "stack": lambda: parameters["axis"] != last,
    }
    return {} if name in keeps_rows and keeps_rows[name]() else None
