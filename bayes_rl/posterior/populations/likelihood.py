"""Each unit's log likelihood with its own sites integrated out, for leaving one unit out."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import MultivariateNormal
from numpyro.distributions.transforms import biject_to

from bayes_rl.conjugate.generative.counting import Counted
from bayes_rl.model.likelihood import TermKind
from bayes_rl.model.populations.levels import Levels
from bayes_rl.sampling.draws import Draws
from bayes_rl.sampling.sampler import Draw
from bayes_rl.support import variates
from bayes_rl.support.errors import PriorError, SamplerWarning, warn
from bayes_rl.tracing.evaluation import Values

_PROPOSALS, _FEWEST_EFFECTIVE = 128, 10  # from each half of the mixture; and of them all


def marginal_log_likelihood(draws: Draws, first: np.ndarray) -> np.ndarray:
    """`[chain, draw, unit]`. `first` is each unit's whole log likelihood in the first draw, given
    its own sites. That restores the constants which the terms leave out.
    """
    units, proposal = _Units(draws.model.levels), None
    if units.moved:
        if not units.levels.newcomer.is_exact:
            raise PriorError(
                "A unit's sites cannot be integrated out, since one has an improper, scaled or "
                'masked density. Give it a proper one, or use log_likelihood="step".'
            )
        points = draws.map(_Units(units.levels, "points"), limit=1000)
        centred = points - points.mean(0)
        covariance = np.einsum("dui,duj->uij", centred, centred) / len(points)
        wider = covariance + np.eye(points.shape[-1]) * (0.2 * covariance + 1e-12)
        proposal = points.mean(0), np.linalg.cholesky(wider)
    found, effective = draws.by_chain(units, proposal)
    if units.moved and (n_poor := (effective.mean((0, 1)) < _FEWEST_EFFECTIVE).sum()):
        warn(
            f"For {n_poor:,} of the units, importance sampling kept under {_FEWEST_EFFECTIVE} "
            "effective draws, so az.loo will understate this model. Use fewer sites in a unit.",
            SamplerWarning,
        )
    return found + first - draws.map(_Units(units.levels, "conditional"), limit=1)[0]


@dataclass(frozen=True)
class _Units:
    """For `Draws.map`: one of its methods, for each unit."""

    levels: Levels
    method: str = "marginal"

    @property
    def moved(self) -> list[str]:
        return [name for name in self.levels.free if name in self.levels.own]

    def __call__(self, key: Array, draw: Draw, data: Any, proposal: Any) -> Any:
        shared, own = self.levels.split({n: draw.values[n] for n in self.levels.one.prior.sites})
        each = own, data.each, jax.random.split(key, len(data.each.visits)), proposal
        return jax.lax.map(
            lambda unit: getattr(self, self.method)(shared | unit[0], *unit[1:]),
            each,
            batch_size=None if proposal else 256,
        )

    def conditional(self, values: Values, data: Any, *_: Any) -> Array:
        """The terms that `marginal` integrates, with the same constants left out."""
        unit, total = self.levels.unit, jnp.zeros(())
        at, kept = unit.prior.evaluate_at(values), {term.site for term in unit.terms}
        for term in self.levels.without_updates.terms:
            cells = term.cells(at, term.summary(at, data))
            owned = [
                p.owned for p in unit.parts if isinstance(p, Counted) and term.site in p.observed
            ]
            if owned and term.site not in kept:  # its other cells are constants
                cells = jnp.where(np.any(owned, 0), cells, 0.0)
            total += cells.sum() * (term.kind is not TermKind.START)
        return total

    def points(self, values: Values, *_: Any) -> Array:
        at = self.levels.one.prior.evaluate_at(values)
        return jnp.concatenate(
            [biject_to(at.support[n]).inv(values[n]).ravel() for n in self.moved]
        )

    def _at(self, values: Values, point: Array) -> tuple[Values, Array]:
        """The inverse of `points`, and its log Jacobian."""
        traced, jacobian = self.levels.one.prior, jnp.zeros(())
        for name in self.moved:
            transform = biject_to(traced.evaluate_at(values).support[name])
            shape = transform.inverse_shape(traced.sites[name].shape)
            free, point = point[: math.prod(shape)].reshape(shape), point[math.prod(shape) :]
            values = values | {name: transform(free)}
            jacobian += transform.log_abs_det_jacobian(free, values[name]).sum()
        return values, jacobian

    def marginal(self, values: Values, data: Any, key: Array, proposal: Any) -> tuple[Array, Any]:
        """With the effective number of importance draws. Half come from a normal fitted to the
        unit's posterior (Merkle, Furr and Rabe-Hesketh 2019). The others come from the population,
        which bounds the weights, and serves for draws in which units hardly differ.
        """
        levels, traced = self.levels, self.levels.one.prior
        terms = [term for term in levels.unit.terms if term.kind is not TermKind.START]
        summaries = [term.summary(traced.evaluate_at({}), data) for term in terms]

        def joint(values: Values, terms: list[Any], summaries: list[Any]) -> Array:
            at = traced.evaluate_at(values)
            parts = [at.log_density[name] for name in self.moved if name not in levels.by_class]
            if levels.classes:
                parts.append(jax.nn.logsumexp(levels.class_weights(values, terms, summaries)))
            else:
                parts += [t.cells(at, s).sum() for t, s in zip(terms, summaries, strict=True)]
            return jnp.array(parts).sum()

        shared = levels.split(values)[0]  # conjugate sites must be at their placeholders
        if not self.moved:
            return joint(shared, terms, summaries), 0.0
        (mean, root), keys = proposal, jax.random.split(key, 1 + _PROPOSALS)
        normal = MultivariateNormal(mean, scale_tril=root)
        near = mean + variates.normal(keys[0], (_PROPOSALS, len(mean))) @ root.T
        far = jax.vmap(lambda key: self.points(shared | levels.newcomer.draw(key, shared)))(
            keys[1:]
        )

        def weight(point: Array) -> Array:
            at, jacobian = self._at(shared, point)
            mixture = jnp.logaddexp(joint(at, [], []), normal.log_prob(point) - jacobian)
            return joint(at, terms, summaries) - mixture

        weights = jax.vmap(weight)(jnp.concatenate([near, far]))
        weights = jnp.where(jnp.isfinite(weights), weights, -jnp.inf)
        total = jax.nn.logsumexp(weights)
        return total - math.log(_PROPOSALS), jnp.exp(2 * total - jax.nn.logsumexp(2 * weights))
