"""The interface between an agent and whatever runs it."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
from jax import Array

from bayes_rl.agents.schedules import Schedule
from bayes_rl.core.generative.fields import Fields
from bayes_rl.core.statistics import Statistics, Termination
from bayes_rl.core.steps import Steps
from bayes_rl.sampling.chain import Health
from bayes_rl.sampling.sampler import Draw
from bayes_rl.support.phrases import kind_of


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Task:
    """All that an agent is told about its environment.

    Attributes:
        allowed: bool `[S, A]`.
        horizon: steps in an episode, or None without resets.
        fields: those of a state with features, for which `allowed` has one row; or None.
    """

    allowed: Any
    horizon: int | None = field(metadata={"static": True})
    termination: Termination = field(default="never", metadata={"static": True})
    # Only to size the statistics: no pair will be seen to have more successors than this.
    most_successors: int | None = field(default=None, metadata={"static": True})
    fields: Fields | None = field(default=None, metadata={"static": True})

    @property
    def n_states(self) -> int:
        return self.allowed.shape[-2]

    @property
    def n_actions(self) -> int:
        return self.allowed.shape[-1]


class Plan(NamedTuple):
    """What an agent will do for an episode. Only the first field is needed.

    Attributes:
        action_values: `[H, S, A]`, or `[S, A]` for every step alike. The agent takes the best
            allowed action, and ties are broken at random.
        promised: `[S]`, what the agent expects to earn from each state: in the episode, or per
            step without resets.

    With features, a built-in agent gives a `Policy` for the first, and True or None for the second.
    """

    action_values: Any
    promised: Any = None
    draw: Draw | None = None
    health: Health | None = None
    has_converged: Any = True


class Agent:
    """An algorithm, as pure JAX functions over a state that is a pytree of arrays.

    A subclass needs only `plan`, and may override anything else that is defined here. The runner
    keeps the `Statistics`, so most agents have no state.
    """

    epsilon = 0.0  # the chance at each step of a random allowed action instead of the best
    schedule: Schedule = "doubling"  # when to plan again, if the environment never resets

    def plan(self, task: Task, state: Any, statistics: Statistics, key: Array) -> tuple[Any, Plan]:
        """The new state, and the plan for the episode that is about to begin."""
        raise NotImplementedError(f"{type(self).__name__} must define plan().")

    def init(self, task: Task, key: Array) -> Any:
        """The state before any step."""
        return None

    def update(self, task: Task, state: Any, steps: Steps) -> Any:
        """The state after a batch of steps, for an agent that needs more than the statistics."""
        return state

    def prepare(self, task: Task) -> "Agent":
        """The agent to use for this task, such as a copy with tables of the right size.

        It is called once, outside compiled code, so it is also the place to refuse a task.
        """
        return self

    @property
    def name(self) -> str:
        """For tables and plots."""
        return type(self).__name__

    @property
    def batches_well(self) -> bool:
        """Whether seeds gain from running in lockstep. They lose if `plan` loops on the data."""
        return True

    def identity(self) -> Hashable:
        """Equal for agents that may share compiled code. By default an agent shares with none,
        not even itself: its attributes, or the globals it reads, may have changed.
        """
        return object()


def check_is_agent(agent: Any) -> None:
    if isinstance(agent, type) and issubclass(agent, Agent):
        raise ValueError(f"Pass an agent, not its class: {agent.__name__}().")
    if not isinstance(agent, Agent):
        hint = " To use a prior, pass PSRL(prior)." if callable(agent) else ""
        raise ValueError(f"Expected an agent such as PSRL(), not {kind_of(agent)}.{hint}")
