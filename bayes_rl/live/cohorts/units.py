"""Where each unit is in its episode, and which plans it may still be following.

The store has the first. The second is only a cache: it is worked out again from the unit's
decisions after a restart, a refresh, or a decision in another process.
"""

import math
from collections import OrderedDict
from typing import Any, NamedTuple

from bayes_rl.live.cohorts.ledger import Ledger
from bayes_rl.live.cohorts.pool import Pool
from bayes_rl.live.cohorts.renewal import Pools
from bayes_rl.live.cohorts.vocabulary import Vocabulary
from bayes_rl.live.student import Student
from bayes_rl.storage.stores.store import Store

_MOST_CACHED = 200_000
# Without resets a plan can last for ever, and this much of it tells the plans apart.
_LONGEST_RECALLED = 256


class Place(NamedTuple):
    unit: str
    previous: int  # the id of the unit's last decision
    episode: int | None  # the id of its episode's first decision; None if this is that one
    step: int


class Following(NamedTuple):
    """What this process knows of a unit's plan, as of one of its decisions."""

    id: int
    step: int
    pool: Pool
    agreeing: int
    # Under "dynamic", plans last 1 step, then 2, and so on. This far into that series, less `step`.
    offset: int


class Units:
    def __init__(
        self,
        store: Store,
        student: Student,
        pools: Pools,
        ledger: Ledger,
        words: tuple[Any, Vocabulary],
    ) -> None:
        self._store, self._student, self._pools, self._ledger = store, student, pools, ledger
        self._states, self._actions = words
        self._following: OrderedDict[str, Following] = OrderedDict()
        self._n_overturns = pools.n_overturns
        # Without resets, this process cannot know which earlier plans have been overturned.
        self._last_overturned = 0 if student.horizon else store.next_id() - 1

    def place_of(self, unit: str) -> Place:
        """Of its next decision."""
        previous, episode, step, has_ended = self._store.latest_of(unit) or (0, 0, 0, True)
        if has_ended or step + 1 >= (self._student.horizon or math.inf):
            return Place(unit, previous, None, 0)
        return Place(unit, previous, episode, step + 1)

    def age_of_plan(self, place: Place) -> int:
        """How many decisions ago the unit last drew afresh, by its own clock."""
        schedule = None if self._student.horizon else self._student.agent.schedule
        if schedule == "dynamic":
            return _age_in_series(place.step + self._offset_at(place))
        return place.step % schedule if isinstance(schedule, int) else place.step

    def _offset_at(self, place: Place) -> int:
        """A plan that was overturned is shorter than its turn, and the series goes on from it."""
        known = self._following.get(place.unit)
        if known is None or place.episode is None or known.id < place.episode:
            is_whole = place.episode is None or place.episode > self._last_overturned
            return 1 if is_whole else 1 - place.step
        if known.id > self._last_overturned:
            return known.offset
        length = _age_in_series(known.step + known.offset) + 1
        return length * (length + 1) // 2 - place.step

    def plans_for(self, place: Place, id: int) -> tuple[Pool, int]:
        """A pool, and those of its plans that agree with the unit's decisions since its draw."""
        if self._n_overturns != self._pools.n_overturns:
            self._n_overturns, self._last_overturned = self._pools.n_overturns, id - 1
        age, known = self.age_of_plan(place), self._following.get(place.unit)
        index, roster = self._ledger.index_of(place.unit), self._student.roster
        is_afresh = not age or place.previous <= self._last_overturned
        if known is not None and roster is not None and known.pool.ends_at is not None:
            is_afresh |= bool((roster.visits_of(index) >= known.pool.ends_at).any())
        if not is_afresh and known and known.id == place.previous and not known.pool.is_retired:
            return known.pool, known.agreeing
        pool = self._pools.for_unit(index)
        return pool, pool.everyone if is_afresh else self._recalled(place.unit, pool, age)

    def note(self, place: Place, id: int, pool: Pool, agreeing: int) -> None:
        offset = 0 if self._student.horizon else self._offset_at(place)
        self._following.pop(place.unit, None)
        goes_on = place.step + 1 != self._student.horizon
        self._pools.keep_for(place.unit, pool if goes_on else None)
        if goes_on:
            self._following[place.unit] = Following(id, place.step, pool, agreeing, offset)
            if len(self._following) > _MOST_CACHED:
                self._following.popitem(last=False)

    def _recalled(self, unit: str, pool: Pool, age: int) -> int:
        horizon, agreeing = self._student.horizon, pool.everyone
        length = age if horizon else min(age, _LONGEST_RECALLED)
        for step, state, allowed, action in self._store.history_of(
            unit, length, self._last_overturned
        ):
            if (index := self._states.found(state)) is None:
                continue
            permitted = self._student.permitted(index, self._ledger.mask_of(allowed))
            if permitted.any():
                takers = pool.takers(step if horizon else 0, index, permitted)
                agreeing = pool.after(agreeing, takers, self._actions.index_of.get(action, -1))
        return agreeing


def _age_in_series(position: int) -> int:
    """Steps since the start of a plan, `position` steps into plans of lengths 1, 2, 3 and so on."""
    n_finished = (math.isqrt(8 * position + 1) - 1) // 2
    return position - n_finished * (n_finished + 1) // 2
