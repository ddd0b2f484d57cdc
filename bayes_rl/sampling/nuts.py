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


_State = tuple[Array, Array]  # of one leaf or of several: the offset and the momentum


class _Tree(NamedTuple):
    """A stretch of trajectory. The start has weight 1."""

    n_steps: Array
    chosen: _Leaf
    weight: Array
    acceptances: Array
    must_stop: Array


def nuts_move(
    key: Array,
    potential: Callable[[Array], Array],
    position: Array,
    tuning: Tuning,
    max_depth: int,
    depth_now: Any = None,
) -> tuple[Array, NutsInfo]:
    """The potential and its gradient are computed afresh, since the data may have changed.

    `depth_now` is a lower limit than `max_depth`, which may be traced.
    """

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
    depth = max_depth if depth_now is None else jnp.minimum(depth_now, max_depth)
    tree, last = _trajectory(stream, leapfrog, start, tuning.step_size, (depth, max_depth))
    return moved(tree.chosen.offset), NutsInfo(
        acceptance=tree.acceptances / tree.n_steps,
        diverged=last.error > _DIVERGENT_ERROR,
        n_steps=tree.n_steps,
        energy=energy + tree.chosen.error,
        gradient=tree.chosen.gradient,
    )


def _trajectory(
    stream: Array,
    leapfrog: Callable[..., _Leaf],
    start: _Leaf,
    step: Array,
    depths: tuple[Any, int],
) -> tuple[_Tree, _Leaf]:
    """The trajectory, doubled at a random end until it turns back, and the last leaf added."""
    depth, max_depth = depths

    def double(carry: tuple[_Tree, _Leaf, _Leaf, Array]) -> tuple[_Tree, _Leaf, _Leaf, Array]:
        tree, near, far, step = carry
        own = mix(stream, tree.n_steps.astype(jnp.uint64))
        reverses = _uniform(own, 0) < 0.5
        near, far = either(reverses, (far, near), (near, far))
        step = jnp.where(reverses, -step, step)
        seam = near
        half, near, first = _extension(own, leapfrog, seam, step, (tree.n_steps + 1, max_depth))
        stretches = (_state(far), _state(near)), (_state(far), first), (_state(seam), _state(near))
        has_turned = jnp.array([_has_turned(*stretch, step) for stretch in stretches]).any()
        # Favouring the new half moves the chain further, and keeps the target all the same.
        is_taken = ~half.must_stop & (_uniform(own, 1) * tree.weight < half.weight)
        whole = _Tree(
            tree.n_steps + half.n_steps,
            either(is_taken, half.chosen, tree.chosen),
            tree.weight + half.weight,
            tree.acceptances + half.acceptances,
            half.must_stop | has_turned,
        )
        return whole, near, far, step

    tree, last, _, _ = jax.lax.while_loop(
        lambda carry: ~carry[0].must_stop & (carry[0].n_steps < (1 << depth) - 1),
        double,
        (_no_steps(start)._replace(weight=jnp.ones(())), start, start, step),
    )
    return tree, last


def _extension(
    stream: Array, leapfrog: Callable[..., _Leaf], edge: _Leaf, step: Array, size: tuple[Array, int]
) -> tuple[_Tree, _Leaf, _State]:
    """Steps onward from `edge`, the last, and the first. `size` is their number and the most depth.

    They stop early at a divergence, or if any subtree turns back. Row k of `firsts` holds the
    first leaf of the latest subtree with 2 ** (k + 1) leaves, and of `seams` the leaf before it.
    """
    n_steps, max_depth = size
    remainders = 2 ** np.arange(1, max_depth + 1) - 1

    def add_leaf(carry: tuple[_Tree, _Leaf, Any]) -> tuple[_Tree, _Leaf, Any]:
        tree, edge, (firsts, seams) = carry
        leaf, count = leapfrog(edge, step), tree.n_steps + 1
        weight = jnp.exp(jnp.minimum(-leaf.error, _LARGEST_LOG_WEIGHT))
        opens, closes = (tree.n_steps & remainders) == 0, (count & remainders) == 0
        firsts, seams = either(opens[:, None], (_state(leaf), _state(edge)), (firsts, seams))
        # Each half of a subtree is also checked with the nearest leaf of the other, as Stan does
        # since 2.21. Without that, a trajectory of about one period can run on to the limit.
        outer = jax.tree.map(lambda x: x[1:], firsts)
        inner, seam = jax.tree.map(lambda x: x[:-1], (firsts, seams))
        across = _has_turned(outer, inner, step) | _has_turned(seam, _state(leaf), step)
        has_turned = (closes & _has_turned(firsts, _state(leaf), step)).any() | (
            closes[1:] & across
        ).any()
        is_taken = _uniform(stream, 1 + count) * (tree.weight + weight) < weight
        tree = _Tree(
            count,
            either(is_taken, leaf, tree.chosen),
            tree.weight + weight,
            tree.acceptances + jnp.minimum(weight, 1.0),
            (leaf.error > _DIVERGENT_ERROR) | has_turned,
        )
        return tree, leaf, (firsts, seams)

    blank = jnp.zeros((len(remainders), len(edge.offset)))
    tree, last, (firsts, _) = jax.lax.while_loop(
        lambda carry: ~carry[0].must_stop & (carry[0].n_steps < n_steps),
        add_leaf,
        (_no_steps(edge), edge, ((blank, blank), (blank, blank))),
    )
    return tree, last, (firsts[0][-1], firsts[1][-1])


def _no_steps(leaf: _Leaf) -> _Tree:
    return _Tree(jnp.zeros((), int), leaf, jnp.zeros(()), jnp.zeros(()), jnp.array(False))


def _state(leaf: _Leaf) -> _State:
    return leaf.offset, leaf.momentum


def _has_turned(first: _State, last: _State, step: Array) -> Array:
    """Whether going on would bring two leaves closer, at either end."""
    travelled = step * (last[0] - first[0])
    return jnp.minimum((travelled * first[1]).sum(-1), (travelled * last[1]).sum(-1)) <= 0


def _uniform(stream: Array, counter: Any) -> Array:
    return (mix(stream, jnp.asarray(counter, jnp.uint64)) >> 11).astype(float) * 2.0**-53
