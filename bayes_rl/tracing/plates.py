"""The plates that a prior's sites are in."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from bayes_rl.support.generator import as_key
from bayes_rl.support.jaxprs.program import trace
from bayes_rl.tracing.evaluation import Values
from bayes_rl.tracing.execution import Prior, execute
from bayes_rl.tracing.traced_prior import TracedPrior


def plates_of(prior: Prior, traced: TracedPrior) -> dict[str, tuple[str | None, ...]]:
    """For each axis of each latent and deterministic site, its plate's name or None."""
    plates = {name: site.plates for name, site in traced.sites.items()}

    def read(values: Values) -> None:
        key = as_key(np.zeros(2, np.uint32))
        sites = execute(prior, lambda site: values[site["name"]], key, values)[1]
        for name in traced.shapes.deterministic:
            shape, frames = jnp.shape(sites[name]["value"]), sites[name].get("cond_indep_stack")
            plates[name] = _placed(shape, [f for f in frames or () if f.dim is not None])

    if traced.shapes.deterministic:
        trace(read, traced.site_shapes)
    return plates


def _placed(shape: tuple[int, ...], frames: list[Any]) -> tuple[str | None, ...]:
    """A deterministic site does not say how many of its last axes lie inside the plates, so they
    are placed only where their sizes fit in one way.
    """
    fits = []
    for end in range(len(shape), 0, -1):
        names = {end + f.dim: f.name for f in frames if shape[:end][f.dim :][:1] == (f.size,)}
        if len(names) == len(frames) and min(names, default=0) >= 0:
            fits.append(names)
    return tuple((fits[0] if len(fits) == 1 else {}).get(axis) for axis in range(len(shape)))
