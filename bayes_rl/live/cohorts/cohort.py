"""`Cohort`: decisions for many units at once, with outcomes that come late."""

import contextlib
import hashlib
import numbers
import os
import sqlite3
import threading
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from bayes_rl.agents.base import Agent, check_is_agent
from bayes_rl.agents.bayesian import BayesianAgent, fields_of
from bayes_rl.core.labels import Labels
from bayes_rl.live.cohorts.ledger import Ledger
from bayes_rl.live.cohorts.pool import chances_of, picked
from bayes_rl.live.cohorts.renewal import Pools
from bayes_rl.live.cohorts.units import Units
from bayes_rl.live.cohorts.vocabulary import FeatureStates, Vocabulary
from bayes_rl.live.screening import as_ending, as_reward
from bayes_rl.live.student import Student
from bayes_rl.model.analysis import analyse
from bayes_rl.model.data_use import warn_of_unused_rewards
from bayes_rl.posterior.posterior import Posterior
from bayes_rl.sampling.settings import SamplerSettings
from bayes_rl.storage.stores.database import damaged, explained, explanation
from bayes_rl.storage.stores.frames import frame_of, read_store
from bayes_rl.storage.stores.label_texts import as_json
from bayes_rl.storage.stores.store import NO_LABEL, Outcome, Store
from bayes_rl.support.arguments import number
from bayes_rl.support.forks import check_jax_is_usable
from bayes_rl.support.phrases import counted, kind_of


class Decision(NamedTuple):
    """What `Cohort.decide` returns.

    Attributes:
        id: to report the outcome with. Ids count up from 1 within a store, and skip those that a
            restore lost.
        action: the user's label for it.
        probability: the chance that this action had, given all that the cohort knew.
        step: of the unit's episode, from 0.
    """

    id: int
    action: Any
    probability: float
    step: int


class Cohort:
    """Many units (users, patients, machines) that learn together. Threads may share it.

    Each unit has its own episode, draw and clock, and all share one posterior. If the prior
    returns a `Population`, each also has its own MDP. A newcomer's comes from the population.

    Args:
        agent: any agent, built in or your own.
        states, actions: every label, in the order of the prior's indices: text, numbers or tuples.
            Leave `states` out if the prior returns a `GenerativeMDP`. A state is then a dictionary.
        horizon: decisions in a unit's episode. None: it lasts until an outcome ends it.
        store: a SQLite file, which is opened if it exists and may be shared between processes. A
            call that has returned is on the disk. None keeps everything in memory.
        clip: the least probability that an allowed action may have.
    """

    def __init__(
        self,
        agent: Agent,
        *,
        states: Any = None,
        actions: Any,
        horizon: int | None = None,
        store: str | Path | None = None,
        clip: float | None = None,
        seed: int = 0,
    ) -> None:
        check_jax_is_usable()
        check_is_agent(agent)
        if (states is None) != ((fields := fields_of(agent)) is not None):
            raise ValueError(
                "Give states=, with every label, unless the agent's prior returns a GenerativeMDP. "
                "If it does, leave states= out."
            )
        self._states: Any = Vocabulary("state", 1 if fields else states)
        self._actions = Vocabulary("action", actions)
        shape = len(self._states), len(self._actions)
        if isinstance(agent, BayesianAgent) and agent.prior is not None:
            analyse(agent.prior, agent.method).check_fits(*shape, "the cohort", fields)
        self._student = student = Student(agent, horizon, shape, seed, is_shared=True)
        if student.reader is not None:
            self._states = FeatureStates(student.reader)
            _check_order(self._actions.labels, student.model)
        words = self._states, self._actions
        student.label(Labels(self._states.labels or None, self._actions.labels))
        self.agent, self.horizon = student.agent, student.horizon
        self._everything = np.ones(shape[1], bool)
        self._clip = None if clip is None else checked_clip(clip, student)
        self._salt, self._lock = student.bits.tobytes(), threading.RLock()
        if student.model is not None:
            warn_of_unused_rewards(student.model)
        self._store = Store(None if store is None else _checked_path("store", store))
        with contextlib.ExitStack() as on_failure, explained(self._store.path):
            on_failure.callback(self._store.close)
            self._ledger = Ledger(self._store, student, *words)
            student.compile_ahead()
            # A later start must not repeat the draws of an earlier one.
            first_number = self._ledger.rank_of(self._store.next_id()) * 1009
            self._pools = Pools(student, self._lock, first_number)
            self._units = Units(self._store, student, self._pools, self._ledger, words)
            self._pools.pass_on_news()
            on_failure.pop_all()

    @property
    def state_labels(self) -> list[Any]:
        return list(self._states.labels)

    @property
    def action_labels(self) -> list[Any]:
        return list(self._actions.labels)

    @property
    def n_steps(self) -> int:
        """Outcomes reported, by any process."""
        self._store.check_is_usable()
        with self._lock, explained(self._store.path):
            self._catch_up()
            return self._ledger.n_outcomes

    def decide(self, unit: Any, state: Any, allowed: Any = None) -> Decision:
        """The action for a unit that is now in `state`. This advances the unit's clock.

        Args:
            unit: any label. One that is new begins its first episode.
            allowed: the actions that may be taken now. Default: all that the prior allows.
        """
        name, index = as_json("unit", unit), self._states.index(state, "state")
        offered = self._everything if allowed is None else self._actions.mask(allowed)
        permitted = self._student.permitted(index, offered)
        if index in self._student.known_terminal:
            raise ValueError(f"State {state!r} is terminal under the prior: there is no decision.")
        if allowed is not None and not permitted.any():
            raise ValueError(f"allowed leaves no action that may be taken in state {state!r}.")
        self._store.check_is_usable()
        with self._lock:
            try:
                self._catch_up()
                if allowed is not None or self._student.is_restricted:
                    self._student.note_offer(index, offered)
                self._renew_for(name, index, permitted)
                return self._decided(name, index, None if allowed is None else offered, permitted)
            except sqlite3.DatabaseError as error:
                raise explanation(error, self._store.path) from None

    def _renew_for(self, unit: str, state: Any, permitted: np.ndarray) -> None:
        pools, units = self._pools, self._units
        if pools.is_stale and (pools.is_overdue or not units.age_of_plan(units.place_of(unit))):
            pools.renew()
        # Slow work is done before other processes are kept waiting.
        if pools.latest.needs_solving or (self._student.roster and self._store.path):
            pool, _ = units.plans_for(place := units.place_of(unit), self._store.next_id())
            pool.takers(place.step if self.horizon else 0, state, permitted)
        pools.pass_on_news()

    def _decided(
        self, unit: str, state: Any, offered: np.ndarray | None, permitted: np.ndarray
    ) -> Decision:
        store, units, numbers = self._store, self._units, self._actions.numbers
        allowed = None if offered is None else [numbers[i] for i in np.flatnonzero(offered)]
        with store.writing():
            id, place = store.next_id(), units.place_of(unit)
            pool, agreeing = units.plans_for(place, id)
            takers = pool.takers(place.step if self.horizon else 0, state, permitted)
            chances = chances_of(takers, agreeing, self.agent.epsilon, self._clip)
            action, chance = picked(takers, chances, self._uniform(id))
            store.add_decision(
                (id, unit, place.episode or id, place.step),
                (self._states.stored(state), allowed, numbers[action], chance),
            )
        units.note(place, id, pool, pool.after(agreeing, takers, action))
        return Decision(id, self._actions.labels[action], chance, place.step)

    def _uniform(self, id: int) -> float:
        """From the id, so that neither a restart nor another process repeats a random number."""
        digest = hashlib.blake2b(id.to_bytes(8), digest_size=6, salt=self._salt).digest()
        return int.from_bytes(digest) / 2**48

    def report(
        self,
        id: int,
        reward: float,
        next_state: Any,
        terminated: bool = False,
        truncated: bool = False,
    ) -> None:
        """The outcome of a decision, at any later time. The same one again changes nothing, and
        nor does one that is refused.

        Args:
            next_state: as for `Learner.observe`.
            terminated, truncated: as for `Learner.observe`. Either ends the episode that the
                decision belonged to, and no later one.
        """
        id, reward, reached = _checked_id(id), as_reward(reward), None
        given = {} if self._student.reader else next_state  # the store knows if it is needed
        terminated, truncated = as_ending(given, terminated, truncated)
        if next_state is not None:
            index = self._states.index(next_state, "next_state")
            reached = self._states.stored(index)
            terminated = terminated or index in self._student.known_terminal
        self._store.check_is_usable()
        with self._lock:
            try:
                self._reported(id, Outcome(reward, reached, terminated, truncated))
            except sqlite3.DatabaseError as error:
                raise explanation(error, self._store.path) from None

    def _reported(self, id: int, outcome: Outcome) -> None:
        store, ledger = self._store, self._ledger
        if store.path is not None:
            self._catch_up()  # most of it, before other processes are kept waiting
        with store.writing():
            self._catch_up()
            if (found := store.decision(id)) is None:
                is_lost = any(id in ids for ids in store.lost_ids())
                why = ": it was lost when a backup was restored" * is_lost
                raise ValueError(f"There is no decision with id {id}{why}.")
            decided, earlier = found
            if earlier == outcome:
                return
            if earlier is not None:
                raise ValueError(
                    f"Decision {id} already has a different outcome, which stands: "
                    f"{self._described(earlier)}."
                )
            if outcome.next_state is None and (reader := self._student.reader) is not None:
                has_ended = outcome.terminated or outcome.truncated
                reader.check_may_lack_next(has_ended or decided.step + 1 == self.horizon)
            decided.reward, decided.terminated = outcome.reward, outcome.terminated
            decided.next_state = outcome.next_state or NO_LABEL
            step = ledger.step_of(decided)
            store.add_outcome(id, decided.episode, outcome)
        ledger.learn(step, self._pools.count)

    def _described(self, outcome: Outcome) -> str:
        index = outcome.next_state and self._states.found(outcome.next_state)
        shown = outcome._asdict() | {
            "next_state": None if index is None else self._states.shown(index)
        }
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())

    def _catch_up(self) -> None:
        self._store.check_is_usable()
        self._ledger.catch_up(self._pools.count)

    def refresh(self) -> None:
        """Wait for new draws. Every later decision uses every outcome so far, also in an episode
        that is under way: its unit goes on with the new plans that agree with what it has done.
        """
        self.n_steps  # noqa: B018 - this takes in what other processes have reported
        self._pools.refresh()
        with self._lock:
            self._pools.pass_on_news()

    def log(self) -> pd.DataFrame:
        """A row for each decision, with its outcome if that is in. `read_transitions` reads it."""
        words = self._states, self._actions
        own = {
            n: label for each in words for n, label in zip(each.numbers, each.labels, strict=True)
        }
        self._store.check_is_usable()
        if (path := self._store.path) is not None:
            with self._lock, explained(path):
                self._store.check_is_in_place()
            if (frame := read_store(path, own)) is None:
                raise damaged(path, "it has been moved or overwritten")
            return frame
        with self._lock:
            copy = self._store.copy_in_memory()
        with contextlib.closing(copy):
            return frame_of(copy, own)

    def posterior(
        self,
        *,
        draws: int = 1000,
        chains: int = 4,
        seed: int = 0,
        settings: SamplerSettings | None = None,
    ) -> Posterior:
        """The posterior given every outcome so far, from fresh chains. It holds up no decision."""
        self._store.check_is_usable()
        with self._lock, explained(self._store.path):
            self._catch_up()
            starts = self._ledger.starts.copy() if self._ledger.starts.any() else None
            units = self._ledger.unit_labels if self._student.roster else []
            sample = self._student.posterior_to_come(
                (chains, draws), seed, settings, units, logged_starts=starts
            )
        return sample()

    def backup(self, path: str | Path) -> None:
        """Copy every call so far to a single file, which is itself a store. Serving goes on.

        Args:
            path: the file to write. An earlier backup is replaced once the copy is whole.

        Raises:
            ValueError: if `path` is this store, or holds anything that the copy would lack.
            OSError: if the disk is full.

        Example:
            >>> cohort.backup("monday.db")
        """
        self._store.check_is_usable()
        self._store.back_up(_checked_path("path", path), self._lock)

    def close(self) -> None:
        """Move every call so far into the store's main file. Nothing is lost without this.

        It warns if another program's unfinished read prevents that for ten seconds.
        """
        self._pools.stop()
        with self._lock:
            self._store.close()

    def __enter__(self) -> "Cohort":
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A Cohort cannot be pickled or copied. Give it a store, and open that again."
        )

    def __repr__(self) -> str:
        store = "" if self._store.path is None else f", store={str(self._store.path)!r}"
        outcomes = counted(self._ledger.n_outcomes, "outcome")
        return f"Cohort({self.agent!r}, horizon={self.horizon}{store}: {outcomes})"


def checked_clip(clip: Any, student: Student) -> float:
    clip, everything = number("clip", clip, "[0, 1]"), np.ones(student.n_actions, bool)
    live = [state for state in range(student.n_states) if state not in student.known_terminal]
    most = int(student.permitted(live, everything).sum(-1).max(initial=0))
    if most * clip > 1 + 1e-12:
        raise ValueError(
            f"clip={clip:g} cannot be met: {most} actions cannot each have that chance. It may "
            f"be at most 1/{most}."
        )
    return clip


def _check_order(labels: list[Any], model: Any) -> None:
    """A log's actions are matched to the prior's by value, and a cohort's by position."""
    values = model.examples.actions[0].tolist()
    if labels != values and all(label in values for label in labels):
        raise ValueError(f"actions lists the prior's values in another order. Give {values}.")


def _checked_path(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or path in ("", ":memory:"):
        given = repr(path) if isinstance(path, str) else kind_of(path)
        in_memory = ", or None for memory" if name == "store" else ""
        raise ValueError(f"{name} must be the path of a file{in_memory}; not {given}.")
    return Path(path).expanduser().absolute()


def _checked_id(id: Any) -> int:
    if type(id) is not int:
        # Data frames and JSON turn whole numbers into floats.
        if isinstance(id, bool) or not isinstance(id, numbers.Real) or id % 1 != 0:
            raise ValueError(f"id must be a Decision's id, which is an integer, not {id!r:.80}.")
        id = int(float(id))
    if not 0 < id < 2**63:
        raise ValueError(f"There is no decision with id {id}.")
    return id
