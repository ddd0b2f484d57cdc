"""What the library's own agents share."""

import dataclasses
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar

from jax import Array

from bayes_rl.agents.base import Agent, Task
from bayes_rl.agents.schedules import Budget, Schedule, budget_for, checked_schedule
from bayes_rl.core.labels import NO_LABELS, Labels
from bayes_rl.core.statistics import Layout, Statistics
from bayes_rl.planning.criterion import Criterion
from bayes_rl.support.arguments import number


@dataclass(frozen=True, kw_only=True, repr=False)
class BuiltInAgent(Agent):
    """Its further methods are for `driving` alone, and may change in any release."""

    discount: float | None = None
    schedule: Schedule = "doubling"
    # Whether two plans from the same steps and state differ by more than ties and rounding.
    plans_at_random: ClassVar[bool] = True
    takes_features: ClassVar[bool] = False
    _SCHEDULES: ClassVar[tuple[str, ...]] = ("doubling", "dynamic")

    def __post_init__(self) -> None:
        if self.discount is not None:
            object.__setattr__(self, "discount", number("discount", self.discount, "[0, 1)"))
        object.__setattr__(self, "schedule", checked_schedule(self.schedule, self._SCHEDULES))

    def for_run(self, n_steps: int) -> "BuiltInAgent":
        """The agent to use in a run of this length."""
        return self

    def criterion(self, task: Task) -> Criterion:
        return Criterion(task.horizon, self.discount)

    def layout(self, task: Task) -> Layout:
        """Which statistics to keep."""
        return plain_layout(task)

    def episode_budget(self, visits: Array, last_length: Array) -> Budget:
        """Without resets, how long the episode that is about to begin may last."""
        return budget_for(self.schedule, visits, last_length)

    def failure(self, state: Any, statistics: Statistics, labels: Labels = NO_LABELS) -> ValueError:
        """The error for a plan that was not sound, or a step that the layout has no place for."""
        return not_a_number(self)

    def __repr__(self) -> str:
        """The arguments that are not at their defaults."""
        given = ((f, getattr(self, f.name)) for f in dataclasses.fields(self) if f.init)
        shown = (f"{f.name}={getattr(v, '__name__', repr(v))}" for f, v in given if v != f.default)
        return f"{type(self).__name__}({', '.join(shown)})"

    def identity(self) -> Hashable:
        if not type(self).__module__.startswith("bayes_rl."):
            return super().identity()
        settings = tuple(getattr(self, f.name) for f in dataclasses.fields(self) if f.compare)
        return type(self).__qualname__, settings


def plain_layout(task: Task) -> Layout:
    return Layout(task.n_states, task.n_actions, termination=task.termination)


def not_a_number(agent: Agent) -> ValueError:
    return ValueError(f"{agent.name}.plan gave action values that are NaN.")
