"""A Markov chain over one block, carried from draw to draw as the data grow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.model.blocks import Block, Point, Score, Scorer
from bayes_rl.model.discrete_entries import DiscreteEntries
from bayes_rl.sampling import adaptation, metropolis
from bayes_rl.sampling.adaptation import Tuning, Window
from bayes_rl.sampling.gibbs import Gibbs
from bayes_rl.sampling.modes import (
    MOST_COORDINATES,
    Modes,
    find_modes,
    jump,
    nearest_mode,
    no_modes,
)
from bayes_rl.sampling.nuts import nuts_move
from bayes_rl.sampling.rescue import RESCUE_TRIES, any_start, rescue
from bayes_rl.sampling.settings import SamplerSettings


class Chain(NamedTuple):
    point: Point
    tunings: dict[str, Tuning]  # of the continuous kernels that the block uses
    modes: Modes | None = None  # if the block is small enough to be searched for them


class Health(NamedTuple):
    """How the moves behind one draw went. Warm-up moves do not count."""

    moves: Any
    acceptance: Any
    divergences: Any
    movement: Any  # from 0, stuck, to 1, as far from the last draw as an independent one
    n_steps: Any  # of the NUTS integrator
    depth_limited: Any  # trajectories that were cut short
    step_size: Any
    energy: Any
    log_density: Any
    conflicts: Any
    stranded: Any  # 1 if it could not reach a mode that seems as large as its own


class Effort(NamedTuple):
    """How hard a chain works where the user's settings do not say."""

    warmup: int
    fewest_moves: int
    moves_per_slowness: float
    tracks: bool  # whether step sizes are adjusted between draws


# A run's figures hold the slowest coordinate of a funnel to a correlation of about 0.1 between
# draws. A fit needs only enough effective draws.
IN_A_RUN = Effort(warmup=150, fewest_moves=4, moves_per_slowness=4.0, tracks=True)
IN_A_FIT = Effort(warmup=1000, fewest_moves=1, moves_per_slowness=0.8, tracks=False)


class Orders(NamedTuple):
    """What one draw asks of a chain."""

    effort: Effort
    must_warm_up: Any
    may_search: Any = True  # for a possible point; false once a search has failed


class _Progress(NamedTuple):
    chain: Chain
    windows: dict[str, Window]
    totals: dict[str, Array]
    squared_jumps: dict[str, Array]


class BlockKernel:
    """Moves a block with NUTS, Metropolis-Hastings and Gibbs, each on its own sites."""

    def __init__(self, block: Block, starts: Point, discrete: DiscreteEntries) -> None:
        self.block, self.starts, self.discrete = block, starts, Gibbs(discrete)
        self.continuous = [kernel for kernel in ("nuts", "mh") if getattr(block.sizes, kernel)]
        self.is_exact = not self.continuous and discrete.joint is not None

    def start(self, key: Array) -> Chain:
        tunings = {}
        for kernel in self.continuous:
            low, high = np.quantile(getattr(self.starts, kernel), [0.25, 0.75], axis=0)
            tunings[kernel] = adaptation.first_tuning(jnp.where(high > low, (high - low) / 1.35, 1))
        size = self.block.sizes.nuts + self.block.sizes.mh
        modes = no_modes(size) if 0 < size <= MOST_COORDINATES else None
        return Chain(any_start(key, self.starts), tunings, modes)

    def advance(
        self, key: Array, chain: Chain, score: Scorer, settings: SamplerSettings, orders: Orders
    ) -> tuple[Chain, Health]:
        """The chain after a warm-up, if it needs one, and then the moves to a new draw."""
        effort, (rescue_key, modes_key, moves_key) = orders.effort, jax.random.split(key, 3)
        warmup, stranded = jnp.zeros((), int), jnp.array(False)
        if not self.is_exact:
            tries = jnp.where(orders.may_search, RESCUE_TRIES, 1)
            marginal = self.discrete.marginal(score)
            point, was_lost, is_lost = rescue(rescue_key, marginal, chain.point, self.starts, tries)
            chain = chain._replace(point=point)
            length = effort.warmup if settings.warmup is None else settings.warmup
            warmup = jnp.where((orders.must_warm_up | was_lost) & ~is_lost, length, 0)
            if chain.modes is not None:
                chain, stranded = _between_modes(
                    modes_key, chain, marginal, self.starts, warmup > 0
                )

        def is_unfinished(carry: tuple[Array, _Progress]) -> Array:
            return carry[0] < warmup + self._n_moves(carry[1].chain, settings, effort)

        def move(carry: tuple[Array, _Progress]) -> tuple[Array, _Progress]:
            done, progress = carry
            key = jax.random.fold_in(moves_key, done)
            return done + 1, self._move(key, progress, score, settings, (done + 1, warmup))

        windows = {kernel: adaptation.open_window(t) for kernel, t in chain.tunings.items()}
        names = (*self.continuous, "divergences", "n_steps", "depth_limited", "energy")
        jumps = {kernel: jnp.zeros_like(t.spread) for kernel, t in chain.tunings.items()}
        start = _Progress(chain, windows, dict.fromkeys(names, jnp.zeros(())), jumps)
        done, end = jax.lax.while_loop(is_unfinished, move, (jnp.zeros((), int), start))
        if chain.modes is not None:  # what looked like two modes may be two ends of one ridge
            before, after = (
                nearest_mode(chain.modes, _continuous(c.point)) for c in (chain, end.chain)
            )
            stranded &= before == after
        chain, n_moves = end.chain, done - warmup
        health = self._health(end, score(chain.point), n_moves)._replace(stranded=1.0 * stranded)
        if effort.tracks and settings.adapt:
            tunings = {
                kernel: adaptation.track(
                    t,
                    self._target(kernel, settings) - end.totals[kernel] / n_moves,
                    getattr(chain.point, kernel),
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
        return jnp.clip(wanted, effort.fewest_moves, 10 * effort.fewest_moves)

    def _target(self, kernel: str, settings: SamplerSettings) -> float:
        if kernel == "nuts":
            return settings.target_acceptance
        return metropolis.target_acceptance(self.block.sizes.mh)

    def _move(
        self,
        key: Array,
        before: _Progress,
        score: Scorer,
        settings: SamplerSettings,
        progress: tuple[Array, Array],
    ) -> _Progress:
        is_warming = progress[0] <= progress[1]
        point, tunings = before.chain.point, dict(before.chain.tunings)
        windows, totals, jumps = dict(before.windows), dict(before.totals), {}
        keys = dict(zip(Point._fields, jax.random.split(key, 3), strict=True))
        marginal = self.discrete.marginal(score)
        for kernel in self.continuous:

            def potential(position: Array, kernel: str = kernel, rest: Point = point) -> Array:
                return -marginal(rest._replace(**{kernel: position})).strict

            arguments = keys[kernel], potential, getattr(point, kernel), tunings[kernel]
            if kernel == "nuts":
                position, info = nuts_move(*arguments, settings.max_tree_depth)
                acceptance, gradient = info.acceptance, info.gradient
                is_cut_short = info.n_steps >= 2**settings.max_tree_depth - 1
                counts = {"divergences": info.diverged, "n_steps": info.n_steps}
                for name, count in (counts | {"depth_limited": is_cut_short}).items():
                    totals[name] += count * ~is_warming
                totals["energy"] = info.energy
            else:
                position, acceptance = metropolis.metropolis_move(*arguments)
                gradient = None
            jump = (position - getattr(point, kernel)) ** 2
            jumps[kernel] = before.squared_jumps[kernel] + jump * ~is_warming
            point = point._replace(**{kernel: position})
            totals[kernel] += acceptance * ~is_warming
            shortfall = self._target(kernel, settings) - acceptance
            tunings[kernel], windows[kernel] = jax.lax.cond(
                is_warming,
                adaptation.adapt,
                lambda tuning, window, *_: (tuning, window),
                *(tunings[kernel], windows[kernel], (position, gradient), shortfall, progress),
            )
        if self.block.sizes.gibbs:
            point = self.discrete.move(keys["gibbs"], score, point)
        return _Progress(
            before.chain._replace(point=point, tunings=tunings), windows, totals, jumps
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
            energy=totals["energy"],
            log_density=score.log_density,
            conflicts=score.conflicts,
            stranded=0.0,
            **{
                name: totals[name].astype(int)
                for name in ("divergences", "n_steps", "depth_limited")
            },
        )


def _continuous(point: Point) -> Array:
    return jnp.concatenate([point.nuts, point.mh], axis=-1)


def _between_modes(
    key: Array, chain: Chain, score: Scorer, starts: Point, must_search: Array
) -> tuple[Chain, Array]:
    """Jumps come before a warm-up and not within it, so that tuning sees the shape of one mode."""
    point, known, (search_key, jump_key) = chain.point, chain.modes, jax.random.split(key)
    assert known is not None

    def at(position: Array) -> Point:
        return point._replace(nuts=position[: len(point.nuts)], mh=position[len(point.nuts) :])

    def log_density(position: Array) -> Array:
        return score(at(position)).strict

    position, draws = _continuous(point), np.concatenate([starts.nuts, starts.mh], axis=-1)
    modes = jax.lax.cond(
        must_search,
        lambda: find_modes(search_key, log_density, position, known, draws),
        lambda: known,
    )
    position, is_stranded = jump(jump_key, log_density, position, modes)
    return chain._replace(point=at(position), modes=modes), is_stranded
