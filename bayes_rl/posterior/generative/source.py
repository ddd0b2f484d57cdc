"""The draws of a prior whose states have features."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.core.generative.frozen import FrozenMDP
from bayes_rl.posterior.axes import plate_names
from bayes_rl.posterior.traced_source import TracedSource
from bayes_rl.sampling.draws import Draws
from bayes_rl.sampling.sampler import Draw
from bayes_rl.support.compiling import computed_once
from bayes_rl.tracing.reach import reach
from bayes_rl.tracing.traced_prior import TracedPrior


class GenerativeSource(TracedSource):
    def mdps(self, n_draws: int) -> FrozenMDP:
        """Stacked, from draws evenly spaced through the chains."""
        return self.as_draws().map(_mdp_of, limit=n_draws)

    def axes(self, name: str) -> dict[str, str]:
        """An axis is named after its plate; else "action" if the action picks along it; else after
        the one vector field that is as long.
        """
        model, shape = self.as_draws().model, self.site_shapes[name]
        names, fields = plate_names(model, name, shape), model.layout().fields
        of_action = (
            _action_axis(model.prior, name)
            if model.n_actions in shape and name in self.methods
            else None
        )
        lengths = {n: s[0] for n, s in zip(fields.names, fields.shapes, strict=True) if len(s) == 1}
        axes: dict[str, str] = {}
        for i, (plate, size) in enumerate(zip(names, shape, strict=True)):
            alike = [entry_axes(field, 1)[0] for field, length in lengths.items() if length == size]
            role = "action" if i == of_action else alike[0] if len(alike) == 1 else None
            axis = plate or (role not in (*names, *axes) and role) or f"{name}_dim_{i}"
            axes[axis] = "action" if i == of_action else axis
        return axes


def entry_axes(field: str, ndim: int) -> list[str]:
    return [f"{field}_entry{f'_{i}' * (ndim > 1)}" for i in range(ndim)]


def _mdp_of(key: Array, draw: Draw, data: Any, _: None) -> FrozenMDP:
    return draw.mdp


@functools.lru_cache(64)
def _action_axis(prior: TracedPrior, name: str) -> int | None:
    """The axis of a site along which each action reads its own entry alone."""
    shape = prior.sites[name].shape
    if prior.sites[name].is_discrete:
        return None

    def read(value: Array, action: Array, free: Any) -> Array:
        mdp = prior.evaluate_at(free[0] | {name: value.reshape(shape)}).mdp
        sites = mdp.at(free[1], action, mdp.outcomes(free[1], free[2], free[2])).sites
        return sum(
            (jnp.sum(x) for x in jax.tree.leaves(sites) if jnp.result_type(x).kind == "f"),
            jnp.zeros(()),
        )

    free = prior.site_shapes, np.zeros(prior.shapes.mdp.fields.size), np.zeros(())
    each = computed_once(
        lambda: jax.lax.map(
            lambda a: reach(read, math.prod(shape), a, free), jnp.arange(prior.n_actions)
        )
    )
    action, *places = np.nonzero(each.reshape(-1, *shape))
    fits = (
        i
        for i, place in enumerate(places)
        if len(action) and shape[i] == prior.n_actions and (place == action).all()
    )
    return next(fits, None)


def source_of(draws: Draws) -> TracedSource:
    return (TracedSource if draws.model.fields is None else GenerativeSource)(draws)
