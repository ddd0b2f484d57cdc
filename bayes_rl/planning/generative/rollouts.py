"""Planning by simulation, where too many numbers change for a grid.

The cross-entropy method finds a policy that is linear in the state (Mannor, Rubinstein and Gat
2003). Each decision then tries every action and follows that policy, which is the rollout
algorithm (Tesauro and Galperin 1996). All that is compared shares its random numbers.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.core.generative.frozen import FrozenMDP
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.generative.policy import (
    ACTING,
    SOLVING,
    Planner,
    Policy,
    Solved,
    random_paths,
    roll_out,
)
from bayes_rl.support import variates

_ROUNDS, _CANDIDATES, _KEPT = 12, 64, 8
_STEPS_A_SEARCH = _STEPS_AN_EPISODE = 2**17


class LinearPolicy(NamedTuple):
    centre: Any
    scale: Any
    weights: Any  # [action, feature]: the standardised numbers that change, the time, and one


class RolloutPlanner(Planner):
    name, is_exact = "simulation", False

    def __init__(self, mdp: FrozenMDP, criterion: Criterion) -> None:
        super().__init__(mdp, criterion)
        self.n_trials = int(np.clip(_STEPS_A_SEARCH / (_ROUNDS * _CANDIDATES * self.reach), 2, 32))
        self.n_rollouts = int(np.clip(_STEPS_AN_EPISODE / (mdp.n_actions * self.reach**2), 4, 256))
        self.work = 32.0 * _ROUNDS * _CANDIDATES * self.n_trials * self.reach
        self.decision_work = 8 * mdp.n_actions * self.n_rollouts * self.reach

    @property
    def description(self) -> str:
        return (
            f"by simulation, since {self.is_moving.sum()} numbers change: a search among linear "
            f"policies, improved at each decision by {self.n_rollouts} rollouts of each action"
        )

    def _linear_action(self, linear: LinearPolicy, state: Array, step: Array) -> Array:
        time = 0.0 if self.criterion.horizon is None else 2 * step / self.criterion.horizon - 1
        features = jnp.r_[((state - linear.centre) / linear.scale)[self.is_moving], time, 1.0]
        return (linear.weights * features).sum(-1).argmax()

    def _returns(
        self,
        mdp: FrozenMDP,
        linear: LinearPolicy,
        start: tuple[Array, Array],
        first: Any,
        keys: Array,
    ) -> Array:
        """Of taking the action `first`, unless it is -1, and then following `linear`."""

        def act(_: None, state: Array, step: Array, key: Array) -> tuple[None, Array]:
            is_given = (step == start[1]) & (first >= 0)
            return None, jnp.where(is_given, first, self._linear_action(linear, state, step))

        def one(key: Array) -> Array:
            path = roll_out(mdp, act, None, start, self.reach, key, self.criterion.horizon)[1]
            return self.criterion.factor ** jnp.arange(self.reach) @ path.mean_reward

        return jax.vmap(one)(keys)

    def solve(self, policy: Policy, state: Array, step: Array) -> Solved:
        mdp, keys = policy.mdp, jax.random.split(policy.key(SOLVING), _ROUNDS + 1)
        steps = random_paths(mdp, (state, step), 32, self.reach, keys[-1], self.criterion.horizon)
        is_seen = steps.taken[..., None] & jnp.isfinite(steps.state)
        centre, scale = (
            steps.state.mean((0, 1), where=is_seen),
            steps.state.std((0, 1), where=is_seen),
        )
        linear = LinearPolicy(centre, jnp.where(scale > 0, scale, 1.0), None)

        def search(carry: tuple[Array, Array, Array], key: Array) -> Any:
            (mean, spread, best), (own_key, path_key) = carry, jax.random.split(key)
            tried = (
                (mean + spread * variates.normal(own_key, (_CANDIDATES, *mean.shape)))
                .at[0]
                .set(best)
                .at[1]
                .set(mean)
            )
            paths = jax.random.split(path_key, self.n_trials)
            returns = jax.vmap(
                lambda w: self._returns(mdp, linear._replace(weights=w), (state, step), -1, paths)
            )(tried)
            worth = jnp.nan_to_num(returns.mean(1), nan=-jnp.inf)
            kept = tried[jax.lax.top_k(worth, _KEPT)[1]]
            # Keeping some of the old spread stops the search from closing in too soon.
            return (kept.mean(0), 0.6 * kept.std(0) + 0.4 * spread, kept[0]), worth

        zeros = jnp.zeros((mdp.n_actions, self.is_moving.sum() + 2))
        (_, _, best), worth = jax.lax.scan(search, (zeros, zeros + 1, zeros), keys[:-1])
        worst = worth.min(where=jnp.isfinite(worth), initial=worth[-1].max())
        return Solved(
            state,
            linear._replace(weights=best),
            jnp.stack([worst, worth[-1].max()]),
            jnp.array(True),
        )

    def action_values(self, policy: Policy, state: Array, step: Array) -> Array:
        """Less a standard error, so that noise rarely displaces the linear policy's action."""
        linear, actions = policy.solved.space, jnp.arange(policy.mdp.n_actions)
        keys = jax.random.split(jax.random.fold_in(policy.key(ACTING), step), self.n_rollouts)
        returns = jax.vmap(lambda a: self._returns(policy.mdp, linear, (state, step), a, keys))(
            actions
        )
        usual = self._linear_action(linear, state, step)
        values = returns.mean(1) - (returns - returns[usual]).std(1) / self.n_rollouts**0.5
        return values + 1e-9 * (actions == usual) * (1e-9 + jnp.abs(values))

    def values(self, policy: Policy, states: Array, step: Any) -> Array:
        """The lower end of what the linear policy is worth."""

        def of(state: Array) -> Array:
            keys = jax.random.split(policy.key(SOLVING), self.n_rollouts)
            returns = self._returns(policy.mdp, policy.solved.space, (state, step), -1, keys)
            return returns.mean() - 3 * returns.std() / self.n_rollouts**0.5

        return jax.vmap(of)(states)

    def trial_action(self, policy: Policy, state: Array, step: Array) -> Array:
        return self._linear_action(policy.solved.space, state, step)
