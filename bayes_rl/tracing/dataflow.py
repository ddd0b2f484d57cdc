"""How each output of a traced program depends on each input.

Conjugacy rests on what is claimed here, so every claim is a proof. An operation that is not
listed, or has a parameter that is not known, makes its results depend on all its inputs, in no
particular way. One with an effect, such as reading a ref, makes them depend on every site.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from bayes_rl.support.jaxprs.digest import is_jaxs
from bayes_rl.support.jaxprs.operations import fills, operation_of


@dataclass(frozen=True)
class Flow:
    """How an array depends on one site."""

    # Each element is either a copy of a fixed element of the site, or free of the site.
    copied: bool = False
    # Element i is c[i] * site[i] ** power, in flat order, where c is free of the site.
    power: float | None = None
    # Each element is c * x ** degree for a fixed element x of the site, or else is free of the
    # site. With `is_everywhere`, none is free of it.
    degree: float | None = None
    is_everywhere: bool = False
    # It is A @ site + b, where A and b are free of the site. A depends on `partners` at most.
    affine: bool = False
    partners: frozenset[str] = frozenset()
    # Some path from the site has a derivative; some path may jump. These only choose a sampler.
    smooth: bool = True
    jumps: bool = False

    @property
    def is_site(self) -> bool:
        """The array is the site itself, apart from a reshape."""
        return self.copied and self.power == 1


class Flows(dict[str, Flow]):
    """The flow from each site that an array depends on. JAX treats this subclass as a leaf."""


CALLS = {"jit", "custom_jvp_call", "custom_vjp_call", "remat2"}
_ORDER_KEEPING = {"reshape", "squeeze", "broadcast_in_dim", "copy", "convert_element_type"}
# For operations that move elements about, which inputs hold the elements. The rest say where.
MOVED_INPUTS = {
    **dict.fromkeys(
        [*_ORDER_KEEPING, "transpose", "rev", "slice", "split", "unstack", "tile"], slice(None)
    ),
    **dict.fromkeys(["concatenate", "stack", "pad"], slice(None)),
    "gather": slice(1),
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
    "select_n": slice(1, None),
}
# The inputs in which an operation is linear, all at once; and those linear in either of two.
_LINEAR_INPUTS = {
    **MOVED_INPUTS,
    **dict.fromkeys(
        ["add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "reduce_window_sum"], slice(None)
    ),
    "div": slice(1),
    "scatter-add": slice(0, 3, 2),
    "scatter-sub": slice(0, 3, 2),
    "scatter-mul": slice(1),
    "triangular_solve": slice(1, 2),
}
_BILINEAR = {"mul", "dot_general", "conv_general_dilated"}
_POWERS = {"sqrt": 0.5, "rsqrt": -0.5, "square": 2.0}
_STEP_FUNCTIONS = {"floor", "ceil", "round", "sign"}


def output_flows(jaxpr: Jaxpr, inputs: Sequence[Flows]) -> list[Flows]:
    """The flows of the outputs of `jaxpr`, given those of its inputs."""
    everything = Flows({site: Flow(jumps=True) for flows in inputs for site in flows})
    return [flows for flows, _ in _interpret(jaxpr, [(f, None) for f in inputs], everything)]


def site_flows(name: str) -> Flows:
    return Flows({name: Flow(copied=True, power=1.0, degree=1.0, is_everywhere=True, affine=True)})


# The flows of a variable, and its value if that is a known scalar (an exponent, say).
_Known = tuple[Flows, float | None]


def _interpret(jaxpr: Jaxpr, inputs: Sequence[_Known], everything: Flows) -> list[_Known]:
    # Any inputs before these are constants.
    known: dict[Any, _Known] = dict(zip(reversed(jaxpr.invars), reversed(inputs), strict=False))

    def read(atom: Any) -> _Known:
        if isinstance(atom, Literal):
            is_number = np.ndim(atom.val) == 0 and np.asarray(atom.val).dtype.kind in "iuf"
            return Flows(), float(atom.val) if is_number else None
        return known.get(atom, (Flows(), None))

    for equation in jaxpr.eqns:
        arguments = [read(atom) for atom in equation.invars]
        if operation_of(equation) in CALLS and (body := body_of(equation)) is not None:
            results = _interpret(body, arguments, everything)
            if equation.primitive.name.startswith("custom_"):
                # An affine map is read off its derivative, which here is the user's own.
                results = [(_changed(flows, affine=False), value) for flows, value in results]
        elif not _is_pure(equation):
            results = [(everything, None)] * len(equation.outvars)
        elif (inner := _inside(equation, [f for f, _ in arguments], everything)) is not None:
            results = [(flows, None) for flows in inner]
        else:
            sites = dict.fromkeys(site for flows, _ in arguments for site in flows)
            flows = Flows({site: _flow(equation, arguments, site) for site in sites})
            results = [(flows, _scalar(equation, arguments))] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _changed(flows: Flows, **changes: Any) -> Flows:
    return Flows({site: replace(flow, **changes) for site, flow in flows.items()})


def _joined(*each: Flows) -> Flows:
    """The flows of an array that is made of pieces of these, in some unknown order."""
    joined = Flows()
    for site in dict.fromkeys(site for flows in each for site in flows):
        present = [flows[site] for flows in each if site in flows]
        partners = frozenset[str]().union(*(flow.partners for flow in present))
        is_affine, is_smooth = all(f.affine for f in present), any(f.smooth for f in present)
        joined[site] = Flow(affine=is_affine, partners=partners, smooth=is_smooth, jumps=True)
    return joined


def _inside(equation: JaxprEqn, inputs: list[Flows], everything: Flows) -> list[Flows] | None:
    """The flows out of a loop of fixed length or a linear solve, from those of its body."""

    def through(body: Any, flows: list[Flows]) -> list[Flows]:
        return [out for out, _ in _interpret(body.jaxpr, [(f, None) for f in flows], everything)]

    if operation_of(equation) == "custom_linear_solve":
        lengths, n_sides = equation.params["const_lengths"], len(equation.outvars)
        if len(inputs) != sum(lengths) + n_sides:
            return None
        start, sides = lengths.matvec + lengths.vecmat, inputs[sum(lengths) :]
        solved = through(
            equation.params["jaxprs"].solve, inputs[start : start + lengths.solve] + sides
        )
        matrix = _changed(_joined(*inputs[: sum(lengths)]), affine=False)
        return [_joined(matrix, flows) for flows in solved]
    if operation_of(equation) != "scan":
        return None
    body = equation.params["jaxpr"]

    def n_whole(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

    # Constants and then the carry keep their shapes in the body. The rest lose an axis.
    n_carried, end = (
        n_whole(equation.outvars, body.jaxpr.outvars),
        n_whole(equation.invars, body.jaxpr.invars),
    )
    flows = [_joined(each) for each in inputs]
    while True:
        outputs, before = through(body, flows), flows[end - n_carried : end]
        carried = [_joined(*pair) for pair in zip(before, outputs, strict=False)]
        if carried == before:
            return carried + [_joined(each) for each in outputs[n_carried:]]
        flows[end - n_carried : end] = carried


def _is_pure(equation: JaxprEqn) -> bool:
    atoms: list[Any] = [*equation.invars, *equation.outvars]
    are_arrays = all(isinstance(atom.aval, jax.core.ShapedArray) for atom in atoms)
    return are_arrays and not equation.effects and is_jaxs(equation.primitive)


def body_of(equation: JaxprEqn) -> Jaxpr | None:
    body = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
    body = getattr(body, "jaxpr", body)
    return body if body is not None and len(body.invars) == len(equation.invars) else None


def _scalar(equation: JaxprEqn, arguments: Sequence[_Known]) -> float | None:
    widens = operation_of(equation) == "convert_element_type" and _is_float64(equation)
    return arguments[0][1] if widens else None


def _type(atom: Any) -> Any:
    return atom.aval


def _is_float64(equation: JaxprEqn) -> bool:
    return all(_type(out).dtype == np.float64 for out in equation.outvars)


def _flow(equation: JaxprEqn, arguments: Sequence[_Known], site: str) -> Flow:
    inputs = [flows.get(site) for flows, _ in arguments]
    present = [flow for flow in inputs if flow is not None]
    name = equation.primitive.name
    is_continuous = name not in _STEP_FUNCTIONS and any(
        getattr(_type(out).dtype, "kind", "") in ("f", "c") for out in equation.outvars
    )
    has_body = any("jaxpr" in key or key == "branches" for key in equation.params)
    flow = Flow(
        smooth=is_continuous and any(f.smooth for f in present),
        jumps=not is_continuous or any(f.jumps for f in present) or name == "rem" or has_body,
    )
    if not operation_of(equation) or not _is_float64(equation):
        return flow
    if (others := _coefficients(name, inputs)) is not None and all(f.affine for f in present):
        partners = frozenset[str]().union(
            *(f.partners for f in present), *(arguments[i][0] for i in others)
        )
        flow = replace(flow, affine=True, partners=partners)
    if name in MOVED_INPUTS:
        positions = range(len(inputs))
        moved = positions[MOVED_INPUTS[name]]
        moves_are_fixed = not any(arguments[i][0] for i in positions if i not in moved)
        flow = replace(flow, copied=moves_are_fixed and all(f.copied for f in present))
        if moves_are_fixed and len({f.degree for f in present}) == 1:
            is_whole = len(present) == len(moved) and all(f.is_everywhere for f in present)
            is_whole &= not fills(equation)
            flow = replace(flow, degree=present[0].degree, is_everywhere=is_whole)
    elif len(present) == 1 and present[0].degree is not None:
        degrees = [0.0 if each is None else present[0].degree for each in inputs]
        degree = _exponent(equation, arguments, degrees) or None
        flow = replace(flow, degree=degree, is_everywhere=present[0].is_everywhere)
    return replace(flow, power=_power(equation, arguments, inputs))


def _coefficients(name: str, inputs: Sequence[Flow | None]) -> list[int] | None:
    """The inputs that multiply or place the site, if the operation is linear in the others."""
    positions = range(len(inputs))
    if name in _BILINEAR:
        others = [i for i in positions if inputs[i] is None]
        return others or None
    if name not in _LINEAR_INPUTS:
        return None
    others = [i for i in positions if i not in positions[_LINEAR_INPUTS[name]]]
    return None if any(inputs[i] is not None for i in others) else others


def _power(
    equation: JaxprEqn, arguments: Sequence[_Known], inputs: Sequence[Flow | None]
) -> float | None:
    powers = []
    for atom, flow in zip(equation.invars, inputs, strict=True):
        if flow is None:
            powers.append(0.0)
        elif flow.power is not None and _type(atom).size == _type(equation.outvars[0]).size:
            powers.append(flow.power)
        else:
            return None
    name, parameters = equation.primitive.name, equation.params
    if name in _ORDER_KEEPING:
        axes = list(parameters["broadcast_dimensions"]) if name == "broadcast_in_dim" else []
        permutes = axes != sorted(axes) or (name == "reshape" and parameters["dimensions"])
        return None if permutes else powers[0]
    return _exponent(equation, arguments, powers)


def _exponent(equation: JaxprEqn, arguments: Sequence[_Known], powers: list[float]) -> float | None:
    """The power of a number in the result of arithmetic, given its power in each operand."""
    name, parameters = equation.primitive.name, equation.params
    if name in _POWERS:
        return powers[0] * _POWERS[name]
    if name == "integer_pow":
        return powers[0] * parameters["y"]
    if name == "pow" and (exponent := arguments[1][1]) is not None:
        return powers[0] * exponent
    if name in ("mul", "div"):
        return powers[0] + (powers[1] if name == "mul" else -powers[1])
    return None
