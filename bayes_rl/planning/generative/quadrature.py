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
from bayes_rl.core.rewards.affine import family_of, transform_of
from bayes_rl.core.rewards.distributions import base_distribution, checked_log_prob, mean_of
from bayes_rl.support.generator import as_key, key_bits, sample
from bayes_rl.support.jaxprs.digest import digest_of

MOST_LISTED = 4096  # joint values of a step's discrete sites
_NORMAL = (dist.Normal, dist.LogNormal, dist.MultivariateNormal)
# For one entry of a site: the fewest and the most nodes.
_NODES = {"normal": (2, 33), "density": (7, 33), "count": (12, 128)}
_LONGEST_HERMITE = 7


class Outcomes(NamedTuple):
    """Each has an axis of nodes first."""

    next_state: Any
    chance: Any
    goes_on: Any  # the chance that the episode does, given the node
    reward: Any  # expected, given the node
    is_possible: Any  # whether the episode can go on from it in some draw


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
    """

    def __init__(self, mdp: FrozenMDP, fields: Collection[str], most: int) -> None:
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
        sizes = _sizes(
            [self.kinds[name] for name in entries], [n_values[name] for name in entries], most
        )
        self.is_sample, self.sizes = sizes is None, dict(zip(entries, sizes or (), strict=False))
        self.is_exact = sizes is not None and set(self.kinds.values()) <= {"listed"}
        if sizes is None:
            nodes, self.weights = _normal_sample(most, len(entries)), np.full(most, 1 / most)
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
            log_ratios, inside, before = (
                [jnp.zeros(())],
                [jnp.array(True)],
                mdp.outcomes(state, 0.0, 0.0),
            )

            def value_of(name: str, distribution: Any) -> Any:
                if (kind := self.kinds.get(name)) is None:
                    return before[name] if name in mdp.fields.names else mean_of(distribution)
                if self.is_sample and kind != "normal":
                    key = as_key(key_bits(list(self.kinds).index(name)))
                    return sample(distribution, jax.random.fold_in(key, number))
                value, log_ratio = _PLACED[kind](distribution, nodes[name], self.sizes.get(name))
                log_ratios.append(jnp.sum(log_ratio))
                inside.append(jnp.all(distribution.support.check(value)))
                return value

            move = mdp.move(state, action, value_of)
            is_possible = jnp.array(inside).all()
            if "terminated" not in mdp.signature.sites or "terminated" in self.kinds:
                is_possible &= move.terminated == 0
            reward = move.reward if "reward" in self.kinds else move.mean_reward
            chance = jnp.nan_to_num(weight * jnp.exp(sum(log_ratios)))
            return Outcomes(move.next_state, chance, 1 - move.terminated, reward, is_possible)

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
    return "density" if n_values == CONTINUOUS else "count"


def _sizes(kinds: list[str], n_values: list[Any], most: int) -> list[int] | None:
    """The nodes for each entry, or None if there would be too many."""
    if "sample" in kinds:
        return None
    least = [
        n if kind == "listed" else _NODES[kind][0] for kind, n in zip(kinds, n_values, strict=True)
    ]
    n_inexact = sum(kind != "listed" for kind in kinds)
    if math.prod(least) > (8 * most if n_inexact else MOST_LISTED):
        return None
    growth = max(most / math.prod(least), 1) ** (1 / max(n_inexact, 1))
    # A lone count is worth more nodes, since with enough of them it is exact.
    return [
        n
        if kind == "listed"
        else min(
            int(n * growth * (1 + (kind == "count" and n_inexact == 1)) + 1e-9), _NODES[kind][1]
        )
        for kind, n in zip(kinds, least, strict=True)
    ]


@functools.cache
def _rule(kind: str, size: int) -> np.ndarray:
    """Nodes and weights. Many nodes are evenly spaced, which copes better with a threshold."""
    if kind in ("listed", "count"):
        return np.array([np.arange(size), np.ones(size)])
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    if size > _LONGEST_HERMITE:
        nodes = np.linspace(-1, 1, size) * min(1.1 * size**0.5, 4.5)
        weights = np.exp(-0.5 * nodes**2)
    return np.array([nodes, weights / weights.sum()])


def _normal_sample(size: int, width: int) -> np.ndarray:
    """A Latin hypercube in antithetic pairs, with unit variances."""
    half = ndtri(0.5 + (np.arange(size // 2) + 0.5) / size)
    rng = np.random.default_rng(0)
    drawn = rng.permuted(np.tile(half / np.sqrt((half**2).mean()), (width, 1)), axis=1).T
    drawn *= rng.choice([-1, 1], drawn.shape)
    return np.concatenate([drawn, -drawn])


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


_PLACED = {"normal": _normal, "listed": _listed, "count": _count, "density": _density}
