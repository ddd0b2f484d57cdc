"""An agent and all that it has been told: what `Learner` and `Cohort` have in common."""

import copy
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from bayes_rl.agents.base import Agent, Task
from bayes_rl.agents.bayesian import BayesianAgent, fields_of
from bayes_rl.agents.driving import prepared
from bayes_rl.core.generative.fields import Fields
from bayes_rl.core.labels import Labels
from bayes_rl.core.populations.statistics import PopulationStatistics
from bayes_rl.core.statistics import Layout, Statistics
from bayes_rl.core.steps import NO_STATE, Steps, single, singles_of
from bayes_rl.live.features import StateReader
from bayes_rl.live.knowledge import Planned, Snapshot
from bayes_rl.live.memory import Memory
from bayes_rl.live.roster import Roster, for_all_units
from bayes_rl.live.screening import FeatureScreen, Screen
from bayes_rl.model.generative.analysed import GenerativeModel
from bayes_rl.model.populations.replicated import population_of
from bayes_rl.posterior.fitting import sample_posterior
from bayes_rl.posterior.fresh_chains import fresh_draws
from bayes_rl.posterior.populations.source import PopulationSource
from bayes_rl.posterior.posterior import Posterior
from bayes_rl.sampling.populations.samplers import PopulationSampler
from bayes_rl.sampling.settings import SamplerSettings
from bayes_rl.storage.records import MemoryRecord
from bayes_rl.support.arguments import whole_number
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.errors import LogWarning, warn
from bayes_rl.support.generator import key_bits
from bayes_rl.support.runtime import in_float64

STREAM = 6


def refuse_features(agent: Agent) -> None:
    """Raise the error of an agent that has no prior with features."""
    prepared(agent, Task(np.ones((1, 1), bool), 1, fields=Fields((), (), ())))


class Student:
    """The one owner of a `Memory`. Others ask it to learn a step, and plan from its snapshots.

    Attributes:
        reader: of states, if they have features; else None.
        roster: in a cohort with a population prior, each unit's statistics; else None.
    """

    @in_float64
    def __init__(
        self,
        agent: Agent,
        horizon: int | None,
        shape: tuple[int, int],
        seed: int,
        record: tuple[str, ...] = (),
        is_shared: bool = False,
        warns: bool = True,
    ) -> None:
        self.horizon = None if horizon is None else whole_number("horizon", horizon)
        self.n_states, self.n_actions = shape
        require_memory(400 * self.n_states * self.n_actions, "This learner", "Use fewer states.")
        task = Task(np.ones(shape, bool), self.horizon, "by_step", fields=fields_of(agent))
        self.given_agent, self.agent = agent, prepared(agent, task)
        self.model = self.agent.sampler.model if isinstance(self.agent, BayesianAgent) else None
        has_units = is_shared and self.model is not None and self.model.levels is not None
        own: Any = self.agent
        if has_units and type(own).update is not Agent.update:
            raise ValueError(
                f"{agent.name} overrides update, but under a population prior a cohort keeps no "
                "agent state for each unit. Read the statistics in plan instead."
            )
        pooled = for_all_units(own) if has_units else own
        self._memory = Memory(pooled, task, key_bits(seed, STREAM, 0), record, is_shared)
        self.roster = Roster(own, self.layout, self.snapshot()) if has_units else None
        self.reader: StateReader | None = None
        self._screen: Screen | FeatureScreen
        if isinstance(self.model, GenerativeModel):
            self.reader = StateReader(self.model.examples.signature)
            self._screen = FeatureScreen(self.model, warns)
        else:
            self._screen = Screen(self.model, self.layout)
        self.is_restricted, self.checks_steps = False, self._screen.is_needed
        terminal = None if self.model is None else self.model.terminal
        self.known_terminal = frozenset(
            [] if terminal is None else np.flatnonzero(terminal).tolist()
        )
        self._endings: dict[tuple[int, int], int] = {}
        self._has_warned_of_endings = False

    @property
    def n_steps(self) -> int:
        return self._memory.n_steps

    @property
    def labels(self) -> Labels:
        return self._memory.labels

    @property
    def allowed(self) -> np.ndarray:
        return self._memory.allowed

    @property
    def bits(self) -> np.ndarray:
        return self._memory.bits

    @property
    def layout(self) -> Layout:
        return self._memory.layout

    @property
    def agent_state(self) -> Any:
        return self._memory.agent_state

    def label(self, labels: Labels) -> None:
        self._memory.label(labels)

    def start_from(self, data: Steps) -> None:
        self._memory.start_from(data)
        if self.roster is not None:
            self.roster.add_batch(data)
        if isinstance(self._screen, FeatureScreen):
            self._screen.warn_of(self.statistics(), self.labels)

    def check(self, step: Steps) -> None:
        """Raise if the prior holds `step` to be impossible."""
        if self.roster is not None:
            self.roster.make_room_for(step.unit)  # a refusal must come before the step is stored
        if self.checks_steps:
            self._screen.check(step, self._put_to_prior, self._memory.labels)

    def _put_to_prior(self, step: Steps) -> None:
        if self.roster is not None:
            self.roster.check(step, self.labels)
        self._memory.check(step)

    def learn(self, step: Steps) -> None:
        """Of a step that has been checked."""
        if self.roster is not None:
            self.roster.add(step)
        self._memory.add(step)

    def learn_batch(self, batch: Steps) -> list[Steps]:
        """Of steps that have not been checked, which it gives back singly."""
        steps, learn = singles_of(batch), self.learn
        if self.roster is not None and len(steps) > 8:  # fewer are quicker one at a time
            self.roster.add_batch(batch)
            learn = self._memory.add
        for step in steps:
            learn(step)
        return steps

    def next_plan(self, number: int, last_length: int, asked: tuple[float, ...]) -> Planned:
        return self._memory.plan(number, last_length, asked)

    def snapshot(self) -> Snapshot:
        return self._memory.snapshot()

    def keep_agent_state(self, state: Any) -> None:
        """As it is after plans that were made from a snapshot."""
        self._memory.keep_agent_state(state)

    def compile_ahead(self) -> None:
        self._memory.compile_ahead(self.checks_steps)

    def saved_memory(self) -> MemoryRecord:
        return self._memory.saved()

    def restore_memory(self, saved: MemoryRecord, agent_state: Any) -> None:
        self._memory.restore(saved, agent_state)
        self.is_restricted = bool(saved.has_mask.any())

    def copy(self) -> Self:
        """One that goes its own way from here. What never changes is shared."""
        shared = self.given_agent, self.agent, self.model, *self._memory.fixed_parts()
        return copy.deepcopy(self, {id(part): part for part in shared})

    def permitted(self, state: Any, offered: np.ndarray) -> np.ndarray:
        """Those of the offered actions that the prior allows."""
        known = None if self.model is None or self.reader else self.model.allowed
        return offered if known is None else offered & known[state]

    def note_offer(self, state: int, given: np.ndarray) -> bool:
        """Plans count on every action that a state has been offered. Says if they gain one."""
        if self.reader is not None:  # its plans count on every action
            return False
        self.is_restricted = True
        return self._memory.note_offer(state, given)

    def end_after(self, state: int, action: int) -> int:
        """Where a step led that terminated and named no next state: to the prior's terminal
        state, if it could have reached just one; and else to `NO_STATE`.
        """
        if (found := self._endings.get((state, action))) is not None:
            return found
        ends = sorted(self.known_terminal)
        steps = (single(state, action, np.nan, end, True) for end in ends)
        possible = list(itertools.islice(filter(self._could_move, steps), 2))
        if len(possible) != 1:
            self._check_end_may_be_unknown(state, action, len(possible))
        found = self._endings[state, action] = (
            possible[0].next_state if len(possible) == 1 else NO_STATE
        )
        return found

    def _could_move(self, step: Steps) -> bool:
        return not self._screen.checks_moves or (self.roster or self._memory).admits(step)

    def _check_end_may_be_unknown(self, state: int, action: int, n_ends: int) -> None:
        pair = self.labels.pair(state, action)
        if self.layout.rewards_by_transition:
            raise ValueError(
                f"next_state is needed after {pair}: the prior's rewards depend on it, and it "
                "does not have exactly one terminal state that this step could have reached."
            )
        is_unsure = self.model is not None and self.model.prior.flows.mdp.terminal
        if (n_ends or is_unsure) and not self._has_warned_of_endings:
            self._has_warned_of_endings = True
            warn(
                f"next_state is None after {pair}, which under the prior could end in several "
                "states. The chance of ending is learned, but the prior's own sites for moves are "
                "not told. Give the state, if you know it.",
                LogWarning,
            )

    def statistics(self) -> Statistics:
        return self._memory.statistics()

    def posterior_to_come(
        self,
        size: tuple[int, int],
        seed: int,
        settings: SamplerSettings | None,
        units: Sequence[Any] = (),
        **also_known: Any,
    ) -> Callable[[], Posterior]:
        """It holds the steps so far, so the slow part needs no lock. `units` label the roster."""
        if not isinstance(self.agent, BayesianAgent):
            raise ValueError(f"{self.agent.name} has no prior, so it has no posterior.")
        sampler, statistics = self.agent.sampler.for_fit(settings), self.statistics()
        also_known["offered"], labels = self.allowed, self.labels
        steps = self._memory.steps()
        if self.roster is None:
            return lambda: sample_posterior(
                sampler, statistics, size, seed, labels, steps, **also_known
            )
        units = list(units) or [None]
        data: Any = PopulationStatistics(statistics, self.roster.copied(len(units)))

        def sample() -> Posterior:
            model = population_of(sampler.model.levels, len(units))
            whole = PopulationSampler(model, sampler.settings)
            draws, problems = fresh_draws(whole, data, size, seed, labels)
            source = PopulationSource(replace(draws, steps=steps), units)
            source.situation = source.situation._replace(**also_known)
            return Posterior(source, problems)

        return in_float64(sample)
