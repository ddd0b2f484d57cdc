"""Factorisations and solves, one matrix at a time.

jaxlib 0.10 shares a stack of matrices among its threads, and waits for them on one of those same
threads. With a program on every core, as there is a chain in `fit`, none is left and all hang.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import JaxprEqn

from bayes_rl.support.jaxprs.digest import is_jaxs
from bayes_rl.support.jaxprs.program import applied
from bayes_rl.support.jaxprs.rewriting import rewritten

_BY_LAPACK = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}


def with_single_matrices(program: Any) -> Any:
    return rewritten(program, is_on_a_stack, _in_turn)


def is_on_a_stack(equation: JaxprEqn) -> bool:
    is_lapacks = equation.primitive.name in _BY_LAPACK and is_jaxs(equation.primitive)
    return is_lapacks and math.prod(_stack_shape(equation)) > 1


def _stack_shape(equation: JaxprEqn) -> tuple[int, ...]:
    operands: list[Any] = [atom.aval for atom in equation.invars]
    return max((operand.shape for operand in operands), key=len)[:-2]


def _in_turn(equation: JaxprEqn) -> Callable[..., list[Array]]:
    stack = _stack_shape(equation)

    def in_turn(*operands: Array) -> list[Array]:
        flat = [x.reshape(math.prod(stack), *x.shape[len(stack) :]) for x in operands]
        results = jax.lax.map(lambda each: applied(equation, *each), flat)
        return [result.reshape(*stack, *result.shape[1:]) for result in results]

    return in_turn
