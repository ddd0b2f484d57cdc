"""Drawing a prior's non-conjugate sites ancestrally."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import MaskedDistribution
from numpyro.distributions.transforms import biject_to

from bayes_rl.core.rewards.distributions import base_distribution
from bayes_rl.support import variates
from bayes_rl.support.generator import as_key, sample, standard_key
from bayes_rl.support.jaxprs.program import trace
from bayes_rl.tracing.evaluation import Values
from bayes_rl.tracing.execution import Message, Prior, execute
from bayes_rl.tracing.traced_prior import TracedPrior, freeze

# A share may go on to be part of a concentration, which must stay positive.
SMALLEST_SHARE = 1e-200


class Simulator:
    """Draws the sites in `names` in the order that the prior has them.

    `draw` takes a key; and after it the values of the sites in `given`, if that is not None.

    Attributes:
        is_exact: whether those are draws from the prior. They are not if it has a factor, an
            observed site, or a density that is scaled, masked or improper.
    """

    def __init__(
        self, prior: Prior, traced: TracedPrior, names: list[str], given: list[str] | None = None
    ) -> None:
        self.names = names
        self.is_exact = not any(traced.parents(name) for name in traced.observed)

        def simulate(key: Array, known: Values) -> Values:
            def value_for(site: Message) -> Array | None:
                name, shape = site["name"], traced.sites[site["name"]].shape
                if name not in names:
                    return known.get(name, jnp.ones(shape))
                is_masked = isinstance(base_distribution(site["fn"]), MaskedDistribution)
                self.is_exact &= site["scale"] is None and not is_masked
                site_key = jax.random.fold_in(key, names.index(name))
                try:
                    return _drawn(site, site_key, shape)
                except NotImplementedError:
                    self.is_exact = False
                    transform = biject_to(site["fn"].support)
                    free = jax.random.uniform(
                        site_key, transform.inverse_shape(shape), float, -2, 2
                    )
                    return transform(free)

            _, sites = execute(
                prior, value_for, standard_key(jax.random.fold_in(key, len(names))), known
            )
            return {n: jnp.asarray(sites[n]["value"], traced.site_shapes[n].dtype) for n in names}

        key = jax.eval_shape(as_key, np.zeros(2, np.uint32))
        self.draw = freeze(*trace(simulate, key, {n: traced.site_shapes[n] for n in given or ()}))

    @property
    def contents(self) -> list[Any]:
        """All that it is, for a digest."""
        return [self.draw.code, self.draw.constants, self.is_exact]


def _drawn(site: Message, key: Array, shape: tuple[int, ...]) -> Array:
    """Our own gamma sampler compiles and runs several times as fast as JAX's."""
    base = base_distribution(site["fn"])

    def whole(parameter: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(parameter, float), shape)

    if type(base) is dist.Dirichlet:
        return jnp.maximum(variates.dirichlet(key, whole(base.concentration)), SMALLEST_SHARE)
    if type(base) is dist.Beta:
        drawn = variates.beta(key, whole(base.concentration1), whole(base.concentration0))
        return jnp.clip(drawn, SMALLEST_SHARE, 1 - 2.0**-53)
    if type(base) is dist.Gamma:
        return variates.gamma(key, whole(base.concentration)) / base.rate
    return sample(site["fn"], key, site["kwargs"]["sample_shape"])
