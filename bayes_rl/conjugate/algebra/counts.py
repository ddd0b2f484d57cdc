"""Sums over tables of counts, at a cost that follows the counts that are not zero."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_FEW = 64  # up to this many entries, it is quicker to take them all
_SHIFT = 8


class Seen(NamedTuple):
    """The flat places in a table that are not zero: the first `size` of `places`."""

    places: Any
    size: Any


def seen_in(table: Array) -> Seen:
    is_seen, chunk = table.ravel() > 0, _chunk(table.size)
    n_places = -(-table.size // chunk) * chunk
    rank = jnp.cumsum(is_seen, dtype=np.int32)
    target, places = jnp.where(is_seen, rank - 1, n_places), jnp.arange(table.size, dtype=np.int32)
    return Seen(jnp.zeros(n_places, np.int32).at[target].set(places, mode="drop"), rank[-1])


def _chunk(size: int) -> int:
    return size if size <= _FEW else 32 if size <= 2**11 else 256 if size <= 2**20 else 1024


def over_seen(seen: Seen, step: Callable[[Any, Array, Array], Any], start: Any) -> Any:
    """Fold `step(carry, places, is_real)` over chunks of the places. The last chunk is padded."""
    chunk = _chunk(len(seen.places))

    def one(number: Any, carry: Any) -> Any:
        places = jax.lax.dynamic_slice(seen.places, (number * chunk,), (chunk,))
        return step(carry, places, number * chunk + jnp.arange(chunk) < seen.size)

    if chunk == len(seen.places):
        return one(0, start)
    return jax.lax.fori_loop(0, -(-seen.size.astype(int) // chunk), one, start)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def sum_where_seen(
    term: Callable[..., Array], parameters: Sequence[Array], counts: Sequence[Array], seen: Seen
) -> Array:
    """The sum of `term(*parameters, *counts)`, which must be zero where nothing was seen.

    The counts share a shape, and the parameters broadcast to it.
    """
    return _sum_and_slopes(term, parameters, counts, seen)[0]


@sum_where_seen.defjvp
def _slope(term: Callable[..., Array], inputs: Any, changes: Any) -> tuple[Array, Any]:
    # JAX cannot go backward through a loop of unknown length, so the loop carries the gradient.
    total, slopes = _sum_and_slopes(term, *inputs)
    return total, sum(
        (s * change.ravel()).sum() for s, change in zip(slopes, changes[0], strict=True)
    )


def _sum_and_slopes(
    term: Callable[..., Array], parameters: Sequence[Array], counts: Sequence[Array], seen: Seen
) -> Any:
    def step(carry: Any, places: Array, is_real: Array) -> Any:
        own = [_places_in(p.shape, counts[0].shape, places) for p in parameters]
        values = [p.ravel()[at] for p, at in zip(parameters, own, strict=True)]
        tallies = [table.ravel()[places] * is_real for table in counts]
        total, slopes = jax.value_and_grad(lambda v: term(*v, *tallies).sum())(values)
        return carry[0] + total, [
            kept + new.sum() if kept.size == 1 else kept.at[at].add(new)
            for kept, at, new in zip(carry[1], own, slopes, strict=True)
        ]

    return over_seen(seen, step, (jnp.zeros(()), [jnp.zeros(p.size) for p in parameters]))


def _places_in(small: tuple[int, ...], shape: tuple[int, ...], places: Array) -> Array:
    """Flat places in a table, as places in an array that broadcasts to it."""
    if small == shape:
        return places
    found, stride, own_stride = jnp.zeros_like(places), 1, 1
    for own, size in zip(small[::-1], shape[::-1], strict=False):
        if own > 1:
            found += places // stride % size * own_stride
        stride, own_stride = stride * size, own_stride * own
    return found


def log_rising(start: Array, count: Array) -> Array:
    """log(start (start + 1) ... (start + count - 1)), for a whole count.

    A difference of log gammas takes several times as long, and is noise if `start` is huge.
    """
    start = jnp.where(count > 0, start, 1.0)
    # Each factor is divided by this, so that their product cannot overflow.
    base, rest = start + _SHIFT, jnp.maximum(count - _SHIFT, 0)
    factors = (jnp.where(count > i, (start + i) / base, 1.0) for i in range(_SHIFT))
    by_stirling = (
        (base + rest - 0.5) * jnp.log1p(rest / base)
        - rest
        + _remainder(base + rest)
        - _remainder(base)
    )
    return jnp.log(functools.reduce(jnp.multiply, factors)) + count * jnp.log(base) + by_stirling


def _remainder(x: Array) -> Array:
    """Of Stirling's series for log gamma: within 1e-11 from 8 up."""
    inverse = 1 / x
    square = inverse**2
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))


class RowCounts(NamedTuple):
    """Counts on the entries of Dirichlet rows."""

    counts: Any
    seen: Seen
    totals: Any  # with a last axis of one
    seen_rows: Seen


def row_counts(counts: Array) -> RowCounts:
    totals = counts.sum(-1, keepdims=True)
    return RowCounts(counts, seen_in(counts), totals, seen_in(totals))


def dirichlet_evidence(concentration: Array, data: RowCounts) -> Array:
    by_entry = sum_where_seen(log_rising, [concentration], [data.counts], data.seen)
    masses = concentration.sum(-1, keepdims=True)
    return by_entry - sum_where_seen(log_rising, [masses], [data.totals], data.seen_rows)
