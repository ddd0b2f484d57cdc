"""The true MDPs of a study's units, and one step in all of them at once."""

import functools
from dataclasses import astuple
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.core.generative.checking import known_mdp
from bayes_rl.core.generative.fields import Fields
from bayes_rl.core.generative.mdp import GenerativeMDP
from bayes_rl.core.mdp import MDP, probabilities_of, successors_of, with_frozen_rewards
from bayes_rl.core.populations.population import Population
from bayes_rl.core.populations.statistics import rows_in
from bayes_rl.core.rewards.cells import reward_cell, sample_rewards
from bayes_rl.core.statistics import empty_statistics
from bayes_rl.model.analysis import analyse
from bayes_rl.model.populations.levels import Levels
from bayes_rl.posterior.prior_draws import draw_from_prior, moves_a_pair
from bayes_rl.sampling.conflicts import failure
from bayes_rl.sampling.sampler import Draw, Sampler
from bayes_rl.sampling.settings import SamplerSettings
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.compiling import compiled
from bayes_rl.support.errors import PriorError
from bayes_rl.support.generator import as_key, key_bits
from bayes_rl.support.phrases import kind_of
from bayes_rl.support.runtime import to_numpy
from bayes_rl.tracing.evaluation import Values

STREAM = 12


class TrueMDPs:
    """A study's `world`, from which each seed takes its own."""

    def __init__(self, world: Any, n_units: int, seed: int) -> None:
        self._n_units, self._seed, self._model = n_units, seed, None
        if isinstance(world, MDP | GenerativeMDP):
            self._known = with_frozen_rewards(world) if isinstance(world, MDP) else known_mdp(world)
        elif isinstance(world, Population) or callable(world):
            self._model = analyse(world if callable(world) else lambda: world)
        else:
            raise ValueError(
                f"world must be an MDP, a GenerativeMDP, a Population or a prior, not "
                f"{kind_of(world)}."
            )
        self.fields: Any = getattr(self._model or self._known, "fields", None)

    def drawn(self, run: int) -> tuple[Any, Values]:
        """A stack of MDPs, with one for each unit or one for all, and the values of the sites."""
        if (model := self._model) is None:
            return rows_in(to_numpy(self._known), None), {}
        draw = draw_from_prior(model, self._seed, [run], tuple(model.prior.sites))[0]
        if (levels := model.levels) is None:
            return rows_in(draw.mdp, None), draw.values
        if not levels.newcomer.is_exact:
            raise PriorError(
                "The world's units cannot be drawn, since a site in unit is improper, masked or "
                "scaled. Give it an ordinary distribution."
            )
        n_bytes = 64 * self._n_units * model.n_states * model.n_actions * moves_a_pair(model)
        require_memory(n_bytes, "One true MDP for each unit", "Use fewer units or fewer states.")
        shared, bits = levels.split(draw.values)[0], key_bits(self._seed, STREAM, run, 0)
        sampler, empty = Sampler(model, SamplerSettings()), empty_statistics(model.layout())
        own, each = to_numpy(_units(levels, self._n_units, bits, shared, empty))
        if not each.is_valid.all():
            raise failure(sampler, shared | rows_in(own, each.is_valid.argmin()), empty)
        return each.mdp, shared | own


def places_seen(fields: Fields, true: Fields) -> np.ndarray:
    """The place in the true state of each number in the agent's, which may have fewer fields."""
    kept = [i for i, name in enumerate(true.names) if name in fields.names]
    seen = Fields(*(tuple(each[i] for i in kept) for each in astuple(true)))
    order = np.flatnonzero(true.mask(seen.names))[fields.order_in(seen, "the environment's state")]
    if (lacking := fields.is_whole & ~true.is_whole[order]).any():
        raise PriorError(
            f"Field {fields.number_names[lacking.argmax()]!r} is real in the environment, but "
            "whole in the prior. Give it a start value with a decimal point there, such as 0.0."
        )
    return order


@functools.partial(compiled, static_argnums=(0, 1))
def _units(levels: Levels, count: int, bits: Array, shared: Values, empty: Any) -> Any:
    def unit(key: Array) -> tuple[Values, Draw]:
        own, sampler = (
            levels.newcomer.draw(key, shared),
            Sampler(levels.without_updates, SamplerSettings()),
        )
        return own, sampler.complete(key, shared | own, empty)._replace(values={})

    return jax.lax.map(unit, jax.random.split(as_key(bits), count))


@compiled
def moved(mdps: Any, bits: Array, states: Array, actions: Array) -> tuple[Array, ...]:
    """For each unit: the reward, the next state, whether that is an end, and a new start state."""

    def move(key: Array, unit: Array, state: Array, action: Array) -> tuple[Array, ...]:
        keys = jax.random.split(key, 3)
        mdp = jax.tree.map(lambda leaf: leaf[unit if len(leaf) > 1 else 0], mdps)
        if not isinstance(mdp, MDP):
            found = mdp.simulate(keys[0], state, action)
            return found.reward, found.next_state, found.terminated > 0, mdp.first_state(keys[1])
        row, successors = probabilities_of(mdp.transitions), successors_of(mdp.transitions)
        slot = jax.random.categorical(keys[0], jnp.log(row[state, action]))
        reached = slot if successors is None else successors[state, action, slot].astype(int)
        cell = reward_cell(mdp.rewards, state, action, reached)
        start = jax.random.categorical(keys[1], jnp.log(mdp.initial * ~mdp.terminal))
        return sample_rewards(keys[2], mdp.rewards, cell), reached, mdp.terminal[reached], start

    keys = jax.random.split(as_key(bits), len(states))
    return jax.vmap(move)(keys, jnp.arange(len(states)), states, actions)
