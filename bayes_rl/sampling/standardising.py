"""Coordinates in which a centred hierarchy has no funnel.

Where another site sets a site's scale, NUTS moves each element in units of its spread given that
site: its prior's, narrowed by a normal stand-in for what the data say. With weak data that is the
non-centred form, with strong data the centred one, and each element gets its own mix. Any stand-in
is a change of variables, so a poor one costs speed and nothing else.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from bayes_rl.model.blocks import Block, Point, Scorer
from bayes_rl.tracing.evaluation import LOCATION_SCALE
from bayes_rl.tracing.traced_prior import sites_in

_BATCH = 64


class Pull(NamedTuple):
    """For each coordinate of NUTS, the stand-in's precision, and that times its mean."""

    precision: Any
    shift: Any


class Standardiser:
    def __init__(self, block: Block) -> None:
        self.block = block
        self.sites = [name for name in block.methods if _has_moving_scale(block, name)]
        self.owner = np.full(block.sizes.nuts, -1)  # each coordinate's place in `sites`
        for number, name in enumerate(self.sites):
            self.owner[block.places[name]] = number

    def no_pull(self) -> Pull | None:
        return Pull(*[jnp.zeros(self.block.sizes.nuts)] * 2) if self.sites else None

    def _frame(self, name: str, point: Point, pull: Any) -> tuple[Array, Array]:
        """The centre and the spread of each element, given the sites before it."""
        block, place = self.block, self.block.places[name]
        given = block.prior.evaluate_at(block.values(point)).parameters[name]
        scale = (
            given["scale"] if "scale" in given else jnp.linalg.norm(given["scale_tril"], axis=-1)
        )
        loc, scale = (
            jnp.broadcast_to(x, block.shapes[name]).ravel() for x in (given["loc"], scale)
        )
        narrowing = 1 + pull.precision[place] * scale**2
        return (loc + pull.shift[place] * scale**2) / narrowing, scale * jax.lax.rsqrt(narrowing)

    def position(self, point: Point, pull: Pull | None) -> Array:
        position = point.nuts
        for name in self.sites:
            (centre, spread), place = self._frame(name, point, pull), self.block.places[name]
            position = position.at[place].set((point.nuts[place] - centre) / spread)
        return position

    def point(self, position: Array, rest: Point, pull: Pull | None) -> tuple[Point, Array]:
        """The inverse of `position`, and the log of each coordinate's stretch."""
        point, log_stretch = rest._replace(nuts=position), jnp.zeros_like(position)
        for name in self.sites:
            (centre, spread), place = self._frame(name, point, pull), self.block.places[name]
            point = point._replace(nuts=point.nuts.at[place].set(centre + spread * position[place]))
            log_stretch = log_stretch.at[place].set(jnp.log(spread))
        return point, log_stretch

    def measured(self, score: Scorer, point: Point, pull: Pull | None) -> Pull:
        """The parabola that all but its own prior gives each element, a spread either way."""
        position, entries = self.position(point, pull), np.flatnonzero(self.owner >= 0)

        def others(move: tuple[Array, Array]) -> tuple[Array, Array]:
            entry, step = move
            moved, log_stretch = self.point(position.at[entry].add(step), point, pull)
            own = jnp.stack([self._log_prior(name, moved) for name in self.sites])
            rest = score(moved).strict + log_stretch.sum() - own[jnp.asarray(self.owner)[entry]]
            return rest, log_stretch[entry]

        if self.block.prior.n_units is None:
            moves = np.tile(entries, 3), np.repeat([-1.0, 0.0, 1.0], len(entries))
            heights, log_spread = jax.tree.map(
                lambda x: x.reshape(3, -1), _in_batches(others, moves)
            )
        else:
            heights, log_spread = self._by_slopes(score, position, point, pull)
        bend, slope = 2 * heights[1] - heights[0] - heights[2], (heights[2] - heights[0]) / 2
        is_clear = jnp.isfinite(bend) & (bend > 1e-11 * (1 + jnp.abs(heights[1])))
        spread = jnp.exp(log_spread[1])
        widest = self.point(self.position(point, self.no_pull()), point, self.no_pull())[1]
        reach = 5 * jnp.maximum(jax.lax.rsqrt(bend), jnp.exp(widest[entries]) / spread)
        # A parabola through a nearly straight stretch would put its peak far beyond what was seen.
        precision, peak = (
            bend / spread**2,
            point.nuts[entries] + spread * jnp.clip(slope / bend, -reach, reach),
        )
        return Pull(
            *(
                jnp.zeros_like(position).at[entries].set(jnp.where(is_clear, x, 0.0))
                for x in (precision, precision * peak)
            )
        )

    def _by_slopes(
        self, score: Scorer, position: Array, point: Point, pull: Pull | None
    ) -> tuple[Array, Array]:
        """The same heights, from slopes halfway between them. Units are independent, so one
        gradient serves the same entry of them all, and the cost stays linear in the units.
        """
        block, groups = self.block, np.full(len(position), -1)
        for name in self.sites:
            place = block.places[name]
            size = place.stop - place.start
            period = size // block.prior.n_units if name in block.prior.unit_sites else size  # type: ignore[operator]
            groups[place] = groups.max() + 1 + np.arange(size) % period

        def others(position: Array, owner: Array) -> Array:
            moved, log_stretch = self.point(position, point, pull)
            own = jnp.stack([self._log_prior(name, moved) for name in self.sites])
            return score(moved).strict + log_stretch.sum() - own[owner]

        def add(total: Array, move: Any) -> tuple[Array, None]:
            group, side, owner = move
            slope = jax.grad(others)(position + (groups == group) * (side - 0.5), owner)
            return total.at[side].add(jnp.where(groups == group, slope, 0.0)), None

        numbers, firsts = np.unique(groups[entries := self.owner >= 0], return_index=True)
        moves = (
            np.tile(numbers, 2),
            np.repeat([0, 1], len(numbers)),
            np.tile(self.owner[entries][firsts], 2),
        )
        below, above = jax.lax.scan(add, jnp.zeros((2, len(position))), moves)[0][:, entries]
        return jnp.stack([-below, 0 * below, above]), jnp.tile(
            self.point(position, point, pull)[1][entries], (3, 1)
        )

    def _log_prior(self, name: str, point: Point) -> Array:
        prior = self.block.prior
        density = prior.evaluate_at(self.block.values(point)).log_density[name]
        is_in_logs = prior.sites[name].family is dist.LogNormal
        return density + is_in_logs * point.nuts[self.block.places[name]].sum()


def _in_batches(function: Callable[[Any], Any], inputs: tuple[np.ndarray, ...]) -> Any:
    """A map whose last batch is padded, since a short one would be compiled apart."""
    count = len(inputs[0])
    size = min(count, _BATCH)
    padded = tuple(np.resize(array, (-(-count // size), size)) for array in inputs)
    return jax.tree.map(lambda x: x.ravel()[:count], jax.lax.map(jax.vmap(function), padded))


def _has_moving_scale(block: Block, name: str) -> bool:
    site, prior = block.prior.sites[name], block.prior
    if block.methods[name] != "nuts" or not site.is_plain:
        return False
    if site.family not in (*LOCATION_SCALE, dist.MultivariateNormal):
        return False
    setters = sites_in(
        [flows for key, flows in prior.flows.parameters[name].items() if key != "loc"]
    )
    # A discrete site may be summed out while NUTS moves, and then has no value to go by.
    has_discrete_parent = any(prior.sites[parent].is_discrete for parent in prior.parents(name))
    return not has_discrete_parent and any(block.methods.get(s) == "nuts" for s in setters)
