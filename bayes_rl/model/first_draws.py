"""A prior's first draws, which check it and give its chains their starts."""

import math
from typing import Any

import jax
import numpy as np

from bayes_rl.conjugate.part import ConjugatePart
from bayes_rl.model import proper_draws
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.generator import as_key, key_bits
from bayes_rl.tracing.evaluation import Values
from bayes_rl.tracing.simulation import Simulator
from bayes_rl.tracing.traced_prior import TracedPrior


def checked_prior_draws(
    traced: TracedPrior, simulator: Simulator | None, parts: list[ConjugatePart], empty: Any
) -> Values:
    """Draws of the non-conjugate sites, once each has been seen to give a proper MDP."""
    # A product of entries can sum to 1 at the mean and nowhere else, so these are drawn.
    factored = [part for part in parts if not np.any(part.owned)]

    def completed(key: jax.Array, values: Values) -> Values:
        at = traced.evaluate_at(values)
        for number, part in enumerate(parts):
            own_key = jax.random.fold_in(key, len(traced.sites) + 1 + number)
            if part in factored:
                values = values | part.draw(own_key, at, empty)
            else:
                values = values | part.mean(at, empty)
        return values

    def draw(key: jax.Array) -> tuple[Values, jax.Array]:
        values = completed(key, simulator.draw(key) if simulator else {})
        is_valid = proper_draws.is_valid(traced, traced.evaluate_at(values))
        names = [*(simulator.names if simulator else ()), *(part.site for part in factored)]
        return {name: values[name] for name in names}, is_valid

    tables = jax.tree.leaves([traced.shapes.mdp, traced.site_shapes])
    size = sum(math.prod(leaf.shape) for leaf in tables)
    n_draws = int(np.clip(2e7 // size, 16 if simulator else 2, 256)) if simulator or factored else 1
    draws, is_valid = computed_once(
        lambda bits: jax.lax.map(draw, jax.random.split(as_key(bits), n_draws)), key_bits(0)
    )
    # A factor may rule out the very draws that are improper, so then only those kept count.
    may_be_ruled_out = simulator is not None and not simulator.is_exact and is_valid.any()
    if not is_valid.all() and not may_be_ruled_out:
        values = {name: value[is_valid.argmin()] for name, value in draws.items()}
        at = computed_once(
            lambda v: proper_draws.essentials(
                traced, traced.evaluate_at(completed(as_key(key_bits(0)), v) | v)
            ),
            values,
        )
        raise proper_draws.explain_invalid(at, values)
    return {name: draws[name] for name in (simulator.names if simulator else ())}
