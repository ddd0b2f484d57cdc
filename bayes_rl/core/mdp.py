"""The MDP: one type for a true environment and for a draw from a prior."""

from typing import Any

import jax
import numpy as np

from bayes_rl.core import mdp_fields
from bayes_rl.core.by_action import is_by_action, rewards_by_action, slots_by_action, state_first
from bayes_rl.core.mdp_fields import is_traced
from bayes_rl.core.rewards.cells import Rewards, family_name, is_noisy, reward_shape
from bayes_rl.core.rewards.frozen import frozen
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.errors import silenced, warn
from bayes_rl.support.phrases import counted
from bayes_rl.support.runtime import in_float64


class _Pytree:
    """Rebuilt without `__init__`, so that JAX's placeholders never meet the checks."""

    _fields: tuple[str, ...]

    def tree_flatten(self) -> tuple[list[Any], None]:
        return [getattr(self, name) for name in self._fields], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Any:
        rebuilt = object.__new__(cls)
        rebuilt.__dict__.update(zip(cls._fields, children, strict=True))
        return rebuilt


@jax.tree_util.register_pytree_node_class
class SparseTransitions(_Pytree):
    """Transitions in which each pair can reach at most K states.

    Args:
        successors: state indices `[S, A, K]`. A state may repeat within a row, which is how to
            pad a short row; its probabilities then add up.
        probabilities: `[S, A, K]`, each row summing to 1.
    """

    _fields = ("successors", "probabilities")

    def __init__(self, successors: Any, probabilities: Any) -> None:
        self.successors = mdp_fields.as_array("successors", successors, int)
        self.probabilities = mdp_fields.as_array("probabilities", probabilities, float)
        if self.successors.ndim != 3 or self.successors.shape != self.probabilities.shape:
            raise ValueError(
                "successors and probabilities must both have shape [S, A, K], not "
                f"{list(self.successors.shape)} and {list(self.probabilities.shape)}."
            )
        if not is_traced(self.successors):
            mdp_fields.check_successors(self.successors)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape `[S, A, S]` of the dense equivalent."""
        n_states, n_actions, _ = self.successors.shape
        return n_states, n_actions, n_states

    def to_dense(self) -> Any:
        """Probabilities `[S, A, S]`."""
        state, action, _ = np.indices(self.successors.shape, sparse=True)
        index = state, action, self.successors
        if is_traced(self):
            return jax.numpy.zeros(self.shape).at[index].add(self.probabilities)
        require_memory(8 * np.prod(self.shape, dtype=float), "Dense transitions", "Stay sparse.")
        dense = np.zeros(self.shape)
        np.add.at(dense, index, self.probabilities)
        return dense

    def __repr__(self) -> str:
        return f"SparseTransitions(shape={list(self.successors.shape)})"


def sparse_unchecked(successors: Any, probabilities: Any) -> SparseTransitions:
    return SparseTransitions.tree_unflatten(None, (successors, probabilities))


def probabilities_of(transitions: Any) -> Any:
    """The stored probabilities: `[S, A, K]` if sparse, else `[S, A, S]`."""
    return transitions.probabilities if isinstance(transitions, SparseTransitions) else transitions


def successors_of(transitions: Any) -> Any:
    """The state that each stored probability leads to, or None if transitions are dense."""
    return transitions.successors if isinstance(transitions, SparseTransitions) else None


def with_probabilities(transitions: Any, probabilities: Any) -> Any:
    successors = successors_of(transitions)
    return probabilities if successors is None else sparse_unchecked(successors, probabilities)


def dense(transitions: Any) -> Any:
    return transitions.to_dense() if isinstance(transitions, SparseTransitions) else transitions


@jax.tree_util.register_pytree_node_class
class MDP(_Pytree):
    """A Markov decision process with S states and A actions.

    Args:
        transitions: probabilities `[S, A, S]`, `SparseTransitions`, or a list with a matrix
            `[S, S]` for each action. If A equals S, a list of dense matrices is read by state, with
            a warning. Rows that miss 1 by rounding error are rescaled. Rows that are never used
            (of terminal states and disallowed actions) may be all zero.
        rewards: a noise-free array `[S, A]` or `[S, A, S]`, or a NumPyro distribution whose
            batch shape broadcasts to that.
        initial: start probabilities `[S]`. Default: state 0.
        terminal: bool `[S]`. Entering one ends the episode, and it is worth 0. A reward of its own
            is never paid, and draws a warning.
        allowed: bool `[S, A]`. Default: every action everywhere.
    """

    _fields = ("transitions", "rewards", "initial", "terminal", "allowed")

    def __init__(
        self,
        transitions: Any,
        rewards: Rewards,
        *,
        initial: Any = None,
        terminal: Any = None,
        allowed: Any = None,
    ) -> None:
        if is_by_action(transitions):
            slots = slots_by_action(transitions)
            transitions, rewards = SparseTransitions(*slots), rewards_by_action(rewards, *slots)
        elif not isinstance(transitions, SparseTransitions):
            transitions = state_first("transitions", transitions)
            transitions = mdp_fields.as_array("transitions", transitions, float)
        rewards = state_first("rewards", rewards, transitions.shape[:2])
        self.rewards = mdp_fields.as_rewards(rewards, transitions.shape)
        n_states, n_actions = mdp_fields.check_shapes(transitions.shape, reward_shape(self.rewards))
        self.initial = mdp_fields.optional("initial", initial, np.eye(1, n_states)[0])
        self.terminal = mdp_fields.optional("terminal", terminal, np.zeros(n_states, bool))
        self.allowed = mdp_fields.optional("allowed", allowed, np.ones((n_states, n_actions), bool))
        self.transitions = transitions
        self._check_values()

    def _check_values(self) -> None:
        """Traced values are checked later, on draws from the prior that made them."""
        mean = None if is_traced(self.rewards) else mdp_fields.checked_mean(self.rewards)
        if not is_traced(self.initial):
            self.initial = mdp_fields.as_distributions("initial", self.initial)
        if is_traced((self.terminal, self.allowed)):
            return
        mdp_fields.check_some_action(self.allowed, self.terminal)
        if not is_traced(probabilities := probabilities_of(self.transitions)):
            unused = self.terminal[:, None] | ~self.allowed
            probabilities = mdp_fields.as_distributions("transitions", probabilities, unused)
            self.transitions = with_probabilities(self.transitions, probabilities)
        is_known = not is_traced((self, mean))
        if is_known and (unpaid := mdp_fields.unpaid_reward(mean, self.terminal, self.allowed)):
            warn(unpaid, UserWarning)

    @property
    def n_states(self) -> int:
        return self.allowed.shape[-2]

    @property
    def n_actions(self) -> int:
        return self.allowed.shape[-1]

    def __repr__(self) -> str:
        form = "sparse" if isinstance(self.transitions, SparseTransitions) else "dense"
        noisy = is_noisy(self.rewards)
        rewards = family_name(self.rewards) if noisy else "noise-free"
        size = f"{counted(self.n_states, 'state')}, {counted(self.n_actions, 'action')}"
        return f"MDP({size}, {form}, {rewards} rewards)"


def replace_unchecked(mdp: MDP, **changes: Any) -> MDP:
    return MDP.tree_unflatten(None, [changes.get(f, getattr(mdp, f)) for f in MDP._fields])


@in_float64
def with_frozen_rewards(mdp: MDP) -> MDP:
    """`mdp` as compiled code should take it."""
    return replace_unchecked(mdp, rewards=frozen(mdp.rewards))


def checked(mdp: MDP) -> MDP:
    """`mdp` rebuilt through its checks, for one whose values came out of compiled code."""
    transitions = mdp.transitions
    if isinstance(transitions, SparseTransitions):
        transitions = SparseTransitions(transitions.successors, transitions.probabilities)
    rest = {name: getattr(mdp, name) for name in ("initial", "terminal", "allowed")}
    with silenced(UserWarning):  # a draw has rewards in terminal states that nobody chose
        return MDP(transitions, mdp.rewards, **rest)
