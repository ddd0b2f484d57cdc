"""The interface between an agent and whatever runs it."""

import dataclasses
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayes_rl.agents.schedules import Budget, Schedule, budget_for, checked_schedule
from bayes_rl.core.labels import NO_LABELS, Labels
from bayes_rl.core.statistics import Layout, Statistics, Steps, Termination
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.tables import greedy
from bayes_rl.sampling.chain import Health
from bayes_rl.sampling.sampler import Draw
from bayes_rl.support.arguments import number
from bayes_rl.support.generator import standard_key
from bayes_rl.support.phrases import kind_of


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Task:
    """All that an agent is told about its environment.

    Attributes:
        allowed: bool `[S, A]`.
        horizon: steps in an episode, or None without resets.
    """

    allowed: Any
    horizon: int | None = field(metadata={"static": True})
    termination: Termination = field(default="never", metadata={"static": True})
    # Only to size the statistics: no pair will be seen to have more successors than this.
    most_successors: int | None = field(default=None, metadata={"static": True})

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
    """

    action_values: Any
    promised: Any = None
    draw: Draw | None = None
    health: Health | None = None
    has_converged: Any = True


class Agent:
    """An algorithm, as pure JAX functions over a state that is a pytree of arrays.

    A subclass needs only `plan`. The runner keeps the `Statistics`, so most agents have no state.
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
        """This agent, checked against the task. Called once, outside compiled code."""
        return self

    def layout(self, task: Task) -> Layout:
        """Which statistics to keep."""
        return Layout(task.n_states, task.n_actions, termination=task.termination)

    def budget(self, visits: Array, last_length: Array) -> Budget:
        """Without resets, how long the episode that is about to begin may last."""
        return budget_for(self.schedule, visits, last_length)

    def failure(self, state: Any, statistics: Statistics, labels: Labels = NO_LABELS) -> ValueError:
        """The error for a plan that was not sound, or a step that the layout has no place for."""
        return ValueError(f"{self.name}.plan gave action values that are NaN.")

    @property
    def name(self) -> str:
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


@dataclass(frozen=True, kw_only=True, repr=False)
class BuiltInAgent(Agent):
    discount: float | None = None
    schedule: Schedule = "doubling"
    _SCHEDULES: ClassVar[tuple[str, ...]] = ("doubling", "dynamic")

    def __post_init__(self) -> None:
        if self.discount is not None:
            object.__setattr__(self, "discount", number("discount", self.discount, "[0, 1)"))
        object.__setattr__(self, "schedule", checked_schedule(self.schedule, self._SCHEDULES))

    def criterion(self, task: Task) -> Criterion:
        return Criterion(task.horizon, self.discount)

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


class Static:
    """An agent as a static argument of a compiled function."""

    def __init__(self, agent: Agent) -> None:
        self.agent, self._identity = agent, agent.identity()

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._identity == other._identity


def check_is_agent(agent: Any) -> None:
    if isinstance(agent, type) and issubclass(agent, Agent):
        raise ValueError(f"Pass an agent, not its class: {agent.__name__}().")
    if not isinstance(agent, Agent):
        hint = " To use a prior, pass PSRL(prior)." if callable(agent) else ""
        raise ValueError(f"Expected an agent such as PSRL(), not {kind_of(agent)}.{hint}")


def decide(
    agent: Agent, task: Task, state: Any, statistics: Statistics, key: Array
) -> tuple[Any, Plan, Array]:
    """The agent's new state, its plan with one row of values a step, and the policy `[H, S]`.

    Without resets there is one row.
    """
    plan_key, tie_key = jax.random.split(key)
    if not isinstance(agent, BuiltInAgent):
        plan_key = standard_key(plan_key)
    state, plan = agent.plan(task, state, statistics, plan_key)
    shape = (task.horizon or 1, task.n_states, task.n_actions)
    if jnp.shape(plan.action_values) not in (shape, shape[1:]):
        raise ValueError(
            f"{agent.name}.plan gave action values of shape {list(jnp.shape(plan.action_values))}, "
            f"but they must be {list(shape[1:])} or {list(shape)}."
        )
    action_values = jnp.broadcast_to(jnp.where(task.allowed, plan.action_values, -jnp.inf), shape)
    priority = jax.random.uniform(tie_key, shape[1:], jnp.float32)
    policy = greedy(action_values, jnp.where(task.allowed, priority, -1))
    return state, plan._replace(action_values=action_values), policy


def is_sound(plan: Plan) -> Array:
    """Whether a plan may be acted on. If not, `Agent.failure` says why."""
    has_values = ~jnp.isnan(plan.action_values[0]).any()
    return (
        has_values if plan.draw is None else has_values & plan.draw.is_valid & plan.draw.is_possible
    )


def observations(plan: Plan, record: Sequence[str]) -> tuple[dict[str, Any], dict[str, Any], Any]:
    """The recorded draws, the sampler's health, and whether planning converged."""
    draws = {name: plan.draw.values[name] for name in record} if plan.draw else {}
    names = ("moves", "acceptance", "divergences", "movement", "n_steps", "step_size")
    health = {name: getattr(plan.health, name) for name in names} if plan.health else {}
    return draws, health, jnp.asarray(plan.has_converged)
