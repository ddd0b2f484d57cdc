"""Following some of a program's inputs through it, element by element.

Dataflow says which sites an array depends on. To say which *entries* each element depends on takes
the program's constants too, so here it is run, with a description carried beside each array.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from bayes_rl.core.rewards.distributions import from_fixed_order
from bayes_rl.support.jaxprs.operations import fills, operation_of
from bayes_rl.support.jaxprs.program import applied, program_of
from bayes_rl.tracing.dataflow import MOVED_INPUTS
from bayes_rl.tracing.evaluation import Values
from bayes_rl.tracing.traced_prior import TracedPrior


class Followed(NamedTuple):
    value: Any
    is_fixed: bool = True  # no site moves it
    about: Any = None  # its description; None if it is free of what is followed


class Lost:
    """Stands for the description of an array that no rule could give."""


LOST = Lost()
# From an operation, some of whose inputs have descriptions, to those of its outputs.
Rule = Callable[[JaxprEqn, list[Followed]], Sequence[Any] | None]


def follow(jaxpr: Jaxpr, inputs: Sequence[Followed], rule: Rule) -> list[Followed]:
    """The outputs. `jaxpr` has no constants. It is meant to be traced, so that only what is asked
    for is ever computed.
    """
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Followed:
        return Followed(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        given = [read(atom) for atom in equation.invars]
        abouts = [each.about for each in given if each.about is not None]
        if operation_of(equation) == "jit" and abouts:
            results = follow_closed(equation.params["jaxpr"], given, rule)
        else:
            values = applied(equation, *(each.value for each in given))
            is_fixed = all(each.is_fixed for each in given) and not equation.effects
            found: Sequence[Any] | None = [None] * len(values)
            if abouts or equation.effects:
                is_lost = equation.effects or any(about is LOST for about in abouts)
                found = None if is_lost else rule(equation, given)
            found = found or [LOST] * len(values)
            results = [Followed(v, is_fixed, a) for v, a in zip(values, found, strict=True)]
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def follow_closed(program: Any, inputs: Sequence[Followed], rule: Rule) -> list[Followed]:
    opened = program_of(program, ())
    return follow(opened.code.jaxpr, [*map(Followed, opened.constants), *inputs], rule)


def follow_prior(
    prior: TracedPrior, values: Values, abouts: Values, rule: Rule
) -> Callable[[Any], Followed]:
    """A way to look up any array of the prior at `values`, given a function that picks it out of an
    `Evaluation`. `abouts` describes the sites to follow.
    """
    values, program = prior.placeholders() | values, prior.program
    sites = (Followed(values[name], False, abouts.get(name)) for name in sorted(values))
    outputs = follow(program.code.jaxpr, [*map(Followed, program.constants), *sites], rule)
    numbered = from_fixed_order(jax.tree.unflatten(program.code.outputs, range(len(outputs))))
    return lambda pick: outputs[pick(numbered)]


def moved_inputs(equation: JaxprEqn, given: Sequence[Followed]) -> range | None:
    """If an operation only moves float64 elements, to fixed places: the inputs that hold them."""
    if (name := operation_of(equation)) not in MOVED_INPUTS:
        return None
    moved = range(len(given))[MOVED_INPUTS[name]]
    atoms: list[Any] = [*equation.outvars, *(equation.invars[i] for i in moved)]
    are_fixed = all(each.is_fixed for i, each in enumerate(given) if i not in moved)
    return moved if are_fixed and all(atom.aval.dtype == np.float64 for atom in atoms) else None


def with_moved(
    equation: JaxprEqn,
    given: Sequence[Followed],
    arrays: dict[int, Any],
    fill: float | None,
    **changes: Any,
) -> list[Any]:
    """The same moves, made on other arrays of floats, given by their place among the inputs.

    `fill` stands for an element that comes from no input. None keeps the program's own number.
    """
    if operation_of(equation) == "convert_element_type":
        return [arrays[0]]
    if fill is not None and fills(equation):
        changes["fill_value"] = fill
    inputs = (arrays.get(i, each.value) for i, each in enumerate(given))
    return applied(equation, *inputs, **changes)
