"""When a cohort's pool is stale, and making the next one without holding up decisions."""

import contextlib
import threading
from collections import OrderedDict, deque
from typing import Any

import numpy as np

from bayes_rl.agents.base import Agent
from bayes_rl.agents.bayesian import settings_of
from bayes_rl.core.steps import UNKNOWN, Steps
from bayes_rl.live.cohorts.planning import Plans, plans_from, pool_size, uses_mcmc
from bayes_rl.live.cohorts.pool import FeaturePool, Pool
from bayes_rl.live.cohorts.population import PopulationDraws, population_draws
from bayes_rl.live.knowledge import UNCONVERGED
from bayes_rl.live.student import Student
from bayes_rl.planning.generative.policy import FALLS_SHORT
from bayes_rl.posterior.health import run_problems
from bayes_rl.support.blas import one_blas_thread
from bayes_rl.support.errors import PlanningWarning, SamplerWarning, warn

# A pool is stale once it lacks a twentieth as many outcomes as it has, or this many in all, or
# once some pair has twice as many as it knows of and a few more.
_SHARE, _MOST_MISSED, _FEW = 20, 1000, 5
# Drawing the shared sites costs time for each unit, so past this many it waits for more outcomes.
_MANY_UNITS, _UNITS_AN_OUTCOME = 1000, 4
_BYTES_KEPT = 2**28


class Pools:
    """The caller holds `lock`, except for `refresh` and `stop`.

    Args:
        simulated: for a simulation, how many units there are and the most plans in a pool. Its
            decisions wait for MCMC, and it keeps the pools that it needs.

    Attributes:
        latest: the pool for an episode that begins now; in a population, that of a newcomer.
        draws: in a population, those of the shared sites.
        is_overdue: without resets, the agent's schedule has ended every unit's present plan.
        n_overturns: how many pools have come in for that reason.
    """

    def __init__(
        self,
        student: Student,
        lock: Any,
        first_number: int,
        simulated: tuple[int, int] | None = None,
    ) -> None:
        self._student, self._lock, self._number = student, lock, first_number
        sizes: Any = simulated or (None, None)
        self._n_units, self._most_plans = sizes
        # An agent that learns in `update` would have its state changed by two threads.
        agent = student.agent
        self._works_apart = (
            uses_mcmc(agent) and type(agent).update is Agent.update and not simulated
        )
        self._making = threading.RLock() if self._works_apart else lock
        self._worker: threading.Thread | None = None
        self._kept: deque[Pool] = deque(maxlen=1 if simulated else None)
        self.draws: PopulationDraws | None = None
        # The pools of single units with their sizes, from the one that was used longest ago.
        self._own: OrderedDict[str, tuple[Pool, int]] = OrderedDict()
        self._own_bytes = 0
        self._last_made: tuple[Any, Any] = None, None
        self._news: deque[Exception] = deque()
        self._visits = np.array(student.statistics().visits)
        self._stale_at = self._overdue_at = self._visits
        self._n_steps = student.n_steps
        self._stale_from = self._warns_from = self._warns_of_plans_from = self.n_overturns = 0
        self._has_pair_outgrown = self._is_stopped = False
        self.is_overdue = student.horizon is None
        self._renew()

    @property
    def is_stale(self) -> bool:
        return (
            self._n_steps >= self._stale_from
            or self._has_pair_outgrown
            or self.is_overdue
            or self._allowed is not self._student.allowed
        )

    def count(self, step: Steps) -> None:
        state, action = 0 if self._student.reader else step.state, step.action
        self._n_steps += 1
        self._visits[state, action] = visits = self._visits.item(state, action) + 1
        self._has_pair_outgrown |= visits >= self._stale_at.item(state, action)
        if self._student.horizon is None:
            self.is_overdue |= visits >= self._overdue_at.item(state, action)
        if self._works_apart and self._worker is None and self.is_stale:
            self.renew()

    def renew(self) -> None:
        """Now; or if that takes MCMC, as soon as another thread can."""
        if not self._works_apart:
            self._renew()
        elif self._worker is None and not self._news:
            # Not a daemon: Python cannot exit cleanly while a thread is inside compiled code.
            self._worker = threading.Thread(target=self._work, name="bayes_rl cohort")
            self._worker.start()

    def refresh(self) -> None:
        with self._making:
            self._renew()
            with self._lock:
                self._retire(down_to=0)
                self._retire_own(down_to=0)

    def for_unit(self, unit: int) -> Pool:
        """For an episode that begins now. In a population, it is from all the unit's outcomes."""
        roster, allowed = self._student.roster, self._student.allowed
        if roster is None or (unit == UNKNOWN and allowed is self._allowed):
            return self.latest
        assert self.draws is not None
        key = unit, roster.visits_of(unit).sum(), self.latest, allowed.tobytes()
        if self._last_made[0] != key or self._last_made[1].is_retired:
            self._number += 1
            plans = self.draws.plans(roster, unit, allowed, self._number)
            self._last_made = key, (pool := self.latest.for_one(plans.action_values))
            if self._student.horizon is None:
                pool.ends_at = roster.visits_of(unit) + plans.visits_allowed
            self._note_problems(plans, self._n_steps)
        return self._last_made[1]

    def keep_for(self, unit: str, pool: Pool | None) -> None:
        """The pool that a unit is following, or None if its episode is over."""
        self._own_bytes -= self._own.pop(unit, (None, 0))[1]
        if pool is not None and pool.is_own:
            self._retire_own(down_to=_BYTES_KEPT - pool.n_bytes)
            self._own[unit] = pool, pool.n_bytes
            self._own_bytes += pool.n_bytes

    def _retire_own(self, down_to: int) -> None:
        while self._own and self._own_bytes > down_to:
            pool, n_bytes = self._own.popitem(last=False)[1]
            self._own_bytes -= n_bytes
            pool.retire()

    def stop(self) -> None:
        self._is_stopped = True
        if (worker := self._worker) is not None:
            worker.join()

    def pass_on_news(self) -> None:
        """Warn, or raise what went wrong in the other thread, where the user's code can see it."""
        while self._news:
            if not isinstance(news := self._news.popleft(), Warning):
                raise news
            warn(str(news), type(news))

    def take_news(self) -> list[Exception]:
        """For a simulation, which gathers the warnings of many pools."""
        return [self._news.popleft() for _ in range(len(self._news))]

    def _work(self) -> None:
        while True:
            failure = None
            try:
                with self._making:
                    if self.is_stale:
                        self._renew()
            except Exception as error:
                failure = error
            with self._lock:
                if failure is not None:
                    self._news.append(failure)
                if failure is not None or self._is_stopped or not self.is_stale:
                    self._worker = None
                    return

    def _renew(self) -> None:
        with self._lock:
            known = self._student.snapshot()._replace(most_plans=self._most_plans)
            visits = self._visits.copy()
            overturns, roster = self.is_overdue, self._student.roster
            each, draws = None if roster is None else roster.copied(self._n_units), None
            self._number = number = self._number + 2 - (roster is None)
        with one_blas_thread() if self._works_apart else contextlib.nullcontext():
            if roster is None:
                plans = plans_from(known, number)
            else:
                draws = population_draws(known, each, self.draws, number - 1)
                first = draws.plans(roster, UNKNOWN, known.allowed, number)
                plans = first._replace(
                    agent_state=known.knowledge.agent_state,
                    health=draws.shared.health,
                    visits_allowed=draws.visits_allowed,
                )
        drawn = plans.action_values, pool_size(known), [*known.bits.tolist(), number]
        pool = FeaturePool(*drawn, self._note_shortfall) if self._student.reader else Pool(*drawn)
        if roster is not None and self._student.horizon is None:
            pool.ends_at = first.visits_allowed
        with self._lock:
            self._student.keep_agent_state(plans.agent_state)
            self.latest, self._allowed, self.draws = pool, known.allowed, draws
            self._kept.append(pool)
            self._retire(down_to=_BYTES_KEPT)
            n_units = 0 if each is None else int(each.visits.any((1, 2)).sum())
            self._stale_from = known.n_steps + max(
                min(known.n_steps // _SHARE + 1, _MOST_MISSED),
                (n_units - _MANY_UNITS) // _UNITS_AN_OUTCOME,
            )
            self._stale_at = 2 * visits + _FEW
            self._has_pair_outgrown = bool((self._visits >= self._stale_at).any())
            if overturns:
                self._overdue_at = visits + plans.visits_allowed
                self.n_overturns += 1
                self.is_overdue = bool((self._visits >= self._overdue_at).any())
            self._note_problems(plans, known.n_steps)

    def _retire(self, down_to: int) -> None:
        n_bytes = sum(pool.n_bytes for pool in self._kept)
        while n_bytes > down_to and len(self._kept) > 1:
            n_bytes -= self._kept[0].n_bytes
            self._kept.popleft().retire()

    def _note_shortfall(self) -> None:
        if self._n_steps >= self._warns_of_plans_from:
            self._warns_of_plans_from = 2 * self._n_steps + 1
            self._news.append(PlanningWarning(f"A plan in the pool {FALLS_SHORT}"))

    def _note_problems(self, plans: Plans, n_steps: int) -> None:
        if n_steps < self._warns_from:
            return
        problems: list[Warning] = []
        if self._student.horizon is None and not plans.has_converged:
            problems.append(PlanningWarning(UNCONVERGED))
        if plans.health:
            health = {name: np.array([figures], float) for name, figures in plans.health.items()}
            where = f"In the pool drawn after {n_steps:,} outcomes, with each draw as an episode"
            found = run_problems(health, settings_of(self._student.agent), 0)
            problems += [SamplerWarning(f"{where}: {problem}") for problem in found]
        if problems:
            self._news.extend(problems)
            self._warns_from = 2 * n_steps + 1
