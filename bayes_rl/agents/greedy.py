"""Acting on the posterior mean, with or without random exploration."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from bayes_rl.agents.base import Plan, Task
from bayes_rl.agents.bayesian import BayesianAgent
from bayes_rl.core.mdp import dense, probabilities_of, with_probabilities
from bayes_rl.core.statistics import Statistics
from bayes_rl.planning.tables import Tables
from bayes_rl.sampling.chain import Health
from bayes_rl.sampling.sampler import Draw, SamplerState
from bayes_rl.support.arguments import number

# Most conjugate sites have exact means. The others are averaged over this many draws.
_DRAWS = 16


@dataclass(frozen=True, repr=False)
class PosteriorMeanAgent(BayesianAgent):
    """An agent that plans in the mean MDP, with a bonus on its rewards."""

    plans_at_random: ClassVar[bool] = False

    def bonus(self, statistics: Statistics) -> Any:
        return 0.0

    def plan(self, task: Task, state: Any, statistics: Statistics, key: Array) -> tuple[Any, Plan]:
        state, mean, verdict, health = self.mean_tables(task, state, statistics, key)
        tables = with_bonus(mean, self.bonus(statistics))
        action_values, has_converged = self.criterion(task).action_values(tables)
        return state, Plan(action_values, None, verdict, health, has_converged)

    def mean_tables(
        self, task: Task, state: Any, statistics: Statistics, key: Array
    ) -> tuple[Any, Tables, Draw, Health | None]:
        """As `draw_several`, with the mean MDP in place of the draws."""
        sampler = self.sampler

        def given_parents(state: SamplerState | None, draw: Draw, key: Array) -> Tables:
            free = {} if state is None else sampler.free_values(state.chains)
            tables = self.tables(
                task, sampler.conditional_mean(key, free, statistics).mdp, statistics, None
            )
            # Rows can be averaged slot by slot only if their successors are the same in all.
            is_fixed = sampler.model.successors is not None
            return tables if is_fixed else tables._replace(transitions=dense(tables.transitions))

        is_exact = state is None and all(part.has_exact_mean for part in sampler.model.parts)
        count = 1 if is_exact else _DRAWS
        state, each, verdict, health = self.draw_several(
            key, state, statistics, count, given_parents
        )
        is_allowed = each.rewards > -jnp.inf
        rewards = jnp.where(is_allowed.any(0), each.rewards.mean(0, where=is_allowed), -jnp.inf)
        rows = probabilities_of(each.transitions).mean(0)
        transitions = with_probabilities(jax.tree.map(lambda a: a[0], each.transitions), rows)
        return state, Tables(transitions, rewards), verdict, health


def with_bonus(tables: Tables, bonus: Any) -> Tables:
    has_ended = ~probabilities_of(tables.transitions).any(-1) & (tables.rewards == 0)
    return tables._replace(rewards=tables.rewards + jnp.where(has_ended, 0.0, bonus))


@dataclass(frozen=True, repr=False)
class Greedy(PosteriorMeanAgent):
    """Follow the optimal policy of the posterior-mean MDP; or with features, of the MDP whose
    parameters are at their posterior means.

    Args:
        epsilon: the chance at each step of a random allowed action instead.
        prior, method, settings, discount, schedule: as for `PSRL`.
    """

    epsilon: float = 0.0
    takes_features: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "epsilon", number("epsilon", self.epsilon, "[0, 1]"))

    def plan(self, task: Task, state: Any, statistics: Statistics, key: Array) -> tuple[Any, Plan]:
        if task.fields is None:
            return super().plan(task, state, statistics, key)

        def given_parents(state: SamplerState | None, draw: Draw, key: Array) -> Any:
            free = {} if state is None else self.sampler.free_values(state.chains)
            return self.sampler.conditional_mean(key, free, statistics).mdp

        (draw_key, own_key), count = jax.random.split(key), 1 if state is None else _DRAWS
        state, each, verdict, health = self.draw_several(
            draw_key, state, statistics, count, given_parents
        )
        # Written so, a constant stays just as it is.
        mean = jax.tree.map(
            lambda x: x[0] + jnp.nan_to_num(x - x[0]).mean(0) if x.dtype == float else x[-1], each
        )
        return state, Plan(self.policy(mean, statistics, own_key), None, verdict, health)

    @property
    def name(self) -> str:
        return f"{self.epsilon:g}-greedy" if self.epsilon else "Greedy"
