"""Dividing the runs of an experiment among cores, and driving the compiled loop over them."""

import functools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from bayes_rl.agents.base import Task
from bayes_rl.agents.bayesian import BayesianAgent
from bayes_rl.agents.driving import Static, failure_of, layout_of
from bayes_rl.core.mdp import MDP, replace_unchecked
from bayes_rl.core.statistics import empty_statistics, with_raw_capacity
from bayes_rl.planning.solve import solve
from bayes_rl.runner import engine
from bayes_rl.runner.continuing import Goal, stretch_length
from bayes_rl.runner.episodic import Progress
from bayes_rl.runner.generative import NO_GAIN, GenerativeWorld
from bayes_rl.runner.recorder import Recorder
from bayes_rl.runner.request import Request
from bayes_rl.support.capacity import n_cores, require_memory
from bayes_rl.support.errors import ImpossibleDataError, PriorError
from bayes_rl.support.generator import key_bits
from bayes_rl.support.runtime import map_on_cores, to_numpy

# Runs are vectorised until their tables outgrow the processor's cache.
_BLOCK_ENTRIES, _BLOCK_RUNS = 2**16, 128
# Calls last about this long, so that the progress bar moves and an interrupt is heard.
_SECONDS_A_CALL = 0.5
_FIRST_RAW_CAPACITY = 2048
_ATOMS = 32  # in a sparse draw from the paper's prior
_STREAM = 4
# From more runs than this, a block is faster padded to the processor's lanes.
_MOST_UNPADDED = 3


@dataclass
class RunBlock:
    """Runs that advance together in one compiled call."""

    setting: engine.Setting
    progress: Progress
    bits: np.ndarray
    recorder: Recorder


def _division(request: Request, task: Task, layout: Any) -> tuple[int, bool, int]:
    """The entries in one run's tables, whether runs are vectorised, and how many a block has."""
    n_runs, n_pairs = len(request.runs), task.n_states * task.n_actions
    n_atoms = _ATOMS if layout.open_slots else 0
    entries = ((request.horizon or 1) + n_atoms) * n_pairs
    entries += math.prod(layout.count_shape) if task.fields is None else int(layout.n_bytes) // 8
    # The division ignores the number of cores, so that rounding cannot depend on it.
    largest = min(_BLOCK_RUNS, max(_BLOCK_ENTRIES // entries, 1))
    n_blocks = 2 * math.ceil(n_runs / (2 * largest))  # even, so that two cores end together
    # Without resets, runs would wait on one another's episodes.
    is_batched = request.agent.batches_well and request.horizon is not None
    size = math.ceil(n_runs / n_blocks) if is_batched else 1
    if largest >= engine.LANES and size > _MOST_UNPADDED:
        size = engine.LANES * math.ceil(size / engine.LANES)
    return entries, is_batched, size


def require_room(request: Request, task: Task, shares_world: bool) -> None:
    """Refuse a run that would not fit in memory. The request's agent is prepared."""
    layout, n_runs = layout_of(request.agent, task), len(request.runs)
    entries, _, size = _division(request, task, layout)
    moves = task.n_states * task.n_actions * (task.most_successors or task.n_states)
    # A block holds its true MDP, the planner's tables and running sums; a drawn MDP is kept too.
    worlds = 32 * moves * math.ceil(n_runs / size) if shares_world else 44 * moves * n_runs
    n_bytes = worlds + 3 * n_runs * layout.n_bytes + 100 * min(n_cores(), n_runs) * size * entries
    require_memory(n_bytes, "This run", "Use fewer seeds, a shorter horizon or fewer states.")


class CompiledRuns:
    """An agent's runs on one MDP, or on one each."""

    def __init__(self, request: Request, task: Task, mdps: Any) -> None:
        """`mdps` is an `MDP` or a `GenerativeWorld`, or a list of them."""
        self.request, self.agent = request, request.agent
        self.layout = layout = layout_of(self.agent, task)
        self._entries, self._is_batched, size = _division(request, task, layout)
        require_room(request, task, is_shared := not isinstance(mdps, list))
        world = mdps if is_shared else mdps[0]
        self._solves = isinstance(world, GenerativeWorld) and not world.optimal.planner.is_myopic
        is_unknown = self._solves and not (request.horizon or world.has_exact_values)
        self.why_regret_is_unknown = NO_GAIN if is_unknown else None
        self.program = engine.Loop(
            agent=Static(self.agent),
            horizon=request.horizon,
            termination=task.termination,
            most_successors=task.most_successors,
            record=request.record,
            shares_world=is_shared,
            fields=task.fields,
            measures_regret=request.measures_regret,
            capacity=int(np.clip(2**20 // (size * request.recorded_size + 1), 1, 512)),
        )
        capacity = min(2 ** math.ceil(math.log2(request.n_steps + 1)), _FIRST_RAW_CAPACITY)
        self._empty = empty_statistics(layout, capacity)
        self._truths = self._truth(mdps) if is_shared else list(map(self._truth, mdps))
        self._n_stretches, self._size = 0, size
        self._singly_if_needed(self._begin)

    def _begin(self) -> None:
        self.blocks = list(map(self._block, range(0, len(self.request.runs), self._size)))

    def _singly_if_needed(self, step: Callable[[], None]) -> None:
        """JAX cannot vectorise everything: a primitive may lack a rule, or a callback be ordered.
        Runs then go one to a block, where an error with any other cause is raised again.
        """
        try:
            return step()
        except (PriorError, ImpossibleDataError):
            raise
        except Exception:
            if self._size == 1 or self._n_stretches:
                raise
        self._size = 1
        self._begin()
        step()

    def _truth(self, mdp: Any) -> tuple[Any, Goal | None]:
        if self.request.horizon:
            return mdp, None
        return mdp, Goal(
            solve(mdp).gain if isinstance(mdp, MDP) else None, np.int64(self.request.n_steps)
        )

    def _block(self, start: int) -> RunBlock:
        request, truths = self.request, self._truths
        members = np.minimum(np.arange(start, start + self._size), len(request.runs) - 1)
        if isinstance(truths, list):
            truths = jax.tree.map(lambda *leaves: np.stack(leaves), *(truths[i] for i in members))
        bits = np.stack([key_bits(request.seed, _STREAM, request.runs[i]) for i in members])
        begin = engine.begin_by_solving if self._solves else engine.begin
        setting, progress = begin(self.program, truths, bits, self._empty)
        return RunBlock(setting, progress, bits, Recorder(request.points, len(set(members))))

    @property
    def recorders(self) -> list[Recorder]:
        return [block.recorder for block in self.blocks]

    def statistics(self) -> list[Any]:
        """Each run's final statistics."""
        each = []
        for block in self.blocks:
            leaves, structure = jax.tree.flatten(to_numpy(block.progress.statistics))
            each += [
                jax.tree.unflatten(structure, [a[i] for a in leaves])
                for i in range(block.recorder.n_runs)
            ]
        return each

    def rounds(self, until: int) -> Iterator[int]:
        """Advance every block to `until` units, yielding the units done after each round."""
        work = self._entries * len(self.request.runs)
        count = max(2**22 // work, 1) if self._is_batched and not self._solves else 1
        while (left := until - min(r.n_units for r in self.recorders)) > 0:
            # Stretches that an episode's end cuts short leave more of them to do.
            needed = left if self.request.horizon else left // stretch_length(self.agent) + 32
            count, started = min(count, needed, self.program.capacity), time.perf_counter()
            self._singly_if_needed(functools.partial(self._round, count))
            yield min(r.n_units for r in self.recorders)
            speed = count / (time.perf_counter() - started)
            count = int(np.clip(speed * _SECONDS_A_CALL, 1, 8 * count))
        if isinstance(self.agent, BayesianAgent) and self.agent.sampler.model.may_refuse_data:
            # The last episode's steps are judged by the plan that would have followed them.
            map_on_cores(lambda block: self._advance(block, 1), self.blocks)

    def further_draws(self, count: int) -> dict[str, np.ndarray]:
        """The recorded sites `[run, count, ...]` in the next plans, were no data to arrive.

        This is the same compiled loop, in a world where every episode is over before it begins.
        """

        def draws_of(block: RunBlock) -> dict[str, np.ndarray]:
            task, world, optimum = block.setting
            if isinstance(world, GenerativeWorld):
                world = world._replace(is_idle=np.ones_like(world.is_idle))
            else:
                ended = replace_unchecked(world.mdp, terminal=np.ones_like(world.mdp.terminal))
                world = world._replace(mdp=ended)
            # Keys of their own keep these draws apart from the ones that the run goes on to use.
            idle = replace(block, setting=(task, world, optimum), bits=~block.bits)
            recorder = Recorder(np.zeros(0, int), block.recorder.n_runs)
            while (left := count - recorder.n_episodes) > 0:
                idle.bits = idle.bits + np.uint32(1)
                idle.progress, reports = self._advance(idle, min(left, self.program.capacity))
                recorder.add(reports)
            return recorder.by_episode()[0]

        return jax.tree.map(lambda *d: np.concatenate(d), *map_on_cores(draws_of, self.blocks))

    def _round(self, count: int) -> None:
        blocks = [block for block in self.blocks if block.recorder.n_units < self.request.n_units]
        results = map_on_cores(lambda block: self._advance(block, count), blocks)
        for block, (progress, reports) in zip(blocks, results, strict=True):
            block.progress = progress
            block.recorder.add(reports)
        self._n_stretches += count

    def _advance(self, block: RunBlock, count: int) -> tuple[Progress, Any]:
        request, progress = self.request, block.progress
        n_steps = min(
            (self._n_stretches + count) * (request.horizon or stretch_length(self.agent)),
            request.n_steps,
        )
        progress = progress._replace(statistics=with_raw_capacity(progress.statistics, n_steps))
        numbers = np.int64(self._n_stretches), np.int64(count)
        advance = engine.advance if self.agent.batches_well else engine.advance_alone
        progress, reports = advance(self.program, block.setting, progress, block.bits, *numbers)
        has_failed = ~np.asarray(progress.is_sound) | (
            np.asarray(progress.statistics.stray)[:, 0] > 0
        )
        if has_failed.any():
            failed = jax.tree.map(lambda array: np.asarray(array)[has_failed.argmax()], progress)
            raise failure_of(self.agent, failed.agent_state, failed.statistics)
        return progress, jax.tree.map(lambda array: np.asarray(array)[:count], reports)
