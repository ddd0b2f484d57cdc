"""What a learner has seen. Only `Student` holds one, and only its own methods change it."""

import copy
import functools
from typing import Any

import jax
import numpy as np

from bayes_rl.agents.base import Agent, Task
from bayes_rl.agents.bayesian import BayesianAgent
from bayes_rl.agents.driving import Static, failure_of, layout_of
from bayes_rl.core import slots
from bayes_rl.core.experience import experience_in, statistics_of, widest_row
from bayes_rl.core.labels import Labels
from bayes_rl.core.statistics import Layout, Statistics, empty_statistics, with_raw_capacity
from bayes_rl.core.steps import BLANKS, SUMMARISED, Steps, batches, packed, singles_of, unpacked
from bayes_rl.core.summarise import summarise, summarise_features
from bayes_rl.live.knowledge import (
    Knowledge,
    Planned,
    Program,
    Snapshot,
    after_batch,
    initial_state,
    is_possible,
    plan_after_batch,
)
from bayes_rl.model.saved_prior import with_saved_summaries
from bayes_rl.planning.generative.controller import Controller
from bayes_rl.storage import trees
from bayes_rl.storage.records import MemoryRecord
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.compiling import compiled
from bayes_rl.support.runtime import to_numpy

_LARGEST_BATCH = 256
# So that memory stays flat through an episode of any length.
_MOST_PENDING = 4096
_FIRST_SLOTS = 4
_FIRST_RAW_CAPACITY, _FIRST_ROWS = 2048, 256


class Memory:
    """Steps wait in a plain list until a plan needs them. With features, all are also kept.

    Args:
        is_shared: by many units, whose steps are learned many at a time however short episodes are.
    """

    def __init__(
        self, agent: Agent, task: Task, bits: np.ndarray, record: tuple[str, ...], is_shared: bool
    ) -> None:
        self._agent, self._allowed, self._bits = agent, task.allowed, bits
        self._program = Program(Static(agent), task.horizon, _FIRST_SLOTS, record, task.fields)
        self._size, self._history = self._program.size, bytearray()
        self._capacity = _FIRST_RAW_CAPACITY if task.fields is None else _FIRST_ROWS
        self._updates = type(agent).update is not Agent.update
        self._n_fields = len(BLANKS) if self._updates or task.fields else SUMMARISED
        self._lay_out(_FIRST_SLOTS)
        state = to_numpy(initial_state(self._program, self._allowed, bits))
        self._knowledge = Knowledge(empty_statistics(self._layout, self._capacity), state)
        self._labels = Labels()
        self._has_mask = np.zeros(task.n_states, bool)
        self._on_device: tuple[Any, Any] = None, None
        self._pending: list[Steps] = []
        self._n_steps = 0  # those in `_knowledge`
        self._batch_size = _LARGEST_BATCH if is_shared else min(task.horizon or 64, _LARGEST_BATCH)
        self._most_pending = _LARGEST_BATCH if is_shared or task.fields else _MOST_PENDING
        self._moves: dict[tuple[int, int], set[int]] = {}

    @property
    def allowed(self) -> np.ndarray:
        """Bool `[S, A]`, the actions that plans may count on. A change makes a new array."""
        return self._allowed

    @property
    def bits(self) -> np.ndarray:
        return self._bits

    @property
    def labels(self) -> Labels:
        return self._labels

    @property
    def layout(self) -> Layout:
        return self._layout

    @property
    def n_steps(self) -> int:
        return self._n_steps + len(self._pending)

    @property
    def agent_state(self) -> Any:
        return self._knowledge.agent_state

    def fixed_parts(self) -> tuple[Any, ...]:
        """Those that a copy may share."""
        return self._program, self._layout

    def label(self, labels: Labels) -> None:
        self._labels = labels

    def keep_agent_state(self, state: Any) -> None:
        self._knowledge = self._knowledge._replace(agent_state=state)

    def note_offer(self, state: int, given: np.ndarray) -> bool:
        """Plans count on every action that a state has been offered. Says if they gain one."""
        before = self._allowed[state]
        offered = given | (before & self._has_mask[state])
        if not np.array_equal(offered, before):
            self._allowed = self._allowed.copy()  # JAX may still be reading the old array
            self._allowed[state] = offered
        self._has_mask[state] = True
        return bool((given & ~before).any())

    def add(self, step: Steps) -> None:
        self._pending.append(step)
        if len(self._pending) >= self._most_pending:
            self._flush()

    def snapshot(self) -> Snapshot:
        self._flush()
        return Snapshot(
            self._program, self._allowed, self._knowledge, self._bits, self._labels, self._n_steps
        )

    def _rows(self) -> np.ndarray:
        return np.frombuffer(bytes(self._history)).reshape(-1, self._packed([]).shape[1])

    def steps(self) -> Steps | None:
        """Every one so far, if they have features."""
        if self._size is None:
            return None
        pending = packed(self._pending, len(self._pending), self._size)
        return unpacked(np.concatenate([self._rows(), pending]), self._size)

    def _lay_out(self, most_successors: int) -> None:
        program = self._program._replace(most_successors=most_successors)
        layout = layout_of(self._agent, program.task(self._allowed))
        n_bytes = 16 * layout.n_bytes + 24 * (program.horizon or 1) * self._allowed.size
        if layout.open_slots and isinstance(self._agent, BayesianAgent):
            # A sparse draw has far more atoms a pair than the statistics have slots.
            sparse = self._agent.sampler.model.sparse
            n_bytes += 64 * (sparse.n_atoms if sparse else 0) * self._allowed.size
        require_memory(n_bytes, "This learner", "Use fewer states, or a shorter horizon.")
        self._program = program
        self._layout: Any = layout

    def saved(self) -> MemoryRecord:
        data: Any = self._knowledge.statistics
        has_features = self._size is not None
        return MemoryRecord(
            labels=self._labels,
            experience=self._rows() if has_features else experience_in(data, self._layout),
            summaries=trees.to_arrays(data.summaries) if has_features else {},
            # Folding these in now would round the statistics differently from one that never saved.
            pending=packed(self._pending, len(self._pending), self._size),
            allowed=self._allowed,
            has_mask=self._has_mask,
            key=self._bits,
            most_successors=self._program.most_successors,
            agent_state=trees.to_arrays(self.agent_state),
        )

    def restore(self, saved: MemoryRecord, agent_state: Any) -> None:
        seen, size = saved.experience, self._size
        statistics: Any
        if size is None:
            self._lay_out(max(saved.most_successors, slots.rounded_up(widest_row(seen))))
            statistics = statistics_of(seen, self._layout, self._capacity)
        else:
            self._history, agent = bytearray(seen.tobytes()), self._agent
            assert isinstance(agent, BayesianAgent)
            statistics = summarise_features(self._layout, unpacked(seen, size))
            statistics = with_saved_summaries(agent.sampler.model, statistics, saved.summaries)
        self._know(Knowledge(with_raw_capacity(statistics, self._capacity), agent_state))
        self._pending, self._labels = singles_of(unpacked(saved.pending, size)), saved.labels
        self._bits, self._allowed, self._has_mask = saved.key, saved.allowed, saved.has_mask

    def _know(self, knowledge: Knowledge) -> None:
        self._knowledge, self._n_steps = knowledge, int(knowledge.statistics.visits.sum())
        if self._layout.open_slots:
            successors = knowledge.statistics.successors
            for state, action, slot in np.argwhere(successors >= 0).tolist():
                self._moves.setdefault((state, action), set()).add(
                    int(successors[state, action, slot])
                )

    def start_from(self, data: Any) -> None:
        """From `Transitions`; or with features, from `Steps` whose states are vectors."""
        statistics: Any
        if self._size is None:
            self._lay_out(max(slots.most_successors(data, *self._allowed.shape), _FIRST_SLOTS))
            statistics = summarise(self._layout, data)
            if statistics.arrivals is None:  # the log does not say where its episodes ended
                statistics = statistics._replace(arrivals=self._knowledge.statistics.arrivals)
        else:
            statistics = summarise_features(self._layout, data)
            self._history += np.column_stack([getattr(data, name) for name in BLANKS]).tobytes()
        statistics, state = with_raw_capacity(statistics, self._capacity), self.agent_state
        if self._updates:
            update = compiled(
                functools.partial(self._agent.update, self._program.task(self._allowed))
            )
            state = functools.reduce(update, batches(data, self._batch_size), state)
        self._know(Knowledge(statistics, state))
        if not is_possible(self._program, self._knowledge, self._bits):
            raise failure_of(self._agent, state, statistics, self._labels)

    def _make_room(self, steps: list[Steps]) -> None:
        statistics = with_raw_capacity(self._knowledge.statistics, self._n_steps + len(steps))
        if self._layout.open_slots:
            rows: dict[tuple[int, int], set[int]] = {}
            for step in steps:
                if (pair := (step.state, step.action)) not in rows:
                    rows[pair] = set(self._moves.get(pair, ()))
                rows[pair].add(step.next_state)
            if (widest := max(map(len, rows.values()), default=0)) > self._layout.open_slots:
                self._lay_out(slots.rounded_up(widest))
                statistics = slots.widened(statistics, self._layout)
        self._knowledge = self._knowledge._replace(statistics=statistics)

    def _learned(self, steps: list[Steps]) -> Knowledge:
        knowledge = self._knowledge
        for start in range(0, len(steps), self._batch_size):
            batch = self._packed(steps[start : start + self._batch_size])
            knowledge = after_batch(self._program, self._allowed, knowledge, batch)
        return knowledge

    def _packed(self, steps: list[Steps]) -> np.ndarray:
        return packed(steps, self._batch_size + 1, self._size, self._n_fields)

    def _commit(self, knowledge: Knowledge, rows: np.ndarray | None = None) -> None:
        """`rows` begin with the pending steps, if those have been packed already."""
        if self._size is not None:
            rows = packed(self._pending, len(self._pending), self._size) if rows is None else rows
            self._history += rows[: len(self._pending)].tobytes()
        if self._layout.open_slots:
            for step in self._pending:
                self._moves.setdefault((step.state, step.action), set()).add(step.next_state)
        self._knowledge, self._n_steps, self._pending = knowledge, self.n_steps, []

    def _flush(self) -> None:
        self._make_room(self._pending)
        self._commit(self._learned(self._pending))

    def _with_pending(self, *more: Steps) -> tuple[Program, Knowledge]:
        """What it would know. This memory stays as it was."""
        return copy.copy(self).looking_ahead([*self._pending, *more])

    def looking_ahead(self, steps: list[Steps]) -> tuple[Program, Knowledge]:
        """For a scratch copy: it makes room for the steps, but does not keep them."""
        self._make_room(steps)
        return self._program, self._learned(steps)

    def statistics(self) -> Statistics:
        return to_numpy(self._with_pending()[1].statistics)

    def compile_ahead(self, checks_steps: bool) -> None:
        after_batch(self._program, self._allowed, self._knowledge, self._packed([]))
        if checks_steps:
            is_possible(self._program, self._knowledge, self._bits)

    def admits(self, step: Steps) -> bool:
        return bool(is_possible(*self._with_pending(step), self._bits))

    def check(self, step: Steps) -> None:
        """Raise the agent's error if it holds `step` to be impossible."""
        if not self.admits(step):
            statistics, state = to_numpy(self._with_pending(step)[1])
            raise failure_of(self._agent, state, statistics, self._labels)

    def plan(self, number: int, last_length: int, asked: tuple[float, ...]) -> Planned:
        """With features, `asked` is the state and the step of the decision that is due."""
        self._make_room(self._pending)
        n_early = max(len(self._pending) - 1, 0) // self._batch_size * self._batch_size
        knowledge = self._learned(self._pending[:n_early])
        batch = self._packed(self._pending[n_early:])
        # Each array that crosses into or out of JAX costs as much as several steps do, so the
        # counters ride on the batch, and the small results come back as one.
        batch[-1, : 4 + len(asked)] = *self._bits.tolist(), number, last_length, *asked
        if self._on_device[0] is not self._allowed:
            self._on_device = self._allowed, jax.device_put(self._allowed)
        knowledge, head, planned = plan_after_batch(
            self._program, self._on_device[1], knowledge, batch
        )
        if not (head := np.asarray(head))[0]:
            statistics, state = to_numpy(knowledge)
            raise failure_of(self._agent, state, statistics, self._labels)
        self._commit(knowledge, None if n_early else batch)
        seen = (*planned.observations, bool(head[1]))
        if self._size is not None:
            controller = Controller(planned.action_values, asked if len(head) > 3 else (), head[3:])
            return Planned(controller, None, np.zeros(1) if head[2] else None, planned.budget, seen)
        n_rows, n_states, _ = planned.action_values.shape
        policy = head[2 : 2 + n_rows * n_states].reshape(n_rows, n_states).astype(int)
        promised = head[2 + policy.size :] if len(head) > 2 + policy.size else None
        return Planned(policy, planned.action_values, promised, planned.budget, seen)
