"""A user's own reward distribution, frozen into traced programs.

Its methods may read anything: a global, a closure, an attribute that JAX does not know of. Traced
once, they cannot change under compiled code, and a digest sees all that they do.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from bayes_rl.core.rewards.distributions import (
    base_distribution,
    checked_log_prob,
    is_numpyros,
    mean_of,
    with_arrays,
)
from bayes_rl.support.errors import PriorError
from bayes_rl.support.generator import standard_key
from bayes_rl.support.jaxprs.program import Program, equations_in, program_of, trace

_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "rem", "pow", "integer_pow"),
    *("square", "sqrt", "rsqrt", "exp", "exp2", "expm1", "log", "log1p", "logistic", "tanh"),
    *("sin", "cos", "tan", "atan", "atan2", "sinh", "cosh", "asinh", "erf", "erfc", "erf_inv"),
    *("lgamma", "digamma", "igamma", "igammac", "floor", "ceil", "round", "clamp", "is_finite"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "xor", "select_n", "stop_gradient"),
    *("convert_element_type", "copy", "jit", "custom_jvp_call"),
}


class FrozenRewards(dist.Distribution):
    """`log_prob_of_one` and `sample_one` take one cell's `data`. They are None unless the density
    was proved to treat each cell by itself; every cell is then evaluated for every reward.
    """

    pytree_data_fields = (
        *("whole_mean", "log_prob_of", "sample_of", "log_prob_of_one", "sample_one"),
        *("data", "bounds"),
    )
    pytree_aux_fields = ("name",)

    def __init__(self, rewards: dist.Distribution) -> None:
        base, shape = base_distribution(rewards), rewards.batch_shape
        self.name, self.data = type(base).__name__, list[Any]()
        with_arrays(base, self.data.append)
        self.bounds = support = rewards.support
        if not is_numpyros(support):
            whole = dist.constraints.integer_greater_than(-np.inf)
            self.bounds = whole if support.is_discrete else dist.constraints.real

        def own() -> dist.Distribution:  # a copy, since NumPyro stores what it has computed
            return with_arrays(rewards, lambda array: array)

        key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
        self.whole_mean = program_of(*trace(lambda: jnp.broadcast_to(mean_of(own()), shape)))
        self.log_prob_of = _if_defined(lambda v: checked_log_prob(own(), v), _floats(shape))
        self.sample_of = _if_defined(lambda key: jnp.broadcast_to(own().sample(key), shape), key)
        self.log_prob_of_one, self.sample_one = _by_cell(base, shape, self.data, key)
        super().__init__(shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.bounds

    @property
    def mean(self) -> Array:
        return self.whole_mean()

    def log_prob(self, value: Any) -> Array:
        if self.log_prob_of is None:
            raise PriorError(f"Learning from {self.name} rewards needs their log_prob method.")
        shape = jnp.broadcast_shapes(jnp.shape(value), self.batch_shape)
        tables = jnp.broadcast_to(jnp.asarray(value, float), shape).reshape(-1, *self.batch_shape)
        return jax.vmap(self.log_prob_of)(tables).reshape(shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        if self.sample_of is None:
            raise ValueError(f"Drawing {self.name} rewards needs their sample method.")
        keys = jax.random.split(standard_key(key), math.prod(sample_shape))
        return jax.vmap(self.sample_of)(keys).reshape(*sample_shape, *self.batch_shape)

    def data_at(self, cell: Array) -> list[Array]:
        return [jnp.broadcast_to(array, self.batch_shape).ravel()[cell] for array in self.data]


def frozen(rewards: Any) -> Any:
    """`rewards` as they are, unless a user's class is among their parts."""
    is_ours = not isinstance(rewards, dist.Distribution) or is_numpyros(rewards)
    return rewards if is_ours else FrozenRewards(rewards)


def skeleton_of(rewards: dist.Distribution) -> dist.Distribution:
    """What `thawed` needs of the user's own object. It holds no traced value."""
    return with_arrays(base_distribution(rewards), lambda _: np.zeros(()))


def thawed(rewards: FrozenRewards, skeleton: dist.Distribution) -> dist.Distribution:
    """The user's own class again, unless it would differ, as when it closed over a draw."""
    data = iter(rewards.data)
    original = with_arrays(skeleton, lambda _: next(data)).expand(rewards.batch_shape)
    try:
        checks = (mean_of, lambda d: checked_log_prob(d, rewards.mean))
        is_same = all(np.allclose(f(original), f(rewards), equal_nan=True) for f in checks)
    except Exception:
        is_same = False
    return original if is_same else rewards


def _floats(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float64)


def _if_defined(method: Callable[..., Array], argument: Any) -> Program | None:
    try:
        return program_of(*trace(method, argument))
    except NotImplementedError:
        return None


def _by_cell(
    base: dist.Distribution, shape: tuple[int, ...], data: list[Any], key: Any
) -> tuple[Program | None, Program | None]:
    def traced(method: Callable[..., Array], batch: tuple[int, ...], argument: Any) -> Any:
        def of_data(arrays: list[Array], argument: Array) -> Array:
            given = iter(arrays)
            own = with_arrays(base, lambda _: next(given))
            vars(own).update(_batch_shape=batch)
            return method(own, argument)

        # Whatever the user's code makes of other shapes, the slow way is still right.
        with contextlib.suppress(Exception):
            jaxpr, result = trace(
                of_data, [jax.ShapeDtypeStruct(batch, a.dtype) for a in data], argument
            )
            if result.shape == batch and all(np.size(constant) == 1 for constant in jaxpr.consts):
                return jaxpr, result
        return None

    fits = all(
        a.ndim <= len(shape)
        and all(n in (1, m) for n, m in zip(a.shape[::-1], shape[::-1], strict=False))
        for a in data
    )
    whole = traced(checked_log_prob, shape, _floats(shape)) if fits else None
    if whole is None or not all(map(_is_elementwise, equations_in(whole[0]))):
        return None, None
    density, draw = traced(checked_log_prob, (), _floats(())), traced(type(base).sample, (), key)
    return density and program_of(*density), draw and program_of(*draw)


def _is_elementwise(equation: Any) -> bool:
    if equation.primitive.name == "broadcast_in_dim":
        return equation.invars[0].aval.size == 1
    return equation.primitive.name in _ELEMENTWISE
