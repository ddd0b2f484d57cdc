"""One interface to planning over a horizon, under a discount, or for average reward."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bayes_rl.core.labels import NO_LABELS, Labels
from bayes_rl.planning.finite import finite_action_values, finite_policy_values
from bayes_rl.planning.stationary import PATIENT, stationary_action_values, stationary_policy_values
from bayes_rl.planning.tables import Tables


class EndlessError(ValueError):
    """Total reward was asked for where rewards go on for ever."""

    def __init__(self, state: int, labels: Labels = NO_LABELS) -> None:
        super().__init__(state)
        self.state, self.labels = state, labels

    def __str__(self) -> str:
        return (
            "Without a horizon, discount=1 needs every path to end or to stop paying. From "
            f"{self.labels.state(self.state)}, a path goes on for ever and its rewards have no "
            "sum. Mark the states that end an episode as terminal, or give a horizon or a "
            "discount below 1."
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Criterion:
    """What a policy is judged by. Every method also says whether its result converged."""

    horizon: int | None = field(metadata={"static": True})
    discount: float | None = field(metadata={"static": True})

    @property
    def is_total(self) -> bool:
        """Whether it is the plain sum of rewards until the episode ends."""
        return self.horizon is None and self.discount == 1

    @property
    def factor(self) -> float:
        """To plan with. Without a horizon it is below 1, so that every policy has a value."""
        if self.discount is not None and not self.is_total:
            return self.discount
        return PATIENT if self.horizon is None else 1.0

    @property
    def scale(self) -> float:
        """Under average reward, this turns a very patient agent's values into gains."""
        return 1 - PATIENT if self.horizon is None and self.discount is None else 1.0

    @property
    def n_steps(self) -> float:
        """The value of a reward of 1 at every step."""
        if self.horizon is None:
            return self.scale / (1 - self.factor)
        return sum(self.factor**step for step in range(self.horizon))

    def action_values(self, tables: Tables) -> tuple[Array, Any]:
        """Optimal action values: `[H, S, A]`, or `[1, S, A]` without a horizon."""
        if self.horizon is not None:
            return finite_action_values(tables, self.horizon, self.factor), jnp.array(True)
        action_values, has_converged = stationary_action_values(tables, self.factor)
        return self.scale * action_values[None], has_converged

    def policy_values(self, tables: Tables, weights: Array) -> tuple[Array, Any]:
        """First-step values `[S]` of action probabilities shaped like the action values."""
        if self.horizon is not None:
            return finite_policy_values(tables, weights, self.factor), jnp.array(True)
        values, has_converged = stationary_policy_values(tables, weights[0], self.factor)
        return self.scale * values, has_converged
