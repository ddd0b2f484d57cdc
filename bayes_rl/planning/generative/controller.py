"""Following a `Policy` from Python, one decision at a time."""

import copy
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.core import mdp_fields
from bayes_rl.core.generative.checking import described
from bayes_rl.planning.generative.policy import FALLS_SHORT, Policy
from bayes_rl.support.arguments import whole_number
from bayes_rl.support.compiling import compiled
from bayes_rl.support.errors import PlanningWarning, warn


class Controller:
    """It solves again only when the state is one that its policy does not cover.

    Attributes:
        asked, found: the latest state with its step, and what `decided` gave for them.
        origin: the state and step that it last solved from, if any.
    """

    def __init__(self, policy: Policy, asked: tuple[float, ...] = (), found: Any = None) -> None:
        self.policy, self.asked, self.found = policy, asked, found
        self.origin: tuple[float, ...] = ()
        self.has_fallen_short = False

    def decide(self, state: Any, step: int) -> tuple[int, np.ndarray]:
        """The action, and the values of them all."""
        if (asked := (*state, step)) != self.asked:
            given = np.array(asked, float)
            if not (found := np.asarray(_decided(self.policy, given)))[0]:
                self.policy, is_kept = _solved(self.policy, given)
                self.origin, self.has_fallen_short = asked, self.has_fallen_short or not is_kept
                found = np.asarray(_decided(self.policy, given))
            self.asked, self.found = asked, found
        return int(self.found[1]), self.found[3:]

    def promise(self, state: Any, step: int) -> float:
        """What `Policy.promised` would give if the episode began here."""
        self.decide(state, step)
        return self.found.item(2)

    def __deepcopy__(self, _: Any) -> "Controller":
        return copy.copy(self)  # a policy never changes


def check_has_values(action_values: np.ndarray, policy: Policy, state: Any) -> None:
    if not np.isfinite(action_values).all():
        raise ValueError(
            f"The prior's step gives no finite reward in the state "
            f"{described(policy.mdp.fields, state)}. Check the state, and any log, root or "
            "division in step."
        )


class PlannedPolicy:
    """A planner's policy, as a function of a user's state and step."""

    def __init__(self, policy: Policy) -> None:
        self.controller, self._has_warned = Controller(policy), False

    def __call__(self, state: Any, step: int = 0) -> int:
        policy = self.controller.policy
        return self.at(
            policy.mdp.fields.flat(state), checked_step(step, policy.planner.criterion.horizon)
        )

    def at(self, state: Any, step: int) -> int:
        action = self.controller.decide(state, step)[0]
        if self.controller.has_fallen_short and not self._has_warned:
            self._has_warned = True
            warn(f"The plan {FALLS_SHORT}", PlanningWarning)
        return action


def checked_step(step: Any, horizon: int | None) -> int:
    if (step := whole_number("step", step, least=0)) >= (horizon or step + 1):
        raise ValueError(f"step is {step}, but must be below the horizon of {horizon}.")
    return step


def chances_from(choice: Any, n_actions: int) -> np.ndarray:
    """Of each action, from what a policy gave."""
    array = np.asarray(choice)
    if array.dtype.kind in "biuf" and array.shape == (n_actions,):
        return mdp_fields.as_distributions("policy", array.astype(float))
    if array.dtype.kind not in "biuf" or array.shape or array.item() not in range(n_actions):
        raise ValueError(
            f"A policy must give an action's index, from 0 to {n_actions - 1}, or a probability "
            f"for each action. This one gave {choice!r:.80}."
        )
    return 1.0 * (np.arange(n_actions) == array)


def decided(policy: Policy, given: Array) -> Any:
    """As one array, since each that crosses into or out of JAX has its cost."""
    state, step = given[:-1], given[-1].astype(int)
    values = policy.action_values(state, step)
    promise = policy.promised(values, 0)
    return jnp.r_[policy.covers(state, step), policy.best(values), promise, values]


_decided = compiled(decided)


@compiled
def _solved(policy: Policy, given: Array) -> tuple[Policy, Array]:
    state, step = given[:-1], given[-1].astype(int)
    policy = policy.at(state, step)
    return policy, policy.keeps_promise(state, step)
