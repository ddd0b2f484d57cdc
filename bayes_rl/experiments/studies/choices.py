"""Which plans of a pool take each action, for many units at once."""

from typing import Any

import jax
import numpy as np
from jax import Array

from bayes_rl.live.choosing import best_among
from bayes_rl.live.cohorts.pool import FeaturePool, Pool, Takers
from bayes_rl.planning.generative.controller import check_has_values
from bayes_rl.planning.generative.policy import Policy
from bayes_rl.support.compiling import compiled


def takers_of(
    pool: Pool, most: int, units: Any, rows: Any, states: Any, permitted: Any
) -> list[Takers]:
    if not isinstance(pool, FeaturePool) or pool.needs_solving:
        keys = states.tolist() if states.ndim == 1 else map(tuple, states.tolist())
        return list(map(pool.takers, rows.tolist(), keys, permitted))
    policies, priority = pool.contents
    size = min(most, 1 << max(len(states) - 1, 7).bit_length())  # so that few sizes are compiled
    found = np.asarray(_values(policies, states[np.arange(size) % len(states)]))
    # NumPy reduces quickly over actions only if they lie farthest apart.
    values = np.moveaxis(found[:, : len(states)], 0, -1)
    worst = np.isfinite(values).all((1, 2)).argmin()
    check_has_values(values[worst], policies, states[worst])
    best = best_among(values, np.True_, np.asfortranarray(priority))
    bits = np.packbits(best[:, None] == np.arange(len(found))[:, None], -1, bitorder="little")
    return [{a: int.from_bytes(plans, "little") for a, plans in enumerate(row)} for row in bits]


@compiled
def _values(policies: Policy, states: Array) -> Array:
    """`[action, state, plan]`, for policies that look one step ahead."""
    of_state = jax.vmap(lambda policy, state: policy.action_values(state, 0), (0, None), 1)
    return jax.vmap(of_state, (None, 0), 1)(policies, states)
