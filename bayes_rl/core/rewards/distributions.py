"""Taking NumPyro distributions apart. No constructor is run again: it may alter arguments."""

import copy
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform
from numpyro.distributions.util import lazy_property

from bayes_rl.core.rewards.edges import FLAT_AT_ZERO, edges_of, moved_inside
from bayes_rl.support.jaxprs.digest import is_trusted

# Every array in a scalar family from these modules is a parameter that broadcasts to its batch.
_PLAIN_MODULES = tuple(
    f"numpyro.distributions.{m}" for m in ("continuous", "discrete", "conjugate")
)


CATEGORICAL = (dist.CategoricalProbs, dist.CategoricalLogits, dist.OrderedLogistic)


def base_distribution(distribution: dist.Distribution) -> dist.Distribution:
    """The family under any `expand`, `to_event` or `plate`, none of which changes the density."""
    while type(distribution) in (dist.ExpandedDistribution, dist.Independent):
        distribution = distribution.base_dist
    return distribution


def mean_of(distribution: dist.Distribution) -> Any:
    """NumPyro gives categories no mean. As rewards they are worth their numbers, from 0."""
    base = base_distribution(distribution)
    if type(base).mean in (dist.CategoricalProbs.mean, dist.CategoricalLogits.mean):
        mean = (base.probs * np.arange(jnp.shape(base.probs)[-1])).sum(-1)
        return jnp.broadcast_to(mean, distribution.batch_shape)
    return distribution.mean


def checked_log_prob(distribution: dist.Distribution, value: Array, shift: Any = 0.0) -> Array:
    """Minus infinity outside the support, which NumPyro checks only while validation is on.

    `shift` is as for an `Edge`.
    """
    edges, is_on_edge = edges_of(distribution.support), False
    underflows = type(base_distribution(distribution)) not in FLAT_AT_ZERO
    inside = moved_inside(value, edges, shift, underflows)
    if edges and not is_plain_family(distribution):
        # It may have mass on the edge itself, as a hurdle or a censored distribution does.
        for edge in edges:
            value = jnp.where(edge.holds(value, shift), edge.at, value)
        is_on_edge = (value != inside) & jnp.isfinite(log_prob(distribution, value))
        inside = jnp.where(is_on_edge, value, inside)
    is_possible = distribution.support.check(inside) | is_on_edge
    return jnp.where(is_possible, log_prob(distribution, inside), -jnp.inf)


def log_prob(distribution: dist.Distribution, value: Array) -> Array:
    """Rewards are floats, but a category is looked up."""
    is_index = isinstance(distribution.support, dist.constraints.integer_interval)
    return distribution.log_prob(jnp.asarray(value, int) if is_index else value)


def is_numpyros(tree: Any) -> bool:
    """Whether every class in a distribution is NumPyro's own, whose behaviour its name fixes."""

    def holds(structure: Any) -> bool:
        node = structure.node_data()
        return (node is None or is_trusted(node[0])) and all(map(holds, structure.children()))

    return holds(jax.tree.structure(tree))


def is_plain_family(distribution: dist.Distribution) -> bool:
    base = base_distribution(distribution)
    return type(base).__module__ in _PLAIN_MODULES and not any(
        not dist.constraints.is_dependent(c) and c.event_dim for c in base.arg_constraints.values()
    )


def at_cells(distribution: dist.Distribution, cell: Array) -> dist.Distribution | None:
    """The distributions of the given flat cells alone, for one of NumPyro's plain families.

    Mixtures, truncations and other composites cost one evaluation for every cell.
    """
    base, batch = base_distribution(distribution), distribution.batch_shape
    if type(base) in CATEGORICAL:
        return dist.CategoricalProbs(_indexed(base.probs, batch, cell, 1)).expand(cell.shape)
    return _indexed(base, batch, cell) if is_plain_family(base) else None


def _indexed(node: Any, batch: tuple[int, ...], cell: Array, n_event_axes: int = 0) -> Any:
    if isinstance(node, dist.Distribution):
        node = copy.copy(base_distribution(node))
        fields = {name: vars(node).get(name) for name in node.gather_pytree_data_fields()}
        _forget_computed(node, fields)
        vars(node).update(
            {
                n: _indexed(f, batch, cell, node.event_dim)
                for n, f in fields.items()
                if f is not None
            },
            _batch_shape=cell.shape,
        )
        return node

    def array_at(array: Any) -> Any:
        if isinstance(array, dist.Distribution):
            return _indexed(array, batch, cell)
        event = jnp.shape(array)[jnp.ndim(array) - n_event_axes :]
        # A parameter that all cells share stays single, and so does the work done on it.
        if jnp.shape(array) == event:
            return array
        if jnp.size(array) == math.prod(event):
            return jnp.reshape(array, event)
        return jnp.broadcast_to(array, (*batch, *event)).reshape(-1, *event)[cell]

    return jax.tree.map(array_at, node, is_leaf=lambda x: isinstance(x, dist.Distribution))


def _forget_computed(distribution: dist.Distribution, kept: Collection[str] = ()) -> None:
    """Drop what NumPyro computes on first use and then stores, such as `probs` from `logits`."""
    for name in list(vars(distribution)):
        if name not in kept and isinstance(getattr(type(distribution), name, None), lazy_property):
            del vars(distribution)[name]


def with_arrays(node: Any, change: Callable[[Any], Any]) -> Any:
    """A copy with `change` applied to every array that it holds, declared to JAX or not."""
    if isinstance(node, dist.Distribution | Transform | Constraint):
        fields = {name: with_arrays(value, change) for name, value in sorted(vars(node).items())}
        if isinstance(node, Constraint) and all(fields[n] is v for n, v in vars(node).items()):
            return node  # NumPyro tells some constraints by their identity
        node = copy.copy(node)
        vars(node).update(fields)
        return node
    if type(node) in (list, tuple):
        return type(node)(with_arrays(part, change) for part in node)
    if type(node) is dict:
        return {key: with_arrays(part, change) for key, part in node.items()}
    return change(node) if hasattr(node, "shape") and hasattr(node, "dtype") else node


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Spelled:
    fields: dict[str, Any]
    kind: Any = field(metadata={"static": True})
    settings: tuple[tuple[str, Any], ...] = field(metadata={"static": True})


def in_fixed_order(tree: Any) -> Any:
    """With each distribution's fields sorted, since NumPyro's order of them varies by process."""

    def is_usual(node: Any) -> bool:
        """A masked distribution has its own way of being taken apart."""
        return getattr(type(node), "tree_flatten", None) is dist.Distribution.tree_flatten

    def spelled(node: Any) -> Any:
        if not is_usual(node):
            return node
        settings = tuple((n, vars(node).get(n)) for n in sorted(node.gather_pytree_aux_fields()))
        fields = {name: vars(node).get(name) for name in node.gather_pytree_data_fields()}
        return _Spelled(in_fixed_order(fields), type(node), settings)

    return jax.tree.map(spelled, tree, is_leaf=is_usual)


def from_fixed_order(tree: Any) -> Any:
    def rebuilt(node: Any) -> Any:
        if not isinstance(node, _Spelled):
            return node
        kind, settings, fields = node.kind, dict(node.settings), from_fixed_order(node.fields)
        return kind.tree_unflatten(
            [settings[name] for name in kind.gather_pytree_aux_fields()],
            [fields[name] for name in kind.gather_pytree_data_fields()],
        )

    return jax.tree.map(rebuilt, tree, is_leaf=lambda node: isinstance(node, _Spelled))


def validity(owner: str, distribution: dist.Distribution) -> dict[str, Array]:
    """Each rule that a parameter must keep, in words, and whether it does."""
    base = base_distribution(distribution)
    return {
        f"{name} of {owner} must be {_in_words(constraint)}": jnp.all(constraint.check(value))
        for name, constraint in base.arg_constraints.items()
        if (value := _given(base, name)) is not None
        and not dist.constraints.is_dependent(constraint)
        and not isinstance(base, dist.Unit)
    }


def _given(distribution: dist.Distribution, name: str) -> Any:
    """A parameter, unless NumPyro would have to compute it, as it does a precision matrix."""
    is_computed = isinstance(getattr(type(distribution), name, None), lazy_property)
    return None if is_computed else getattr(distribution, name, None)


def _in_words(constraint: Any) -> str:
    constraint = getattr(constraint, "base_constraint", constraint)
    words = {
        "positive": dist.constraints.positive,
        "a finite number": dist.constraints.real,
        "between 0 and 1": dist.constraints.unit_interval,
        "probabilities that sum to 1": dist.constraints.simplex,
    }
    kind = type(constraint).__name__.strip("_")
    return next((text for text, known in words.items() if constraint is known), f"in its {kind}")
