"""A Markov chain over one block, carried from draw to draw as the data grow."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.conjugate.algebra.counts import RowCounts
from bayes_rl.core.statistics import Statistics
from bayes_rl.model.blocks import Block, Point, Score, Scorer
from bayes_rl.model.discrete_entries import DiscreteEntries
from bayes_rl.sampling import adaptation, metropolis
from bayes_rl.sampling.adaptation import Tuning, Window
from bayes_rl.sampling.gibbs import Gibbs
from bayes_rl.sampling.modes import (
    MOST_COORDINATES,
    Modes,
    between_modes,
    continuous_part,
    nearest_mode,
    no_modes,
)
from bayes_rl.sampling.nuts import nuts_move
from bayes_rl.sampling.rescue import RESCUE_TRIES, any_start, rescue
from bayes_rl.sampling.settings import SamplerSettings
from bayes_rl.sampling.standardising import Pull, Standardiser
from bayes_rl.sampling.table_counts import draw_parents, seat
from bayes_rl.tracing.evaluation import Values


class Chain(NamedTuple):
    point: Point
    tunings: dict[str, Tuning]  # of the continuous kernels that the block uses
    modes: Modes | None = None  # if the block is small enough to be searched for them
    pull: Pull | None = None  # if it has a hierarchy to standardise
    pooled: Values | None = None  # the parents in its pool


class Trajectories(NamedTuple):
    """Of NUTS, for each move behind a draw in a fit. Places that no move filled are NaN."""

    energy: Any
    n_steps: Any


class Health(NamedTuple):
    """How the moves behind one draw went. Warm-up moves do not count."""

    moves: Any
    acceptance: Any
    divergences: Any
    movement: Any  # from 0, stuck, to 1, as far from the last draw as an independent one
    n_steps: Any  # of the NUTS integrator
    depth_limited: Any  # trajectories that were cut short
    step_size: Any
    trajectories: Trajectories | None  # [block, move]
    log_density: Any
    conflicts: Any
    stranded: Any  # 1 if it could not reach a mode that seems as large as its own


class Effort(NamedTuple):
    """How hard a chain works where the user's settings do not say."""

    warmup: int
    fewest_moves: int
    moves_per_slowness: float
    tracks: bool  # whether step sizes are adjusted between draws

    @property
    def most_moves(self) -> int:
        return 10 * self.fewest_moves


# A run's figures hold the slowest coordinate of a funnel to a correlation of about 0.1 between
# draws. A fit needs only enough effective draws.
IN_A_RUN = Effort(warmup=150, fewest_moves=4, moves_per_slowness=4.0, tracks=True)
IN_A_FIT = Effort(warmup=1000, fewest_moves=1, moves_per_slowness=0.8, tracks=False)


_FALLING = 0.07  # the share of a warm-up that has only short trajectories


class Orders(NamedTuple):
    """What one draw asks of a chain."""

    effort: Effort
    must_warm_up: Any
    may_search: Any = True  # for a possible point; false once a search has failed


class Target(NamedTuple):
    """A block's posterior, for given data."""

    score: Callable[..., Score]
    rows: dict[str, RowCounts]  # the counts at the bottom of its pool


class _Progress(NamedTuple):
    chain: Chain
    windows: dict[str, Window]
    totals: dict[str, Array]
    squared_jumps: dict[str, Array]
    positions: dict[str, Array]  # as each kernel last saw its own
    trajectories: Trajectories | None


class BlockKernel:
    """Moves a block with NUTS, Metropolis-Hastings and Gibbs, each on its own sites."""

    def __init__(self, block: Block, starts: Point, discrete: DiscreteEntries) -> None:
        self.block, self.starts, self.discrete = block, starts, Gibbs(discrete)
        self.continuous = [kernel for kernel in ("nuts", "mh") if getattr(block.sizes, kernel)]
        self.is_exact = not self.continuous and discrete.joint is not None and block.pool is None
        self.standardiser = Standardiser(block)

    def target(self, data: Statistics) -> Target:
        pool, fixed = self.block.pool, self.block.prior.evaluate_at({})
        rows = {part.site: part.summary(fixed, data) for part in (pool.rows if pool else ())}
        return Target(self.block.scorer(data), rows)

    def values(self, chain: Chain) -> Values:
        return self.block.values(chain.point) | (chain.pooled or {})

    def start(self, key: Array) -> Chain:
        tunings = {}
        for kernel in self.continuous:
            low, high = np.quantile(getattr(self.starts, kernel), [0.25, 0.75], axis=0)
            has_units = (high > low) & (kernel != "nuts" or self.standardiser.owner < 0)
            tunings[kernel] = adaptation.first_tuning(jnp.where(has_units, (high - low) / 1.35, 1))
        size = self.block.sizes.nuts + self.block.sizes.mh
        pool = self.block.pool
        modes = no_modes(size) if 0 < size <= MOST_COORDINATES and pool is None else None
        shapes = {n: self.block.prior.sites[n].shape for n in (pool.parents if pool else ())}
        pooled = {name: jnp.full(shape, 1 / shape[-1], float) for name, shape in shapes.items()}
        return Chain(
            any_start(key, self.starts), tunings, modes, self.standardiser.no_pull(), pooled
        )

    def advance(
        self, key: Array, chain: Chain, target: Target, settings: SamplerSettings, orders: Orders
    ) -> tuple[Chain, Health]:
        """The chain after a warm-up, if it needs one, and then the moves to a new draw."""
        effort, (rescue_key, modes_key, moves_key) = orders.effort, jax.random.split(key, 3)
        score = target.score
        warmup, stranded = jnp.zeros((), int), jnp.array(False)
        if not self.is_exact:
            tries = jnp.where(orders.may_search, RESCUE_TRIES, 1)
            marginal = self.discrete.marginal(score)
            point, was_lost, is_lost = rescue(rescue_key, marginal, chain.point, self.starts, tries)
            chain = chain._replace(point=point)
            length = effort.warmup if settings.warmup is None else settings.warmup
            warmup = jnp.where((orders.must_warm_up | was_lost) & ~is_lost, length, 0)
            if chain.modes is not None:
                # Before a warm-up and not within it, so that tuning sees the shape of one mode.
                point, modes, stranded = between_modes(
                    modes_key, marginal, point, chain.modes, self.starts, warmup > 0
                )
                chain = chain._replace(point=point, modes=modes)

        def is_unfinished(carry: tuple[Array, _Progress]) -> Array:
            return carry[0] < warmup + self._n_moves(carry[1].chain, settings, effort)

        def move(carry: tuple[Array, _Progress]) -> tuple[Array, _Progress]:
            done, progress = carry
            key = jax.random.fold_in(moves_key, done)
            return done + 1, self._move(key, progress, target, settings, (done + 1, warmup))

        windows = {kernel: adaptation.open_window(t) for kernel, t in chain.tunings.items()}
        names = (*self.continuous, "divergences", "n_steps", "depth_limited")
        jumps = {kernel: jnp.zeros_like(t.spread) for kernel, t in chain.tunings.items()}
        blank = jnp.full(settings.moves or effort.most_moves, jnp.nan)
        kept = None if effort.tracks else Trajectories(blank, blank)
        start = _Progress(chain, windows, dict.fromkeys(names, jnp.zeros(())), jumps, jumps, kept)
        done, end = jax.lax.while_loop(is_unfinished, move, (jnp.zeros((), int), start))
        if chain.modes is not None:  # what looked like two modes may be two ends of one ridge
            before, after = (
                nearest_mode(chain.modes, continuous_part(c.point)) for c in (chain, end.chain)
            )
            stranded &= before == after
        chain, n_moves = end.chain, done - warmup
        health = self._health(end, score(chain.point), n_moves)._replace(stranded=1.0 * stranded)
        if effort.tracks and settings.adapt:
            tunings = {
                kernel: adaptation.track(
                    t,
                    self._acceptance_wanted(kernel, settings) - end.totals[kernel] / n_moves,
                    end.positions[kernel],
                    end.squared_jumps[kernel] / n_moves,
                )
                for kernel, t in chain.tunings.items()
            }
            chain = chain._replace(tunings=tunings)
        return chain, health

    def _n_moves(self, chain: Chain, settings: SamplerSettings, effort: Effort) -> Array | int:
        if self.is_exact:
            return 1
        if settings.moves is not None or not chain.tunings:
            return settings.moves or effort.fewest_moves
        slowness = jnp.stack(
            [adaptation.slowness(tuning) for tuning in chain.tunings.values()]
        ).max()
        # Independent draws have slowness 1, but the largest of several estimates of it is more.
        wanted = jnp.round(effort.moves_per_slowness * (slowness - 0.6))
        return jnp.clip(wanted, effort.fewest_moves, effort.most_moves)

    def _acceptance_wanted(self, kernel: str, settings: SamplerSettings) -> float:
        if kernel == "nuts":
            return settings.target_acceptance
        return metropolis.target_acceptance(self.block.sizes.mh)

    def _move(
        self,
        key: Array,
        before: _Progress,
        target: Target,
        settings: SamplerSettings,
        progress: tuple[Array, Array],
    ) -> _Progress:
        names, pool, score = (*Point._fields, "up", "down"), self.block.pool, target.score
        keys = dict(zip(names, jax.random.split(key, len(names)), strict=True))
        if pool is not None:
            tables = seat(keys["up"], pool, self.values(before.chain), target.rows)
            score = functools.partial(score, tables=tables)
        after, marginal = before, self.discrete.marginal(score)
        for kernel in self.continuous:
            after = self._continuous_move(kernel, keys[kernel], after, marginal, settings, progress)
        chain = after.chain
        if self.block.sizes.gibbs:
            chain = chain._replace(point=self.discrete.move(keys["gibbs"], score, chain.point))
        if pool is not None:
            chain = chain._replace(
                pooled=draw_parents(keys["down"], pool, self.values(chain), tables)
            )
        return after._replace(chain=chain)

    def _continuous_move(
        self,
        kernel: str,
        key: Array,
        before: _Progress,
        score: Scorer,
        settings: SamplerSettings,
        progress: tuple[Array, Array],
    ) -> _Progress:
        chain, is_warming, totals = before.chain, progress[0] <= progress[1], dict(before.totals)
        if kernel == "nuts" and chain.pull is not None:
            pull = jax.lax.cond(
                is_warming & adaptation.opens_early_window(progress),
                lambda: self.standardiser.measured(score, chain.point, chain.pull),
                lambda: chain.pull,
            )
            chain = chain._replace(pull=pull)

        def at(position: Array) -> tuple[Point, Array]:
            if kernel == "nuts":
                return self.standardiser.point(position, chain.point, chain.pull)
            return chain.point._replace(mh=position), jnp.zeros(())

        def potential(position: Array) -> Array:
            point, log_stretch = at(position)
            return -score(point).strict - log_stretch.sum()

        tuning, trajectories = chain.tunings[kernel], before.trajectories
        if kernel == "nuts":
            start = self.standardiser.position(chain.point, chain.pull)
            # From far out, a long trajectory turns the fall into speed, and overshoots wildly.
            is_falling = progress[0] < _FALLING * progress[1]
            depth = settings.max_tree_depth, jnp.where(is_falling, 3, settings.max_tree_depth)
            position, info = nuts_move(key, potential, start, tuning, *depth)
            acceptance, gradient = info.acceptance, info.gradient
            is_cut_short = info.n_steps >= 2**settings.max_tree_depth - 1
            counts = {"divergences": info.diverged, "n_steps": info.n_steps}
            for name, count in (counts | {"depth_limited": is_cut_short}).items():
                totals[name] += count * ~is_warming
            if trajectories is not None:
                move = jnp.maximum(progress[0] - progress[1] - 1, 0)
                latest = Trajectories(info.energy, info.n_steps)
                trajectories = jax.tree.map(lambda a, x: a.at[move].set(x), trajectories, latest)
        else:
            start, gradient = chain.point.mh, None
            position, acceptance = metropolis.metropolis_move(key, potential, start, tuning)
        totals[kernel] += acceptance * ~is_warming
        shortfall = self._acceptance_wanted(kernel, settings) - acceptance
        tuning, window = jax.lax.cond(
            is_warming,
            adaptation.adapt,
            lambda tuning, window, *_: (tuning, window),
            *(tuning, before.windows[kernel], (position, gradient), shortfall, progress),
        )
        jumps = before.squared_jumps[kernel] + (position - start) ** 2 * ~is_warming
        return _Progress(
            chain._replace(point=at(position)[0], tunings=chain.tunings | {kernel: tuning}),
            before.windows | {kernel: window},
            totals,
            before.squared_jumps | {kernel: jumps},
            before.positions | {kernel: position},
            trajectories,
        )

    def _health(self, end: _Progress, score: Score, n_moves: Array) -> Health:
        """With two continuous kernels, the worse one's figures."""
        chain, totals = end.chain, end.totals
        acceptance = movement = step_size = jnp.asarray(jnp.nan)
        for kernel, tuning in chain.tunings.items():
            # For a first-order autoregression this is one minus the correlation between draws.
            travelled = end.squared_jumps[kernel] / (2 * tuning.spread**2)
            movement = jnp.fmin(movement, jnp.mean(-jnp.expm1(-travelled)))
            acceptance = jnp.fmin(acceptance, totals[kernel] / n_moves)
            step_size = jnp.fmin(step_size, tuning.step_size)
        return Health(
            moves=n_moves,
            acceptance=acceptance,
            movement=movement,
            step_size=step_size,
            trajectories=end.trajectories,
            log_density=score.log_density,
            conflicts=score.conflicts,
            stranded=0.0,
            **{
                name: totals[name].astype(int)
                for name in ("divergences", "n_steps", "depth_limited")
            },
        )
