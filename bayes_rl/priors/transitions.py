"""Priors for transitions alone."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from bayes_rl.core.mdp import SparseTransitions
from bayes_rl.core.mdp_fields import as_array, check_shapes, check_successors
from bayes_rl.priors.common import Half, pair_shape, parameter, sample_each
from bayes_rl.support.arguments import first_true, number, place


def dirichlet_transitions(n_states: int, n_actions: int, *, concentration: Any = None) -> Half:
    """Site `transitions`: independent Dirichlet rows. Default concentration: 1/S each."""
    pairs = pair_shape(n_states, n_actions)
    concentration = 1 / pairs[0] if concentration is None else concentration
    weights = parameter("concentration", concentration, (*pairs, pairs[0]))
    weights = np.broadcast_to(weights, (*weights.shape[:-1], pairs[0]))
    return lambda: sample_each("transitions", dist.Dirichlet(jnp.asarray(weights)), pairs)


def sparse_dirichlet_transitions(possible: Any, *, concentration: Any = 1.0) -> Half:
    """Site `transitions`: Dirichlet rows over only the moves that are possible.

    Args:
        possible: bool `[S, A, S]`; or for a large MDP the successors `[S, A, K]` as integers,
            with a state repeated to pad a short row.
        concentration: for each distinct successor: a number, or an array shaped like `possible`.
    """
    successors, weights = _slots(possible, concentration)
    pairs = successors.shape[:2]
    return lambda: SparseTransitions(
        successors, sample_each("transitions", dist.Dirichlet(weights), pairs)
    )


def _slots(possible: Any, concentration: Any) -> tuple[np.ndarray, np.ndarray]:
    """Successors, and concentrations shared out so that padding adds none."""
    possible = np.asarray(possible)
    if possible.ndim != 3 or possible.dtype.kind not in "biu":
        raise ValueError(
            "possible must be a bool mask [S, A, S], such as transitions > 0, or integer "
            f"successors [S, A, K]; not {possible.dtype} {list(possible.shape)}."
        )
    weights = np.broadcast_to(
        parameter("concentration", concentration, possible.shape), possible.shape
    )
    successors = possible
    if possible.dtype == bool:
        check_shapes(possible.shape, possible.shape[:2])
        if (pair := first_true(~possible.any(-1))) is not None:
            raise ValueError(f"{place('possible', pair)} has no successor. Give it at least one.")
        count = possible.sum(-1, keepdims=True)
        order = np.argsort(~possible, axis=-1, kind="stable")
        successors = np.take_along_axis(order, np.minimum(np.arange(count.max()), count - 1), -1)
        weights = np.take_along_axis(weights, successors, -1)
    elif possible.shape[-1] == len(possible) > 2 and possible.max() <= 1:
        raise ValueError(
            "possible looks like a mask of 0 and 1. Convert it: possible.astype(bool)."
        )
    check_successors(successors)
    return successors, weights / (successors[..., None] == successors[..., None, :]).sum(-1)


def hierarchical_dirichlet_transitions(
    n_states: int, n_actions: int, *, successors: Any = None, strength: float = 5.0
) -> Half:
    """Rows that resemble one another, to a degree that is learned.

    Site `typical_row` `[A, K]` is each action's usual outcome, and `row_strength` (log-normal,
    with median `strength`) is how closely each state's row in `transitions` keeps to it.

    Args:
        successors: integers `[S, A, K]`, where slot k means the same in every state (one to the
            left, say). Default: slot k is state k.
    """
    pairs, median = pair_shape(n_states, n_actions), number("strength", strength, "(0, inf)")
    if successors is not None:
        successors = as_array("successors", successors, int)
        if successors.ndim != 3 or successors.shape[:2] != pairs:
            raise ValueError(f"successors must be {[*pairs, 'K']}, not {list(successors.shape)}.")
    width = pairs[0] if successors is None else successors.shape[-1]

    def transitions() -> Any:
        typical = sample_each("typical_row", dist.Dirichlet(np.ones(width)), pairs[1:])
        closeness = numpyro.sample("row_strength", dist.LogNormal(np.log(median), 1.0))
        rows = sample_each("transitions", dist.Dirichlet(closeness * typical), pairs)
        return rows if successors is None else SparseTransitions(successors, rows)

    return transitions
