"""Keeping a cohort's student in step with its store."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_rl.core.steps import NO_STATE, UNKNOWN, Steps, filled, single
from bayes_rl.core.transitions import Transitions
from bayes_rl.live.cohorts.vocabulary import FeatureStates, Vocabulary
from bayes_rl.live.student import Student
from bayes_rl.storage.stores.database import damaged
from bayes_rl.storage.stores.label_texts import from_json
from bayes_rl.storage.stores.store import NO_LABEL, Store
from bayes_rl.support.errors import LogWarning, warn
from bayes_rl.support.phrases import first_few


class Ledger:
    """Attributes:
    n_outcomes: how many of the store's have been dealt with. They are numbered as they come.
    starts: by state, how many of those began an episode. With features it is empty.
    """

    def __init__(self, store: Store, student: Student, states: Any, actions: Vocabulary) -> None:
        self._store, self._student, self._states, self._actions = store, student, states, actions
        self._has_warned = False
        self._units: dict[str, int] = {}  # numbered as their first outcomes come
        store.check_is_sound()
        self._lost = store.lost_ids()
        self._check_kind()
        steps = store.all_steps()
        self._check_has(actions, store.actions_taken())
        self.starts, self.n_outcomes = np.zeros(len(states.labels), int), len(steps.state)
        (self._read_labels if student.reader is None else self._read_features)(steps)
        # Only now, so that a cohort which could not be made leaves the store as it was.
        with store.writing():
            self._check_kind()  # another process may have got there first
            states.list_in(store)
            actions.list_in(store)

    def _check_kind(self) -> None:
        store, is_ours = self._store, isinstance(self._states, FeatureStates)
        if store.labels("state") if is_ours else store.has_features:
            theirs, ours = ("labels", "features") if is_ours else ("features", "labels")
            raise ValueError(
                f"The states in {store.path} have {theirs}, but this cohort's have {ours}. Use "
                "another store, or the kind of prior that this one was made with."
            )

    def _read_labels(self, steps: Steps) -> None:
        states, offers = self._states, self._store.offers()
        reached = np.setdiff1d(steps.next_state, NO_LABEL).tolist()
        self._check_has(states, [state for state, _ in offers] + reached)
        if any(allowed for _, allowed in offers):
            for state, allowed in offers:
                self._student.note_offer(states.index_of[state], self.mask_of(allowed))
        if len(steps.state):
            self._student.start_from(log := self._as_log(steps))
            self.starts += np.bincount(log.state[log.first], minlength=len(states))

    def _read_features(self, steps: Steps) -> None:
        self._states.match(self._store)
        if len(steps.state):
            steps.state = self._states.vectors(steps.state)
            steps.next_state = self._states.vectors(steps.next_state)
            steps.action, steps.first = _indices(self._actions, steps.action), steps.step == 0
            self._student.start_from(filled(steps._replace(**self._places(steps))))

    def _places(self, steps: Steps) -> dict[str, Any]:
        unit, names = pd.factorize(steps.unit)
        self._units = {name: index for index, name in enumerate(names)}
        places = {"unit": unit, "episode": self.rank_of(steps.episode), "step": steps.step}
        return places | {"probability": steps.probability}

    @property
    def unit_labels(self) -> list[Any]:
        return [from_json(name) for name in self._units]

    def index_of(self, unit: str) -> int:
        """-1 if it has no outcome."""
        return self._units.get(unit, UNKNOWN)

    def rank_of(self, id: Any) -> Any:
        """An id, less the lost ones below it. An id itself may be past JAX's 32-bit integers."""
        return id - sum(len(ids) * (id > ids[-1]) for ids in self._lost)

    def _check_has(self, vocabulary: Vocabulary, used: Iterable[int]) -> None:
        kind, stored = vocabulary.kind, self._store.labels(vocabulary.kind)
        try:
            vocabulary.match(stored)
            lacking = [from_json(stored[n]) for n in sorted(set(used) - set(vocabulary.index_of))]
        except (KeyError, TypeError, ValueError):
            raise damaged(self._store.path, f"some {kind} has no readable label") from None
        if lacking:
            raise ValueError(
                f"{self._store.path} has steps with the {kind}s {first_few(lacking)}, which "
                f"{kind}s= lacks. List them too, so that every step is kept."
            )

    def _as_log(self, steps: Steps) -> Transitions:
        state, action = _indices(self._states, steps.state), _indices(self._actions, steps.action)
        reached, is_unknown = _indices(self._states, steps.next_state), steps.next_state == NO_LABEL
        ends = steps.terminated | np.isin(reached, list(self._student.known_terminal))
        log = Transitions(state, action, steps.reward, reached, ends, **self._places(steps))
        n_actions = len(self._actions)
        pairs, pair = np.unique((state * n_actions + action)[is_unknown], return_inverse=True)
        found = [self._student.end_after(*divmod(flat, n_actions)) for flat in pairs.tolist()]
        log.next_state = reached.copy()
        log.next_state[is_unknown] = np.array(found, int)[pair]
        return log

    def mask_of(self, allowed: list[int] | None) -> np.ndarray:
        return np.isin(self._actions.numbers, self._actions.numbers if allowed is None else allowed)

    def step_of(self, stored: Steps) -> Steps:
        """From the store's numbers. It raises if the prior holds the step to be impossible."""
        state, action = self._states.found(stored.state), self._actions.found(stored.action)
        student, number = self._student, stored.next_state
        is_absent = number == NO_LABEL and student.reader is None
        reached = NO_STATE if is_absent else self._states.found(number)
        if state is None or action is None or reached is None:
            raise ValueError(
                "That step has a state or an action that another process added to the store. Open "
                "this cohort again, with those listed."
            )
        if reached == NO_STATE:
            reached = student.end_after(state, action)
        ends = bool(stored.terminated) or reached in student.known_terminal
        unit = self._units.get(stored.unit, len(self._units))
        place = stored.step, unit, self.rank_of(stored.episode), stored.probability
        student.check(step := single(state, action, stored.reward, reached, ends, *place))
        self._units[stored.unit] = unit
        return step

    def learn(self, step: Steps, count: Callable[[Steps], None]) -> None:
        self.n_outcomes += 1
        if step.first and self._student.reader is None:
            self.starts[step.state] += 1
        self._student.learn(step)
        count(step)

    def catch_up(self, count: Callable[[Steps], None]) -> None:
        """Learn what others have reported, or a call that was interrupted after its write."""
        for stored in self._store.steps_after(self.n_outcomes):
            try:
                step = self.step_of(stored)
            except ValueError as refusal:
                self.n_outcomes += 1
                if not self._has_warned:
                    self._has_warned = True
                    warn(
                        "The store has outcomes from another process that this one cannot learn "
                        f"from. They stay in the store. {refusal}",
                        LogWarning,
                    )
            else:
                self.learn(step, count)


def _indices(vocabulary: Vocabulary, numbers: np.ndarray) -> np.ndarray:
    table = np.zeros(max(vocabulary.index_of) + 1, int)
    table[list(vocabulary.index_of)] = list(vocabulary.index_of.values())
    return table[numbers]
