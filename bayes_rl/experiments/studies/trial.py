"""One simulated study. It has a cohort's learner and pools, and arrays in place of its store."""

import contextlib
from collections import deque
from typing import Any, NamedTuple

import jax
import numpy as np

from bayes_rl.agents.base import Agent, Task
from bayes_rl.agents.driving import prepared
from bayes_rl.agents.schedules import UNLIMITED
from bayes_rl.core.steps import UNKNOWN, Steps
from bayes_rl.experiments.studies.choices import own_takers, takers_in
from bayes_rl.experiments.studies.worlds import STREAM, TrueMDPs, moved, places_seen
from bayes_rl.live.cohorts.cohort import checked_clip
from bayes_rl.live.cohorts.pool import chances_of, picked
from bayes_rl.live.cohorts.renewal import Pools
from bayes_rl.live.student import Student
from bayes_rl.support.errors import warn
from bayes_rl.support.generator import key_bits
from bayes_rl.support.phrases import counted
from bayes_rl.support.runtime import to_numpy


class Protocol(NamedTuple):
    """The arguments of `simulate_study`."""

    world: TrueMDPs
    agent: Agent
    fields: Any  # of the agent's states, or None
    units: int
    steps: int
    horizon: int | None
    clip: float | None = None
    delay: int = 0
    joining: int = 0
    seed: int = 0
    most_plans: int = UNLIMITED  # in a pool


class Trial:
    """Attributes:
    truths: the true value of each of the world's sites.
    log: for each round, its number, its steps, and which actions the world offered.
    """

    def __init__(self, protocol: Protocol, run: int) -> None:
        self._protocol, n = protocol, protocol.units
        self._rng = rng = np.random.default_rng(key_bits(protocol.seed, STREAM, run, 1))
        mdps, self.truths = protocol.world.drawn(run)
        self._mdps, fields = jax.device_put(mdps), protocol.world.fields
        offers: Any = mdps.allowed | mdps.terminal[..., None] if fields is None else True
        shape = offers.shape[1:] if fields is None else (1, mdps.n_actions)
        self._offers, self._is_restricted = np.broadcast_to(offers, (n, *shape)), not np.all(offers)
        if (protocol.fields is None) != (fields is None):
            prepared(protocol.agent, Task(self._offers[0], protocol.horizon, fields=fields))
        self._seen = ... if fields is None else (..., places_seen(protocol.fields, fields))
        if fields is None and not (mdps.initial * ~mdps.terminal).any(-1).all():
            raise ValueError("Every start state of the world is terminal, so there is no decision.")
        seed = int(rng.integers(2**62))
        self.student = Student(protocol.agent, protocol.horizon, shape, seed, is_shared=True)
        self._clip = None if protocol.clip is None else checked_clip(protocol.clip, self.student)
        if self.student.roster is not None:
            self.student.roster.make_room_for(n - 1)
        self.pools = Pools(self.student, contextlib.nullcontext(), 0, (n, protocol.most_plans))
        self.log: list[tuple[int, Steps, np.ndarray]] = []
        self.warnings: list[Any] = []
        self._unreported: deque[tuple[int, Steps]] = deque()
        self._round = self._n_decisions = self._n_overturns = 0
        self._due = np.sort(rng.integers(max(protocol.joining, 1), size=n))
        self._left = np.full(n, protocol.steps)
        # Of each unit: its episode and step; and its plan's age, length, pool and agreeing plans.
        self._episode, self._step, self._age, self._length = np.zeros((4, n), int)
        self._pool, self._agreeing = np.full((2, n), None)
        self._states = np.zeros(n, int) if fields is None else np.zeros((n, fields.size))
        self._states = self._moved(np.zeros(n, int))[3]

    @property
    def is_over(self) -> bool:
        return not (self._left.any() or self._unreported)

    def play_round(self) -> int:
        """Each active unit decides, and the outcomes that are due are reported. Gives how many
        decisions there were.
        """
        due = [*self._due[self._left > 0].tolist(), *(when for when, _ in self._unreported)]
        self._round = min(due)
        if len(units := np.flatnonzero((self._due == self._round) & (self._left > 0))):
            self._act(units)
        if self._unreported and self._unreported[0][0] == self._round:
            for step in self.student.learn_batch(self._unreported.popleft()[1]):
                self.pools.count(step)
            if self.is_over:  # this raises if the prior rules out the last outcomes
                self.pools.renew()
        self.warnings += self.pools.take_news()
        return len(units)

    def _bits(self, *shape: int) -> np.ndarray:
        return self._rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)

    def _moved(self, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        return to_numpy(moved(self._mdps, self._bits(), self._states, actions))

    def _act(self, units: np.ndarray) -> None:
        protocol, states, step = self._protocol, self._states[units][self._seen], self._step[units]
        offered = self._offers[units, 0 if self.student.reader else states]
        actions = np.zeros(protocol.units, int)
        actions[units], chances = self._decided(units, states, offered)
        reward, reached, ends, starts = (column[units] for column in self._moved(actions))
        if not np.isfinite(np.c_[reward, reached]).all():
            raise ValueError(
                f"In round {self._round} the world gave a reward or a state that is not finite. "
                "Check any log, root or division in its step, and that no field grows for ever."
            )
        if self.student.known_terminal:
            ends = ends | np.isin(reached, list(self.student.known_terminal))
        self._episode[units[step == 0]] = self._n_decisions + 1 + np.flatnonzero(step == 0)
        outcome = states, actions[units], reward, reached[self._seen], ends, step == 0, None
        steps = Steps(*outcome, units, self._episode[units], step, chances)
        self.log.append((self._round, steps, offered if self._is_restricted else offered[:, :0]))
        self._unreported.append((self._round + protocol.delay, steps))
        self._n_decisions += len(units)
        is_full = step + 1 == protocol.horizon
        is_last, self._states = ends | is_full, self._states.copy()
        self._states[units], self._states[units[is_last]] = reached, starts[is_last]
        self._step[units] = np.where(is_last, 0, step + 1)
        # A cohort begins the next episode only once it has been told that this one has ended.
        self._due[units] += 1 + protocol.delay * (ends & ~is_full)
        self._left[units] -= 1

    def _decided(self, units: np.ndarray, states: np.ndarray, offered: np.ndarray) -> Any:
        """Each unit's action, and its chance."""
        student = self.student
        permitted = student.permitted(states, offered)
        if student.reader is None:
            is_stuck = ~permitted.any(-1) | np.isin(states, list(student.known_terminal))
            if is_stuck.any():
                raise ValueError(
                    f"A unit must decide in state {states[is_stuck][0]}, but the prior makes it "
                    "terminal, or allows none of the world's actions there."
                )
            for state, mask in zip(states, offered, strict=True) if self._is_restricted else ():
                student.note_offer(state, mask)
        is_new, bits = self._renewed(units), self._bits(len(self._left))
        found = own_takers(student, self.pools, units, states, bits)
        self._follow(units, is_new, bool(found))
        rows, pools = self._step[units] * bool(student.horizon), self._pool[units]
        found = found or takers_in(pools, len(self._left), rows, states, permitted)
        uniform, decided = self._rng.random(len(units)).tolist(), []
        for unit, pool, takers, luck in zip(units.tolist(), pools, found, uniform, strict=True):
            chances = chances_of(takers, self._agreeing[unit], student.agent.epsilon, self._clip)
            decided.append(picked(takers, chances, luck))
            self._agreeing[unit] = pool.after(self._agreeing[unit], takers, decided[-1][0])
        return map(np.array, zip(*decided, strict=True))

    def _renewed(self, units: np.ndarray) -> np.ndarray:
        """Which of them draw afresh, since an episode begins or a plan has run out."""
        pools, schedule = self.pools, None if self.student.horizon else self.student.agent.schedule
        age = self._age[units] * (self._step[units] > 0)
        is_new = (age == 0) | (age >= self._length[units])
        if pools.is_stale and (pools.is_overdue or is_new.any()):
            pools.renew()
        if self._n_overturns != pools.n_overturns:
            self._n_overturns, self._length[:], is_new[:] = pools.n_overturns, 0, True
        length = schedule if isinstance(schedule, int) else UNLIMITED
        lengths = np.maximum(age, 1) + 1 if schedule == "dynamic" else length
        self._length[units] = np.where(is_new, lengths, self._length[units])
        self._age[units] = np.where(is_new, 0, age) + 1
        return is_new

    def _follow(self, units: np.ndarray, is_new: np.ndarray, are_decided: bool) -> None:
        if are_decided or (roster := self.student.roster) is None:
            new, pool = units[is_new], self.pools.latest
            self._pool[new], self._agreeing[new] = pool, pool.everyone
            return
        for unit, is_afresh, pool in zip(units.tolist(), is_new, self._pool[units], strict=True):
            visits = roster.visits_of(unit)
            if is_afresh or (pool.ends_at is not None and (visits >= pool.ends_at).any()):
                self._pool[unit] = own = self.pools.for_unit(unit if visits.any() else UNKNOWN)
                self._agreeing[unit] = own.everyone


def warned_of(by_seed: list[list[Warning]]) -> list[str]:
    """Warn once of each kind of trouble, however many seeds had it."""
    texts = []
    for kind in dict.fromkeys(type(warning) for each in by_seed for warning in each):
        found = [own for each in by_seed if (own := [w for w in each if type(w) is kind])]
        texts.append(f"In {len(found)} of {counted(len(by_seed), 'seed')}. {found[0][0]}")
        warn(texts[-1], kind)
    return texts
