"""Which plans take each action, for all the units of a round.

With features and plans that look one step ahead, a compiled call serves many units, since making
the call costs more than one unit's values do.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from bayes_rl.core.populations.statistics import rows_in
from bayes_rl.live.choosing import best_among
from bayes_rl.live.cohorts.pool import FeaturePool, Takers
from bayes_rl.live.cohorts.population import unit_plans
from bayes_rl.live.cohorts.renewal import Pools
from bayes_rl.live.knowledge import Program
from bayes_rl.planning.generative.policy import Policy
from bayes_rl.support.compiling import compiled
from bayes_rl.support.generator import as_key

_VALUES_HELD = 2**21


def takers_in(pools: Any, most: int, rows: Any, states: Any, permitted: Any) -> list[Takers]:
    """Each unit follows one of `pools`. There are never more units than `most`."""
    found: dict[int, Takers] = {}
    for pool, count in Counter(pools).items():
        if count > 1 and isinstance(pool, FeaturePool) and not pool.needs_solving:
            places, valued = np.flatnonzero(pools == pool), partial(_values, pool.contents[0])
            found |= zip(places, _takers(valued, states[places], most, pool), strict=False)
    keys = states.tolist() if states.ndim == 1 else list(map(tuple, states.tolist()))
    return [
        found.get(i) or pool.takers(int(rows[i]), keys[i], permitted[i])
        for i, pool in enumerate(pools)
    ]


def own_takers(student: Any, pools: Pools, units: Any, states: Any, bits: Any) -> list[Takers]:
    """In a population whose plans serve one decision, there is no pool to keep. Elsewhere, or if
    anything is amiss, this is empty.
    """
    is_brief = (student.horizon or student.agent.schedule) == 1 and not pools.latest.needs_solving
    if not (is_brief and student.reader and pools.draws) or student.model.levels.unit.blocks:
        return []
    each, draws = (student.roster.statistics_of(units), states, bits[units]), pools.draws
    given = draws.known.program, draws.n_plans, student.allowed, draws.shared.values
    return _takers(partial(_own_values, *given), each, len(bits), pools.latest)


def _takers(valued: Callable, each: Any, most: int, pool: Any) -> list[Takers]:
    """None at all if a value is not finite: a pool will then say why."""
    count, priority = len(jax.tree.leaves(each)[0]), np.asfortranarray(pool.contents[1])
    size, takers = min(most, 128, 1 + _VALUES_HELD // priority.size), []
    for start in range(0, count, size):
        found = np.asarray(valued(rows_in(each, np.arange(start, start + size) % count)))
        # NumPy reduces quickly over actions only if they lie farthest apart.
        values = np.moveaxis(found[:, : count - start], 0, -1)
        if not np.isfinite(values).all():
            return []
        best = best_among(values, np.array(True), priority)
        bits = np.packbits(best[:, None] == np.arange(len(found))[:, None], -1, bitorder="little")
        takers += [{a: int.from_bytes(x, "little") for a, x in enumerate(row)} for row in bits]
    return takers


def _in_state(policies: Policy, state: Array) -> Array:
    return jax.vmap(lambda policy: policy.action_values(state, 0), out_axes=1)(policies)


@compiled
def _values(policies: Policy, states: Array) -> Array:
    """`[action, unit, plan]`."""
    return jax.vmap(_in_state, (None, 0), 1)(policies, states)


@partial(compiled, static_argnums=(0, 1))
def _own_values(program: Program, count: int, allowed: Array, shared: Any, each: Any) -> Array:
    def of_unit(unit: Any) -> Array:
        agent: Any = program.agent.agent
        plans = unit_plans(agent, program.task(allowed), count, shared, unit[0], as_key(unit[2]))
        return jax.numpy.where(plans.is_sound, _in_state(plans.action_values, unit[1]), np.nan)

    return jax.lax.map(of_unit, each).swapaxes(0, 1)
