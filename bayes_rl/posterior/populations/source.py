"""The draws of a population, and from them those of one unit."""

from dataclasses import dataclass, replace
from typing import Any

import jax
from jax import Array

from bayes_rl.model.populations.levels import Levels
from bayes_rl.model.populations.replicated import UNIT
from bayes_rl.posterior.generative.source import source_of
from bayes_rl.posterior.source import Source
from bayes_rl.posterior.traced_source import TracedSource
from bayes_rl.sampling.draws import Draws
from bayes_rl.sampling.sampler import Draw, Sampler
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

    def of_unit(self, index: int | None) -> TracedSource:
        """The same draws, for one unit's MDP. None is a newcomer."""
        source = self._with_values(
            self._draws.by_chain(_UnitValues(self.levels), -1 if index is None else index)
        )
        source.situation, source.is_tied = self.situation, True
        return source

    def _with_values(self, values: Values) -> TracedSource:
        draws = self._draws
        sampler = Sampler(self.levels.without_updates, draws.sampler.settings)
        return source_of(
            replace(draws, sampler=sampler, statistics=draws.statistics.total, free=values)
        )


@dataclass(frozen=True)
class _UnitValues:
    levels: Levels

    def __call__(self, key: Array, draw: Draw, data: Any, index: Array) -> Values:
        shared = {name: draw.values[name] for name in self.levels.shared}
        new = self.levels.newcomer.draw(key, shared)
        return shared | {n: jax.numpy.where(index < 0, new[n], draw.values[n][index]) for n in new}
