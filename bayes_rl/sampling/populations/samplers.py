"""The sampler, for a whole population and for one unit given draws of the shared sites."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayes_rl.core.populations.statistics import PopulationStatistics, rows_in
from bayes_rl.model import proper_draws
from bayes_rl.model.populations.replicated import PopulationModel
from bayes_rl.sampling.chain import Health
from bayes_rl.sampling.sampler import Draw, Sampler, SamplerState
from bayes_rl.tracing.evaluation import Values

# A unit's chain is tuned to one value of the shared sites, and sticks if a spread then shrinks.
# So it warms up for each value, which serves several draws.
_DRAWS_OF_EACH, _UNIT_WARMUP = 4, 75


@dataclass(frozen=True)
class PopulationSampler(Sampler):
    """Its draws have the values of every unit's sites, and no MDP."""

    model: PopulationModel

    def shared_values(self, key: Array, free: Values, data: PopulationStatistics) -> Values:
        levels = self.model.levels
        (shared, own), keys = (
            levels.split(free),
            jax.random.split(key, 1 + len(levels.shared_parts)),
        )
        values, given = dict(shared), levels.one.prior.evaluate_at(shared)
        for part, part_key in zip(levels.shared_parts, keys[1:], strict=True):
            values |= part.draw(part_key, given, data.total)
        if levels.mixed is not None:
            values |= levels.mixed.draw_shared(keys[0], shared, own, data.each)
        return values

    def complete(self, key: Array, free: Values, data: Any) -> Draw:
        levels, keys = self.model.levels, jax.random.split(key, 1 + self.model.n_units)
        shared, traced = self.shared_values(keys[0], free, data), levels.one.prior
        terms = [term for term in levels.unit.terms if term.sites & levels.classes.keys()]

        def of_unit(key: Array, own: Values, data: Any) -> Values:
            if levels.classes:
                summaries = [term.summary(traced.evaluate_at({}), data) for term in terms]
                choice = jax.random.categorical(
                    key, levels.class_weights(shared | own, terms, summaries)
                )
                own = own | {
                    name: jnp.asarray(values)[choice] for name, values in levels.classes.items()
                }
            given = traced.evaluate_at(shared | own)
            for number, part in enumerate(levels.unit.parts):
                own = own | part.draw(jax.random.fold_in(key, number), given, data)
            return own

        own = jax.vmap(of_unit)(keys[1:], levels.split(free)[1], data.each)
        first = traced.evaluate_at(shared | {name: values[0] for name, values in own.items()})
        is_valid = proper_draws.is_valid(traced, first, everything=False)
        computed = self.model.prior.evaluate_at(shared | own).deterministic
        return Draw(shared | own | computed, None, is_valid, self.admits(data))

    def admits(self, data: Any) -> Array:
        return Sampler(self.model.levels.one, self.settings).admits(data.total)

    def one_unit(self, free: Values, data: Any) -> tuple[Sampler, Values, Any]:
        """The unit that is least likely at these values, as if it were the only one."""
        levels, (shared, own) = self.model.levels, self.model.levels.split(free)
        terms = [term for term in self.model.terms if not term.sites.isdisjoint(levels.own)]
        at = self.model.prior.evaluate_at(free)
        each = (term.cells(at, term.summary(at, data)) for term in terms)
        scores = sum(
            (cells.reshape(len(cells), -1).sum(1) for cells in each if cells.ndim),
            jnp.zeros(self.model.n_units),
        )
        index = int(jnp.nan_to_num(scores, nan=-jnp.inf).argmin())
        values = shared | {name: values[index] for name, values in own.items()}
        is_to_blame = not jnp.isfinite(scores[index])
        statistics = rows_in(data.each, index) if is_to_blame else data.total
        return Sampler(levels.one, self.settings), values, statistics


class SharedSampler(PopulationSampler):
    """Its draws have the shared sites alone."""

    def complete(self, key: Array, free: Values, data: Any) -> Draw:
        return Draw(self.shared_values(key, free, data), None, jnp.array(True), self.admits(data))


class UnitState(NamedTuple):
    turn: Any  # how many draws have been made
    own: SamplerState | None

    @property
    def chains(self) -> "UnitState":
        return self


@dataclass(frozen=True)
class UnitSampler(Sampler):
    """Each draw takes the next values of the shared sites, and then the unit's own sites given
    those and its statistics. Its model is a `Levels.unit`.
    """

    shared: Values = field(compare=False)  # draws of the shared sites, on a first axis
    first_turn: Any = field(default=0, compare=False)

    @property
    def is_exact(self) -> bool:
        """If so, a draw does not depend on the one before."""
        return all(kernel.is_exact for kernel in self.kernels)

    def _shared_at(self, turn: Any) -> Values:
        index = turn if self.is_exact else turn // _DRAWS_OF_EACH
        return {name: draws[index % len(draws)] for name, draws in self.shared.items()}

    def init(self, key: Array) -> Any:
        if (own := super().init(key)) is not None:  # a search for modes would be most of the cost
            own = own._replace(chains=[chain._replace(modes=None) for chain in own.chains])
        return UnitState(jnp.asarray(self.first_turn), own)

    def next_draw(self, key: Array, state: Any, data: Any) -> tuple[Any, Draw, Health | None]:
        own, settings = state.own, self.settings
        if not self.is_exact:
            is_new = state.turn % _DRAWS_OF_EACH == 0
            own = own._replace(tuned_visits=jnp.where(is_new, -1, own.tuned_visits))
            if settings.warmup is None:
                settings = replace(settings, warmup=_UNIT_WARMUP)
        shared = self._shared_at(state.turn)
        own, draw, health = Sampler(self.model.given(shared), settings).next_draw(key, own, data)
        return (
            UnitState(state.turn + 1, own),
            draw._replace(values=shared | draw.values),
            health,
        )

    def free_values(self, chains: Any) -> Values:
        shared = self._shared_at(chains.turn - 1)
        own = (
            Sampler(self.model.given(shared), self.settings).free_values(chains.own.chains)
            if chains.own
            else {}
        )
        return shared | own
