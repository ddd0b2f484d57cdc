"""An agent and all that it has been told: what `Learner` and `Cohort` have in common."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_rl.agents.base import Agent, Task
from bayes_rl.agents.bayesian import BayesianAgent
from bayes_rl.core.statistics import Statistics
from bayes_rl.core.steps import NO_STATE
from bayes_rl.live.memory import Memory, Step
from bayes_rl.live.screening import Screen
from bayes_rl.posterior.fitting import sample_posterior
from bayes_rl.posterior.posterior import Posterior
from bayes_rl.sampling.settings import SamplerSettings
from bayes_rl.support.arguments import whole_number
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.errors import LogWarning, warn
from bayes_rl.support.generator import key_bits
from bayes_rl.support.runtime import in_float64, to_numpy

STREAM = 6


class Student:
    @in_float64
    def __init__(
        self,
        agent: Agent,
        horizon: int | None,
        shape: tuple[int, int],
        seed: int,
        record: tuple[str, ...] = (),
    ) -> None:
        self.horizon = None if horizon is None else whole_number("horizon", horizon)
        self.n_states, self.n_actions = shape
        require_memory(400 * self.n_states * self.n_actions, "This learner", "Use fewer states.")
        task = Task(np.ones(shape, bool), self.horizon, "by_step")
        self.given_agent, self.agent = agent, agent.prepare(task)
        self.model = self.agent.sampler.model if isinstance(self.agent, BayesianAgent) else None
        self.memory = Memory(self.agent, task, key_bits(seed, STREAM, 0), record)
        self.screen = Screen(self.memory)
        self.has_mask = np.zeros(self.n_states, bool)
        self.is_restricted = False
        terminal = None if self.model is None else self.model.terminal
        self.known_terminal = frozenset(
            [] if terminal is None else np.flatnonzero(terminal).tolist()
        )
        self._endings: dict[tuple[int, int], int] = {}
        self._has_warned_of_endings = False

    @property
    def n_steps(self) -> int:
        return self.memory.n_steps + len(self.memory.pending)

    def permitted(self, state: Any, offered: np.ndarray) -> np.ndarray:
        """Those of the offered actions that the prior allows."""
        known = None if self.model is None else self.model.allowed
        return offered if known is None else offered & known[state]

    def note_offer(self, state: int, given: np.ndarray) -> bool:
        """Plans count on every action that a state has been offered. Says if they gain one."""
        allowed = self.memory.allowed
        offered = given | (allowed[state] & self.has_mask[state])
        if not np.array_equal(offered, allowed[state]):
            # JAX may still be reading the old array.
            self.memory.allowed = allowed.copy()
            self.memory.allowed[state] = offered
        self.has_mask[state] = self.is_restricted = True
        return bool((given & ~allowed[state]).any())

    def end_after(self, state: int, action: int) -> int:
        """Where a step led that terminated and named no next state: to the prior's terminal
        state, if it could have reached just one; and else to `NO_STATE`.
        """
        if (found := self._endings.get((state, action))) is not None:
            return found
        steps = ((state, action, np.nan, end, True, False) for end in sorted(self.known_terminal))
        possible = list(itertools.islice(filter(self._could_move, steps), 2))
        if len(possible) != 1:
            self._check_end_may_be_unknown(state, action, len(possible))
        found = self._endings[state, action] = possible[0][3] if len(possible) == 1 else NO_STATE
        return found

    def _could_move(self, step: Step) -> bool:
        return not self.screen.checks_moves or self.memory.admits(step)

    def _check_end_may_be_unknown(self, state: int, action: int, n_ends: int) -> None:
        pair = self.memory.labels.pair(state, action)
        if self.memory.layout.rewards_by_transition:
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
        return to_numpy(self.memory.with_pending()[1].statistics)

    def posterior_to_come(
        self, size: tuple[int, int], seed: int, settings: SamplerSettings | None, **also_known: Any
    ) -> Callable[[], Posterior]:
        """It holds the steps so far, so the slow part needs no lock."""
        if not isinstance(self.agent, BayesianAgent):
            raise ValueError(f"{self.agent.name} has no prior, so it has no posterior.")
        sampler, statistics = self.agent.sampler.for_fit(settings), self.statistics()
        also_known["offered"], labels = self.memory.allowed, self.memory.labels
        return lambda: sample_posterior(sampler, statistics, size, seed, labels, **also_known)
