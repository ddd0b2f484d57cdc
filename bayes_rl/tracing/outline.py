"""A first look at a prior: the shapes of its sites, and enough to know it again.

Tracing the densities as well takes several times as long, and would be most of a short run.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform

from bayes_rl.core.mdp import MDP, SparseTransitions
from bayes_rl.support.generator import as_key
from bayes_rl.support.jaxprs.digest import digest_of, is_trusted
from bayes_rl.support.jaxprs.program import trace
from bayes_rl.tracing.execution import (
    IN_UNIT,
    Message,
    Prior,
    execute,
    is_in_control_flow,
    is_latent,
)

Shapes = dict[str, jax.ShapeDtypeStruct]

_FIELDS = ("type", "name", "fn", "value", "is_observed", "scale", "cond_indep_stack", IN_UNIT)
_WITH_ATTRIBUTES = (Distribution, Transform, Constraint, MDP, SparseTransitions)


class Outline(NamedTuple):
    """Priors with one `digest` compute the same thing. It is None where that cannot be told yet,
    as for a class of the user's, whose methods have not been called.
    """

    site_shapes: Shapes
    digest: str | None


def outline_of(prior: Prior) -> Outline:
    shapes: Shapes = {}
    described: list[Any] = []

    def computed(bits: Array) -> list[Array]:
        mdp, sites = execute(prior, _placeholder, as_key(bits))
        shapes.clear()  # `trace` may call it twice
        for name, site in sites.items():
            if is_latent(site):
                shapes[name] = jax.ShapeDtypeStruct(site["value"].shape, _dtype_of(site))
        arrays: list[Array] = []
        # Sites inside NumPyro's scan are drawn here, and so take another path than they will later.
        if not any(map(is_in_control_flow, sites.values())):
            fields = [[site.get(field) for field in _FIELDS] for site in sites.values()]
            described[:] = [_spelled_out([mdp, fields], arrays)]
        return arrays

    program = trace(computed, np.zeros(2, np.uint32))[0]
    return Outline(shapes, digest_of([program, described]) if described else None)


def _dtype_of(site: Message) -> np.dtype:
    return np.dtype(int if site["fn"].support.is_discrete else float)


def _placeholder(site: Message) -> Array:
    shape = (*site["kwargs"]["sample_shape"], *site["fn"].shape())
    # The barrier keeps even a scalar from being known, as it will not be later.
    return jax.lax.optimization_barrier(jnp.zeros(shape, _dtype_of(site)))


def _spelled_out(node: Any, arrays: list[Array]) -> Any:
    """Every attribute of the libraries' objects, declared to JAX or not. Traced arrays are moved
    to `arrays`. Whatever else is not known is left as it is, for the digest to refuse.
    """
    if isinstance(node, jax.core.Tracer):
        arrays.append(node)
        return {"traced": len(arrays)}
    if isinstance(node, _WITH_ATTRIBUTES) and is_trusted(type(node)):
        return type(node), _spelled_out(sorted(vars(node).items()), arrays)
    if type(node) in (list, tuple):
        return [_spelled_out(part, arrays) for part in node]
    return node
