"""The fields of a state, and how they lie in one vector of floats."""

import functools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from bayes_rl.support.arguments import first_true
from bayes_rl.support.phrases import first_few, kind_of

_LARGEST = 1e150  # past this, a square overflows


@dataclass(frozen=True)
class Fields:
    """In the order of `initial`. Each of `kinds` is float, int or bool."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    kinds: tuple[type, ...]

    @functools.cached_property
    def places(self) -> dict[str, slice]:
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return dict(zip(self.names, map(slice, ends, ends[1:]), strict=True))

    @functools.cached_property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @functools.cached_property
    def is_whole(self) -> np.ndarray:
        return self.mask([n for n, k in zip(self.names, self.kinds, strict=True) if k is not float])

    @functools.cached_property
    def is_flag(self) -> np.ndarray:
        return self.mask([n for n, k in zip(self.names, self.kinds, strict=True) if k is bool])

    @functools.cached_property
    def _has_whole(self) -> bool:
        return bool(self.is_whole.any())

    @functools.cached_property
    def number_names(self) -> list[str]:
        """Of each entry of the vector, such as `age` and `x[0]`."""
        pairs = zip(self.names, self.shapes, strict=True)
        return [f"{name}{list(at) or ''}" for name, shape in pairs for at in np.ndindex(shape)]

    def mask(self, names: Collection[str]) -> np.ndarray:
        """The entries of the vector that these fields take."""
        is_named = np.array([name in names for name in self.names], bool)
        return np.repeat(is_named, [math.prod(shape) for shape in self.shapes])

    def named(self, vector: Any, *, as_floats: bool = False) -> dict[str, Any]:
        """The state for a vector, or for each of a batch of them."""
        return {
            name: vector[..., self.places[name]]
            .reshape((*vector.shape[:-1], *shape))
            .astype(float if as_floats else kind)
            for name, shape, kind in zip(self.names, self.shapes, self.kinds, strict=True)
        }

    def joined(self, state: Mapping[str, Any]) -> Any:
        """The vector of one state, in compiled code."""
        parts = (jnp.ravel(jnp.asarray(state[name], float)) for name in self.names)
        return jnp.concatenate([jnp.zeros(0), *parts])

    def flat(
        self,
        state: Any,
        what: str = "state",
        *,
        labels: Mapping[str, list[Any]] | None = None,
        batch: tuple[int, ...] = (),
        may_be_missing: bool = False,
    ) -> np.ndarray:
        """The vector of a user's state, checked; or with a `batch` shape, of many states.

        `labels` are those of coded text fields. A value that may be missing is NaN.
        """
        if not hasattr(state, "keys"):
            raise ValueError(
                f"{what} must be a dictionary with the fields {first_few(self.names)}, not "
                f"{kind_of(state)}."
            )
        if self.places.keys() != set(state.keys()):
            self.check_names(list(state.keys()), what)
        vector = np.empty((*batch, self.size))
        for name, shape in zip(self.names, self.shapes, strict=True):
            value = _numbers(state[name], f"{what}[{name!r}]", (labels or {}).get(name))
            if value.shape != batch + shape:
                raise ValueError(
                    f"{what}[{name!r}] has shape {list(value.shape)}, but must have shape "
                    f"{list(batch + shape)}, as that field has in initial=."
                )
            vector[..., self.places[name]] = value.reshape(*batch, math.prod(shape))
        if not (batch or self._has_whole) and np.abs(vector).max(initial=0) < _LARGEST:
            return vector  # the usual case, and this is called at every step
        is_wrong = ~(np.abs(vector) < _LARGEST)
        if self._has_whole:
            is_wrong |= self.is_whole & (vector != np.floor(vector))
            is_wrong |= self.is_flag & (vector != 0) & (vector != 1)
        if (at := first_true(is_wrong & ~(may_be_missing & np.isnan(vector)))) is not None:
            row = f" in row {at[0]}" if batch else ""
            rule = "it must be finite. Leave the step out, or fill the value in."
            if abs(vector[at]) < _LARGEST:
                rule = (
                    "initial= gives that field whole numbers, or True and False. For a "
                    "measurement, give it a start value with a decimal point, such as 0.0."
                )
            raise ValueError(
                f"Field {self.number_names[at[-1]]!r} of {what} is {vector[at]:g}{row}, but {rule}"
            )
        return vector

    def check_names(self, names: Collection[Any], what: str) -> None:
        known = f"The fields in initial= are {first_few(self.names, 12) or 'none'}."
        if lacking := [name for name in self.names if name not in names]:
            raise ValueError(f"{what} lacks the field {lacking[0]!r}. {known}")
        if extra := [name for name in names if name not in self.names]:
            raise ValueError(
                f"{what} has the extra field {extra[0]!r}. {known} Leave it out, or add it there."
            )

    def order_in(self, other: "Fields", what: str) -> np.ndarray:
        """For each entry of our vector, its place in that of `other`, which has the same fields."""
        self.check_names(other.names, what)
        places = other.named(np.arange(other.size), as_floats=True)
        return replace(self, kinds=(float,) * len(self.names)).flat(places, what).astype(int)


def _numbers(value: Any, place: str, labels: list[Any] | None) -> np.ndarray:
    if labels is not None and np.ndim(value) == 0:
        if value in labels:
            return np.array(float(labels.index(value)))
        if isinstance(value, str) or value not in range(len(labels)):
            raise ValueError(f"{place} is {value!r}, but its labels are {first_few(labels, 12)}.")
    try:
        if (array := np.asarray(value)).dtype.kind in "biuf":
            return array
    except ValueError:
        pass
    raise ValueError(f"{place} must be a number or an array of numbers, not {value!r:.80}.")
