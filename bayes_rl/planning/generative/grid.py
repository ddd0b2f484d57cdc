"""Planning on a grid over the few numbers that change.

A successor is spread over the corners of its simplex in Kuhn's triangulation, of which there are
d + 1 where a cube has 2^d (Davies 1997).
"""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.core.generative.frozen import FrozenMDP
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.generative.policy import (
    SOLVING,
    Policy,
    Solved,
    extent_of,
    random_paths,
    roll_out,
)
from bayes_rl.planning.generative.quadrature import Outcomes, Quadrature
from bayes_rl.planning.generative.tabulated import Tabulated, outcomes_from
from bayes_rl.support.capacity import require_memory

MOST_REAL_AXES, MOST_POINTS = 4, 2**20
_WORK = 2**31  # successors looked up in one solution
_MOST_OF_REAL_AXES, _FEWEST_POINTS = 40_000, 9
_NODES = (48, 21, 36, 27, 16)  # of the quadrature, by the number of real axes
_PATHS, _MARGIN, _MOST_PASSES = 32, 0.1, 3
# Spreading a point over its neighbours adds a variance of about a sixth of a cell squared. Noise
# with a standard deviation below this share of a cell is better stood for by that alone.
_NEGLIGIBLE = 0.5


class GridPlanner(Tabulated):
    """A whole-numbered axis has a point for each of its `whole_sizes` values. Where there are no
    bounds, the grid covers the data, paths under random actions, and paths under its own policy.
    """

    name, is_exact = "grid", False

    def __init__(self, mdp: FrozenMDP, criterion: Criterion, whole_sizes: np.ndarray) -> None:
        super().__init__(mdp, criterion)
        self.axes = np.flatnonzero(self.is_moving)
        self.names = [mdp.fields.number_names[axis] for axis in self.axes]
        self.is_whole, self.limits = mdp.fields.is_whole[self.axes], mdp.limits()[:, self.axes]
        n_real = int((~self.is_whole).sum())
        self.rule = Quadrature(mdp, self.moving, _NODES[n_real], ["reward"] if n_real > 1 else None)
        each = mdp.n_actions * len(self.rule) * (n_real + 1)
        room = (
            min(_WORK / (each * self.reach), 2**25 / each)
            / whole_sizes[self.axes][self.is_whole].prod()
        )
        # The error of interpolation adds up over the steps, so a longer horizon gets more points.
        wanted = np.clip(9 * self.reach**0.5, 32, 128) * (4 if n_real == 1 else 1)
        points = max(
            min(wanted, min(room, _MOST_OF_REAL_AXES) ** (1 / max(n_real, 1))), _FEWEST_POINTS
        )
        self.sizes = np.where(self.is_whole, whole_sizes[self.axes], int(points - 1) // 2 * 2 + 1)
        self.work = float(math.prod(self.sizes.tolist())) * each * self.reach
        n_bytes = math.prod(self.sizes.tolist()) * (32 * (criterion.horizon or 1) + 64 * each)
        require_memory(
            n_bytes,
            f"A grid of {self._shape}",
            "Narrow the bounds of whole-numbered fields, or use a discount.",
        )

    @property
    def _shape(self) -> str:
        return " by ".join(
            f"{n:,} values of {name!r}" for n, name in zip(self.sizes, self.names, strict=True)
        )

    @property
    def description(self) -> str:
        return f"on a grid of {self._shape}, with one step of lookahead from the state itself"

    def _space(self, extent: Array) -> tuple[Array, Array]:
        """The lowest point and the spacing of each axis."""
        low, high = extent[:, self.axes]
        margin = _MARGIN * (high - low) + 1e-6 * (1e-6 + jnp.abs(high))
        low, high = jnp.where(
            np.isnan(self.limits),
            jnp.stack([low - margin * ~self.is_whole, high + margin]),
            self.limits,
        )
        spacing = jnp.where(self.is_whole, 1.0, (high - low) / np.maximum(self.sizes - 1, 1))
        return jnp.where(self.is_whole, jnp.ceil(low), low), spacing

    def _holds(self, space: tuple[Array, Array], extent: Array) -> Array:
        place = (extent[..., self.axes] - space[0]) / space[1]
        return ((place >= 0) & (place <= self.sizes - 1) | ~np.isnan(self.limits[0])).all()

    def trial_action(self, policy: Policy, state: Array, step: Array) -> Array:
        return policy.best(self.looked_ahead(self.rule, policy, state, step))

    def covers(self, solved: Solved, state: Array, step: Array) -> Array:
        return super().covers(solved, state, step) & self._holds(solved.space, state)

    def locate(self, space: tuple[Array, Array], states: Array) -> tuple[Array, Array]:
        place = jnp.clip(
            jnp.nan_to_num((states[..., self.axes] - space[0]) / space[1]), 0, self.sizes - 1
        )
        corner = jnp.where(
            self.is_whole, jnp.round(place), jnp.minimum(jnp.floor(place), self.sizes - 2)
        )
        strides = np.r_[np.cumprod(self.sizes[:0:-1])[::-1], 1].astype(int)
        real = np.flatnonzero(~self.is_whole)
        parts = [place[..., axis] - corner[..., axis] for axis in real]
        ranks = [
            sum((other >= part if j < i else other > part) for j, other in enumerate(parts))
            for i, part in enumerate(parts)
        ]
        # From the lowest corner, step along the axes in falling order of their fractional parts.
        indices: list[Any] = [(corner * strides).sum(-1).astype(int)]
        falling: list[Any] = [jnp.ones(place.shape[:-1])]
        for turn in range(len(real)):
            indices.append(
                indices[-1]
                + sum(
                    strides[axis] * (rank == turn) for axis, rank in zip(real, ranks, strict=True)
                )
            )
            falling.append(
                sum(part * (rank == turn) for part, rank in zip(parts, ranks, strict=True))
            )
        shares = [a - b for a, b in zip(falling, [*falling[1:], 0.0], strict=True)]
        return jnp.stack(indices, -1), jnp.stack(shares, -1)

    def _solved_on(self, space: tuple[Array, Array], mdp: FrozenMDP, state: Array) -> Solved:
        points = jnp.indices(self.sizes.tolist()).reshape(len(self.axes), -1).T
        states = (
            jnp.tile(state, (len(points), 1)).at[:, self.axes].set(space[0] + space[1] * points)
        )

        def in_full() -> tuple[Array, Array]:
            return self.optimal_values(self.tables(space, outcomes_from(self.rule, mdp, states)))

        def at_mean(after: Outcomes) -> tuple[Outcomes, Array]:
            weight = (after.chance * after.goes_on)[..., None]
            total, nexts = (
                weight.sum(1, keepdims=True),
                jnp.where(weight > 0, after.next_state, 0.0),
            )
            mean = (weight * nexts).sum(1, keepdims=True) / jnp.where(total > 0, total, 1.0)
            spread = jnp.sqrt((weight * (nexts - mean) ** 2).sum(1))[:, self.axes] / space[1]
            reward = (after.chance * after.reward).sum(1, keepdims=True)
            is_quiet = (spread <= np.where(self.is_whole, 1e-9, _NEGLIGIBLE)).all()
            return Outcomes(mean, jnp.ones_like(reward), total[..., 0], reward, None), is_quiet

        if len(self.rule) == 1 or self.work < 2**24:
            return Solved(state, space, *in_full())
        means, is_quiet = outcomes_from(self.rule, mdp, states, at_mean)
        found = jax.lax.cond(
            is_quiet.all(), lambda: self.optimal_values(self.tables(space, means)), in_full
        )
        return Solved(state, space, *found)

    def solve(self, policy: Policy, state: Array, step: Array) -> Solved:
        mdp, horizon, key = policy.mdp, self.criterion.horizon, policy.key(SOLVING)
        if not np.isnan(self.limits).any():
            return self._solved_on(self._space(policy.seen.clip(0, 0)), mdp, state)

        def widened(extent: Array, more: Array) -> Array:
            return jnp.stack([jnp.minimum(extent[0], more[0]), jnp.maximum(extent[1], more[1])])

        def attempt(carry: Any) -> Any:
            count, extent, _, _ = carry
            own = replace(policy, solved=self._solved_on(self._space(extent), mdp, state))

            def path(key: Array) -> Any:
                act = lambda _, state, step, key: (None, self.trial_action(own, state, step))  # noqa: E731
                return roll_out(mdp, act, None, (state, step), self.reach, key, horizon)[1].steps

            reached = extent_of(jax.vmap(path)(jax.random.split(key, _PATHS // 4)))
            return (
                count + 1,
                widened(extent, reached),
                self._holds(own.solved.space, reached),
                own.solved,
            )

        extent = extent_of(random_paths(mdp, (state, step), _PATHS, self.reach, key, horizon))
        # A whole-numbered axis has room only for what can follow this state.
        extent = jnp.where(mdp.fields.is_whole, extent, widened(extent, policy.seen))
        shapes = jax.eval_shape(lambda: self._solved_on(self._space(extent), mdp, state))
        start = (
            0,
            extent,
            jnp.array(False),
            jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes),
        )
        return jax.lax.while_loop(lambda c: ~c[2] & (c[0] < _MOST_PASSES), attempt, start)[3]
