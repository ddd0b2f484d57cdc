"""Getting past JAX's caches, where they may hold an old trace of a user's function.

`scan`, `cond`, `jit` and the like remember the trace of a function by its identity, whatever the
globals, closure or attributes that it reads have since become. Going without those caches is slow,
since every `jnp` function is in them too, so it is done only for a program that needs it.
"""

import functools
import itertools
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax.extend import linear_util
from jax.extend.core import JaxprEqn

from bayes_rl.support.jaxprs.digest import is_in_library

T = TypeVar("T")

# Names the operations that replay a program, and so call nobody's function.
REPLAYED = "bayes_rl_program"
_BETWEEN_CLEARINGS = 128

_context, _numbers = jax.make_user_context(), itertools.count(1)


def may_be_stale(program: Any) -> bool:
    """Whether a loop, branch or call in it holds code from outside the libraries."""
    for body in _bodies_in(program):
        # A library's own body may have called a function that it was given, as `odeint` does.
        files = set(map(_calling_file, _not_replayed(body)))
        source = getattr(body, "jaxpr", body).debug_info.func_src_info.partition(" at ")[2]
        if not all(map(is_in_library, {source, *files} - {""})):
            return True
    return False


def _calling_file(equation: JaxprEqn) -> str:
    """Where JAX was called from, within the body that the operation belongs to."""
    traceback = equation.source_info.traceback
    codes: list[Any] = traceback.raw_frames()[0] if traceback else []
    return next((code.co_filename for code in codes if _is_outside_jax(code.co_filename)), "")


@functools.cache
def _is_outside_jax(path: str) -> bool:
    is_pythons = os.path.dirname(path) == os.path.dirname(functools.__file__)
    return not is_pythons and not is_in_library(path, ("jax",))


def afresh(tracing: Callable[[], tuple[Any, Any]]) -> tuple[Any, Any]:
    """The program and shapes that `tracing` gives when no earlier trace is reused."""
    if (number := next(_numbers)) % _BETWEEN_CLEARINGS == 0:
        jax.clear_caches()  # they keep what is traced here, though nothing can use it again
    with _context(number):
        program, shapes = tracing()
    # Derivative rules are traced later, when they are first needed.
    for body in (program, *_bodies_in(program)):
        for parameters in (equation.params for equation in body.eqns):
            for key, rule in parameters.items():
                if isinstance(rule, linear_util.WrappedFun):
                    parameters[key] = _in_context(rule, number)
    return program, shapes


@linear_util.transformation2
def _in_context(rule: Callable[..., T], number: int, *arguments: Any) -> T:
    with _context(number):
        return rule(*arguments)


def _bodies_in(program: Any) -> Iterator[Any]:
    for equation in _not_replayed(program):
        for body in bodies_of(equation):
            yield body
            yield from _bodies_in(body)


def _not_replayed(program: Any) -> Iterator[JaxprEqn]:
    return (e for e in program.eqns if REPLAYED not in str(e.source_info.name_stack))


def bodies_of(equation: JaxprEqn) -> list[Any]:
    return [
        item for item in jax.tree.leaves(list(equation.params.values())) if hasattr(item, "eqns")
    ]
