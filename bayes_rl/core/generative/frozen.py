"""A `GenerativeMDP` as compiled code takes it: its step frozen into a program."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.core.generative.fields import Fields
from bayes_rl.core.rewards.distributions import from_fixed_order, mean_of
from bayes_rl.core.steps import Steps
from bayes_rl.support.generator import sample
from bayes_rl.support.jaxprs.program import Program

CONTINUOUS, UNBOUNDED = 0, -1


class Stepped(NamedTuple):
    """What `step` computes, given the values of the sites that it samples."""

    sites: dict[str, Any]  # the distribution of each
    masks: dict[str, Any]  # which entries of each are observed
    supports: dict[str, Any]  # all that the support of each depends on
    computed: dict[str, Any]  # the other fields that it returns, and "reward" and "terminated"


class Output(NamedTuple):
    """A field that `step` returns, or the reward, or whether the episode ends."""

    name: str
    n_values: int | None  # of each entry, or CONTINUOUS or UNBOUNDED; None if it is computed
    fields: tuple[str, ...]  # those of the state that it reads directly
    sites: tuple[str, ...]  # the earlier sites that it reads directly
    reads_action: bool
    thresholds: tuple[str, ...]  # the sites in which it may jump


@dataclass(frozen=True)
class Signature:
    """All about an MDP with features that is the same in every draw."""

    fields: Fields
    n_actions: int
    outputs: tuple[Output, ...]  # the sampled ones first, in order
    bounds: tuple[tuple[float, float] | None, ...]  # of each number in a state
    unchanged: tuple[str, ...]  # the fields that are returned just as they came
    may_end: bool

    @property
    def sites(self) -> list[str]:
        return [output.name for output in self.outputs if output.n_values is not None]

    @property
    def changing(self) -> list[str]:
        returned = {output.name for output in self.outputs} - set(self.unchanged)
        return [name for name in self.fields.names if name in returned]

    def behind(self, names: Collection[str]) -> list[Output]:
        """These outputs, and the sites that they rest on within a step."""
        wanted = set(names)
        for output in reversed(self.outputs):
            wanted |= set(output.sites) if output.name in wanted else set()
        return [output for output in self.outputs if output.name in wanted]

    def relevant(self) -> set[str]:
        """The fields that can bear on a reward or an ending, now or later."""
        found: set[str] = set()
        while True:
            outputs = self.behind({"reward", "terminated", *found})
            if (read := {name for output in outputs for name in output.fields}) <= found:
                return found
            found |= read


class Move(NamedTuple):
    next_state: Any
    reward: Any
    terminated: Any  # 0 or 1, or its chance
    mean_reward: Any  # given the sites before it


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FrozenMDP:
    """States are vectors, and actions are indices. The constants of `step` are its parameters."""

    step: Program
    start: Program  # from the bits of a key to a state
    starts: tuple[Any, Any] | None  # every start state and its chance, if there are few
    actions: Any
    signature: Signature = field(metadata={"static": True})

    @property
    def fields(self) -> Fields:
        return self.signature.fields

    @property
    def n_actions(self) -> int:
        return self.signature.n_actions

    def shape_of(self, output: str) -> tuple[int, ...]:
        return dict(zip(self.fields.names, self.fields.shapes, strict=True)).get(output, ())

    def first_state(self, key: Array) -> Array:
        return self.start(jax.random.key_data(key))

    def outcomes(self, next_state: Any, reward: Any, terminated: Any) -> dict[str, Array]:
        """As `at` takes them."""
        ending = {
            "reward": jnp.asarray(reward, float),
            "terminated": jnp.asarray(terminated, float),
        }
        return self.fields.named(jnp.asarray(next_state), as_floats=True) | ending

    def at(self, state: Any, action: Any, outcomes: dict[str, Array]) -> Stepped:
        given = self.fields.named(jnp.asarray(state)), jnp.asarray(action, int), outcomes
        return from_fixed_order(self.step(*given))

    def move(self, state: Any, action: Any, value_of: Callable[[str, Any], Any]) -> Move:
        """One step, in which `value_of(name, distribution)` gives each site its value."""
        outcomes, is_new = self.outcomes(state, 0.0, 0.0), set[str]()
        at = self.at(state, action, outcomes)
        for output in self.signature.outputs:
            if is_new.intersection(output.sites):
                at, is_new = self.at(state, action, outcomes), set()
            name = output.name
            if name in at.sites:
                outcomes[name] = jnp.asarray(value_of(name, at.sites[name]), float)
                is_new.add(name)
        known = outcomes | at.computed
        mean = mean_of(at.sites["reward"]) if "reward" in at.sites else known["reward"]
        return Move(self.fields.joined(known), known["reward"], known["terminated"], 1.0 * mean)

    def simulate(self, key: Array, state: Any, action: Any) -> Move:
        sites = self.signature.sites
        return self.move(
            state, action, lambda name, d: sample(d, jax.random.fold_in(key, sites.index(name)))
        )

    def random_steps(self, key: Array, count: int, length: int = 4) -> Steps:
        """Short episodes end to end, in which every action has its turn."""

        def episode(key: Array, first: Array) -> Steps:
            def step(state: Array, number: Array) -> tuple[Array, Steps]:
                action = (first + number * (first // self.n_actions)) % self.n_actions
                move = self.simulate(jax.random.fold_in(key, 1 + number), state, action)
                step = Steps(
                    state, action, move.reward, move.next_state, move.terminated > 0, number == 0
                )
                return jnp.where(step.terminated, state, move.next_state), step

            start = self.first_state(jax.random.fold_in(key, 0))
            return jax.lax.scan(step, start, jnp.arange(length))[1]

        each = jax.vmap(episode)(
            jax.random.split(key, count // length), jnp.arange(count // length)
        )
        return jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), each)

    def limits(self) -> np.ndarray:
        """The user's bounds `[2, D]`, or NaN."""
        pairs = [pair or (np.nan, np.nan) for pair in self.signature.bounds]
        return np.array(pairs).reshape(-1, 2).T
