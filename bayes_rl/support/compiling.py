"""Compiling programs, sharing them, and letting them go.

`jax.jit` keeps each program for good, at megabytes and a hundred or more memory maps apiece. Here
only the latest are kept. A program's arrays of floats are passed in rather than built in, so
functions that trace to the same operations share one program, whatever their numbers.
"""

import functools
import itertools
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from bayes_rl.support.forks import check_jax_is_usable
from bayes_rl.support.jaxprs.digest import digest_of
from bayes_rl.support.jaxprs.linear_algebra import with_single_matrices
from bayes_rl.support.jaxprs.program import equations_in, is_numpy, program_of, trace
from bayes_rl.support.output.progress import shown_as_compiling
from bayes_rl.support.runtime import in_float64, to_numpy

T = TypeVar("T")

# A prior takes five to ten. A live learner's are in constant use, and so are never the oldest.
MOST_KEPT = 128

# Cores are shared out by seed. Scheduling one seed's small operations across them too costs more
# in hand-overs than it gains.
_ONE_CORE = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
# Folding the tables of a large prior takes minutes, and gains nothing in a program that runs once.
NO_FOLDING: dict[str, Any] = {"xla_disable_hlo_passes": "constant_folding"}
# For a chain, the older way of writing kernels compiles in two thirds of the time and runs as
# fast. Later versions of JAX have dropped it.
MANY_SMALL_STEPS: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)
_LARGE_TABLE = 2**16  # built in, it would be copied several times over
_PACKED = 64  # numbers in a constant
_SMALL = 2**20  # numbers in a program's largest array
# These hand single operations to other threads or to a library, which pays only for large arrays.
_SHARING_PASSES, _TOO_SMALL_TO_SHARE = ("cpu-parallel-task-assigner", "dot-library-rewriter"), 2**17


class _Call(NamedTuple):
    program: Callable[..., list[Any]]
    numbers: list[Any]
    outputs: Any


_calls: OrderedDict[Any, _Call] = OrderedDict()
_programs: weakref.WeakValueDictionary[Any, Any] = weakref.WeakValueDictionary()
_is_accepted: dict[tuple[str, Any], bool] = {}  # of each option and value that has been probed
_n_dropped, _n_clearings = itertools.count(1), 0
_tracing, _bookkeeping = threading.RLock(), threading.Lock()


def compiled(
    function: Callable[..., T], static_argnums: int | tuple[int, ...] = (), **options: Any
) -> Callable[..., T]:
    """`jax.jit` for an entry point: one that is called from Python, not from traced code.

    The static arguments must come first. `is_brief=True` says that it runs for less time than it
    takes to compile. Any other option goes to the compiler.
    """
    n_static = np.size(static_argnums)
    assert np.array_equal(np.ravel(static_argnums), range(n_static))

    @in_float64
    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        static, (leaves, structure) = arguments[:n_static], jax.tree.flatten(arguments[n_static:])
        key = call, static, structure, tuple(map(_signature, leaves))
        if (found := _kept(key)) is None:
            with _tracing:  # threads that start together would otherwise all trace it
                found = _kept(key) or _keep(
                    key, _prepare(function, static, arguments[n_static:], options)
                )
        return jax.tree.unflatten(found.outputs, found.program(*found.numbers, *leaves))

    return call


@in_float64
def computed_once(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` as NumPy arrays, compiled so that unused arrays are never built."""
    program, numbers, outputs = _prepare(function, (), arguments, {"is_brief": True} | NO_FOLDING)
    _keep(id(program), _Call(program, [], None))
    return to_numpy(jax.tree.unflatten(outputs, program(*numbers, *jax.tree.leaves(arguments))))


def _signature(leaf: Any) -> Any:
    return (leaf.shape, leaf.dtype) if hasattr(leaf, "shape") else type(leaf)


def _kept(key: Any) -> _Call | None:
    with _bookkeeping:
        if (found := _calls.get(key)) is not None:
            _calls.move_to_end(key)
        return found


def _keep(key: Any, call: _Call) -> _Call:
    global _n_clearings
    with _bookkeeping:
        _calls[key] = call
        _calls.move_to_end(key)
        is_full = len(_calls) > MOST_KEPT
        if is_full:
            _calls.popitem(last=False)
    # JAX also keeps the trace of every `jnp` function at every shape: about a megabyte a prior.
    if is_full and next(_n_dropped) % MOST_KEPT == 0:
        _n_clearings += 1
        jax.clear_caches()
    return call


@shown_as_compiling()
def _prepare(
    function: Callable[..., Any], static: tuple[Any, ...], arguments: Any, options: dict[str, Any]
) -> _Call:
    check_jax_is_usable()
    traced, outputs = trace(functools.partial(function, *static), *arguments)
    whole = program_of(with_single_matrices(traced), outputs)
    is_number = [c.dtype == np.float64 or c.size > _LARGE_TABLE for c in whole.constants]
    numbers = [c for c, passed in zip(whole.constants, is_number, strict=True) if passed]
    built_in = [None if passed else c for c, passed in zip(whole.constants, is_number, strict=True)]
    code, options = whole.code, _ONE_CORE | options
    largest = _largest_array(code.jaxpr)
    if options.pop("is_brief", False) and largest <= _SMALL:
        options |= _least_effort()
    if largest <= _TOO_SMALL_TO_SHARE:
        skipped = options.get("xla_disable_hlo_passes"), *_SHARING_PASSES
        options["xla_disable_hlo_passes"] = ",".join(filter(None, skipped))

    # Each argument adds to the cost of a call, so the small ones go in as one.
    shapes = [c.shape if c.size <= _PACKED and c.dtype == np.float64 else None for c in numbers]
    small = [np.ravel(c) for c, shape in zip(numbers, shapes, strict=True) if shape is not None]
    ends = np.cumsum([0, *map(len, small)]).tolist()
    numbers = [
        np.concatenate([*small, [0.0]]),
        *(c for c, s in zip(numbers, shapes, strict=True) if s is None),
    ]

    def run(packed: Any, *inputs: Any) -> list[Any]:
        given, parts = iter(inputs), (packed[a:b] for a, b in itertools.pairwise(ends))
        passed = (next(given) if shape is None else next(parts).reshape(shape) for shape in shapes)
        return code.run(*(next(passed) if c is None else c for c in built_in), *given)

    run.__name__ = getattr(function, "__name__", "program")
    numbers = [jax.device_put(c) if is_numpy(c) else c for c in numbers]
    digest = digest_of([code.jaxpr, built_in, options], is_final=True)
    if (program := _programs.get(digest)) is None:
        jitted, program = _compile(run, [*numbers, *jax.tree.leaves(arguments)], options)
        if any(e.primitive.name == "pure_callback" for e in equations_in(code.jaxpr)):
            program = _while_cached(jitted, program)
        if digest is not None:
            _programs[digest] = program
    return _Call(program, numbers, code.outputs)


def _compile(
    run: Callable[..., Any], inputs: list[Any], options: dict[str, Any]
) -> tuple[Any, Any]:
    """Jitted, and also compiled ahead of time, which outlives JAX's own caches.

    Options only save time, and XLA drops them without notice. They are probed when a compilation
    fails, so a JAX that takes them all pays nothing.
    """
    options = dict(option for option in options.items() if _is_accepted.get(option, True))
    try:
        jitted = jax.jit(run, compiler_options=options)
        return jitted, functools.partial(jitted.lower(*inputs).compile())
    except Exception:
        for option in options.items() - _is_accepted.keys():
            _is_accepted[option] = _probe(*option)
        if all(_is_accepted[option] for option in options.items()):
            raise
    return _compile(run, inputs, options)


def _probe(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: -x, compiler_options={name: value}).lower(0.0).compile()
    except Exception:
        return False
    return True


def _while_cached(jitted: Callable[..., T], ahead: Callable[..., T]) -> Callable[..., T]:
    """With a callback, only `jitted` is called by JAX's fast route. But it dies with the caches."""
    born = _n_clearings
    return lambda *inputs: (jitted if born == _n_clearings else ahead)(*inputs)


def _largest_array(jaxpr: Any) -> int:
    sizes = (getattr(v.aval, "size", 0) for e in equations_in(jaxpr) for v in e.outvars)
    return max(sizes, default=0)


def _least_effort() -> dict[str, Any]:
    """Options under which a program compiles in less than half the time."""
    options = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
    return options | MANY_SMALL_STEPS
