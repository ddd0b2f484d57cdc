"""The policy of one MDP with features, and what every planner for it has in common."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.core.generative.frozen import FrozenMDP
from bayes_rl.core.steps import Steps
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.generative.quadrature import KnownByContents, Quadrature
from bayes_rl.planning.tables import greedy
from bayes_rl.support.generator import as_key

FALLS_SHORT = (
    "earned clearly less in its own MDP than it promised, or left the states that it had solved "
    "for. Give bounds= that cover where the state goes and little more, let fewer fields change, "
    "or plan with a shorter horizon or a smaller discount."
)
LOOKAHEAD_NODES = 256
_LONGEST_REACH = 200  # steps that stand for a future without end
_TRIALS = 32
# A plan falls short by this many standard errors, and then by this share of the range of values.
_ERRORS, _TOLERANCE = 3.0, 0.1
# The streams of a policy's key.
TIES, SOLVING, ACTING, CHECKING = range(4)


class Solved(NamedTuple):
    """What a planner keeps for one MDP. It holds only while the covariates are as in `origin`."""

    origin: Any
    space: Any
    values: Any
    has_converged: Any


class Planner(KnownByContents):
    """Takes the best mean reward, which is optimal if no action bears on a later reward.

    Attributes:
        work: roughly the operations in one solution.
        decision_work: roughly the outcomes that one decision looks at.
    """

    name, is_exact, work = "one step", True, 0.0

    def __init__(self, mdp: FrozenMDP, criterion: Criterion) -> None:
        self.criterion, signature = criterion, mdp.signature
        relevant = signature.relevant()
        self.moving = [name for name in signature.changing if name in relevant]
        self.is_relevant, self.is_moving = mdp.fields.mask(relevant), mdp.fields.mask(self.moving)
        self.lookahead = Quadrature(mdp, () if self.is_myopic else self.moving, LOOKAHEAD_NODES)
        self.is_exact = self.is_exact and self.lookahead.is_exact
        self.decision_work = 64 + mdp.n_actions * len(self.lookahead)

    @property
    def is_myopic(self) -> bool:
        return type(self) is Planner

    @property
    def reach(self) -> int:
        """How many steps ahead a simulation looks."""
        return self.criterion.horizon or int(
            min(np.ceil(4 / (1 - self.criterion.factor)), _LONGEST_REACH)
        )

    @property
    def description(self) -> str:
        how = "exact" if self.is_exact else "exact up to quadrature"
        return f"{how}: no action bears on a later reward, so each takes the best mean reward"

    def solve(self, policy: "Policy", state: Array, step: Array) -> Solved | None:
        return None

    def covers(self, solved: Solved, state: Array, step: Array) -> Array:
        is_same = (solved.origin == state) | self.is_moving | ~self.is_relevant
        return is_same.all()

    def action_values(self, policy: "Policy", state: Array, step: Array) -> Array:
        """By one step of lookahead from the state itself."""
        return self.looked_ahead(self.lookahead, policy, state, step)

    def looked_ahead(self, rule: Quadrature, policy: "Policy", state: Array, step: Array) -> Array:
        def of_action(action: Array) -> Array:
            after = rule.outcomes(policy.mdp, state, action)
            if self.is_myopic:
                return after.chance @ after.reward
            later = jnp.where(
                after.goes_on > 0, self.values(policy, after.next_state, step + 1), 0.0
            )
            return after.chance @ (after.reward + self.criterion.factor * after.goes_on * later)

        return jax.vmap(of_action)(jnp.arange(policy.mdp.n_actions))

    def values(self, policy: "Policy", states: Array, step: Any) -> Array:
        raise NotImplementedError

    def range_of_values(self, solved: Solved) -> Array:
        return jnp.ptp(solved.values)

    def trial_action(self, policy: "Policy", state: Array, step: Array) -> Array:
        """The action whose worth a plan has promised."""
        return policy.action(state, step)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Policy:
    """Its actions are a function of the state and the step, for any planner.

    Attributes:
        seen: `[2, D]`, the least and greatest of each number in the data.
        solved: for some values of the covariates. `at` solves again where that does not hold.
    """

    planner: Planner = field(metadata={"static": True})
    mdp: FrozenMDP
    bits: Any
    seen: Any
    solved: Any = None
    is_solved: Any = False

    @classmethod
    def of(cls, planner: Planner, mdp: FrozenMDP, key: Array, seen: Any = None) -> "Policy":
        """Not yet solved for any state."""
        seen = np.full((2, mdp.fields.size), [[np.inf], [-np.inf]]) if seen is None else seen
        policy = cls(
            planner, mdp, jax.random.key_data(key), jnp.asarray(seen), None, jnp.array(False)
        )
        shapes = jax.eval_shape(planner.solve, policy, np.zeros(mdp.fields.size), np.zeros((), int))
        return replace(policy, solved=jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes))

    def key(self, stream: int) -> Array:
        return jax.random.fold_in(as_key(self.bits), stream)

    def covers(self, state: Array, step: Any) -> Array:
        if self.solved is None:
            return jnp.array(True)
        return self.is_solved & self.planner.covers(self.solved, state, step)

    def at(self, state: Array, step: Any, unless: Any = False) -> "Policy":
        """One that covers the state: this one, if it does."""
        if self.solved is None:
            return self

        def solve(_: Any) -> tuple[Array, Solved | None]:
            return jnp.array(True), self.planner.solve(self, state, jnp.asarray(step, int))

        # A branch would copy the values at every step, and under vmap always solve.
        solved = jax.lax.while_loop(
            lambda c: ~c[0], solve, (self.covers(state, step) | unless, self.solved)
        )[1]
        return replace(self, solved=solved, is_solved=self.is_solved | ~jnp.asarray(unless))

    def action_values(self, state: Array, step: Any) -> Array:
        """`[A]`, in a state that it covers. Average reward is planned as a discount near 1."""
        return self.planner.action_values(self, state, jnp.asarray(step, int))

    def best(self, action_values: Array) -> Array:
        """Ties are broken at random, but alike all through an episode."""
        return greedy(action_values, jax.random.uniform(self.key(TIES), action_values.shape[-1:]))

    def action(self, state: Array, step: Any) -> Array:
        return self.best(self.action_values(state, step))

    def follow(self, state: Array, step: Array, key: Array) -> tuple["Policy", Array]:
        """As `roll_out` takes it."""
        policy = self.at(state, step)
        return policy, policy.action(state, step)

    def promised(self, action_values: Array, step: Any) -> Array:
        """What adds up, over the steps of an episode, to the return that the plan expects."""
        criterion = self.planner.criterion
        if self.planner.is_myopic or criterion.horizon is None:
            return action_values.max(-1) * (1.0 if self.planner.is_myopic else criterion.scale)
        return jnp.where(step == 0, action_values.max(-1), 0.0)

    def keeps_promise(self, state: Array, step: Any) -> Array:
        """Whether it earns about what it expects, when run from `state` in its own MDP."""
        planner, criterion = self.planner, self.planner.criterion
        if self.solved is None or planner.is_exact:
            return jnp.array(True) if self.solved is None else self.solved.has_converged

        def worth(key: Array) -> Array:
            act = lambda _, state, step, key: (None, planner.trial_action(self, state, step))  # noqa: E731
            path = roll_out(
                self.mdp, act, None, (state, step), planner.reach, key, criterion.horizon
            )[1]
            total = criterion.factor ** jnp.arange(planner.reach) @ path.mean_reward
            if criterion.horizon is not None:
                return total
            rest = (
                planner.values(self, path.steps.next_state[-1:], 0)[0]
                * criterion.factor**planner.reach
            )
            return total + jnp.where(path.steps.terminated.any(), 0.0, rest)

        returns = jax.vmap(worth)(jax.random.split(self.key(CHECKING), _TRIALS))
        promise, error = planner.values(self, state[None], step)[0], returns.std() / _TRIALS**0.5
        slack = _TOLERANCE * planner.range_of_values(self.solved) + 1e-9 * jnp.abs(promise)
        return self.solved.has_converged & (returns.mean() + _ERRORS * error + slack >= promise)


class Path(NamedTuple):
    steps: Steps
    mean_reward: Any  # of each step, or 0 if it was not taken
    notes: Any = None


def roll_out(
    mdp: FrozenMDP,
    act: Callable[[Any, Array, Array, Array], tuple[Any, ...]],
    carry: Any,
    start: tuple[Array, Any],
    length: int,
    key: Array,
    horizon: int | None = None,
) -> tuple[Any, Path]:
    """`length` steps from a state and its place in the episode. None is taken after an end.

    `act(carry, state, step, key)` gives the new carry, the action, and optionally notes to keep.
    """

    def one(now: Any, number: Array) -> Any:
        (carry, state, is_on), step = now, start[1] + number
        action_key, move_key = jax.random.split(jax.random.fold_in(key, number))
        carry, action, *notes = act(carry, state, step, action_key)
        move, is_on = (
            mdp.simulate(move_key, state, action),
            is_on & (horizon is None or step < horizon),
        )
        ends = is_on & (move.terminated > 0)
        taken = Steps(
            state,
            action,
            jnp.where(is_on, move.reward, 0.0),
            move.next_state,
            ends,
            step == 0,
            is_on,
            step=step,
        )
        now = carry, jnp.where(is_on & ~ends, move.next_state, state), is_on & ~ends
        return now, Path(taken, jnp.where(is_on, move.mean_reward, 0.0), *notes)

    (carry, _, _), path = jax.lax.scan(
        one, (carry, jnp.asarray(start[0]), jnp.array(True)), jnp.arange(length)
    )
    return carry, path


def random_paths(
    mdp: FrozenMDP,
    start: tuple[Array, Any],
    count: int,
    length: int,
    key: Array,
    horizon: int | None,
) -> Steps:
    """`[path, step]`, under random actions that are held for anything from one step to all."""

    def path(key: Array, number: Array) -> Steps:
        def act(last: Array, state: Array, step: Array, key: Array) -> tuple[Array, Array]:
            switch, pick = jax.random.uniform(key, (2,))
            is_new = switch < jnp.where(
                number < mdp.n_actions, 0.0, float(length) ** -(number / count)
            )
            action = jnp.where(is_new, (pick * mdp.n_actions).astype(int), last)
            return action, action

        return roll_out(mdp, act, number % mdp.n_actions, start, length, key, horizon)[1].steps

    return jax.vmap(path)(jax.random.split(key, count), jnp.arange(count))


def extent_of(steps: Steps) -> Array:
    """`[2, D]`: the least and greatest of each number in the states that were reached."""
    is_seen = jnp.stack([steps.taken, steps.taken & ~steps.terminated])[..., None]
    states, axes = jnp.stack([steps.state, steps.next_state]), tuple(range(steps.taken.ndim + 1))
    is_seen &= jnp.isfinite(states)
    return jnp.stack(
        [
            states.min(axes, where=is_seen, initial=jnp.inf),
            states.max(axes, where=is_seen, initial=-jnp.inf),
        ]
    )
