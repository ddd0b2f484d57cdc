"""Calls back to Python, with 64-bit numbers and for many draws at once.

JAX may run a callback on a thread of its own, where 64-bit types are off, and would then round the
arguments and refuse the results. So they cross as pairs of 32-bit words.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import io_callback
from jax.extend.core import JaxprEqn

from bayes_rl.support.jaxprs.program import equations_in
from bayes_rl.support.jaxprs.rewriting import rewritten


def has_wide_callback(jaxpr: Any) -> bool:
    """Whether any that gives results has 64-bit numbers."""
    return any(e.outvars and _is_wide_callback(e) for e in equations_in(jaxpr))


def with_narrow_callbacks(program: Any) -> Any:
    return rewritten(program, lambda e: _is_wide_callback(e) or _refuses_vmap(e), _narrow)


def _is_wide(aval: Any) -> bool:
    return aval.dtype in (np.float64, np.int64, np.uint64)


def _is_wide_callback(equation: JaxprEqn) -> bool:
    atoms: list[Any] = [*equation.invars, *equation.outvars]
    is_callback = equation.primitive.name in ("pure_callback", "io_callback")
    return is_callback and any(_is_wide(atom.aval) for atom in atoms)


def _refuses_vmap(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "io_callback":
        return equation.params["ordered"]
    return equation.primitive.name == "pure_callback" and equation.params["vmap_method"] is None


def _narrow(equation: JaxprEqn) -> Callable[..., list[Array]]:
    inputs: list[Any] = [atom.aval for atom in equation.invars]
    callback, outputs = equation.params["callback"], equation.params["result_avals"]
    is_ordered = equation.params.get("ordered", False)

    def on_host(*words: Any) -> list[np.ndarray]:
        with jax.enable_x64():
            arguments = (
                jnp.asarray(_joined(w, aval)) for w, aval in zip(words, inputs, strict=True)
            )
            return [_words(r, aval) for r, aval in zip(callback(*arguments), outputs, strict=True)]

    def on_device(*arguments: Array) -> list[Array]:
        cast = jax.lax.bitcast_convert_type
        words = (cast(x, np.uint32) if _is_wide(x) else x for x in arguments)
        wanted = [
            jax.ShapeDtypeStruct(
                *(((*a.shape, 2), np.uint32) if _is_wide(a) else (a.shape, a.dtype))
            )
            for a in outputs
        ]
        if equation.primitive.name == "io_callback":
            results = io_callback(on_host, wanted, *words, ordered=is_ordered)
        else:
            results = jax.pure_callback(on_host, wanted, *words, vmap_method="sequential")
        return [
            cast(r, a.dtype) if _is_wide(a) else r for r, a in zip(results, outputs, strict=True)
        ]

    return jax.custom_batching.sequential_vmap(on_device) if is_ordered else on_device


def _joined(words: Any, aval: Any) -> Any:
    return np.ascontiguousarray(words).view(aval.dtype)[..., 0] if _is_wide(aval) else words


def _words(result: Any, aval: Any) -> np.ndarray:
    array = np.asarray(result, aval.dtype)
    return np.ascontiguousarray(array[..., None]).view(np.uint32) if _is_wide(aval) else array
