"""Unconstrained coordinates for continuous sites, and the prior's density in them.

Dirichlet, Beta and gamma sites are handled in logs. At small concentration they hold real mass
closer to zero than a float can go, which NumPyro's transforms would clip away.
"""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import betaln, gammaln
from numpyro.distributions.transforms import biject_to

from bayes_rl.tracing.evaluation import Evaluation
from bayes_rl.tracing.traced_prior import TracedPrior

_TINY = float(jnp.finfo(jnp.float64).tiny)


def _family(prior: TracedPrior, name: str) -> type | None:
    site = prior.sites[name]
    return site.family if site.is_plain else None


def unconstrained_shape(prior: TracedPrior, name: str) -> tuple[int, ...]:
    def zeros(support: dist.constraints.Constraint) -> Array:
        return jnp.zeros(biject_to(support).inverse_shape(prior.sites[name].shape))

    return jax.eval_shape(zeros, prior.shapes.support[name]).shape


def constrain(prior: TracedPrior, name: str, free: Array, given: Evaluation) -> tuple[Array, Array]:
    """A site's value, and the log Jacobian. `given` is the prior at its parents' values."""
    family = _family(prior, name)
    if family is dist.Dirichlet:
        return jnp.exp(_log_simplex(free)), jnp.zeros(())
    if family is dist.Beta:
        return jax.nn.sigmoid(free), jnp.zeros(())
    if family is dist.Gamma:
        return jnp.maximum(jnp.exp(free), _TINY), jnp.zeros(())
    transform = biject_to(given.support[name])
    value = transform(free)
    return value, transform.log_abs_det_jacobian(free, value).sum()


def unconstrain(prior: TracedPrior, name: str, value: Array, given: Evaluation) -> Array:
    if _family(prior, name) is dist.Dirichlet:
        value = jnp.maximum(value, _TINY)
        return jnp.log(value[..., :-1]) - jnp.log(
            jax.lax.cumsum(value[..., 1:], value.ndim - 1, True)
        )
    free = biject_to(given.support[name]).inv(value)
    return jnp.nan_to_num(free, posinf=30.0, neginf=-30.0)


def log_prior(prior: TracedPrior, name: str, free: Array, at: Evaluation) -> Array:
    """A site's log density. With `constrain`'s Jacobian, it is the density of `free`."""
    family, parameters = _family(prior, name), at.parameters[name]
    if family is dist.Dirichlet:
        weights = jnp.broadcast_to(parameters["concentration"], prior.sites[name].shape)
        log_normaliser = gammaln(weights).sum() - gammaln(weights.sum(-1)).sum()
        return (weights * _log_simplex(free)).sum() - log_normaliser
    if family is dist.Beta:
        a, b = parameters["concentration1"], parameters["concentration0"]
        return (a * jax.nn.log_sigmoid(free) + b * jax.nn.log_sigmoid(-free) - betaln(a, b)).sum()
    if family is dist.Gamma:
        shape, rate = parameters["concentration"], parameters["rate"]
        return (shape * (free + jnp.log(rate)) - rate * jnp.exp(free) - gammaln(shape)).sum()
    return at.log_density[name]


def _log_simplex(logits: Array) -> Array:
    """Stick breaking. Under a Dirichlet the logits are independent, which suits MCMC."""
    edge = jnp.zeros((*logits.shape[:-1], 1))
    taken = jnp.concatenate([jax.nn.log_sigmoid(logits), edge], axis=-1)
    return taken + jnp.concatenate([edge, jax.nn.log_sigmoid(-logits).cumsum(-1)], axis=-1)
