"""Bayesian linear regression, for every observed normal site of a step at once.

The standardised errors are affine in standard normal unknowns. They fall into blocks that provably
share no unknown, such as one for each action, and each block is solved apart. A precision or a
variance that scales both the noise and the prior of a block is integrated out with it.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy.sparse import bmat, csr_array
from scipy.sparse.csgraph import connected_components

from bayes_rl.conjugate.algebra.triangular import log_determinant, solved, with_rows
from bayes_rl.conjugate.gamma import gamma_evidence
from bayes_rl.conjugate.generative.summaries import LeastSquares, Summary, mean_reach, whitened
from bayes_rl.conjugate.linear_gaussian import JointlyNormal, Key
from bayes_rl.conjugate.normal import SCALE_POWERS
from bayes_rl.conjugate.recognition import Copies, NotConjugateError, uses_of
from bayes_rl.core.generative.observing import observed
from bayes_rl.core.generative.statistics import steps_in
from bayes_rl.core.rewards.families import times_log
from bayes_rl.support import variates
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.jaxprs.indexing import linearized
from bayes_rl.tracing.evaluation import Evaluation, Values
from bayes_rl.tracing.reach import reach
from bayes_rl.tracing.step_parameters import StepParameters, monomials
from bayes_rl.tracing.traced_prior import TracedPrior, observed_label, sites_in

_LARGEST_BLOCK = 4096  # unknowns. Past this, MCMC's gradients are the cheaper way.


class Solved(NamedTuple):
    """The fit at a precision of one."""

    mean: Array  # by unknown
    deviation: Array  # by unknown, a draw about that mean
    squares: Array  # by block
    counts: Array  # by block, of observations
    log_factor: Array  # the log evidence, but for the squares


@dataclass(frozen=True, eq=False, kw_only=True)
class Regression(JointlyNormal):
    """A group is one of a summary's, or else one entry of a site whose steps are kept."""

    parameters: StepParameters
    observed: dict[str, LeastSquares | None]
    block_of_group: Any = None
    block_of_unknown: Any = None  # -1 for one that nothing observed depends on
    noise: dict[str, np.ndarray] = field(default_factory=dict)  # by block, the site's entry or -1

    reason = "linear regression: the mean of what is observed is affine in it"

    @property
    def sites(self) -> tuple[str, ...]:
        return (*self.noise, *self.names)

    @property
    def n_unknowns(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    @property
    def n_blocks(self) -> int:
        return int(self.block_of_group.max()) + 1

    def reads(self, prior: TracedPrior) -> set[str]:
        flows = [prior.observable[observed_label(name)] for name in self.observed]
        return super().reads(prior) | sites_in(flows) - set(self.sites)

    def unknowns_in(self, vector: Array) -> dict[Key, Array]:
        parts = jnp.split(vector, np.cumsum([math.prod(shape) for shape in self.shapes.values()]))
        return {
            key: x.reshape(shape)
            for (key, shape), x in zip(self.shapes.items(), parts, strict=False)
        }

    def mdp_at(self, vector: Array, given: Values) -> Any:
        return self.prior.evaluate_at(given | self.values_at(self.unknowns_in(vector), given)).mdp

    def _errors(self, mdp: Any, data: Any) -> list[tuple[Array, Array, Array]]:
        """For each site: errors `[group, row]`, and by group their number and summed log scale."""
        found, vector = [], self.parameters.of(mdp)
        for name, summary in self.observed.items():
            if summary is not None:
                own = data.summaries[name]
                log_scale = times_log(own.count, summary.scales(vector))
                found.append((summary.residuals(vector, own), own.count, log_scale))
                continue

            def of_row(row: Array, name: str = name) -> tuple[Array, Array]:
                return whitened(observed(mdp, steps_in(row)).sites[name].in_family_units())

            error, scale = jax.vmap(of_row)(data.rows)
            is_kept = jnp.arange(len(data.rows)) < data.size
            error, scale = jnp.where(is_kept, error.T, 0.0), jnp.where(is_kept, scale.T, 1.0)
            found.append((error / scale, jnp.zeros(len(scale)), jnp.log(scale).sum(1)))
        return found

    @property
    def is_shared(self) -> np.ndarray:
        """By unknown, whether it is the same one in the regressions of all units."""
        return np.zeros(self.n_unknowns, bool)

    def problems(self, prior: Evaluation, data: Any) -> tuple[list[Any], list[Any], Array, Array]:
        """The stacks of blocks; the matrix and target of each; the observations in each block;
        and the sum of the logs of their scales.
        """

        def errors(vector: Array) -> Array:
            each = self._errors(self.mdp_at(vector, prior.values), data)
            return jnp.concatenate([error.ravel() for error, _, _ in each])

        at_prior = self._errors(prior.mdp, data)
        counts, log_scales = (jnp.concatenate([each[i] for each in at_prior]) for i in (1, 2))
        n_rows = np.concatenate([np.full(len(e), e.shape[1]) for e, _, _ in at_prior])
        stacks = _stacks(
            np.repeat(self.block_of_group, n_rows), self.block_of_unknown, self.is_shared
        )
        # No two blocks share an unknown, so one pass gives the same column of them all.
        columns = np.full(self.n_unknowns, -1)
        for _, _, unknowns in stacks:
            columns[unknowns] = np.arange(unknowns.shape[1])
        offset, linear = linearized(errors, jnp.zeros(self.n_unknowns))
        slopes = jax.vmap(linear)(
            1.0 * (columns == jnp.arange(columns.max(initial=-1) + 1)[:, None])
        )
        each = [
            (jnp.moveaxis(slopes[: own.shape[1], cells], 0, -1), -offset[cells])
            for _, cells, own in stacks
        ]
        by_block = jax.ops.segment_sum(counts, self.block_of_group, self.n_blocks)
        return stacks, each, by_block, log_scales.sum()

    def _solved(self, prior: Evaluation, data: Any, standard: Array) -> Solved:
        stacks, problems, counts, log_scale = self.problems(prior, data)
        mean, deviation = jnp.zeros(self.n_unknowns), standard
        squares, log_factor = jnp.zeros(self.n_blocks), -log_scale
        for (blocks, _, unknowns), (matrix, target) in zip(stacks, problems, strict=True):
            width = unknowns.shape[1]
            own_prior = jnp.broadcast_to(jnp.eye(width + 1), (len(blocks), width + 1, width + 1))
            root = with_rows(own_prior, jax.lax.stop_gradient(jnp.c_[matrix, target[..., None]]))
            both = solved(root[:, :-1, :-1], jnp.stack([root[:, :-1, -1], standard[unknowns]], -1))
            best = both[..., 0]  # it minimises the squares, so its own change does not count
            left = target - (matrix * best[:, None]).sum(-1)
            mean, deviation = mean.at[unknowns].set(best), deviation.at[unknowns].set(both[..., 1])
            squares = squares.at[blocks].set((left**2).sum(1) + (best**2).sum(1))
            log_factor -= log_determinant(matrix, root[:, :-1, :-1])
        return Solved(mean, deviation, squares, counts, log_factor)

    def _precision(self, name: str, prior: Evaluation, fit: Solved) -> tuple[Array, Array]:
        """The shape and rate of its posterior."""
        before = prior.parameters[name]
        copies = Copies(self.prior.sites[name].shape, self.noise[name])
        counts, squares = copies.total(fit.counts), copies.total(fit.squares)
        return before["concentration"] + counts / 2, before["rate"] + squares / 2

    def values_from(
        self,
        fit: Solved,
        prior: Evaluation,
        noise: Iterable[str],
        gamma: Callable[[int, Array], Array],
    ) -> Values:
        """Of these noise sites and of the normal ones. `gamma` gives a value for each shape."""
        values, root = {}, jnp.ones(self.n_blocks + 1)
        for number, name in enumerate(noise):
            shape, rate = self._precision(name, prior, fit)
            precision = gamma(number, shape) / rate
            is_variance = self.prior.sites[name].family is dist.InverseGamma
            values[name] = 1 / precision if is_variance else precision
            root *= jnp.sqrt(jnp.append(precision.ravel(), 1.0)[np.append(self.noise[name], -1)])
        unknowns = self.unknowns_in(fit.mean * root[self.block_of_unknown] + fit.deviation)
        return values | self.values_at(unknowns, prior.values | values)

    def draw(self, key: Array, prior: Evaluation, data: Any) -> Values:
        keys = jax.random.split(key, 1 + len(self.noise))
        fit = self._solved(prior, data, variates.normal(keys[-1], (self.n_unknowns,)))
        return self.values_from(
            fit, prior, self.noise, lambda i, shape: variates.gamma(keys[i], shape)
        )

    def mean(self, prior: Evaluation, data: Any) -> Values:
        fit = self._solved(prior, data, jnp.zeros(self.n_unknowns))
        return self.values_from(fit, prior, self.noise, lambda _, shape: shape)

    def log_marginal(self, prior: Evaluation, data: Any) -> Array:
        fit = self._solved(prior, data, jnp.zeros(self.n_unknowns))
        return self.known_evidence(fit) + self.noise_evidence(self.noise, prior, fit)

    def known_evidence(self, fit: Solved) -> Array:
        """All of the log evidence but the terms of the noise sites."""
        is_known = np.all(
            [np.ones(self.n_blocks), *(entry < 0 for entry in self.noise.values())], 0
        )
        return fit.log_factor - 0.5 * (fit.squares * is_known).sum()

    def noise_evidence(self, names: Iterable[str], prior: Evaluation, fit: Solved) -> Array:
        each = (gamma_evidence(prior.parameters[n], *self._precision(n, prior, fit)) for n in names)
        return sum(each, jnp.zeros(()))


def _stacks(
    block_of_cell: np.ndarray, block_of_unknown: np.ndarray, is_shared: np.ndarray
) -> list[tuple[np.ndarray, ...]]:
    """Blocks of one size together: their numbers, their cells and their unknowns."""

    def members(block_of: np.ndarray) -> list[np.ndarray]:
        sizes = np.bincount(block_of + 1, minlength=block_of_cell.max() + 2)
        return np.split(np.argsort(block_of, kind="stable"), np.cumsum(sizes))[1:-1]

    by_size = defaultdict(list)
    for block, pair in enumerate(
        zip(members(block_of_cell), members(block_of_unknown), strict=True)
    ):
        by_size[*map(len, pair), is_shared[pair[1]].sum()].append((block, *pair))
    return [tuple(map(np.array, zip(*alike, strict=True))) for alike in by_size.values()]


def regression_of(
    parameters: StepParameters,
    summaries: dict[str, Summary],
    names: list[str],
    among: Collection[str],
) -> Regression | None:
    """For the jointly normal sites `names`, and any precision that is conjugate with them."""
    prior = parameters.prior
    scaling = [
        name
        for name, site in prior.sites.items()
        if name in among and site.family in SCALE_POWERS and site.is_plain
    ]
    sites: dict[str, Any] = {
        name: summaries.get(name)
        for name in prior.step_flows.sites
        if sites_in(prior.normal_observations.get(observed_label(name))) & {*names, *scaling}
    }
    if not sites:
        return None
    part = Regression(
        "", Copies(()), prior=prior, names=tuple(names), parameters=parameters, observed=sites
    )
    part = replace(part, **_blocks(part))
    for name in scaling:
        if (entries := _noise_entries(part, name)) is not None:
            part.noise[name] = entries
    return replace(part, site=part.sites[0]) if part.sites else None


def _blocks(part: Regression) -> dict[str, Any]:
    size, groups = part.parameters.size, list[Any]()
    for name, summary in part.observed.items():
        if summary is None:
            groups.append(mean_reach(part.parameters, name).any(0))
        else:
            groups.append(np.zeros((len(summary.noise), size + 1), bool))
            np.put_along_axis(groups[-1], summary.support, True, 1)
    reads = np.concatenate([each[:, :size] for each in groups])

    def totals(vector: Array, _: None, given: Values) -> Any:
        return (1.0 * reads) @ part.parameters.of(part.mdp_at(vector, given))

    links = csr_array(
        computed_once(
            functools.partial(reach, totals, part.n_unknowns, None, part.prior.site_shapes)
        )
    )
    labels = connected_components(bmat([[None, links], [links.T, None]]))[1]
    distinct, of_group = np.unique(labels[: len(reads)], return_inverse=True)
    own = labels[len(reads) :]
    of_unknown = np.where(np.isin(own, distinct), np.searchsorted(distinct, own), -1)
    if (largest := np.bincount(of_unknown + 1)[1:].max(initial=0)) > _LARGEST_BLOCK:
        raise NotConjugateError(f"an exact update would solve for {largest:,} unknowns together")
    return {"block_of_group": of_group, "block_of_unknown": of_unknown}


def _noise_entries(part: Regression, name: str) -> np.ndarray | None:
    """By block, the one entry of `name` that scales all its noise and its whole prior, or -1."""
    prior, site = part.prior, part.prior.sites[name]
    power, uses = SCALE_POWERS[site.family], uses_of(prior, name)
    scaled = {f"site '{each}'": prior.flows.parameters[each] for each in part.names}
    scaled |= {
        observed_label(n): prior.normal_observations[observed_label(n)]
        for n, s in part.observed.items()
        if s
    }
    for use in uses:
        read = {key for key, flows in scaled.get(use, {}).items() if name in sites_in(flows)}
        if len(read) != 1 or not read <= {"scale", "scale_tril"}:
            return None
        flow = scaled[use][key := read.pop()][name]
        is_one_number = flow.is_everywhere and math.prod(site.shape) == 1
        if flow.degree != power or (key == "scale_tril" and not is_one_number):
            return None

    def scales(value: Array) -> Array:
        at, found = prior.evaluate_at({name: value}), []
        for each, summary in part.observed.items():
            ones = jnp.ones(math.prod(at.mdp.shape_of(each)))
            found.append(ones if summary is None else summary.scales(part.parameters.of(at.mdp)))
        for (each, _), shape in part.shapes.items():
            own = at.parameters[each]
            scale = (
                jnp.diagonal(own["scale_tril"], axis1=-2, axis2=-1)
                if "scale_tril" in own
                else own.get("scale", 1.0)
            )
            is_walk = prior.sites[each].family is dist.GaussianRandomWalk
            found.append(jnp.broadcast_to(scale[..., None] if is_walk else scale, shape).ravel())
        return jnp.concatenate(found)

    multiple, source = computed_once(lambda: monomials(scales, site.shape, power))
    block = np.concatenate([part.block_of_group, part.block_of_unknown])
    entries = np.full(part.n_blocks + 1, -1)
    entries[block] = source
    is_alike = ((entries[block] == source) | (block < 0)).all()
    is_taken = any(((other >= 0) & (entries[:-1] >= 0)).any() for other in part.noise.values())
    # An entry whose multiple here is zero or infinite looks free of the site, and may not be.
    is_sure = np.isfinite(multiple).all() and (multiple > 0).all()
    return entries[:-1] if uses and is_alike and is_sure and not is_taken else None
