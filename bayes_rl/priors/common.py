"""What the ready priors share."""

from collections.abc import Callable
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist

from bayes_rl.support.arguments import whole_number
from bayes_rl.support.capacity import require_memory

# Samples one part of an MDP, its transitions or its rewards, and returns it.
Half = Callable[[], Any]


def pair_shape(n_states: int, n_actions: int) -> tuple[int, int]:
    n_states, n_actions = whole_number("n_states", n_states), whole_number("n_actions", n_actions)
    what = f"A prior with {n_states:,} states and {n_actions:,} actions"
    require_memory(64 * n_states * n_actions, what, "Bin the states.")
    return n_states, n_actions


def parameter(name: str, value: Any, shape: tuple[int, ...], *, positive: bool = True) -> Any:
    array = np.array(value, float)
    if not (np.isfinite(array) & ((array > 0) | (not positive))).all():
        raise ValueError(f"{name} must be finite{' and positive' * positive}, not {value!r}.")
    try:
        np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {list(array.shape)}, which does not broadcast to {list(shape)}."
        ) from None
    return array


def sample_each(name: str, distribution: dist.Distribution, shape: tuple[int, ...]) -> Any:
    return numpyro.sample(name, distribution.expand(shape).to_event(len(shape)))
