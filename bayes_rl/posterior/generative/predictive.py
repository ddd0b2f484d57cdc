"""What each draw makes of each logged step with features, as groups for ArviZ."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.core.generative.observing import log_likelihood, observed
from bayes_rl.core.generative.statistics import rows_of, steps_in
from bayes_rl.posterior.generative.source import entry_axes
from bayes_rl.posterior.predictive import by_step
from bayes_rl.sampling.draws import Draws
from bayes_rl.sampling.sampler import Draw
from bayes_rl.support.generator import sample

_BY_STEP = ("chain", "draw", "step")


def by_step_groups(
    draws: Draws,
    predictive: dict[str, Draws],
    wants_likelihood: bool,
    action_labels: np.ndarray | None,
) -> dict[str, dict[str, Any]]:
    """A sampled field is named `next_<field>`, and its value before the step is constant data."""
    steps, signature = draws.steps, draws.model.prior.shapes.mdp.signature
    assert steps is not None
    unit = None if draws.data is None else draws.data.unit
    taken = (*_BY_STEP, "action", *["unit"] * (unit is not None))
    fields, rows = signature.fields, rows_of(steps)

    def named(
        name: str, axes: tuple[str, ...], array: Any, prefix: str = "next_"
    ) -> dict[str, Any]:
        own = entry_axes(name, array.ndim - len(axes))
        return {prefix * (name in fields.names) + name: ((*axes, *own), array)}

    def group(arrays: dict[str, Any], *how: Any) -> dict[str, Any]:
        return {
            k: v
            for name, array in arrays.items()
            for k, v in named(name, how[0], array, *how[1:]).items()
        }

    outcomes = fields.named(steps.next_state, as_floats=True) | {
        "reward": steps.reward,
        "terminated": 1.0 * steps.terminated,
    }
    shown = [name for name in signature.sites if not np.isnan(outcomes[name]).all()]
    before = {n + "_" * (n in taken): x for n, x in fields.named(steps.state).items()}
    actions = steps.action if action_labels is None else action_labels[steps.action]
    groups = {
        "observed_data": group({name: outcomes[name] for name in shown}, ("step",)),
        "constant_data": group(before | {"action": actions}, ("step",), ""),
    }
    for title, source in predictive.items():
        replicas = by_step(source, _replicate, rows, unit)
        groups[title] = group({name: replicas[name] for name in shown}, _BY_STEP)
    if wants_likelihood:
        groups["log_likelihood"] = {
            "outcome": (_BY_STEP, by_step(draws, _log_likelihood, rows, unit))
        }
    return groups


def _replicate(key: Array, draw: Draw, data: Any, rows: Array) -> dict[str, Array]:
    """Each site given the recorded values of those before it, and NaN where it was not observed."""

    def of_step(key: Array, row: Array) -> dict[str, Array]:
        found = {}
        for number, (name, site) in enumerate(observed(draw.mdp, steps_in(row)).sites.items()):
            counts = jnp.expand_dims(site.counts, range(-site.distribution.event_dim, 0))
            found[name] = jnp.where(
                counts, sample(site.distribution, jax.random.fold_in(key, number)), jnp.nan
            )
        return found

    return jax.vmap(of_step)(jax.random.split(key, len(rows)), rows)


def _log_likelihood(key: Array, draw: Draw, data: Any, rows: Array) -> Array:
    return jax.vmap(lambda row: log_likelihood(draw.mdp, steps_in(row)))(rows)
