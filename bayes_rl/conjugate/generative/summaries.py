"""Sufficient statistics of an observed site, in the parameters of the step.

They rest on the step alone. The likelihood then costs the same at any length of run, whether the
sites behind the parameters are drawn exactly or by MCMC.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular

from bayes_rl.conjugate.algebra.triangular import with_rows
from bayes_rl.core.generative.observing import Observation, observed
from bayes_rl.core.rewards.affine import family_of, transform_of
from bayes_rl.core.rewards.families import times_log
from bayes_rl.core.steps import Steps
from bayes_rl.support.jaxprs.indexing import linearized
from bayes_rl.support.jaxprs.program import equations_in
from bayes_rl.tracing.dataflow import Flow
from bayes_rl.tracing.reach import jacobian
from bayes_rl.tracing.step_parameters import PARAMETERS, StepParameters, monomials
from bayes_rl.tracing.traced_prior import NORMAL_SPREADS, sites_in

_LARGEST_FACTORS = 2**24  # numbers. Past this, the steps themselves take less room and time.
_AT_ONCE = 2**21  # numbers in the Jacobians of the steps that are handled together
_LARGEST_FORWARD = 1024  # parameters


class Summary:
    def __init__(self, parameters: StepParameters, name: str) -> None:
        self.parameters, self.name = parameters, name
        # Reverse mode is cheaper, but gives NaN if a branch that is not taken is undefined.
        self.is_forward = parameters.size <= _LARGEST_FORWARD and any(
            e.primitive.name == "select_n" and e.outvars[0].aval.dtype == np.float64  # type: ignore[attr-defined]
            for e in equations_in(parameters.template.step.code.jaxpr)
        )

    def observation(self, vector: Array, step: Steps) -> Observation:
        return observed(self.parameters.mdp_at(vector), step).sites[self.name].in_family_units()

    def of_step(self, step: Steps) -> Any:
        raise NotImplementedError

    def terms(self, steps: Steps) -> Any:
        """What each step adds."""
        n_entries = math.prod(self.parameters.template.shape_of(self.name))
        n_passes = max(n_entries, self.parameters.size * self.is_forward)
        size = _AT_ONCE // (n_passes * self.parameters.size + 1)
        if size >= len(steps.action):
            return jax.vmap(self.of_step)(steps)
        return jax.lax.map(self.of_step, steps, batch_size=2 ** max(size.bit_length() - 1, 0))

    def empty(self) -> Any:
        raise NotImplementedError

    def added(self, old: Any, terms: Any) -> Any:
        raise NotImplementedError

    def log_likelihood(self, vector: Array, data: Any) -> Array:
        """By cell, up to a constant."""
        raise NotImplementedError


def whitened(seen: Observation) -> tuple[Array, Array]:
    """For a normal observation in its family's units: its mean less its value, entry by entry and
    with any correlation taken out; and the scale of each. An entry that does not count is 0.
    """
    base, value, counts = seen
    error = base.loc - (jnp.log(value) if type(base) is dist.LogNormal else value)
    if type(base) is not dist.MultivariateNormal:
        return jnp.where(counts, error, 0.0).ravel(), jnp.where(counts, base.scale, 1.0).ravel()
    root = jnp.broadcast_to(base.scale_tril, (*error.shape, error.shape[-1]))
    scale, counts = jnp.diagonal(root, axis1=-2, axis2=-1), counts[..., None]
    error = solve_triangular(root, error[..., None], lower=True)[..., 0] * scale
    return jnp.where(counts, error, 0.0).ravel(), jnp.where(counts, scale, 1.0).ravel()


def mean_reach(parameters: StepParameters, name: str) -> np.ndarray:
    """Bool `[action, entry, parameter]`: which may bear on the errors that `whitened` gives."""
    found = parameters.reaching(name, lambda d: jnp.broadcast_to(family_of(d).loc, d.shape()))
    is_mixed = type(family_of(parameters.flows.sites[name])) is dist.MultivariateNormal
    return found | (is_mixed & found.any(1, keepdims=True))


class Factors(NamedTuple):
    """For each group, R with |R [parameters, 1]|^2 the sum of its squared, weighted errors."""

    root: Any
    count: Any


class LeastSquares(Summary):
    """Of a normal site whose mean is affine in the parameters, and whose scale is a known multiple
    of a power of one. Entries that read the same parameters form a group.

    Attributes:
        support: `[group, column]`, the parameters in its mean, padded with one past the last.
        noise: by group, the parameter in its scale, or -1.
    """

    def __init__(self, parameters: StepParameters, name: str, scale: Flow | None) -> None:
        super().__init__(parameters, name)
        means, self.degree = mean_reach(parameters, name), (scale and scale.degree) or 1.0
        noises = np.zeros_like(means)
        if scale is not None:
            noises = parameters.reaching(
                name, lambda d: jnp.broadcast_to(family_of(d).scale, d.shape())
            )
        may_be_known = np.full((*means.shape[:2], 1), scale is None or not scale.is_everywhere)
        cases = np.argwhere(np.concatenate([may_be_known, noises], axis=-1))

        def groups_of(reached: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            sets, own = np.unique(reached.reshape(-1, parameters.size), axis=0, return_inverse=True)
            keys = np.c_[own.reshape(reached.shape[:2])[cases[:, 0], cases[:, 1]], cases[:, 2] - 1]
            distinct, group = np.unique(keys, axis=0, return_inverse=True)
            return sets[distinct[:, 0]], distinct[:, 1], group.ravel()

        apart, merged = groups_of(means), groups_of(means | means.any(0))
        # Actions that share most of their parameters are cheaper in one factor.
        sets, self.noise, group = apart if apart[0].sum() <= 2 * merged[0].sum() + 64 else merged
        columns = np.argsort(~sets, axis=1, kind="stable")[:, : sets.sum(1).max()]
        self.support = np.where(np.take_along_axis(sets, columns, 1), columns, parameters.size)
        self._cases = (*means.shape[:2], parameters.size + 1)
        self._codes, self._groups = (
            np.ravel(np.ravel_multi_index(tuple(cases.T), self._cases)),
            group,
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        n_groups, width = self.support.shape
        return n_groups, width + 1, width + 1

    def empty(self) -> Factors:
        return Factors(np.zeros(self.shape), np.zeros(len(self.noise)))

    def of_step(self, step: Steps) -> tuple[Array, Array, Array]:
        size, (n_actions, n_entries, _) = self.parameters.size, self._cases
        errors = lambda vector: whitened(self.observation(vector, step))[0]  # noqa: E731
        offset, linear = linearized(errors, jnp.zeros(size))
        slopes = jacobian(linear, size, n_entries, self.is_forward)
        scales = lambda vector: whitened(self.observation(vector, step))[1]  # noqa: E731
        scale, noise = monomials(scales, (size,), self.degree)
        case = ((step.action * (n_actions > 1)) * n_entries + np.arange(n_entries)) * (size + 1)
        place = jnp.searchsorted(
            self._codes, case + noise + 1, method="compare_all" if len(self._codes) < 64 else "scan"
        )
        group = jnp.asarray(self._groups)[place]
        own = jnp.take_along_axis(
            jnp.pad(slopes, [(0, 0), (0, 1)]), jnp.asarray(self.support)[group], 1
        )
        seen = self.observation(jnp.ones(size), step)
        counts = jnp.broadcast_to(
            seen.counts.reshape(-1, 1), (seen.counts.size, n_entries // seen.counts.size)
        )
        counts = counts.ravel() & step.taken
        return jnp.where(counts[:, None], jnp.c_[own, offset] / scale[:, None], 0.0), group, counts

    def added(self, old: Factors, terms: Any) -> Factors:
        rows, group, counts = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), terms)

        def folded(root: Array, numbers: Array) -> Factors:
            is_own = (group == numbers[:, None]) & counts
            return Factors(with_rows(root, jnp.where(is_own[..., None], rows, 0.0)), is_own.sum(1))

        numbers = jnp.arange(len(self.noise))
        if numbers.size * rows.size <= _AT_ONCE:
            new = folded(old.root, numbers)
        else:
            new = jax.lax.map(lambda each: folded(*each), (old.root[:, None], numbers[:, None]))
        return Factors(new.root.reshape(self.shape), old.count + new.count.ravel())

    def scales(self, vector: Array) -> Array:
        # The root of a square has degree one, and is positive whatever the parameter's sign.
        return jnp.abs(jnp.append(vector, 1.0)[self.noise]) ** self.degree

    def residuals(self, vector: Array, data: Factors) -> Array:
        """`[group, row]`, whose squares add up to those of the standardised errors."""
        own = jnp.c_[jnp.append(vector, 0.0)[self.support], jnp.ones(len(self.noise))]
        return (data.root * own[:, None]).sum(-1) / self.scales(vector)[:, None]

    def log_likelihood(self, vector: Array, data: Factors) -> Array:
        squares = (self.residuals(vector, data) ** 2).sum(-1)
        return -0.5 * squares - times_log(data.count, self.scales(vector))


class _Pair(NamedTuple):
    prior: type  # the conjugate family
    parameter: str
    tallies: Callable[[Any, Array, Array], tuple[Any, Any]]  # of a distribution, value and multiple


_PAIRS = {
    dist.BernoulliProbs: _Pair(dist.Beta, "probs", lambda d, y, c: (y, 1 - y)),
    dist.BinomialProbs: _Pair(dist.Beta, "probs", lambda d, y, c: (y, d.total_count - y)),
    dist.GeometricProbs: _Pair(dist.Beta, "probs", lambda d, y, c: (1.0, y)),
    dist.Poisson: _Pair(dist.Gamma, "rate", lambda d, y, c: (y, c)),
    dist.Exponential: _Pair(dist.Gamma, "rate", lambda d, y, c: (1.0, c * y)),
    dist.CategoricalProbs: _Pair(dist.Dirichlet, "probs", lambda d, y, c: (1.0, 0.0)),
}


class Tallies(Summary):
    """`[2, parameter]`: successes and failures, events and exposure, or counts and nothing."""

    def __init__(self, parameters: StepParameters, name: str, pair: _Pair) -> None:
        super().__init__(parameters, name)
        self.pair = pair

    def empty(self) -> np.ndarray:
        return np.zeros((2, self.parameters.size))

    def of_step(self, step: Steps) -> tuple[Array, Array]:
        def entries(vector: Array) -> Array:
            base, value, _ = self.observation(vector, step)
            table = getattr(base, self.pair.parameter)
            if self.pair.prior is not dist.Dirichlet:
                return jnp.broadcast_to(table, value.shape)
            table = jnp.broadcast_to(table, (*value.shape, table.shape[-1]))
            return jnp.take_along_axis(table, value.astype(int)[..., None], -1)[..., 0]

        multiple, source = monomials(entries, (self.parameters.size,), 1.0)
        base, value, counts = self.observation(jnp.ones(self.parameters.size), step)
        tallies = [
            jnp.where(counts & step.taken, x, 0.0) for x in self.pair.tallies(base, value, multiple)
        ]
        return source, jnp.stack(tallies, -1)

    def added(self, old: Array, terms: Any) -> Array:
        source, tallies = terms
        return old + jax.ops.segment_sum(tallies.reshape(-1, 2), source.ravel(), old.shape[1]).T

    def log_likelihood(self, vector: Array, data: Array) -> Array:
        if self.pair.prior is dist.Beta:
            return times_log(data[0], vector) + times_log(data[1], 1 - vector)
        return times_log(data[0], vector) - data[1] * vector


def summary_of(parameters: StepParameters, name: str) -> Summary | None:
    """None if the site needs its steps one by one."""
    outer, mask = parameters.flows.sites[name], parameters.flows.masks[name]
    base, family = family_of(outer), type(family_of(outer))
    if not parameters.size or sites_in([mask, transform_of(outer), vars(base).get("total_count")]):
        return None
    if family in NORMAL_SPREADS:
        mean, scale = (getattr(base, n).get(PARAMETERS) for n in ("loc", NORMAL_SPREADS[family]))
        is_power = scale is None or (scale.degree and family is not dist.MultivariateNormal)
        if not is_power or (mean is not None and not mean.affine):
            return None
        found = LeastSquares(parameters, name, scale)
        return found if math.prod(found.shape) <= _LARGEST_FACTORS else None
    if (pair := _PAIRS.get(family)) is None or (
        flow := getattr(base, pair.parameter).get(PARAMETERS)
    ) is None:
        return None
    fits = flow.degree == 1 and flow.affine if pair.prior is dist.Gamma else flow.copied
    return Tallies(parameters, name, pair) if fits else None
