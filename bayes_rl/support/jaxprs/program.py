"""A traced function, split into its code and the arrays that it closed over."""

import contextlib
import functools
import gc
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, check_jaxpr, jaxpr_as_fun

from bayes_rl.support.errors import PriorError
from bayes_rl.support.jaxprs.digest import digest_of
from bayes_rl.support.jaxprs.stale_traces import REPLAYED, afresh, bodies_of, may_be_stale

JUMPS = "jumps"
_STEP_FUNCTIONS = {"lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "argmax", "argmin"}


class Code:
    """A program without constants. Those with one digest are equal."""

    def __init__(self, jaxpr: Jaxpr, outputs: Any) -> None:
        self.jaxpr, self.outputs = jaxpr, outputs
        self.run = jaxpr_as_fun(ClosedJaxpr(jaxpr, []))

    @functools.cached_property
    def digest(self) -> str | None:
        return digest_of([self.jaxpr, self.outputs])

    def __hash__(self) -> int:
        return hash(self.digest or id(self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and (self.digest or id(self)) == (other.digest or id(other))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Program:
    constants: list[Any]
    code: Code = field(metadata={"static": True})

    def __call__(self, *arguments: Any) -> Any:
        with jax.named_scope(REPLAYED):
            results = self.code.run(*self.constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.code.outputs, results)


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[ClosedJaxpr, Any]:
    """The function's program as it is now, and the shapes of its outputs."""
    tracing = functools.partial(_checked_trace, function, arguments)
    # An old trace may also be the cause of an error. Any other cause raises it again below.
    with contextlib.suppress(Exception):
        if not may_be_stale((traced := tracing())[0]):
            return traced
    try:
        return afresh(tracing)
    except (TypeError, ValueError) as error:
        if not _mixes_widths(error):
            raise
    # While a program that was traced in 32 bits lives, JAX gives its rounded copy of a NumPy array
    # to every other trace. Plain NumPyro leaves such programs in JAX's caches.
    jax.clear_caches()
    gc.collect()
    try:
        return afresh(tracing)
    except (TypeError, ValueError) as error:
        if not _mixes_widths(error):
            raise
        raise PriorError(
            f"{error} If a NumPy array that it reads is also in a program that you traced in 32 "
            "bits and still hold, give it a copy of the array, or call numpyro.enable_x64() first."
        ) from error


def _checked_trace(function: Callable[..., Any], arguments: Any) -> tuple[ClosedJaxpr, Any]:
    # JAX would reuse the trace of a function that it has seen, whatever that reads has become.
    traced, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    if any(is_numpy(constant) and constant.dtype.itemsize == 4 for constant in traced.consts):
        check_jaxpr(traced.jaxpr)
    return traced, shapes


def _mixes_widths(error: Exception) -> bool:
    return bool(
        re.search(r"(?s)(?=.*(float|int|\bf|\bi)32)(?=.*(float|int|\bf|\bi)64)", str(error))
    )


def program_of(traced: ClosedJaxpr, outputs: Any) -> Program:
    """With its own copy of every array that the user could still change."""
    constants = [np.array(c) if is_numpy(c) else c for c in traced.consts]
    return Program(constants, Code(_open(traced.jaxpr), jax.tree.structure(outputs)))


def with_numbers_apart(traced: ClosedJaxpr, outputs: Any) -> Program:
    """As `program_of`, with its scalars in one more constant: an array, which `compiled` passes
    in. Programs that differ only in their numbers then share their compiled code.
    """
    jaxpr, scalars = traced.jaxpr, dict[Var, float]()

    def lifted(atom: Any) -> Any:
        is_number = type(atom) is Literal and np.ndim(atom.val) == 0
        if not (is_number and atom.aval.dtype == np.float64 and np.isfinite(atom.val)):
            return atom
        scalars[variable := Var(atom.aval)] = float(atom.val)
        return variable

    def with_variables(equation: JaxprEqn) -> JaxprEqn:
        # A known exponent becomes a square root or a product, which is many times as fast.
        n_lifted = 1 if "pow" in equation.params.get("name", equation.primitive.name) else None
        operands = list(equation.invars)
        operands[:n_lifted] = map(lifted, operands[:n_lifted])
        return equation.replace(invars=operands)

    equations, results = list(map(with_variables, jaxpr.eqns)), list(map(lifted, jaxpr.outvars))
    numbers = np.array([*scalars.values(), 0.0])
    head = trace(lambda vector: jnp.unstack(vector[:-1]) if scalars else (), numbers)[0].jaxpr
    named = dict(zip(head.outvars, scalars, strict=True))
    unpacking = [e.replace(outvars=[named.get(v, v) for v in e.outvars]) for e in head.eqns]
    inputs = [*head.invars, *jaxpr.constvars, *jaxpr.invars]
    whole = Jaxpr([], inputs, results, unpacking + equations, jaxpr.effects, _unnamed(jaxpr))
    # As JAX's arrays, since a constant may be returned as it is, and then indexed by traced code.
    constants = [
        jax.device_put(np.array(c)) if is_numpy(c) else c for c in (numbers, *traced.consts)
    ]
    return Program(constants, Code(whole, jax.tree.structure(outputs)))


def pruned(program: ClosedJaxpr) -> ClosedJaxpr:
    """Without the operations that no output needs."""
    jaxpr, kept = program.jaxpr, []
    needed = {atom for atom in jaxpr.outvars if not isinstance(atom, Literal)}
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(equation.outvars):
            kept.append(equation)
            needed.update(atom for atom in equation.invars if not isinstance(atom, Literal))
    return ClosedJaxpr(jaxpr.replace(eqns=kept[::-1]), program.consts)


def with_constants_hoisted(traced: ClosedJaxpr, outputs: Any) -> Program:
    """As `program_of`, with all that can be computed without the arguments computed now.

    The results are its constants, so `scale * z` is one constant, whatever its factors are.
    """
    jaxpr, kept = pruned(traced).jaxpr, list[JaxprEqn]()
    known = dict(zip(jaxpr.constvars, traced.consts, strict=True))
    hoisted = set(jaxpr.constvars)
    for equation in jaxpr.eqns:
        variables = [atom for atom in equation.invars if not isinstance(atom, Literal)]
        if not equation.effects and all(variable in known for variable in variables):
            given = (a.val if isinstance(a, Literal) else known[a] for a in equation.invars)
            known.update(zip(equation.outvars, applied(equation, *given), strict=True))
            # What is made of literals alone stays, since a proof may need to read it.
            if not hoisted.isdisjoint(variables):
                hoisted.update(equation.outvars)
                continue
        kept.append(equation)
    used = [*(atom for equation in kept for atom in equation.invars), *jaxpr.outvars]
    constants = [*dict.fromkeys(a for a in used if not isinstance(a, Literal) and a in hoisted)]
    inputs = [*constants, *jaxpr.invars]
    rest = Jaxpr([], inputs, jaxpr.outvars, kept, jaxpr.effects, _unnamed(jaxpr))
    values = [np.array(known[c]) if is_numpy(known[c]) else known[c] for c in constants]
    return Program(values, Code(rest, jax.tree.structure(outputs)))


def inputs_read(jaxpr: Jaxpr, labels: Sequence[Any]) -> list[frozenset[Any]]:
    """For each output, the labels of the inputs that it may depend on. Where it may jump as one
    changes, there is also `(JUMPS, label)`.
    """
    read: dict[Any, Any] = {v: frozenset([x]) for v, x in zip(jaxpr.invars, labels, strict=True)}

    def of(atom: Any) -> frozenset[Any]:
        return frozenset() if isinstance(atom, Literal) else read[atom]

    for equation in jaxpr.eqns:
        found = frozenset().union(*map(of, equation.invars))
        inner = (each for body in bodies_of(equation) for each in equations_in(body))
        if any(each.primitive.name in _STEP_FUNCTIONS for each in (equation, *inner)):
            found |= {(JUMPS, label) for label in found.intersection(labels)}
        read.update(dict.fromkeys(equation.outvars, found))
    return list(map(of, jaxpr.outvars))


def applied(equation: JaxprEqn, *values: Any, **changes: Any) -> list[Any]:
    """The operation on other values, perhaps with other parameters."""
    primitive = equation.primitive
    results = primitive.bind(*values, **primitive.get_bind_params(equation.params | changes))
    return list(results) if primitive.multiple_results else [results]


def is_numpy(array: Any) -> bool:
    return not isinstance(array, jax.Array) and hasattr(array, "__array__")


def _open(jaxpr: Jaxpr) -> Jaxpr:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    return Jaxpr([], inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, _unnamed(jaxpr))


def _unnamed(jaxpr: Jaxpr) -> Any:
    return jaxpr.debug_info.with_unknown_names()


def equations_in(jaxpr: Any) -> Iterator[JaxprEqn]:
    """At any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for body in bodies_of(equation):
            yield from equations_in(body)
