"""What the agents that keep a posterior share."""

import copy
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bayes_rl.agents.base import Agent, Task
from bayes_rl.agents.built_in import BuiltInAgent
from bayes_rl.conjugate.dirichlet import DirichletRows
from bayes_rl.core.generative.fields import Fields
from bayes_rl.core.generative.frozen import FrozenMDP
from bayes_rl.core.labels import NO_LABELS, Labels
from bayes_rl.core.mdp import MDP
from bayes_rl.core.statistics import Layout, Statistics
from bayes_rl.model.analysis import METHODS, analyse
from bayes_rl.model.generative.analysed import GenerativeModel
from bayes_rl.planning.generative.policy import Planner, Policy
from bayes_rl.planning.tables import Tables, restricted, tables_of
from bayes_rl.planning.termination import with_learned_endings
from bayes_rl.priors import dirichlet_normal_gamma
from bayes_rl.sampling.chain import Health
from bayes_rl.sampling.conflicts import failure
from bayes_rl.sampling.sampler import Draw, Sampler, SamplerState
from bayes_rl.sampling.settings import SamplerSettings, checked_settings
from bayes_rl.support.arguments import first_true, one_of
from bayes_rl.support.errors import PriorError
from bayes_rl.support.runtime import in_float64
from bayes_rl.tracing.execution import Prior, check_is_prior


@dataclass(frozen=True, repr=False)
class BayesianAgent(BuiltInAgent):
    """An agent with a prior. `PSRL` describes the arguments."""

    prior: Prior | None = field(default=None, compare=False)
    _: KW_ONLY
    method: str = "auto"
    settings: SamplerSettings | None = None
    _sampler: Sampler | None = field(default=None, init=False, repr=False)
    _planner: Planner | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.prior is not None:
            check_is_prior(self.prior)
        one_of("method", self.method, METHODS)
        checked_settings(self.settings)

    @property
    def sampler(self) -> Sampler:
        assert self._sampler is not None, "prepare() comes first"
        return self._sampler

    def prior_for(self, n_states: int, n_actions: int) -> Prior:
        return self.prior or dirichlet_normal_gamma(n_states, n_actions)

    def prepare(self, task: Task) -> "BayesianAgent":
        if task.fields is not None and self.prior is None:
            raise PriorError(
                "There is no default prior for states with features. Pass one that returns a "
                f"GenerativeMDP, as in {type(self).__name__}(prior)."
            )
        model = analyse(self.prior_for(task.n_states, task.n_actions), self.method)
        model.check_fits(task.n_states, task.n_actions, "the environment", task.fields)
        if model.allowed is not None and model.terminal is not None:
            stuck = task.allowed.any(-1) & ~(model.allowed & task.allowed).any(-1) & ~model.terminal
            if (index := first_true(stuck)) is not None:
                raise PriorError(
                    f"In state {index[-1]} the prior allows no action that the environment allows."
                )
        prepared = self.with_sampler(Sampler(model, checked_settings(self.settings)))
        if isinstance(model, GenerativeModel):
            object.__setattr__(prepared, "_planner", model.planner(self.criterion(task)))
        return prepared

    def with_sampler(self, sampler: Sampler) -> "BayesianAgent":
        other = copy.copy(self)
        object.__setattr__(other, "_sampler", sampler)
        return other

    def policy(self, mdp: FrozenMDP, statistics: Any, key: Array) -> Policy:
        """With features, what takes the place of a table of action values."""
        assert self._planner is not None, "prepare() comes first"
        return Policy.of(self._planner, mdp, key, statistics.seen)

    def fixed_concentration(self) -> Array | None:
        """`[S, A]`, if each pair has a Dirichlet row of its own that no other site moves."""
        prior = self.sampler.model.prior
        for part in self.sampler.model.parts:
            is_own_row = type(part) is DirichletRows and part.copies.source is None
            if is_own_row and not prior.parents(part.site):
                concentration = prior.evaluate_at({}).parameters[part.site]["concentration"]
                by_slot = jnp.broadcast_to(concentration, part.copies.shape)
                return by_slot.reshape(prior.n_states, prior.n_actions, -1).sum(-1)
        return None

    def layout(self, task: Task) -> Layout:
        return self.sampler.model.layout(task.termination, None)

    @property
    def batches_well(self) -> bool:
        return not self.sampler.model.blocks and (self._planner is None or self._planner.is_myopic)

    def init(self, task: Task, key: Array) -> Any:
        return self.sampler.init(key)

    def sampler_state(self, state: Any) -> SamplerState | None:
        return state

    @in_float64
    def failure(self, state: Any, statistics: Statistics, labels: Labels = NO_LABELS) -> ValueError:
        chains = self.sampler_state(state)
        free = {} if chains is None else self.sampler.free_values(chains.chains)
        return failure(self.sampler, free, statistics, labels)

    def tables(self, task: Task, mdp: MDP, statistics: Statistics, key: Array | None) -> Tables:
        return self.as_known(task, tables_of(mdp), statistics, key)

    def as_known(
        self, task: Task, tables: Tables, statistics: Statistics, key: Array | None
    ) -> Tables:
        """`tables`, with what is known of allowed actions and has been seen of termination."""
        tables = with_learned_endings(key, tables, statistics)
        return restricted(tables, ~jnp.any(task.allowed, -1), task.allowed)

    def draw_several(
        self,
        key: Array,
        state: SamplerState | None,
        statistics: Statistics,
        count: int,
        keep: Callable[[SamplerState | None, Draw, Array], Any],
    ) -> tuple[SamplerState | None, Any, Draw, Health | None]:
        """The new state; what `keep` makes of each draw, stacked; a verdict on them all, as a
        draw without values; and the sampler's health over them all.
        """

        def draw_one(state: SamplerState | None, key: Array) -> Any:
            state, draw, health = self.sampler.next_draw(key, state, statistics)
            return state, (
                keep(state, draw, jax.random.fold_in(key, 0)),
                draw.is_valid,
                draw.is_possible,
                health,
            )

        state, drawn = jax.lax.scan(draw_one, state, jax.random.split(key, count))
        kept, is_valid, is_possible, health = drawn
        health = jax.tree.map(lambda x: x.sum() if x.dtype.kind == "i" else x.mean(), health)
        return state, kept, Draw({}, None, is_valid.all(), is_possible.all()), health

    def best_of(self, task: Task, each: Tables) -> tuple[Array, Any]:
        """Action values when every pair may follow any of these draws, and if they converged."""
        merged = jax.tree.map(lambda leaf: jnp.concatenate(list(leaf), axis=1), each)
        action_values, has_converged = self.criterion(task).action_values(merged)
        by_draw = action_values.reshape(len(action_values), task.n_states, -1, task.n_actions)
        return by_draw.max(-2), has_converged


def settings_of(agent: Agent) -> SamplerSettings:
    return checked_settings(agent.settings if isinstance(agent, BayesianAgent) else None)


def fields_of(agent: Agent) -> Fields | None:
    """Those of its prior's states, if they have features."""
    has_prior = isinstance(agent, BayesianAgent) and agent.prior is not None
    return analyse(agent.prior, agent.method).fields if has_prior else None  # type: ignore[attr-defined]
