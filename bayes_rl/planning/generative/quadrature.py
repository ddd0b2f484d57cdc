"""The outcomes of one step as a few weighted points."""

import functools
import math
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.transforms import biject_to
from scipy.special import ndtri

from bayes_rl.core.generative.freezing import lowest_of
from bayes_rl.core.generative.frozen import CONTINUOUS, UNBOUNDED, FrozenMDP
from bayes_rl.core.generative.observing import observed
from bayes_rl.core.rewards.affine import family_of, transform_of
from bayes_rl.core.rewards.distributions import base_distribution, checked_log_prob, mean_of
from bayes_rl.core.steps import Steps
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.generator import as_key, key_bits, sample
from bayes_rl.support.jaxprs.digest import digest_of

MOST_LISTED = 4096  # joint values of a step's discrete sites
_NORMAL = (dist.Normal, dist.LogNormal, dist.MultivariateNormal)
# For one entry of a site: the fewest and the most nodes.
_NODES = {"normal": (2, 33), "density": (7, 33), "count": (12, 128), "bounded": (12, 128)}
_LONGEST_HERMITE = 7
# Across a threshold the error falls only as fast as the spacing does, so it takes far more nodes.
_REFINEMENT, _MOST_REFINED = 16, 1024


class Outcomes(NamedTuple):
    """Each has an axis of nodes first."""

    next_state: Any
    chance: Any
    goes_on: Any  # the chance that the episode does, given the node
    reward: Any  # expected, given the node
    is_possible: Any  # whether the episode can go on from it in some draw
    is_complete: Any = True  # false if a count has values with no node


class KnownByContents:
    """Equal if all attributes are, so that compiled code is shared. It must not change."""

    @functools.cached_property
    def digest(self) -> Any:
        own = {n: getattr(x, "digest", x) for n, x in sorted(vars(self).items())}
        return digest_of([type(self), own]) or id(self)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, KnownByContents) and self.digest == other.digest


class Quadrature(KnownByContents):
    """A product rule over the sampled entries that `fields`, the reward and the ending rest on.

    Discrete values are listed, and counts are taken over a window. Real ones get a rule for the
    normal distribution, which is fitted to any other by its mean and variance and then reweighted.
    Where that would take far more than `most` nodes, it is a fixed sample of that size instead.

    It has more nodes if one of the outputs `watched`, by default any, may jump in such an entry.
    """

    def __init__(
        self,
        mdp: FrozenMDP,
        fields: Collection[str],
        most: int,
        watched: Collection[str] | None = None,
    ) -> None:
        outputs = mdp.signature.behind({"reward", "terminated", *fields})
        read = {*fields, *(site for output in outputs for site in output.sites)}
        zeros = np.zeros(mdp.fields.size)
        self.kinds: dict[str, str] = {}
        n_values = {
            o.name: o.n_values for o in outputs if o.n_values is not None and o.name in read
        }

        def classify(mdp: FrozenMDP) -> None:
            sites = mdp.at(zeros, 0, mdp.outcomes(zeros, 0.0, 0.0)).sites
            self.kinds.update({name: _kind_of(sites[name], n) for name, n in n_values.items()})

        jax.eval_shape(classify, mdp)
        entries = [name for name in self.kinds for _ in range(math.prod(mdp.shape_of(name)))]
        kinds, inexact = (
            [self.kinds[n] for n in entries],
            {n for n in entries if self.kinds[n] != "listed"},
        )
        counts = _widths(mdp, inexact) if set(kinds) <= {"listed", "bounded"} and inexact else {}
        sizes: list[int] | None = [counts.get(name) or n_values[name] for name in entries]
        self.is_exact = inexact == counts.keys() and math.prod(sizes or ()) <= (
            8 * most if counts else MOST_LISTED
        )
        if not self.is_exact:
            is_rough = any(
                inexact.intersection(o.thresholds)
                for o in mdp.signature.behind(watched or [o.name for o in outputs])
            )
            most = min(most * _REFINEMENT, _MOST_REFINED) if is_rough else most
            sizes = _sizes(kinds, [n_values[name] for name in entries], most, is_rough)
        self.is_sample, self.sizes = sizes is None, dict(zip(entries, sizes or (), strict=False))
        if sizes is None:
            nodes, self.weights = (
                _normal_sample(most - most % 2, len(entries)),
                np.ones(most - most % 2),
            )
        else:
            rules = [
                _rule(self.kinds[name], size) for name, size in zip(entries, sizes, strict=True)
            ]
            picks = np.indices(sizes).reshape(len(sizes), math.prod(sizes))
            nodes, weights = np.reshape(
                [r[:, i] for r, i in zip(rules, picks, strict=True)], (-1, 2, picks.shape[1])
            ).T.swapaxes(0, 1)
            self.weights = weights.prod(1)
        self.nodes = {
            name: nodes[:, np.array(entries) == name].reshape(-1, *mdp.shape_of(name))
            for name in self.kinds
        }

    def __len__(self) -> int:
        return len(self.weights)

    def outcomes(self, mdp: FrozenMDP, state: Array, action: Array) -> Outcomes:
        def at_node(nodes: dict[str, Any], number: Array, weight: Any) -> Outcomes:
            log_ratios, before = [jnp.zeros(())], mdp.outcomes(state, 0.0, 0.0)
            inside, covered = [jnp.array(True)], [jnp.array(True)]

            def value_of(name: str, distribution: Any) -> Any:
                if (kind := self.kinds.get(name)) is None:
                    return before[name] if name in mdp.fields.names else mean_of(distribution)
                if self.is_sample and kind != "normal":
                    key = as_key(key_bits(list(self.kinds).index(name)))
                    return sample(distribution, jax.random.fold_in(key, number))
                value, log_ratio = _PLACED[kind](distribution, nodes[name], self.sizes.get(name))
                log_ratios.append(jnp.sum(log_ratio))
                inside.append(jnp.all(distribution.support.check(value)))
                if kind == "bounded" and self.is_exact:
                    covered.append(_width(distribution) <= self.sizes[name])
                return value

            move = mdp.move(state, action, value_of)
            is_possible = jnp.array(inside).all()
            if "terminated" not in mdp.signature.sites or "terminated" in self.kinds:
                is_possible &= move.terminated == 0
            reward = move.reward if "reward" in self.kinds else move.mean_reward
            chance = jnp.nan_to_num(weight * jnp.exp(sum(log_ratios)))
            return Outcomes(
                move.next_state,
                chance,
                1 - move.terminated,
                reward,
                is_possible,
                jnp.array(covered).all() | ~is_possible,
            )

        found = jax.vmap(at_node)(self.nodes, jnp.arange(len(self)), self.weights)
        has_chance = found.chance > 0
        return found._replace(
            chance=found.chance / found.chance.sum(),
            goes_on=jnp.where(has_chance, found.goes_on, 0.0),
            reward=jnp.where(has_chance, found.reward, 0.0),
        )


def _kind_of(distribution: Any, n_values: int) -> str:
    base = family_of(distribution)
    if type(base) in _NORMAL:
        return "normal"
    if base.event_shape or (transform_of(distribution) and base.support.is_discrete):
        return "sample"
    if n_values not in (CONTINUOUS, UNBOUNDED):
        return "listed"
    try:
        _ = base.mean, base.variance
    except NotImplementedError:
        return "sample"
    is_bounded = isinstance(base.support, dist.constraints.integer_interval)
    return "density" if n_values == CONTINUOUS else "bounded" if is_bounded else "count"


def _width(distribution: Any) -> Array:
    support = base_distribution(distribution).support
    return jnp.max(support.upper_bound - support.lower_bound) + 1


def _widths(mdp: FrozenMDP, names: Collection[str]) -> dict[str, int]:
    """The most values that each of these sites has in some random episodes."""

    def of(step: Steps) -> dict[str, Array]:
        sites = observed(mdp, step).sites
        return {name: _width(sites[name].distribution) for name in names}

    found = computed_once(lambda: jax.vmap(of)(mdp.random_steps(as_key(key_bits(0)), 1024, 16)))
    return {name: max(int(widths.max()), 2) for name, widths in found.items()}


def _sizes(kinds: list[str], n_values: list[Any], most: int, is_rough: bool) -> list[int] | None:
    """The nodes for each entry, or None if a sample would do better."""
    n_inexact = sum(kind != "listed" for kind in kinds)
    if "sample" in kinds or not n_inexact or (is_rough and n_inexact > 1):
        return None
    sizes = [n if k == "listed" else _NODES[k][0] for k, n in zip(kinds, n_values, strict=True)]
    if math.prod(sizes) > 8 * most:
        return None
    growth = max(most / math.prod(sizes), 1) ** (1 / n_inexact)
    for i, kind in enumerate(kinds):
        if kind != "listed":
            # A lone count is worth more nodes, since with enough of them it is exact.
            is_count = kind in ("count", "bounded")
            wanted = int(sizes[i] * growth * (1 + (is_count and n_inexact == 1)) + 1e-9)
            sizes[i] = min(
                wanted, _NODES[kind][1] * (1 if not is_rough else 2 if is_count else wanted)
            )
    return sizes


@functools.cache
def _rule(kind: str, size: int) -> np.ndarray:
    """Nodes and weights. Many nodes are evenly spaced, which copes better with a threshold."""
    if kind in ("listed", "count", "bounded"):
        return np.array([np.arange(size), np.ones(size)])
    nodes, weights = np.polynomial.hermite_e.hermegauss(min(size, _LONGEST_HERMITE))
    if size > _LONGEST_HERMITE:
        nodes = np.linspace(-1, 1, size) * min(1.1 * size**0.5, 4.5 if size < 1000 else 6)
        weights = np.exp(-0.5 * nodes**2)
    return np.array([nodes, weights / weights.sum()])


def _normal_sample(size: int, width: int) -> np.ndarray:
    """Sobol's points in antithetic pairs, with unit variances."""
    from scipy.stats import qmc  # it is slow to import

    sobol = qmc.Sobol(width, seed=0).random_base2(math.ceil(math.log2(size // 2)))
    drawn = ndtri(sobol[: size // 2].clip(1e-9, 1 - 1e-9))
    return np.concatenate([drawn, -drawn]) / np.sqrt((drawn**2).mean(0))


def _normal(distribution: Any, node: Array, size: Any) -> tuple[Array, Any]:
    base, (shift, multiple) = family_of(distribution), transform_of(distribution) or (0.0, 1.0)
    if type(base) is dist.MultivariateNormal:
        return base.loc + jnp.einsum("...ij,...j->...i", base.scale_tril, node), 0.0
    value = base.loc + base.scale * node
    return shift + multiple * (jnp.exp(value) if type(base) is dist.LogNormal else value), 0.0


def _listed(distribution: Any, node: Array, size: Any) -> tuple[Array, Any]:
    value = lowest_of(distribution) + node
    return value, checked_log_prob(base_distribution(distribution), value)


def _count(distribution: Any, node: Array, size: int) -> tuple[Array, Any]:
    """The lowest value, which may have extra mass, and then a window with the least stride."""
    base, lowest = base_distribution(distribution), lowest_of(distribution)
    reach = 5 * jnp.sqrt(base.variance) + 2
    low = jnp.maximum(lowest + 1, jnp.floor(base.mean - reach))
    high = jnp.minimum(base.mean + reach, getattr(base.support, "upper_bound", jnp.inf))
    fits = getattr(base.support, "upper_bound", jnp.inf) - lowest < size
    low, high = jnp.where(fits, lowest + 1, low), jnp.where(fits, lowest + size - 1, high)
    stride = jnp.maximum(jnp.ceil((high - low + 1) / (size - 1)), 1)
    value = jnp.where(node == 0, lowest, low + stride * (node - 1) + (stride - 1) // 2)
    return value, checked_log_prob(base, value) + jnp.where(node == 0, 0.0, jnp.log(stride))


def _density(distribution: Any, node: Array, size: Any) -> tuple[Array, Any]:
    """Adaptive Gauss-Hermite quadrature, on the scale where the site is unconstrained."""
    base, (shift, multiple) = family_of(distribution), transform_of(distribution) or (0.0, 1.0)
    transform = biject_to(base.support)
    centre = transform.inv(base.mean)
    spread = jnp.sqrt(base.variance) / jnp.exp(transform.log_abs_det_jacobian(centre, base.mean))
    spread = jnp.where(jnp.isfinite(spread), spread, 2 * getattr(base, "scale", 1.0))
    free = centre + spread * node
    value = transform(free)
    log_ratio = base.log_prob(value) + transform.log_abs_det_jacobian(free, value) + 0.5 * node**2
    return shift + multiple * value, log_ratio + jnp.log(spread)


_PLACED = {
    "normal": _normal,
    "listed": _listed,
    "count": _count,
    "bounded": _count,
    "density": _density,
}
