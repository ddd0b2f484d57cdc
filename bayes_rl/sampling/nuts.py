"""One NUTS move (Hoffman and Gelman 2014), with the multinomial choice of Betancourt (2017).

On a small prior, NumPyro's tree builder spends as long on bookkeeping as on gradients. This one
has no branch or loop within a step, and takes half the time. Positions are offsets from the
start, in the tuning's unit steps, so the mass matrix is the identity.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.sampling.adaptation import Tuning, stretch
from bayes_rl.support.generator import mix
from bayes_rl.support.runtime import either

_DIVERGENT_ERROR = 1000.0  # in energy, as in Stan and NumPyro
_LARGEST_LOG_WEIGHT = 600.0  # so that a sum of weights cannot overflow


class NutsInfo(NamedTuple):
    acceptance: Any
    diverged: Any
    n_steps: Any
    energy: Any
    gradient: Any  # at the new position, with respect to a unit step


class _Leaf(NamedTuple):
    offset: Array
    momentum: Array
    gradient: Array
    error: Array  # its energy less the start's


class _Tree(NamedTuple):
    """A stretch of trajectory. The start has weight 1."""

    n_steps: Array
    chosen: _Leaf
    weight: Array
    acceptances: Array
    must_stop: Array


def nuts_move(
    key: Array, potential: Callable[[Array], Array], position: Array, tuning: Tuning, max_depth: int
) -> tuple[Array, NutsInfo]:
    """The potential and its gradient are computed afresh, since the data may have changed."""

    def moved(offset: Array) -> Array:
        return position + stretch(tuning.shape, offset)

    slope = jax.value_and_grad(lambda offset: potential(moved(offset)))
    momentum_key, tree_key = jax.random.split(key)
    origin, momentum = jnp.zeros_like(position), jax.random.normal(momentum_key, position.shape)
    height, gradient = slope(origin)
    energy = height + (momentum**2).sum() / 2

    def leapfrog(leaf: _Leaf, step: Array) -> _Leaf:
        midway = leaf.momentum - step / 2 * leaf.gradient
        offset = leaf.offset + step * midway
        height, gradient = slope(offset)
        momentum = midway - step / 2 * gradient
        error = height + (momentum**2).sum() / 2 - energy
        return _Leaf(offset, momentum, gradient, jnp.where(jnp.isnan(error), jnp.inf, error))

    stream = jax.random.bits(tree_key, (), jnp.uint64)
    start = _Leaf(origin, momentum, gradient, jnp.zeros(()))
    tree, last = _trajectory(stream, leapfrog, start, tuning.step_size, max_depth)
    return moved(tree.chosen.offset), NutsInfo(
        acceptance=tree.acceptances / tree.n_steps,
        diverged=last.error > _DIVERGENT_ERROR,
        n_steps=tree.n_steps,
        energy=energy + tree.chosen.error,
        gradient=tree.chosen.gradient,
    )


def _trajectory(
    stream: Array, leapfrog: Callable[..., _Leaf], start: _Leaf, step: Array, max_depth: int
) -> tuple[_Tree, _Leaf]:
    """The trajectory, doubled at a random end until it turns back, and the last leaf added."""

    def double(carry: tuple[_Tree, _Leaf, _Leaf, Array]) -> tuple[_Tree, _Leaf, _Leaf, Array]:
        tree, near, far, step = carry
        own = mix(stream, tree.n_steps.astype(jnp.uint64))
        reverses = _uniform(own, 0) < 0.5
        near, far = either(reverses, (far, near), (near, far))
        step = jnp.where(reverses, -step, step)
        half, near = _extension(own, leapfrog, near, step, (tree.n_steps + 1, max_depth))
        # Favouring the new half moves the chain further, and keeps the target all the same.
        is_taken = ~half.must_stop & (_uniform(own, 1) * tree.weight < half.weight)
        whole = _Tree(
            tree.n_steps + half.n_steps,
            either(is_taken, half.chosen, tree.chosen),
            tree.weight + half.weight,
            tree.acceptances + half.acceptances,
            half.must_stop | _has_turned((far.offset, far.momentum), near, step),
        )
        return whole, near, far, step

    tree, last, _, _ = jax.lax.while_loop(
        lambda carry: ~carry[0].must_stop & (carry[0].n_steps < 2**max_depth - 1),
        double,
        (_no_steps(start)._replace(weight=jnp.ones(())), start, start, step),
    )
    return tree, last


def _extension(
    stream: Array, leapfrog: Callable[..., _Leaf], edge: _Leaf, step: Array, size: tuple[Array, int]
) -> tuple[_Tree, _Leaf]:
    """Steps onward from `edge`, and the last of them. `size` is their number and the most depth.

    They stop early at a divergence, or if any subtree turns back. Row k of `firsts` holds the
    first leaf of the latest subtree with 2 ** (k + 1) leaves.
    """
    n_steps, max_depth = size
    remainders = 2 ** np.arange(1, max_depth) - 1

    def add_leaf(carry: tuple[_Tree, _Leaf, Any]) -> tuple[_Tree, _Leaf, Any]:
        tree, edge, firsts = carry
        leaf, count = leapfrog(edge, step), tree.n_steps + 1
        weight = jnp.exp(jnp.minimum(-leaf.error, _LARGEST_LOG_WEIGHT))
        opens, closes = (tree.n_steps & remainders) == 0, (count & remainders) == 0
        firsts = either(opens[:, None], (leaf.offset, leaf.momentum), firsts)
        is_taken = _uniform(stream, 1 + count) * (tree.weight + weight) < weight
        tree = _Tree(
            count,
            either(is_taken, leaf, tree.chosen),
            tree.weight + weight,
            tree.acceptances + jnp.minimum(weight, 1.0),
            (leaf.error > _DIVERGENT_ERROR) | (closes & _has_turned(firsts, leaf, step)).any(),
        )
        return tree, leaf, firsts

    blank = jnp.zeros((len(remainders), len(edge.offset)))
    return jax.lax.while_loop(
        lambda carry: ~carry[0].must_stop & (carry[0].n_steps < n_steps),
        add_leaf,
        (_no_steps(edge), edge, (blank, blank)),
    )[:2]


def _no_steps(leaf: _Leaf) -> _Tree:
    return _Tree(jnp.zeros((), int), leaf, jnp.zeros(()), jnp.zeros(()), jnp.array(False))


def _has_turned(first: tuple[Array, Array], last: _Leaf, step: Array) -> Array:
    """Whether going on would bring `last` and an earlier leaf closer, at either end."""
    offset, momentum = first
    travelled = step * (last.offset - offset)
    return jnp.minimum((travelled * momentum).sum(-1), (travelled * last.momentum).sum(-1)) <= 0


def _uniform(stream: Array, counter: Any) -> Array:
    return (mix(stream, jnp.asarray(counter, jnp.uint64)) >> 11).astype(float) * 2.0**-53
