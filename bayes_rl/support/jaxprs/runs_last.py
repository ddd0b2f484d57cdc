"""`jax.vmap`, with the runs kept on the last axis throughout.

`vmap` moves them to the front, which leaves the innermost loops a handful of states to work on and
the processor's vector lanes empty. Here a function is traced for one run, and each operation is
then applied to them all. An operation without a rule in `run_rules` goes through `vmap`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal

from bayes_rl.support.jaxprs.operations import operation_of
from bayes_rl.support.jaxprs.program import applied, trace
from bayes_rl.support.jaxprs.run_rules import RULES, Value, with_runs


def over_runs(function: Callable[..., Any], shared: Any, own: Any) -> Any:
    """`function(shared, own)` for each run. Arrays in `own` and in the result have runs last."""
    n_runs = jax.tree.leaves(own)[0].shape[-1]
    one = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[:-1], array.dtype), own)
    traced, shapes = trace(functools.partial(function, shared), one)
    results = _run(traced, [Value(array, True) for array in jax.tree.leaves(own)], n_runs)
    return jax.tree.unflatten(jax.tree.structure(shapes), [with_runs(r, n_runs) for r in results])


def _run(program: Any, inputs: Sequence[Value], n_runs: int) -> list[Value]:
    jaxpr = program.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= {v: Value(c, False) for v, c in zip(jaxpr.constvars, program.consts, strict=True)}

    def read(atom: Any) -> Value:
        return Value(atom.val, False) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, list(map(read, equation.invars)), n_runs)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: JaxprEqn, given: list[Value], n_runs: int) -> list[Value]:
    name, arrays = operation_of(equation), [value.array for value in given]
    if not any(value.has_runs for value in given):
        return [Value(result, False) for result in applied(equation, *arrays)]
    if name in _PROGRAMS and (values := _PROGRAMS[name](equation, given, n_runs)) is not None:
        return values
    results = RULES[name](equation, given, n_runs) if name in RULES else None
    if results is None:
        axes = tuple(-1 if value.has_runs else None for value in given)
        results = jax.vmap(functools.partial(applied, equation), axes, -1)(*arrays)
    return [Value(result, True) for result in results]


def _call(equation: JaxprEqn, given: list[Value], n_runs: int) -> list[Value]:
    return _run(equation.params.get("jaxpr") or equation.params["call_jaxpr"], given, n_runs)


def _cond(equation: JaxprEqn, given: list[Value], n_runs: int) -> list[Value] | None:
    index, *operands = given
    if index.has_runs:
        return None

    def branch(program: Any) -> list[Any]:
        return [with_runs(result, n_runs) for result in _run(program, operands, n_runs)]

    branches = [functools.partial(branch, program) for program in equation.params["branches"]]
    return [Value(result, True) for result in jax.lax.switch(index.array, branches)]


def _scan(equation: JaxprEqn, given: list[Value], n_runs: int) -> list[Value]:
    body, options = equation.params["jaxpr"], {n: equation.params[n] for n in _SCAN_OPTIONS}

    # Constants and then the carry keep their shapes in the body. The rest lose an axis.
    def n_whole(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

    n_carried, end = (
        n_whole(equation.outvars, body.jaxpr.outvars),
        n_whole(equation.invars, body.jaxpr.invars),
    )
    flags = _settled(body, [value.has_runs for value in given], slice(end - n_carried, end))
    fixed, carried = given[: end - n_carried], flags[end - n_carried : end]

    def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        results = _run(body, fixed + list(map(Value, carry + rows, flags[len(fixed) :])), n_runs)
        return _arrays(results, carried, n_runs), [
            with_runs(r, n_runs) for r in results[n_carried:]
        ]

    start = _arrays(given[len(fixed) :], carried, n_runs)
    carry, stacked = jax.lax.scan(step, start, [value.array for value in given[end:]], **options)
    return [*map(Value, carry, carried), *(Value(array, True) for array in stacked)]


def _while(equation: JaxprEqn, given: list[Value], n_runs: int) -> list[Value]:
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    n_tested, n_fixed = equation.params["cond_nconsts"], equation.params["body_nconsts"]
    tested, fixed, start = given[:n_tested], given[n_tested:][:n_fixed], given[n_tested + n_fixed :]
    carried = _settled(body, [v.has_runs for v in fixed + start], slice(n_fixed, None))[n_fixed:]
    if end_apart := _reached(test, [value.has_runs for value in tested] + carried)[0]:
        carried = [True] * len(carried)

    def with_verdict(carry: list[Any]) -> tuple[list[Any], Any]:
        return carry, _run(test, tested + list(map(Value, carry, carried)), n_runs)[0].array

    def step(state: tuple[list[Any], Any]) -> tuple[list[Any], Any]:
        carry, goes_on = state
        new = _arrays(_run(body, fixed + list(map(Value, carry, carried)), n_runs), carried, n_runs)
        if end_apart:
            new = [jnp.where(goes_on, a, b) for a, b in zip(new, carry, strict=True)]
        return with_verdict(new)

    first = with_verdict(_arrays(start, carried, n_runs))
    last = jax.lax.while_loop(lambda state: jnp.any(state[1]), step, first)[0]
    return list(map(Value, last, carried))


def _arrays(values: Sequence[Value], flags: Sequence[bool], n_runs: int) -> list[Any]:
    """The first of `values`, one for each flag, and with runs wherever that is set."""
    return [
        with_runs(v, n_runs) if flag else v.array for v, flag in zip(values, flags, strict=False)
    ]


def _reached(program: Any, flags: Sequence[bool]) -> list[bool]:
    """Which outputs may differ between runs, if these inputs do."""
    jaxpr = program.jaxpr
    varies = {variable for variable, flag in zip(jaxpr.invars, flags, strict=True) if flag}

    def has_runs(atom: Any) -> bool:
        return not isinstance(atom, Literal) and atom in varies

    for equation in jaxpr.eqns:
        if any(map(has_runs, equation.invars)):
            varies.update(equation.outvars)
    return list(map(has_runs, jaxpr.outvars))


def _settled(body: Any, flags: list[bool], carry: slice) -> list[bool]:
    """A loop's inputs, with every part of the carry flagged that comes to differ between runs."""
    while True:
        after = [a or b for a, b in zip(flags[carry], _reached(body, flags), strict=False)]
        if after == flags[carry]:
            return flags
        flags[carry] = after


_SCAN_OPTIONS = ("length", "reverse", "unroll")
_PROGRAMS: dict[str, Callable[[JaxprEqn, list[Value], int], list[Value] | None]] = {
    "jit": _call,
    "custom_jvp_call": _call,
    "cond": _cond,
    "scan": _scan,
    "while": _while,
}
