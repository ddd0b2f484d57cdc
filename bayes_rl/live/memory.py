"""What a learner has seen, and the compiled calls that turn it into plans."""

import copy
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.agents.base import Agent, Task
from bayes_rl.agents.bayesian import BayesianAgent
from bayes_rl.agents.driving import (
    Static,
    budget_of,
    decide,
    failure_of,
    first_state,
    is_sound,
    layout_of,
    observations,
)
from bayes_rl.core import slots
from bayes_rl.core.experience import Experience, statistics_of, widest_row
from bayes_rl.core.labels import Labels
from bayes_rl.core.statistics import (
    Statistics,
    add_steps,
    empty_statistics,
    with_raw_capacity,
)
from bayes_rl.core.steps import Steps, batches, filled
from bayes_rl.core.summarise import summarise
from bayes_rl.core.transitions import Transitions
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.compiling import compiled
from bayes_rl.support.generator import as_key
from bayes_rl.support.runtime import keep_on_calling_thread, to_numpy

# State, action, reward, next state, terminated, first.
Step = tuple[int, int, float, int, bool, bool]

UNCONVERGED = "Planning stopped at its limit of iterations. Give the agent a discount."
_LARGEST_BATCH = 256
_FIRST_SLOTS = 4
_FIRST_RAW_CAPACITY = 2048


class Knowledge(NamedTuple):
    statistics: Statistics
    agent_state: Any


class Program(NamedTuple):
    agent: Static
    horizon: int | None
    most_successors: int
    record: tuple[str, ...]

    def task(self, allowed: Any) -> Task:
        return Task(allowed, self.horizon, "by_step", self.most_successors)


class Planned(NamedTuple):
    policy: Any  # [H, S]
    action_values: Any  # [H, S, A]
    promised: Any
    budget: Any
    observations: Any


class Memory:
    """Steps wait in `pending`, a plain list, until a plan needs them.

    Attributes:
        allowed: bool `[S, A]`, the actions that plans may count on.
    """

    def __init__(self, agent: Agent, task: Task, bits: np.ndarray, record: tuple[str, ...]) -> None:
        self.agent, self.allowed, self.bits = agent, task.allowed, bits
        self.program = Program(Static(agent), task.horizon, _FIRST_SLOTS, record)
        self._lay_out(_FIRST_SLOTS)
        state = _start(self.program, self.allowed, bits)
        self.knowledge = Knowledge(
            empty_statistics(self.layout, _FIRST_RAW_CAPACITY), to_numpy(state)
        )
        self.labels = Labels()
        self._on_device: tuple[Any, Any] = None, None
        self.pending: list[Step] = []
        self.n_steps = 0  # those in `knowledge`
        self.batch_size = min(task.horizon or 64, _LARGEST_BATCH)
        self._moves: dict[tuple[int, int], set[int]] = {}

    def _lay_out(self, most_successors: int) -> None:
        program = self.program._replace(most_successors=most_successors)
        layout = layout_of(self.agent, program.task(self.allowed))
        n_bytes = 16 * layout.n_bytes + 24 * (program.horizon or 1) * self.allowed.size
        if layout.open_slots and isinstance(self.agent, BayesianAgent):
            # A sparse draw has far more atoms a pair than the statistics have slots.
            sparse = self.agent.sampler.model.sparse
            n_bytes += 64 * (sparse.n_atoms if sparse else 0) * self.allowed.size
        require_memory(n_bytes, "This learner", "Use fewer states, or a shorter horizon.")
        self.program, self.layout = program, layout

    def restore(self, seen: Experience, agent_state: Any, most_successors: int) -> None:
        self._lay_out(max(most_successors, slots.rounded_up(widest_row(seen))))
        self._know(Knowledge(statistics_of(seen, self.layout, _FIRST_RAW_CAPACITY), agent_state))

    def _know(self, knowledge: Knowledge) -> None:
        self.knowledge, self.n_steps = knowledge, int(knowledge.statistics.visits.sum())
        if self.layout.open_slots:
            successors = knowledge.statistics.successors
            for state, action, slot in np.argwhere(successors >= 0).tolist():
                self._moves.setdefault((state, action), set()).add(
                    int(successors[state, action, slot])
                )

    def start_from(self, data: Transitions) -> None:
        self._lay_out(max(slots.most_successors(data, *self.allowed.shape), _FIRST_SLOTS))
        statistics, state = summarise(self.layout, data), self.knowledge.agent_state
        statistics = with_raw_capacity(statistics, _FIRST_RAW_CAPACITY)
        if statistics.arrivals is None:  # the log does not say where its episodes ended
            statistics = statistics._replace(arrivals=self.knowledge.statistics.arrivals)
        if type(self.agent).update is not Agent.update:
            update = compiled(functools.partial(self.agent.update, self.program.task(self.allowed)))
            state = functools.reduce(update, batches(data, self.batch_size), state)
        self._know(Knowledge(statistics, state))
        if not _admits(self.program, self.knowledge, self.bits):
            raise failure_of(self.agent, state, statistics, self.labels)

    def _make_room(self, steps: list[Step]) -> None:
        statistics = with_raw_capacity(self.knowledge.statistics, self.n_steps + len(steps))
        if self.layout.open_slots:
            rows = {step[:2]: set(self._moves.get(step[:2], ())) for step in steps}
            for step in steps:
                rows[step[:2]].add(step[3])
            if (widest := max(map(len, rows.values()), default=0)) > self.layout.open_slots:
                self._lay_out(slots.rounded_up(widest))
                statistics = slots.widened(statistics, self.layout)
        self.knowledge = self.knowledge._replace(statistics=statistics)

    def _learned(self, steps: list[Step]) -> Knowledge:
        knowledge = self.knowledge
        for start in range(0, len(steps), self.batch_size):
            batch = self._packed(steps[start : start + self.batch_size])
            knowledge = _learn(self.program, self.allowed, knowledge, batch)
        return knowledge

    def _packed(self, steps: list[Step]) -> np.ndarray:
        packed = np.full((self.batch_size + 1, 6), -1.0)
        if steps:
            packed[: len(steps)] = steps
        return packed

    def _commit(self, knowledge: Knowledge) -> None:
        if self.layout.open_slots:
            for step in self.pending:
                self._moves.setdefault(step[:2], set()).add(step[3])
        self.knowledge, self.n_steps, self.pending = knowledge, self.n_steps + len(self.pending), []

    def flush(self) -> None:
        self._commit(self.after(self.pending))

    def after(self, steps: list[Step]) -> Knowledge:
        """What it would know. It makes room for the steps, but does not keep them."""
        self._make_room(steps)
        return self._learned(steps)

    def with_pending(self, *more: Step) -> tuple["Memory", Knowledge]:
        """A scratch copy and what it would know. This memory stays as it was."""
        scratch = copy.copy(self)
        return scratch, scratch.after([*self.pending, *more])

    def compile_ahead(self, checks_steps: bool) -> None:
        _learn(self.program, self.allowed, self.knowledge, self._packed([]))
        if checks_steps:
            _admits(self.program, self.knowledge, self.bits)

    def admits(self, step: Step) -> bool:
        scratch, knowledge = self.with_pending(step)
        return bool(_admits(scratch.program, knowledge, self.bits))

    def check(self, step: Step) -> None:
        """Raise the agent's error if it holds `step` to be impossible."""
        if not self.admits(step):
            statistics, state = to_numpy(self.with_pending(step)[1])
            raise failure_of(self.agent, state, statistics, self.labels)

    def plan(self, number: int, last_length: int) -> Planned:
        self._make_room(self.pending)
        n_early = max(len(self.pending) - 1, 0) // self.batch_size * self.batch_size
        knowledge, batch = (
            self._learned(self.pending[:n_early]),
            self._packed(self.pending[n_early:]),
        )
        # Each array that crosses into or out of JAX costs as much as several steps do, so the
        # counters ride on the batch, and the small results come back as one.
        batch[-1, :4] = *self.bits.tolist(), number, last_length
        if self._on_device[0] is not self.allowed:
            self._on_device = self.allowed, jax.device_put(self.allowed)
        knowledge, head, planned = _plan(self.program, self._on_device[1], knowledge, batch)
        head, (n_rows, n_states, _) = np.asarray(head), planned.action_values.shape
        if not head[0]:
            statistics, state = to_numpy(knowledge)
            raise failure_of(self.agent, state, statistics, self.labels)
        self._commit(knowledge)
        policy = head[2 : 2 + n_rows * n_states].reshape(n_rows, n_states).astype(int)
        promised = head[2 + n_rows * n_states :]
        seen = (*planned.observations, bool(head[1]))
        return Planned(
            policy,
            planned.action_values,
            promised if len(promised) else None,
            planned.budget,
            seen,
        )


@functools.partial(compiled, static_argnums=0, is_brief=True)
def _start(program: Program, allowed: Array, bits: Array) -> Any:
    return first_state(
        program.agent.agent, program.task(allowed), jax.random.fold_in(as_key(bits), 0)
    )


def _learning(program: Program, allowed: Array, knowledge: Knowledge, batch: Array) -> Knowledge:
    agent, task, batch = program.agent.agent, program.task(allowed), batch[:-1]
    taken = batch[:, 0] >= 0
    state, action, next_state = (jnp.where(taken, batch[:, i], 0).astype(int) for i in (0, 1, 3))
    steps = filled(
        Steps(state, action, batch[:, 2], next_state, batch[:, 4] > 0, batch[:, 5] > 0, taken)
    )
    return Knowledge(
        add_steps(layout_of(agent, task), knowledge.statistics, steps),
        agent.update(task, knowledge.agent_state, steps),
    )


_learn = compiled(_learning, static_argnums=0)


@functools.partial(compiled, static_argnums=0)
def _plan(
    program: Program, allowed: Array, knowledge: Knowledge, batch: Array
) -> tuple[Knowledge, Any, Planned]:
    counters = (batch[-1] + keep_on_calling_thread(batch[-1, 2] < 0)).astype(int)
    agent, (statistics, state) = program.agent.agent, _learning(program, allowed, knowledge, batch)
    key = jax.random.fold_in(as_key(counters[:2].astype(jnp.uint32)), 1 + counters[2])
    state, plan, policy = decide(agent, program.task(allowed), state, statistics, key)
    budget = None if program.horizon else budget_of(agent, statistics.visits, counters[3])
    draws, health, has_converged = observations(plan, program.record)
    small = jax.tree.leaves([is_sound(plan), has_converged, policy, plan.promised])
    head = jnp.concatenate([jnp.ravel(array).astype(float) for array in small])
    return (
        Knowledge(statistics, state),
        head,
        Planned(None, plan.action_values, None, budget, (draws, health)),
    )


@functools.partial(compiled, static_argnums=0)
def _admits(program: Program, knowledge: Knowledge, bits: Array) -> Array:
    agent, (statistics, state) = program.agent.agent, knowledge
    if not isinstance(agent, BayesianAgent):
        return statistics.stray[0] == 0
    return agent.sampler.can_explain(as_key(bits), agent.sampler_state(state), statistics)
