"""Keeping a cohort's student in step with its store."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_rl.core.steps import NO_STATE, Steps, single
from bayes_rl.core.transitions import Transitions
from bayes_rl.live.cohorts.vocabulary import Vocabulary
from bayes_rl.live.student import Student
from bayes_rl.storage.stores.database import damaged
from bayes_rl.storage.stores.label_texts import from_json
from bayes_rl.storage.stores.store import NO_LABEL, Store
from bayes_rl.support.errors import LogWarning, warn
from bayes_rl.support.phrases import first_few


class Ledger:
    """Attributes:
    n_outcomes: how many of the store's have been dealt with. They are numbered as they come.
    starts: by state, how many of those began an episode.
    """

    def __init__(
        self, store: Store, student: Student, states: Vocabulary, actions: Vocabulary
    ) -> None:
        self._store, self._student, self._states, self._actions = store, student, states, actions
        self._has_warned = False
        self._units: dict[str, int] = {}  # numbered as their first outcomes come
        store.check_is_sound()
        self._lost = store.lost_ids()
        steps, offers, taken = store.all_steps(), store.offers(), store.actions_taken()
        reached = np.setdiff1d(steps.next_state, NO_LABEL).tolist()
        self._check_has(states, [state for state, _ in offers] + reached)
        self._check_has(actions, taken)
        if any(allowed for _, allowed in offers):
            for state, allowed in offers:
                student.note_offer(states.index_of[state], self.mask_of(allowed))
        self.starts = np.zeros(len(states), int)
        if len(steps.state):
            student.start_from(log := self._as_log(steps))
            self.starts += np.bincount(log.state[log.first], minlength=len(states))
        self.n_outcomes = len(steps.state)
        # Only now, so that a cohort which could not be made leaves the store as it was.
        with store.writing():
            for vocabulary in (states, actions):
                vocabulary.match(store.labels(vocabulary.kind))
                store.list_labels(vocabulary.kind, vocabulary.texts)
                vocabulary.match(store.labels(vocabulary.kind))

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
        def indices(vocabulary: Vocabulary, name: str) -> np.ndarray:
            table = np.zeros(max(vocabulary.index_of) + 1, int)
            table[list(vocabulary.index_of)] = list(vocabulary.index_of.values())
            return table[getattr(steps, name)]

        state, action = indices(self._states, "state"), indices(self._actions, "action")
        reached, is_unknown = indices(self._states, "next_state"), steps.next_state == NO_LABEL
        ends = steps.terminated | np.isin(reached, list(self._student.known_terminal))
        unit, names = pd.factorize(steps.unit)
        self._units = {name: index for index, name in enumerate(names)}
        log = Transitions(
            state,
            action,
            steps.reward,
            reached,
            ends,
            unit=unit,
            episode=self.rank_of(steps.episode),
            step=steps.step,
            probability=steps.probability,
        )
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
        state, action, student = (
            self._states.index_of.get(stored.state),
            self._actions.index_of.get(stored.action),
            self._student,
        )
        number = stored.next_state
        reached = NO_STATE if number == NO_LABEL else self._states.index_of.get(number)
        if state is None or action is None or reached is None:
            raise ValueError(
                "That step has a state or an action that another process added to the store. Open "
                "this cohort again, with those listed."
            )
        if reached == NO_STATE:
            reached = student.end_after(state, action)
        ends = bool(stored.terminated) or reached in student.known_terminal
        unit = self._units.setdefault(stored.unit, len(self._units))
        place = stored.step, unit, self.rank_of(stored.episode), stored.probability
        student.check(step := single(state, action, stored.reward, reached, ends, *place))
        return step

    def learn(self, step: Steps, count: Callable[[Steps], None]) -> None:
        self.n_outcomes += 1
        if step.first:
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
