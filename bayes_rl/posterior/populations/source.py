"""The draws of a population, and from them those of one unit."""

import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import jax
from jax import Array

from bayes_rl.core.labels import label_text
from bayes_rl.decisions.recommendation import Recommendation
from bayes_rl.model.populations.levels import Levels
from bayes_rl.model.populations.replicated import UNIT
from bayes_rl.posterior.generative.source import source_of
from bayes_rl.posterior.source import Source
from bayes_rl.posterior.traced_source import TracedSource
from bayes_rl.sampling.draws import Draws
from bayes_rl.sampling.sampler import Draw, Sampler
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.phrases import first_few
from bayes_rl.support.runtime import in_float64
from bayes_rl.tracing.evaluation import Values


class PopulationSource(Source):
    """It has no MDP of its own: decisions are made with `of_unit`."""

    def __init__(self, draws: Draws, unit_labels: list[Any]) -> None:
        self._draws, self.unit_labels, model = draws, unit_labels, draws.model
        assert model.levels is not None
        self.levels: Levels = model.levels
        self.size, self.free, self.health = draws.size, draws.free, draws.health
        self.methods = dict(model.methods)
        self.site_shapes = {name: draws.site_shape(name) for name in model.site_names}
        self._indices = {label: index for index, label in enumerate(unit_labels)}
        self._alike = self._with_values({})
        self.situation = self._alike.situation

    def site(self, name: str) -> Any:
        return self._draws.site(name)

    def axes(self, name: str) -> dict[str, str]:
        return dict.fromkeys(
            [UNIT] * (name in self.levels.one.prior.unit_sites), UNIT
        ) | self._alike.axes(name)

    def as_draws(self) -> Draws:
        return self._draws

    def index_of(self, label: Any) -> int | None:
        label = tuple(label) if isinstance(label, list) else label
        if label is None:
            return None
        if not isinstance(label, Hashable) or label not in self._indices:
            raise ValueError(
                f"unit is {label!r:.60}, but the units are {first_few(self.unit_labels)}. "
                "For a newcomer, leave it out."
            )
        return self._indices[label]

    def of_unit(self, index: int | None) -> TracedSource:
        """The same draws, for one unit's MDP. None is a newcomer."""
        size = sum(math.prod(site.shape) for site in self.levels.one.prior.sites.values())
        require_memory(24 * self.total * size, "All draws of one unit", "Fit with fewer draws.")
        values = self._draws.by_chain(_UnitValues(self.levels), -1 if index is None else index)
        # The log's steps are of every unit, so none of them is to be predicted by this MDP.
        source = self._with_values(values, data=None, steps=None)
        source.situation, source.is_tied, source.methods = self.situation, True, self.methods
        source.free = {name: values[name] for name in self.free}
        return source

    def for_each_unit(
        self, advice: Recommendation, policy_in: Callable[[Any], Any], label: Any = None
    ) -> Recommendation:
        """`advice` for the unit `label`, made able to act for any other by `policy_in(source)`."""
        policy = functools.cache(in_float64(lambda index: policy_in(self.of_unit(index))))
        return replace(
            advice,
            for_whom="a newcomer" if label is None else f"unit {label_text(label)}",
            policy_for=lambda unit: policy(self.index_of(unit)),
        )

    def _with_values(self, values: Values, **changes: Any) -> TracedSource:
        draws = replace(self._draws, **changes)
        sampler = Sampler(self.levels.without_updates, draws.sampler.settings)
        return source_of(
            replace(draws, sampler=sampler, statistics=draws.statistics.total, free=values)
        )


def of_newcomer(source: Any) -> Any:
    """Without units, everyone has the same MDP."""
    return source.of_unit(None) if isinstance(source, PopulationSource) else source


@dataclass(frozen=True)
class _UnitValues:
    levels: Levels

    def __call__(self, key: Array, draw: Draw, data: Any, index: Array) -> Values:
        shared = {name: draw.values[name] for name in self.levels.shared}
        new = self.levels.newcomer.draw(key, shared)
        return shared | {n: jax.numpy.where(index < 0, new[n], draw.values[n][index]) for n in new}
