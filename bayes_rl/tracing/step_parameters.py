"""The parameters of a step: the constants of its program that some site moves, as one vector."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.core.generative.frozen import FrozenMDP, Stepped
from bayes_rl.support.compiling import computed_once
from bayes_rl.tracing.dataflow import Flow, Flows, site_flows
from bayes_rl.tracing.reach import reach
from bayes_rl.tracing.traced_prior import TracedPrior

PARAMETERS = "parameters"


class StepParameters:
    """A likelihood with a summary in these has one in the sites, however the sites set them."""

    def __init__(self, prior: TracedPrior) -> None:
        self.prior, self.template = prior, computed_once(lambda: prior.evaluate_at({}).mdp)
        self.from_sites: list[Flows] = prior.flows.mdp.step.constants
        self.places: dict[int, slice] = {}
        self.size = 0
        for i, constant in enumerate(self.template.step.constants):
            if self.from_sites[i] and constant.dtype == np.float64:
                self.places[i] = slice(self.size, self.size + constant.size)
                self.size += constant.size

    @functools.cached_property
    def flows(self) -> Stepped:
        """How a step depends on them, as if they were one site named `PARAMETERS`."""
        as_floats, otherwise = site_flows(PARAMETERS), Flows({PARAMETERS: Flow()})
        return self.prior.through_step(
            [
                as_floats if i in self.places else otherwise if flows else flows
                for i, flows in enumerate(self.from_sites)
            ]
        )

    def of(self, mdp: FrozenMDP) -> Array:
        return jnp.concatenate(
            [jnp.zeros(0), *(jnp.ravel(mdp.step.constants[i]) for i in self.places)]
        )

    def mdp_at(self, vector: Any, others: dict[int, Any] | None = None) -> FrozenMDP:
        constants = [(others or {}).get(i, c) for i, c in enumerate(self.template.step.constants)]
        for i, place in self.places.items():
            constants[i] = vector[place].reshape(constants[i].shape)
        return replace(self.template, step=replace(self.template.step, constants=constants))

    def with_unknowns_at(self, value: float) -> FrozenMDP:
        """Those that share an array with an unknown, and yet are known, stay as they are."""

        def moved(x: Array, *_: None) -> Array:
            sites = self.prior.site_shapes.items()
            values = {name: jnp.full(site.shape, x[0], site.dtype) for name, site in sites}
            return self.of(self.prior.evaluate_at(values).mdp)

        def vector() -> Array:
            return jnp.where(reach(moved, 1, None, None)[:, 0], value, self.of(self.template))

        return self.mdp_at(computed_once(vector))

    def where(self, name: str, holds: Callable[[Flow], bool]) -> np.ndarray:
        """A mask of those whose flow from a site has some property."""
        mask = np.zeros(self.size, bool)
        for i, place in self.places.items():
            mask[place] = name in self.from_sites[i] and holds(self.from_sites[i][name])
        return mask

    def reaching(self, name: str, read: Callable[[Any], Array]) -> np.ndarray:
        """Bool `[action, entry, parameter]`: which may bear on `read(distribution)` of an observed
        site. The first axis has one entry if the site does not read the action.
        """
        mdp, zeros = self.template, np.zeros(self.template.fields.size)
        reads_action = next(o.reads_action for o in mdp.signature.outputs if o.name == name)

        # Constants that sites move but that are not floats, such as an index, may be anything.
        others = {
            i: constant
            for i, constant in enumerate(mdp.step.constants)
            if self.from_sites[i] and i not in self.places
        }

        def entries(vector: Array, action: Array, free: Any) -> Array:
            return read(self.mdp_at(vector, free[2]).at(free[0], action, free[1]).sites[name])

        def of_action(action: Array) -> Array:
            return reach(entries, self.size, action, (zeros, mdp.outcomes(zeros, 0.0, 0.0), others))

        actions = np.arange(mdp.n_actions if reads_action else 1)
        return computed_once(functools.partial(jax.lax.map, of_action), actions)


def monomials(
    function: Callable[[Array], Array], shape: tuple[int, ...], degree: float
) -> tuple[Array, Array]:
    """Given a proof that each element of `function(x)` is `c * x[i] ** degree` or is free of `x`:
    each one's `c`, and its flat `i` or -1.
    """
    numbers = 2.0 + jnp.arange(math.prod(shape)).reshape(shape)
    coefficient = function(jnp.ones(shape))
    source = jnp.round((function(numbers) / coefficient) ** (1 / degree)) - 2
    return coefficient, jnp.where(jnp.isfinite(source), source, -1).astype(int)
