"""How the library runs JAX: in float64, on threads, and without touching global settings."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from bayes_rl.support.capacity import n_cores

P = ParamSpec("P")
T = TypeVar("T")
Item = TypeVar("Item")


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` with 64-bit JAX types, whatever the user's global flag says."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64():
            return function(*args, **kwargs)

    return wrapped


def compiled(
    function: Callable[..., T], static_argnums: int | tuple[int, ...] = (), **options: Any
) -> Callable[..., T]:
    """`jax.jit` for an entry point: one that is called from Python, not from traced code."""
    # Cores are shared out by seed. Scheduling one seed's small operations across them too costs
    # more in hand-overs than it gains.
    options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    return in_float64(jax.jit(function, static_argnums=static_argnums, compiler_options=options))


def computed_once(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` as NumPy arrays, compiled so that unused arrays are never built.

    Folding constants gains nothing here, and takes minutes on a table made by `jnp.full`.
    """
    return to_numpy(compiled(function, xla_disable_hlo_passes="constant_folding")(*arguments))


def map_on_cores(function: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    """Map over threads. Compiled code releases the interpreter lock, so they run side by side."""
    if len(items) <= 1:
        return [in_float64(function)(item) for item in items]
    pool = ThreadPoolExecutor(min(n_cores(), len(items)))
    try:
        return list(pool.map(in_float64(function), items))
    finally:
        pool.shutdown(cancel_futures=True)


def to_numpy(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


def either(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` on two trees of arrays."""
    return jax.tree.map(lambda a, b: jax.numpy.where(condition, a, b), chosen, otherwise)


def keep_on_calling_thread(never: jax.Array) -> jax.Array:
    """Zero. A program that uses it runs where it is called, instead of on JAX's own threads.

    Handing a short program over and back takes several times as long as running it. The switch
    for that is global, but JAX also keeps a program that holds a callback, even one never reached.
    Such a program is left out of the compilation cache. `never` is a traced False.
    """
    zero = np.float32(0)
    return jax.lax.cond(never, lambda: jax.pure_callback(lambda: zero, zero), lambda: zero)
