"""Gymnasium's spaces: finite ones numbered from 0, and others as fields or as a menu."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from bayes_rl.core.generative.fields import Fields
from bayes_rl.support.phrases import counted, first_few


class Numbering:
    """Row-major over the space's parts, as `np.ravel_multi_index` counts."""

    def __init__(self, space: spaces.Space, role: str) -> None:
        self.space, self.role = space, role
        ranges = list(self._ranges(space))
        self._starts, self._sizes = [start for start, _ in ranges], [size for _, size in ranges]
        self.size = math.prod(self._sizes)

    def _ranges(self, space: spaces.Space) -> Iterator[tuple[int, int]]:
        if isinstance(space, spaces.Discrete):
            yield int(space.start), int(space.n)
        elif isinstance(space, spaces.MultiDiscrete):
            yield from zip(space.start.ravel().tolist(), space.nvec.ravel().tolist(), strict=True)
        elif isinstance(space, spaces.MultiBinary):
            yield from [(0, 2)] * math.prod(space.shape)
        elif isinstance(space, spaces.Box) and space.dtype.kind in "biu" and space.is_bounded():
            ends = zip(space.low.ravel().tolist(), space.high.ravel().tolist(), strict=True)
            yield from ((int(low), int(high) - int(low) + 1) for low, high in ends)
        elif isinstance(space, spaces.Tuple | spaces.Dict):
            for _, part in _parts(space):
                yield from self._ranges(part)
        else:
            raise ValueError(
                f"The {self.role} space holds a {type(space).__name__}, but a table needs finitely "
                f"many {self.role}s. Discretise it first, for example with "
                f"gymnasium.wrappers.Discretize{self.role.capitalize()}. A Box must have an "
                "integer dtype and finite bounds, unless the prior returns a GenerativeMDP."
            )

    def index(self, element: Any) -> int:
        index, digits = 0, _numbers(self.space, element)
        if len(digits) != len(self._sizes):
            raise ValueError(f"The {self.role} {element!r} has not the shape of {self.space}.")
        for digit, start, size in zip(map(int, digits), self._starts, self._sizes, strict=True):
            if not start <= digit < start + size:
                raise ValueError(f"The {self.role} {element!r} is outside its space, {self.space}.")
            index = index * size + digit - start
        return index

    def element(self, index: int) -> Any:
        if len(self._sizes) == 1:
            return _built(self.space, iter([index + self._starts[0]]))
        digits = np.array(np.unravel_index(index, self._sizes)) + self._starts
        return _built(self.space, iter(digits.tolist()))

    def mask(self, mask: Any) -> np.ndarray | None:
        """Bool `[size]`, from one flat mask or from Gymnasium's mask for each part."""
        if mask is None:
            return None
        each = [np.asarray(part).astype(bool) for part in _flat_masks(self.space, mask)]
        if math.prod(part.size for part in each) != self.size:
            raise ValueError(f"The {self.role} mask {mask!r} does not fit its space, {self.space}.")
        if len(each) > 1 and any(part.any() for part in each):
            # To Gymnasium, a part with nothing allowed takes its first value.
            each = [part if part.any() else np.arange(part.size) == 0 for part in each]
        return functools.reduce(np.logical_and.outer, each).ravel()


class FieldSpace:
    """A `Dict` gives fields by name. Any other space gives their numbers, in order."""

    size = 1

    def __init__(self, space: spaces.Space, fields: Fields) -> None:
        self.space, self._fields = space, fields
        self._parts: dict[Any, Any] = {None: space}
        if isinstance(space, spaces.Dict):
            fields.check_names(list(space.keys()), "The observation")
            self._parts = {name: space[name] for name in fields.names}
        for name, part in self._parts.items():
            names = fields.number_names[fields.places.get(name, slice(None))]
            if (size := _n_numbers(part)) != len(names):
                raise ValueError(
                    f"The observation{f'[{name!r}]' * (name is not None)} has "
                    f"{counted(size, 'number')}, but the prior takes {len(names)}: "
                    f"{first_few(names, 12)}. Give initial= one for each, in their order."
                )

    def index(self, element: Any) -> dict[str, Any]:
        each = (_numbers(p, element if n is None else element[n]) for n, p in self._parts.items())
        vector = np.array([x for numbers in each for x in numbers], float)
        if len(vector) != self._fields.size:
            raise ValueError(f"The observation {element!r} has not the shape of {self.space}.")
        return self._fields.named(vector, as_floats=True)


class Menu:
    """The elements of a `Box` that are a prior's actions."""

    def __init__(self, space: spaces.Box, values: np.ndarray) -> None:
        self.size, fits = len(values), values[0].size == math.prod(space.shape)
        self._elements = values.astype(space.dtype).reshape(-1, *space.shape) if fits else values
        for value, element in zip(values, self._elements, strict=True):
            if not (
                fits and element in space and np.allclose(element.ravel(), value.ravel(), 1e-3)
            ):
                raise ValueError(
                    f"The prior's action {value.tolist()} is not in the environment's {space}. "
                    "Give the GenerativeMDP actions=, with a value from that space for each."
                )

    def element(self, index: int) -> np.ndarray:
        return np.array(self._elements[index])

    def mask(self, mask: Any) -> Any:
        return mask


def _n_numbers(space: spaces.Space) -> int:
    if isinstance(space, spaces.Tuple | spaces.Dict):
        return sum(_n_numbers(part) for _, part in _parts(space))
    if space.shape is None:
        raise ValueError(f"The observation space holds a {type(space).__name__}, not numbers.")
    return math.prod(space.shape)


def _parts(space: spaces.Tuple | spaces.Dict) -> list[tuple[Any, spaces.Space]]:
    return list(space.items() if isinstance(space, spaces.Dict) else enumerate(space))


def _numbers(space: spaces.Space, element: Any) -> list[Any]:
    if isinstance(space, spaces.Discrete):
        return [int(element)]
    if isinstance(space, spaces.Tuple | spaces.Dict):
        return [x for key, part in _parts(space) for x in _numbers(part, element[key])]
    return np.ravel(element).tolist()


def _built(space: Any, digits: Iterator[int]) -> Any:
    if isinstance(space, spaces.Discrete):
        return next(digits)
    if isinstance(space, spaces.Tuple | spaces.Dict):
        parts = {key: _built(part, digits) for key, part in _parts(space)}
        return parts if isinstance(space, spaces.Dict) else tuple(parts.values())
    flat = [next(digits) for _ in range(math.prod(space.shape))]
    return np.array(flat, space.dtype).reshape(space.shape)


def _flat_masks(space: Any, mask: Any) -> list[Any]:
    if mask is None:
        return [np.ones(Numbering(space, "action").size, bool)]
    if isinstance(space, spaces.MultiBinary) and np.shape(mask) == space.shape:
        if not np.isin(mask, (0, 1, 2)).all():
            raise ValueError(
                f"The mask of a MultiBinary space holds 0 or 1 to fix a bit, or 2 to leave it "
                f"free; not {mask!r}."
            )
        return [[bit != 1, bit != 0] for bit in np.ravel(mask)]
    if isinstance(mask, dict):
        return [flat for key, part in _parts(space) for flat in _flat_masks(part, mask[key])]
    if isinstance(mask, tuple | list) and len(mask) and not np.isscalar(mask[0]):
        parts = space if isinstance(space, spaces.Tuple) else [None] * len(mask)
        return [
            flat for part, own in zip(parts, mask, strict=True) for flat in _flat_masks(part, own)
        ]
    return [mask]
