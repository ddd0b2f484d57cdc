"""Dirichlet sites that other Dirichlet rows are drawn about.

Think of a row's counts as customers at tables (Teh et al. 2006). Each table was served by one share
of the row's concentration. Given how many tables each share served, a parent is Dirichlet again,
and the weights of the shares have a density that needs none of the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from bayes_rl.conjugate.algebra.counts import Seen, log_rising, sum_where_seen
from bayes_rl.conjugate.dirichlet import DirichletRows
from bayes_rl.conjugate.part import ConjugatePart
from bayes_rl.conjugate.recognition import uses_of
from bayes_rl.core.rewards.families import times_log
from bayes_rl.tracing.evaluation import Values
from bayes_rl.tracing.following import LOST, follow_prior
from bayes_rl.tracing.mixtures import Share, mixture_rule, shares_of, whole_rows
from bayes_rl.tracing.traced_prior import TracedPrior


class Served(NamedTuple):
    """The tables of one site's rows. Each list has an entry for each share."""

    by_row: list[Any]
    by_entry: list[Any]  # shaped like the share's own table
    customers: Any  # by row
    seen_rows: Seen


@dataclass(frozen=True, eq=False)
class Pool:
    prior: TracedPrior
    parents: tuple[str, ...]  # in the prior's order
    rows: tuple[DirichletRows, ...]  # the conjugate parts below them

    @property
    def children(self) -> list[str]:
        """The sites whose concentration some site moves, each before any that it is drawn about."""
        names = {*self.parents, *(part.site for part in self.rows)}
        return [n for n in reversed(self.prior.sites) if n in names and self.prior.parents(n)]

    @property
    def weights(self) -> set[str]:
        """The other sites that the concentrations depend on."""
        return set().union(*map(self.prior.parents, self.children)) - set(self.parents)

    def shares(self, values: Values) -> dict[str, list[Share] | None]:
        """Of each child's concentration, with a flat `row` and `weight`; None if it has none."""
        values = self.prior.placeholders() | values
        abouts = {name: whole_rows(name, values[name], False) for name in self.parents}
        look_up, found = follow_prior(self.prior, values, abouts, mixture_rule), {}
        for name in self.children:
            concentration = look_up(lambda at, name=name: at.parameters[name]["concentration"])
            shape = (*self.prior.sites[name].shape[:-1], 1)
            found[name] = (
                None
                if concentration.about is LOST
                else [
                    share._replace(
                        row=jnp.broadcast_to(share.row, shape).ravel().astype(int),
                        weight=jnp.broadcast_to(share.weight, shape).ravel(),
                    )
                    for share in shares_of(concentration)
                ]
            )
        return found

    def log_density(self, values: Values, tables: dict[str, Served]) -> Array:
        """Of the tables, as a function of the `weights` sites."""
        total = jnp.zeros(())
        for name, shares in self.shares(values).items():
            assert shares is not None
            served, mass = tables[name], jnp.zeros(())
            for share, by_entry in zip(shares, served.by_entry, strict=True):
                if share.site is not None:
                    mass += share.weight
                    continue
                n_repeats = self.prior.sites[name].shape[-1] // share.table.shape[-1]
                mass += share.weight * n_repeats * share.table.sum(-1)[share.row]
                total += 0.0 if share.is_fixed else times_log(by_entry, share.table).sum()
            parameters = [mass, *(share.weight for share in shares)]
            counts = [served.customers, *served.by_row]
            total += sum_where_seen(_row_density, parameters, counts, served.seen_rows)
        return total

    def has_negative_share(self, values: Values) -> Array:
        shares = [share for each in self.shares(values).values() for share in each or ()]
        return jnp.array([(s.weight < 0).any() | (s.table < 0).any() for s in shares]).any()


def _row_density(mass: Array, *others: Array) -> Array:
    weights, (customers, *tables) = others[: len(others) // 2], others[len(others) // 2 :]
    return sum(map(times_log, tables, weights)) - log_rising(mass, customers)


def find_pool(prior: TracedPrior, parts: Sequence[ConjugatePart]) -> Pool | None:
    rows = {p.site: p for p in parts if isinstance(p, DirichletRows) and p.first_slot is None}
    taken = {site for part in parts for site in part.sites}
    parents = [
        name
        for name, site in prior.sites.items()
        if site.family is dist.Dirichlet
        and site.is_plain
        and name not in taken
        and uses_of(prior, name)
    ]
    while parents:
        below = {f"site '{name}'" for name in (*parents, *rows)}
        pool = Pool(
            prior,
            tuple(parents),
            tuple(p for n, p in rows.items() if prior.parents(n) & set(parents)),
        )
        unfit = {name for name in parents if not below.issuperset(uses_of(prior, name))}
        if not (unfit := unfit or _without_shares(pool)):
            return pool if pool.rows else None
        parents = [name for name in parents if name not in unfit]
    return None


def _without_shares(pool: Pool) -> set[str]:
    """The parents that some concentration reads in another way."""
    unfit: set[str] = set()

    def examine() -> None:
        for name, shares in pool.shares({}).items():
            if shares is None:
                unfit.update(pool.prior.parents(name) & set(pool.parents))

    jax.eval_shape(examine)
    return unfit
