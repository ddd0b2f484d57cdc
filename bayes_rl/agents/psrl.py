"""Posterior sampling for reinforcement learning (Osband, Russo and Van Roy 2013)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
from jax import Array

from bayes_rl.agents.base import Plan, Task
from bayes_rl.agents.bayesian import BayesianAgent
from bayes_rl.core.statistics import Layout, Statistics
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.tables import Tables


@dataclass(frozen=True, repr=False)
class PSRL(BayesianAgent):
    """Before each episode, draw one MDP from the posterior and follow its optimal policy.

    Args:
        prior: a NumPyro model that returns an `MDP` or a `GenerativeMDP`. Default: the
            paper's, sized to the task.
        method: "auto", or "nuts" or "mh" to force MCMC on every continuous site.
        settings: how hard MCMC works.
        discount: plan with this discount. Default: the total over the horizon, or without resets
            the average reward.
        schedule: without resets, when to plan again: "doubling" (some pair's visits have
            doubled), "dynamic" (Ouyang et al. 2017), or a number of steps.
    """

    takes_features: ClassVar[bool] = True

    def plan(self, task: Task, state: Any, statistics: Statistics, key: Array) -> tuple[Any, Plan]:
        draw_key, ending_key = jax.random.split(key)
        state, draw, health = self.sampler.next_draw(draw_key, state, statistics)
        if task.fields is not None:
            policy = self.policy(draw.mdp, statistics, ending_key)
            return state, Plan(policy, self.discount is None or None, draw, health)
        tables = self.tables(task, draw.mdp, statistics, ending_key)
        action_values, has_converged = self.criterion(task).action_values(tables)
        promised = self._promised(task, tables, action_values)
        return state, Plan(action_values, promised, draw, health, has_converged)

    def layout(self, task: Task) -> Layout:
        return self.sampler.model.layout(task.termination, task.most_successors)

    def _promised(self, task: Task, tables: Tables, action_values: Array) -> Array:
        """The policy's worth in the drawn MDP, undiscounted as regret is."""
        if self.discount is None:
            return action_values[0].max(-1)
        weights = jax.nn.one_hot(action_values.argmax(-1), task.n_actions)
        return Criterion(task.horizon, None).policy_values(tables, weights)[0]
