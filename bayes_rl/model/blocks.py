"""The posterior density of a block: sites that MCMC moves together."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.conjugate.pooling import Pool, Served
from bayes_rl.core.statistics import Statistics
from bayes_rl.model import coordinates
from bayes_rl.model.likelihood import Term, TermKind
from bayes_rl.tracing.evaluation import Evaluation, Values
from bayes_rl.tracing.traced_prior import TracedPrior, sites_in

# More conflicts than any data can cause: the point is outside the prior itself.
OUTSIDE_PRIOR = 2**40


class Point(NamedTuple):
    """A block's sites as flat vectors, by the kernel that moves them."""

    nuts: Any
    mh: Any
    gibbs: Any


class Score(NamedTuple):
    """A log density that still tells impossible points apart.

    New data can rule out the point that a chain stands on. Counting the conflicts, instead of
    returning minus infinity, shows the way back.
    """

    log_density: Any  # of the observations that are possible
    conflicts: Any  # how many are not

    @property
    def strict(self) -> Array:
        return jnp.where(self.conflicts > 0, -jnp.inf, self.log_density)


Scorer = Callable[[Point], Score]


def score_terms(terms: list[Term], prior: Evaluation, data: Statistics) -> Score:
    return _total(term.cells(prior, term.summary(prior, data)) for term in terms)


def _total(every_cells: Iterable[Array]) -> Score:
    log_density, conflicts = jnp.zeros(()), jnp.zeros((), int)
    for cells in every_cells:
        is_possible = jnp.isfinite(cells)
        log_density += jnp.where(is_possible, cells, 0.0).sum()
        conflicts += (~is_possible).sum()
    return Score(log_density, conflicts)


class Block:
    """Sites that share no term of the posterior with any others, and the terms they share.

    The parents in its `pool`, if it has one, are no part of a `Point`.
    """

    def __init__(
        self, prior: TracedPrior, methods: dict[str, str], terms: list[Term], pool: Pool | None
    ) -> None:
        self.prior, self.methods, self.pool = prior, methods, pool
        self.terms = [term for term in terms if term.sites & methods.keys()]
        self.observed = [name for name in prior.observed if prior.parents(name) & methods.keys()]
        self.shapes = {
            name: prior.sites[name].shape
            if method == "gibbs"
            else coordinates.unconstrained_shape(prior, name)
            for name, method in methods.items()
        }
        self.places, sizes = {}, dict.fromkeys(Point._fields, 0)
        for name, method in methods.items():
            end = sizes[method] + math.prod(self.shapes[name])
            self.places[name], sizes[method] = slice(sizes[method], end), end
        self.sizes = Point(**sizes)

    @property
    def is_shielded(self) -> bool:
        """Whether conjugate sites stand between it and the data, so that no one pair's steps narrow
        it much. One number that all pairs share, such as the noise, is no different.
        """
        in_the_mdp = sites_in(self.prior.flows.mdp) & self.methods.keys()
        are_shared = all(math.prod(self.shapes[name]) == 1 for name in in_the_mdp)
        return are_shared and all(term.kind is TermKind.MARGINAL for term in self.terms)

    def _part(self, point: Point, name: str) -> Array:
        return getattr(point, self.methods[name])[self.places[name]].reshape(self.shapes[name])

    def values(self, point: Point) -> Values:
        return self._values_and_jacobian(point)[0]

    def _values_and_jacobian(self, point: Point) -> tuple[Values, Array]:
        values: Values = {}
        log_jacobian, given = jnp.zeros(()), self.prior.evaluate_at({})
        for name, method in self.methods.items():
            if method == "gibbs":
                values[name] = self._part(point, name)
                continue
            if sites_in(self.prior.flows.support[name]):
                given = self.prior.evaluate_at(values)
            values[name], term = coordinates.constrain(
                self.prior, name, self._part(point, name), given
            )
            log_jacobian += term
        return values, log_jacobian

    def point(self, values: Values) -> Point:
        """The inverse of `values`."""
        given = self.prior.evaluate_at(values)
        parts = {"nuts": [jnp.zeros(0)], "mh": [jnp.zeros(0)], "gibbs": [jnp.zeros(0, int)]}
        for name, method in self.methods.items():
            value = values[name]
            if method != "gibbs":
                value = coordinates.unconstrain(self.prior, name, value, given)
            parts[method].append(value.ravel())
        return Point(**{method: jnp.concatenate(vectors) for method, vectors in parts.items()})

    def scorer(self, data: Statistics) -> Callable[..., Score]:
        """A `Scorer` that also takes the pool's `tables`. Without them it leaves the pool out."""
        fixed = self.prior.evaluate_at({})
        summaries = [term.summary(fixed, data) for term in self.terms]

        # Traced once, however many kernels call it. Since it closes over traced data, JAX passes
        # the prior's numbers in too, and priors that differ in those can share the program.
        @jax.jit
        def score(point: Point, tables: dict[str, Served] | None = None) -> Score:
            values, log_prior = self._values_and_jacobian(point)
            at = self.prior.evaluate_at(values)
            for name, method in self.methods.items():
                if method == "gibbs":
                    log_prior += at.log_density[name]
                else:
                    log_prior += coordinates.log_prior(
                        self.prior, name, self._part(point, name), at
                    )
            cells = [term.cells(at, own) for term, own in zip(self.terms, summaries, strict=True)]
            cells += [at.log_density[name] for name in self.observed]
            if self.pool is not None and tables is not None:
                cells.append(self.pool.log_density(values, tables))
            fit = _total(cells)
            is_inside = jnp.isfinite(log_prior)
            return Score(
                fit.log_density + jnp.where(is_inside, log_prior, 0.0),
                fit.conflicts + jnp.where(is_inside, 0, OUTSIDE_PRIOR),
            )

        return score


def split_into_blocks(
    prior: TracedPrior, methods: dict[str, str], terms: list[Term], pool: Pool | None
) -> list[Block]:
    """The sites in `methods`, in as many independent blocks as the posterior allows."""
    weights = set() if pool is None else pool.weights
    links = [weights, *(term.sites for term in terms)]
    links += [{name} | prior.parents(name) for name in (*methods, *prior.observed)]
    groups: list[set[str]] = []
    for link in filter(None, (link & methods.keys() for link in links)):
        joined = link.union(*(group for group in groups if group & link))
        groups = [group for group in groups if not group & link] + [joined]
    order = list(methods)
    groups.sort(key=lambda group: np.min([order.index(name) for name in group]))
    blocks = [
        Block(
            prior,
            {n: m for n, m in methods.items() if n in g},
            terms,
            pool if g & weights else None,
        )
        for g in groups
    ]
    return blocks if pool is None or weights else [*blocks, Block(prior, {}, terms, pool)]
