"""A population of a given size, as one model: each of a unit's sites has an axis of units first."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.core.populations.statistics import PopulationStatistics
from bayes_rl.model.analysed import FreeBlock, Model
from bayes_rl.model.blocks import split_into_blocks
from bayes_rl.model.discrete_entries import DiscreteEntries
from bayes_rl.model.likelihood import Term, TermKind
from bayes_rl.model.populations.levels import Levels
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.generator import as_key, key_bits
from bayes_rl.support.runtime import in_float64
from bayes_rl.tracing.evaluation import Evaluation, Values
from bayes_rl.tracing.traced_prior import TracedPrior, sites_in

UNIT = "unit"
_MATRICES = ("scale_tril", "cov_factor")


class ReplicatedPrior(TracedPrior):
    """Its evaluations have the sites' densities, parameters and supports, and no MDP."""

    def __init__(self, levels: Levels, n_units: int) -> None:
        self.one, self.levels, self.n_units = (one := levels.one.prior), levels, n_units
        vars(self).update(vars(one) | {"flows": one.flows, "n_units": n_units})

        def wider(name: str, shape: Any) -> Any:
            return (
                jax.ShapeDtypeStruct((n_units, *shape.shape), shape.dtype)
                if name in one.unit_sites
                else shape
            )

        self.site_shapes = {name: wider(name, shape) for name, shape in one.site_shapes.items()}
        # The density of a site that depends on its unit's class is in the sum over classes.
        self.sites = {
            name: dataclasses.replace(
                site,
                shape=self.site_shapes[name].shape,
                is_plain=site.is_plain and name not in levels.by_class,
            )
            for name, site in one.sites.items()
        }
        self.shapes = one.shapes._replace(
            deterministic={n: wider(n, s) for n, s in one.shapes.deterministic.items()}
        )

    def evaluate(self, values: Values) -> Evaluation:
        (shared, own), one, flows = self.levels.split(values), self.one, self.flows
        alike = one.evaluate_at(shared)
        each = jax.vmap(lambda own: one.evaluate(shared | own)._replace(mdp=None, inputs={}))(own)

        def aligned(field: str, name: str) -> Any:
            def leaf(path: Any, flow: Any, same: Any, apart: Any) -> Any:
                if one.unit_sites.isdisjoint(sites_in(flow)):
                    return same
                rank = len(one.sites[name].shape) + any(
                    m in jax.tree_util.keystr(path) for m in _MATRICES
                )
                return jnp.expand_dims(apart, range(1, rank + 2 - apart.ndim))

            return jax.tree.map_with_path(
                leaf, *(getattr(x, field)[name] for x in (flows, alike, each))
            )

        densities = {n: each.log_density[n].sum() for n in self.levels.own}
        return alike._replace(
            mdp=None,
            values=values,
            log_density=alike.log_density
            | densities
            | dict.fromkeys(self.levels.by_class, jnp.zeros(())),
            parameters={name: aligned("parameters", name) for name in one.sites},
            support={name: aligned("support", name) for name in one.sites},
            deterministic=alike.deterministic
            | {n: x for n, x in each.deterministic.items() if n in one.unit_sites},
        )


class _FreeSites:
    """Draws them from the prior, as a `Simulator` does."""

    def __init__(self, levels: Levels, n_units: int) -> None:
        self.levels, self.n_units = levels, n_units
        self.names, self.is_exact = (
            levels.free,
            levels.simulator.is_exact and levels.newcomer.is_exact,
        )

    def draw(self, key: Array) -> Values:
        keys, levels = jax.random.split(key, 1 + self.n_units), self.levels
        shared = levels.split(levels.simulator.draw(keys[0]))[0]
        values = shared | jax.vmap(levels.newcomer.draw, (0, None))(keys[1:], shared)
        return {name: values[name] for name in self.names}


class PopulationModel(Model):
    """Its data are `PopulationStatistics`."""

    levels: Levels

    def __init__(self, levels: Levels, n_units: int) -> None:
        one = levels.one
        vars(self).update(vars(one))
        self.levels, self.n_units, self.parts, self.pool, self.sparse = (
            levels,
            n_units,
            [],
            None,
            None,
        )
        self.prior = ReplicatedPrior(levels, n_units)
        self.plates = {n: (UNIT,) * (n in one.prior.unit_sites) + p for n, p in one.plates.items()}
        self.simulator: Any = _FreeSites(levels, n_units) if levels.free else None
        self.methods, self.reasons = levels_methods(levels)
        self.terms = self._terms()
        self.blocks = []
        if levels.free:
            count = int(
                np.clip(2**22 // sum(self.prior.site_shapes[n].size for n in levels.free), 16, 256)
            )
            draws = computed_once(
                lambda: jax.lax.map(
                    self.simulator.draw, jax.random.split(as_key(key_bits(0)), count)
                )
            )
            for block in split_into_blocks(
                self.prior, {n: self.methods[n] for n in levels.free}, self.terms, None
            ):
                starts = computed_once(jax.vmap(block.point), draws)
                self.blocks.append(
                    FreeBlock(block, starts, DiscreteEntries(block, one.discrete_supports()))
                )

    def _terms(self) -> list[Term]:
        levels, traced = self.levels, self.levels.one.prior
        on_total, by_unit = levels.terms
        by_class = [term for term in by_unit if term.sites & levels.classes.keys()]
        terms = [self._on_total(term) for term in on_total]
        terms += [
            self._by_unit([term], term.sites, False) for term in by_unit if term not in by_class
        ]
        if levels.classes:
            sites = set(levels.by_class).union(
                *map(traced.parents, levels.by_class), *(t.sites for t in by_class)
            )
            terms.append(self._by_unit(by_class, sites, True))
        if (mixed := levels.mixed) is not None:

            def cells(at: Evaluation, data: PopulationStatistics) -> Array:
                return mixed.log_marginal_of_units(*levels.split(at.values), data.each)

            terms.append(Term(TermKind.MARGINAL, mixed.reads(traced), cells))
        return terms

    def _on_total(self, term: Term) -> Term:
        def at_shared(at: Evaluation) -> Evaluation:
            return self.levels.one.prior.evaluate_at(self.levels.split(at.values)[0])

        return term._replace(
            cells=lambda at, summary: term.cells(at_shared(at), summary),
            summary=lambda at, data: term.summary(at_shared(at), data.total),
        )

    def _by_unit(self, terms: list[Term], sites: set[str], sums_classes: bool) -> Term:
        levels, traced = self.levels, self.levels.one.prior

        def summary(_: Evaluation, data: PopulationStatistics) -> list[Any]:
            return [
                jax.vmap(functools.partial(term.summary, traced.evaluate_at({})))(data.each)
                for term in terms
            ]

        def cells(at: Evaluation, summaries: list[Any]) -> Array:
            shared, own = levels.split(at.values)

            def of_unit(own: Values, summaries: list[Any]) -> Array:
                if sums_classes:
                    return jax.nn.logsumexp(levels.class_weights(shared | own, terms, summaries))
                return terms[0].cells(traced.evaluate_at(shared | own), summaries[0])

            return jax.vmap(of_unit)(own, summaries)

        return Term(TermKind.MARGINAL if sums_classes else terms[0].kind, sites, cells, summary)

    def layout(self, termination: Any = "never", most_successors: int | None = 1) -> Any:
        """That of each unit, and of them all."""
        return self.levels.unit.layout(termination)


@functools.lru_cache(16)
@in_float64
def levels_methods(levels: Levels) -> tuple[dict[str, str], dict[str, str]]:
    """How each site is sampled when there are many units, and why."""
    shared = [name for name in levels.free if name in levels.shared]
    chooser = levels.one.with_parts([], levels.reasons, [], (levels.method, levels.draws))
    methods = {name: chooser.choose_method(name, levels.method, levels.draws) for name in shared}
    methods = (
        dict.fromkeys(levels.one.prior.sites, "conjugate")
        | methods
        | {n: levels.unit.methods[n] for n in levels.own}
    )
    reasons = chooser.reasons | {
        name: f"in each unit, {levels.unit.reasons[name]}" for name in levels.own
    }
    return methods, reasons | dict.fromkeys(
        levels.classes, "in each unit, it is a latent class: summed over, then drawn exactly"
    )


@functools.lru_cache(16)
def population_of(levels: Levels, n_units: int) -> PopulationModel:
    """The same object each time, so that compiled code is shared."""
    return PopulationModel(levels, n_units)
