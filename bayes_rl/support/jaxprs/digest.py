"""A digest of what a program computes, so that work is reused only when that is sure to be right.

It goes by a list of what is known to be described in full. Anything else, such as a callback or a
user's own primitive, leaves the program without a digest.
"""

import dataclasses
import enum
import hashlib
import itertools
import os
import sys
from collections.abc import Mapping, Sequence
from types import FunctionType
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive

_TRUSTED = ("jax", "jaxlib", "numpy", "numpyro", "builtins", "bayes_rl")
_PLAIN = (type(None), bool, int, float, complex, str, range, slice, np.dtype)
# JAX's own descriptions of shapes and placement, whose text says all that there is to them.
_DESCRIPTIVE = {
    *("UnspecifiedValue", "Mesh", "AbstractMesh", "NamedSharding", "PartitionSpec", "P"),
    *("ShapedArray", "ShapeDtypeStruct", "FTTuple", "KeyTy"),
}
_GENERATORS = ("threefry2x32", "bayes_rl_splitmix64")
# These say how to differentiate or vectorise an operation, and play no part in running it.
_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "custom_vmap_call": ("rule",),
}
_jax_primitives: set[Primitive] = set()


def digest_of(item: Any, *, is_final: bool = False) -> str | None:
    """Of arrays, traced programs, plain values and containers of them; None if not all is covered.

    `is_final` says that the programs will only be run, and never differentiated or vectorised.
    """
    reader = _Reader(is_final)
    digest = reader.digest(item)
    return digest.hex() if reader.is_complete else None


def look_alike(first: Any, second: Any) -> bool:
    """Whether they agree in everything that a digest covers."""
    return _Reader(True).digest(first) == _Reader(True).digest(second)


def is_trusted(thing: Any) -> bool:
    """Whether a class or function is one of a library whose behaviour its name fixes."""
    return str(getattr(thing, "__module__", "")).partition(".")[0] in _TRUSTED


class _Reader:
    def __init__(self, is_final: bool) -> None:
        self.is_final, self.is_complete = is_final, True
        self._programs: dict[Any, bytes] = {}

    def digest(self, item: Any) -> bytes:
        return hashlib.sha256(repr(self._described(item)).encode()).digest()

    def _described(self, item: Any) -> Any:
        kind = type(item)
        if kind in _PLAIN or isinstance(item, np.dtype):
            return item
        if kind is tuple or kind is list:
            return [self._described(part) for part in item]
        if hasattr(item, "eqns"):
            if item not in self._programs:
                self._programs[item] = hashlib.sha256(repr(self._program(item)).encode()).digest()
            return self._programs[item]
        if isinstance(item, type | FunctionType):
            is_fixed = is_trusted(item) and "<locals>" not in item.__qualname__
            return (item.__module__, item.__qualname__) if is_fixed else self._unknown()
        if isinstance(item, Mapping):
            return "mapping", [self._described(pair) for pair in item.items()]
        if kind is bytes:
            return hashlib.sha256(item).digest()
        return self._object(item) if is_trusted(kind) else self._unknown()

    def _object(self, item: Any) -> Any:
        name = type(item).__name__
        if name in _DESCRIPTIVE or isinstance(item, enum.Enum):
            return repr(item)
        if name == "PRNGImpl":
            return item.name if item.name in _GENERATORS else self._unknown()
        if name == "Code":
            return item.digest or self._unknown()
        if name == "PyTreeDef":
            return self._described([item.node_data(), item.children()])
        if isinstance(item, tuple):
            return name, self._described(tuple(item))
        if hasattr(item, "dtype") and hasattr(item, "__array__"):
            return self._array(item)
        if isinstance(item, int | float):  # one of JAX's typed scalars
            return repr(item)
        if dataclasses.is_dataclass(item):
            return name, [self._described(getattr(item, f.name)) for f in dataclasses.fields(item)]
        return self._unknown()

    def _array(self, item: Any) -> Any:
        if isinstance(item, jax.core.Tracer):
            return self._unknown()
        is_key = jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(item) if is_key else item)
        if array.dtype.hasobject:
            return self._unknown()
        return str(item.dtype), array.shape, hashlib.sha256(array.tobytes()).digest()

    def _program(self, program: Any) -> Any:
        jaxpr: Jaxpr = getattr(program, "jaxpr", program)
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        numbers = {variable: i for i, variable in enumerate(inputs)}

        def atoms(each: Sequence[Any]) -> list[Any]:
            return [
                (str(a.aval), self._described(np.asarray(a.val)))
                if isinstance(a, Literal)
                else numbers[a]
                for a in each
            ]

        lines = [self._described(getattr(program, "consts", [])), [str(v.aval) for v in inputs]]
        count = itertools.count(len(inputs))
        for equation in jaxpr.eqns:
            lines.append((self._operation(equation), atoms(equation.invars)))
            numbers.update(zip(equation.outvars, count, strict=False))
        return lines, atoms(jaxpr.outvars)

    def _operation(self, equation: JaxprEqn) -> Any:
        if not is_jaxs(equation.primitive):
            self._unknown()
        name, described = equation.primitive.name, []
        for key, parameter in sorted(equation.params.items()):
            if key not in _RULES.get(name, ()):
                described.append((key, self._described(parameter)))
            elif not self.is_final and not _is_a_librarys(parameter):
                self._unknown()
        return name, described, len(equation.outvars)

    def _unknown(self) -> str:
        self.is_complete = False
        return "?"


def is_jaxs(primitive: Primitive) -> bool:
    if primitive not in _jax_primitives:
        modules = [m for name, m in list(sys.modules.items()) if name.startswith("jax._src.")]
        found = (thing for module in modules for thing in list(vars(module).values()))
        _jax_primitives.update(thing for thing in found if issubclass(type(thing), Primitive))
    return primitive in _jax_primitives


def _is_a_librarys(rule: Any) -> bool:
    if hasattr(rule, "rule"):
        return is_trusted(rule.rule)
    source = getattr(getattr(rule, "debug_info", None), "func_src_info", "").partition(" at ")[2]
    return is_in_library(source, ("jax", "numpyro"))


def is_in_library(path: str, names: Sequence[str] = ("jax", "numpyro", "bayes_rl")) -> bool:
    folders = (sys.modules[name].__path__[0] for name in names if name in sys.modules)
    return any(path.startswith(folder + os.sep) for folder in folders)
