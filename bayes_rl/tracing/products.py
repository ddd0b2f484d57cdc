"""Proving that each element of an array is a constant times a product of one site's entries.

An entry is an element of the site, or one minus it. "Constant" means free of this site.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from bayes_rl.support.jaxprs.operations import operation_of
from bayes_rl.support.jaxprs.program import applied, trace
from bayes_rl.support.runtime import either
from bayes_rl.tracing.following import Followed, follow_closed, moved_inputs, with_moved

# A factor's code is its entry's number plus the number of entries times one less than its power.
NO_FACTOR, _BROKEN = -1, -2
_MOST_FACTORS, _MOST_POWER = 64, 127
_LARGEST_EXPANSION = 2**28


class Product(NamedTuple):
    coefficient: Any  # NaN where other sites set it
    codes: Any  # [factor, ...], as floats so that the program's own moves apply to them


class ProductRule:
    """Entry i is element i of the site. `complements` gives the entry that is one minus each, or a
    negative number where there is none.
    """

    def __init__(self, complements: np.ndarray) -> None:
        self.complements, self.n_entries = complements, len(complements)
        self.dtype = np.float32 if self.n_entries * _MOST_POWER < 2**24 else np.float64

    def of_site(self, shape: tuple[int, ...]) -> Product:
        return Product(
            jnp.ones(shape), jnp.arange(math.prod(shape), dtype=self.dtype).reshape(1, *shape)
        )

    def __call__(self, equation: JaxprEqn, given: list[Followed]) -> list[Product] | None:
        name, parameters = operation_of(equation), equation.params
        output: Any = equation.outvars[0].aval
        if (moved := moved_inputs(equation, given)) is not None:
            return self._moved(equation, given, moved)
        if output.dtype != np.float64:
            return None
        if name == "dot_general":
            return self._dot(parameters["dimension_numbers"], given)
        if name == "cumprod":
            return self._running(parameters["axis"], parameters["reverse"], given)
        result: Product | None
        if name in ("reduce_sum", "reduce_prod"):
            reduce = self._sum_over if name == "reduce_sum" else self._product_over
            result = reduce(self._product(given[0]), tuple(parameters["axes"]))
        elif name == "scatter-add" and given[1].is_fixed:
            result = self._scattered(equation, given)
        else:
            result = self._elementwise(name, parameters, given, output.shape)
        return None if result is None or len(result.codes) > _MOST_FACTORS else [result]

    def _moved(self, equation: JaxprEqn, given: list[Followed], moved: range) -> list[Product]:
        """A value that is filled in is a coefficient without factors."""
        each = dict(zip(moved, self._padded([self._product(given[i]) for i in moved]), strict=True))
        move = functools.partial(with_moved, equation, given)
        coefficients = move({i: p.coefficient for i, p in each.items()}, None)
        codes = jax.vmap(lambda c: move(c, NO_FACTOR))({i: p.codes for i, p in each.items()})
        return [Product(*pair) for pair in zip(coefficients, codes, strict=True)]

    def _product(self, array: Followed, shape: tuple[int, ...] | None = None) -> Product:
        own = jnp.shape(array.value)
        constant = jnp.asarray(array.value, float) if array.is_fixed else jnp.full(own, jnp.nan)
        coefficient, codes = array.about or Product(constant, jnp.zeros((0, *own), self.dtype))
        if shape is None:
            return Product(coefficient, codes)
        codes = codes.reshape(len(codes), *[1] * (len(shape) - len(own)), *own)
        return Product(
            jnp.broadcast_to(coefficient, shape), jnp.broadcast_to(codes, (len(codes), *shape))
        )

    def _padded(self, products: list[Product], *, ordered: bool = False) -> list[Product]:
        most, padded = max(len(p.codes) for p in products), []
        for coefficient, codes in products:
            blank = jnp.full((most - len(codes), *codes.shape[1:]), NO_FACTOR, self.dtype)
            codes = jnp.concatenate([codes, blank])
            padded.append(
                Product(coefficient, jnp.sort(codes, 0) if ordered and most > 1 else codes)
            )
        return padded

    def _elementwise(
        self, name: str, parameters: Any, given: list[Followed], shape: tuple[int, ...]
    ) -> Product | None:
        if name not in (
            "mul",
            "div",
            "neg",
            "add",
            "add_any",
            "sub",
            "square",
            "integer_pow",
            "pow",
            "select_n",
        ):
            return None
        first, *others = (self._product(each, shape) for each in given)
        if name == "mul":
            is_zero = (first.coefficient == 0) | (others[0].coefficient == 0)
            coefficient = jnp.where(is_zero, 0.0, first.coefficient * others[0].coefficient)
            return Product(coefficient, jnp.concatenate([first.codes, others[0].codes]))
        if name == "div" and given[1].about is None:
            ratio = first.coefficient / others[0].coefficient
            return first._replace(coefficient=jnp.where(first.coefficient == 0, 0.0, ratio))
        if name == "neg":
            return first._replace(coefficient=-first.coefficient)
        if name in ("add", "add_any", "sub"):
            sign = -1 if name == "sub" else 1
            return self._added(first, others[0]._replace(coefficient=sign * others[0].coefficient))
        if name in ("square", "integer_pow"):
            return self._raised(first, parameters["y"] if name == "integer_pow" else 2)
        if name == "pow" and given[1].is_fixed:
            return self._raised(first, others[0].coefficient)
        if name == "select_n" and given[0].about is None:  # another site chooses
            stacked = jax.tree.map(lambda *a: jnp.stack(a, -1), *self._padded(others))
            coefficient = jnp.where((stacked.coefficient == 0).all(-1), 0.0, jnp.nan)
            return self._sum_over(stacked, (len(shape),))._replace(coefficient=coefficient)
        return None

    def _raised(self, product: Product, exponent: Any) -> Product:
        codes = product.codes
        power = (codes // self.n_entries + 1) * exponent
        fits = (exponent % 1 == 0) & (power >= 1) & (power <= _MOST_POWER)
        raised = jnp.where(fits, codes % self.n_entries + self.n_entries * (power - 1), _BROKEN)
        codes = jnp.where(exponent == 0, NO_FACTOR, jnp.where(codes >= 0, raised, codes))
        return Product(product.coefficient**exponent, codes.astype(self.dtype))

    def _added(self, first: Product, second: Product) -> Product:
        first, second = self._padded([first, second], ordered=True)
        total = first.coefficient + second.coefficient
        is_alike = (first.codes == second.codes).all(0) | (second.coefficient == 0)
        codes = jnp.where(is_alike, first.codes, _BROKEN)
        result = Product(total, jnp.where(first.coefficient == 0, second.codes, codes))
        for constant, other in ((first, second), (second, first)):  # c - c * p is c * (1 - p)
            entry = other.codes[-1]
            is_entry = (
                (entry >= 0) & (entry < self.n_entries) & (other.codes[:-1] == NO_FACTOR).all(0)
            )
            complement = jnp.asarray(self.complements, self.dtype)[
                jnp.where(is_entry, entry, 0).astype(int)
            ]
            is_one_less = (
                (constant.codes == NO_FACTOR).all(0) & (total == 0) & is_entry & (complement >= 0)
            )
            result = either(
                is_one_less,
                Product(constant.coefficient, other.codes.at[-1].set(complement)),
                result,
            )
        # Unlike terms do not cancel, whatever their coefficients add up to.
        is_broken = (result.codes == _BROKEN).any(0) & (first.coefficient != 0)
        return result._replace(coefficient=jnp.where(is_broken, jnp.nan, result.coefficient))

    def _product_over(self, product: Product, axes: tuple[int, ...]) -> Product:
        coefficient = jnp.where(
            (product.coefficient == 0).any(axes), 0.0, product.coefficient.prod(axes)
        )
        codes = jnp.moveaxis(product.codes, [axis + 1 for axis in axes], range(1, len(axes) + 1))
        if not codes.size:  # the other rules need a row of codes
            return Product(coefficient, jnp.full((1, *coefficient.shape), NO_FACTOR, self.dtype))
        return Product(coefficient, codes.reshape(-1, *coefficient.shape))

    def _sum_over(self, product: Product, axes: tuple[int, ...]) -> Product:
        shifted = tuple(axis + 1 for axis in axes)
        return self._summed(
            [product],
            lambda x: x.sum(axes),
            lambda x: x.min(shifted, initial=jnp.inf),
        )

    def _scattered(self, equation: JaxprEqn, given: list[Followed]) -> Product:
        indices, parameters = given[1].value, equation.params

        def least(table: Array, updates: Array) -> Array:
            return jax.lax.scatter_min(
                table, indices, updates, parameters["dimension_numbers"], mode=parameters["mode"]
            )

        def total(table: Array, updates: Array) -> Array:
            return applied(equation, table, indices, updates)[0]

        return self._summed(
            [self._product(given[0]), self._product(given[2])], total, jax.vmap(least)
        )

    def by_successor(self, product: Product, first_slot: np.ndarray) -> Product:
        """With the slots of a sparse row that share a successor added up, in the first of them."""

        def merged(method: str, fill: float, slots: Array) -> Array:
            table = jnp.full(first_slot.size, fill, slots.dtype).at[first_slot]
            return getattr(table, method)(slots).reshape(first_slot.shape)

        least = jax.vmap(functools.partial(merged, "min", jnp.inf))
        return self._summed([product], functools.partial(merged, "add", 0.0), least)

    def _summed(
        self, terms: list[Product], total: Callable[..., Array], least: Callable[..., Array]
    ) -> Product:
        """A sum is a product where all its terms that are not zero have the same factors."""
        terms = self._padded(terms, ordered=True)
        low, high = (
            sign * least(*(jnp.where(t.coefficient == 0, jnp.inf, sign * t.codes) for t in terms))
            for sign in (1, -1)
        )
        codes = jnp.where(low > high, NO_FACTOR, jnp.where(low == high, low, _BROKEN))
        coefficient = total(*(term.coefficient for term in terms))
        return Product(jnp.where((codes == _BROKEN).any(0), jnp.nan, coefficient), codes)

    def _dot(self, dimensions: Any, given: list[Followed]) -> list[Product] | None:
        (summed, shared), shapes = dimensions, [jnp.shape(each.value) for each in given]
        own = [
            [a for a in range(len(s)) if a not in (*summed[i], *shared[i])]
            for i, s in enumerate(shapes)
        ]
        if math.prod(shapes[0]) * math.prod(shapes[1][a] for a in own[1]) > _LARGEST_EXPANSION:
            return None

        def spelled_out(left: Array, right: Array) -> Array:
            n_shared, n_left, n_right = len(shared[0]), len(own[0]), len(own[1])
            left, right = (
                x.transpose(*shared[i], *own[i], *summed[i]) for i, x in enumerate((left, right))
            )
            left = jnp.expand_dims(left, range(n_shared + n_left, n_shared + n_left + n_right))
            right = jnp.expand_dims(right, range(n_shared, n_shared + n_left))
            return (left * right).sum(range(n_shared + n_left + n_right, left.ndim))

        return self._as(spelled_out, given)

    def _running(self, axis: int, reverse: bool, given: list[Followed]) -> list[Product] | None:
        length = jnp.shape(given[0].value)[axis]
        if length > _MOST_FACTORS:
            return None
        is_in = np.tri(length, dtype=bool).T if reverse else np.tri(length, dtype=bool)

        def spelled_out(array: Array) -> Array:
            each = jnp.where(is_in, jnp.moveaxis(array, axis, -1)[..., None, :], 1.0)
            return jnp.moveaxis(each.prod(-1), -1, axis)

        return self._as(spelled_out, given)

    def _as(self, function: Callable[..., Array], given: list[Followed]) -> list[Product]:
        """An operation, by way of a function that does the same with simpler ones."""
        program = trace(function, *(each.value for each in given))[0]
        return [each.about for each in follow_closed(program, given, self)]


def settled(product: Product) -> Array:
    """The codes, with none where the coefficient is zero. Any below `NO_FACTOR` is no product."""
    codes = jnp.where(jnp.isnan(product.codes), _BROKEN, product.codes)
    return jnp.where(product.coefficient == 0, NO_FACTOR, codes)
