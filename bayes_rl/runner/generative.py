"""A true MDP with features, and the regret of acting in it.

Where its optimal values are exact, regret is the value that each action gave up, summed over the
states that were visited. Elsewhere it is simulated: the agent's policy and the planner's are each
run a few times from the episode's start, on the same random numbers.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayes_rl.core.steps import Steps, filled
from bayes_rl.planning.generative.policy import Path, Policy, roll_out

_REPEATS = 4
NO_GAIN = "without resets, the best gain is known only where the true MDP can be solved exactly"


class GenerativeWorld(NamedTuple):
    optimal: Policy  # it holds the true MDP
    order: Any  # the place in its states of each number in the agent's
    is_idle: Any = False  # if so, no step is taken

    @property
    def has_exact_values(self) -> bool:
        return self.optimal.planner.is_exact or self.optimal.planner.is_myopic


class Played(NamedTuple):
    policy: Policy  # the agent's, solved for the last state
    steps: Steps  # as the agent sees them
    last_states: Any  # the world's, after each step
    curves: dict[str, Array]  # by step


def _acting(world: GenerativeWorld, epsilon: float, measures_regret: bool) -> Any:
    def act(policies: tuple[Policy, Policy], state: Array, step: Array, key: Array) -> Any:
        (own, optimal), seen = policies, state[world.order]
        own = own.at(seen, step, unless=world.is_idle)
        values = own.action_values(seen, step)
        action, lost = own.best(values), jnp.zeros(())
        if epsilon:
            chance, pick = jax.random.uniform(key, (2,))
            action = jnp.where(chance < epsilon, (pick * len(values)).astype(int), action)
        if measures_regret and world.has_exact_values:
            optimal = optimal.at(state, step)
            lost = (best := optimal.action_values(state, step)).max() - best[action]
        return (own, optimal), action, {"regret": lost, "promised": own.promised(values, step)}

    return act


def _played(world: GenerativeWorld, policy: Policy, path: Path) -> Played:
    steps, taken = path.steps, path.steps.taken & ~jnp.asarray(world.is_idle)
    seen = replace(
        steps,
        state=steps.state[:, world.order],
        next_state=steps.next_state[:, world.order],
        taken=taken,
    )
    notes = {name: jnp.where(taken, note, 0.0) for name, note in path.notes.items()}
    curves = {
        "regret": notes["regret"],
        "reward": steps.reward,
        "estimated_regret": notes["promised"] - steps.reward,
    }
    return Played(policy, filled(seen), steps.next_state, curves)


def play_stretch(
    world: GenerativeWorld,
    policy: Policy,
    epsilon: float,
    start: tuple[Array, Array],
    length: int,
    key: Array,
) -> Played:
    policies, path = roll_out(
        world.optimal.mdp,
        _acting(world, epsilon, True),
        (policy, world.optimal),
        start,
        length,
        key,
    )
    return _played(world, policies[0], path)


def play_episode(
    world: GenerativeWorld,
    policy: Policy,
    epsilon: float,
    horizon: int,
    key: Array,
    measures_regret: bool,
) -> tuple[Steps, dict[str, Array], Array]:
    """The steps, the increments of the curves, and whether the plan kept its promise."""
    mdp, act = world.optimal.mdp, _acting(world, epsilon, measures_regret)
    is_simulated = measures_regret and not world.has_exact_values
    start_key, *keys = jax.random.split(key, 1 + (_REPEATS if is_simulated else 1))
    start = mdp.first_state(start_key), jnp.zeros((), int)

    def own_path(policies: tuple[Policy, Policy], key: Array) -> Any:
        return roll_out(mdp, act, policies, start, horizon, key)

    (policy, _), paths = jax.lax.scan(own_path, (policy, world.optimal), jnp.stack(keys))
    played = _played(world, policy, jax.tree.map(lambda x: x[0], paths))
    curves = {name: curve.sum() for name, curve in played.curves.items()}
    if is_simulated:

        def best_path(optimal: Policy, key: Array) -> Any:
            optimal, path = roll_out(mdp, Policy.follow, optimal, start, horizon, key)
            return optimal, path.mean_reward.sum()

        lost = jax.lax.scan(best_path, world.optimal, jnp.stack(keys))[1] - paths.mean_reward.sum(1)
        curves |= {"regret": lost.mean(), "regret_variance": lost.var(ddof=1) / _REPEATS}
    first = start[0][world.order]
    # If a covariate has changed since, the plan for the first state is gone.
    is_kept = (
        policy.keeps_promise(first, 0) | ~policy.covers(first, 0)
        if measures_regret
        else jnp.array(True)
    )
    return played.steps, curves, is_kept
