"""Gibbs steps through table counts, for the Dirichlet sites of a `Pool`.

A sweep goes up and then down. On the way up, each site's tables are drawn with that site integrated
out. The weights then move, given the tables alone. On the way down, each parent is drawn exactly.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.conjugate.algebra.counts import RowCounts, over_seen, row_counts
from bayes_rl.conjugate.pooling import Pool, Served
from bayes_rl.support import variates
from bayes_rl.support.generator import mix
from bayes_rl.tracing.evaluation import Values
from bayes_rl.tracing.mixtures import Share
from bayes_rl.tracing.simulation import SMALLEST_SHARE


def seat(key: Array, pool: Pool, values: Values, data: dict[str, RowCounts]) -> dict[str, Served]:
    """The tables of every child. `data` has the counts on the rows at the bottom."""
    shares, tables = pool.shares(values), dict[str, Served]()
    for number, name in enumerate(pool.children):
        counts = data[name] if name in data else row_counts(_customers(pool, name, shares, tables))
        tables[name] = _served(jax.random.fold_in(key, number), shares[name] or [], counts)
    return tables


def draw_parents(key: Array, pool: Pool, values: Values, tables: dict[str, Served]) -> Values:
    shares, drawn = pool.shares(values), dict[str, Any]()
    for number, name in enumerate(pool.parents):
        before = pool.prior.evaluate_at(values | drawn).parameters[name]["concentration"]
        after = before + _customers(pool, name, shares, tables)
        drawn[name] = jnp.maximum(
            variates.dirichlet(jax.random.fold_in(key, number), after), SMALLEST_SHARE
        )
    return drawn


def _customers(pool: Pool, parent: str, shares: Any, tables: dict[str, Served]) -> Array:
    """Every table that a parent served is one customer of its own."""
    each = [
        by_entry
        for child, served in tables.items()
        for share, by_entry in zip(shares[child], served.by_entry, strict=True)
        if share.site == parent
    ]
    return functools.reduce(jnp.add, each).reshape(pool.prior.sites[parent].shape)


def _served(key: Array, shares: list[Share], data: RowCounts) -> Served:
    width = data.counts.shape[-1]

    def add(carry: Any, places: Array, is_real: Array) -> Any:
        row, column = jnp.divmod(places, width)
        entries = [(s.row[row], column if s.table.shape[-1] > 1 else 0 * column) for s in shares]
        parts = jnp.stack(
            [s.weight[row] * s.table[at] for s, at in zip(shares, entries, strict=True)]
        )
        streams = mix(jax.random.bits(key, (), jnp.uint64), places.astype(jnp.uint64))
        n_tables = n_tables_by_share(streams, parts, data.counts.ravel()[places] * is_real)
        return (
            [kept.at[row].add(new) for kept, new in zip(carry[0], n_tables, strict=True)],
            [
                kept.at[at].add(new)
                for kept, at, new in zip(carry[1], entries, n_tables, strict=True)
            ],
        )

    start = (
        [jnp.zeros(s.row.shape, int) for s in shares],
        [jnp.zeros(s.table.shape, int) for s in shares],
    )
    by_row, by_entry = over_seen(data.seen, add, start)
    return Served(by_row, by_entry, data.totals.ravel(), data.seen_rows)


def n_tables_by_share(streams: Array, parts: Array, n_customers: Array) -> Array:
    """Customer i, from 0, opens a table with chance c / (c + i), where c is the sum of `parts`.

    Rather than visit each customer, it skips ahead at the last one's chance, which is no less than
    any later one's, and then thins. So the cost follows the tables, and only the log of the count.
    """
    cumulative = jnp.stack(list(itertools.accumulate(parts)))
    concentration = cumulative[-1]

    def skip(carry: Any) -> Any:
        number, first, n_tables = carry
        bits = mix(streams, 2 * number + np.arange(2, dtype=np.uint64)[:, None])
        wait, pick = ((bits >> 11).astype(float) + 0.5) * 2.0**-53
        n_skipped = jnp.floor(-jnp.log(wait) / jnp.log1p(concentration / first))
        customer = first + jnp.where(first > 0, n_skipped, 0.0)
        # The one number both thins and, if the table stands, says which share serves it.
        level = pick * jnp.where(
            first > 0, (concentration + customer) / (concentration + first), 1.0
        )
        share = (cumulative <= level * concentration).sum(0)
        is_served = (share == jnp.arange(len(parts))[:, None]) & (customer < n_customers)
        return number + 1, customer + 1, n_tables + is_served

    start = np.uint64(0), jnp.zeros(n_customers.shape), jnp.zeros(parts.shape, int)
    return jax.lax.while_loop(lambda carry: (carry[1] < n_customers).any(), skip, start)[2]
