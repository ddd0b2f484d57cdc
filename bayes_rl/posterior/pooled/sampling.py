"""Running the pooled chains on a log."""

import itertools
from typing import NamedTuple

import numpy as np

from bayes_rl.core.canonical import Ranks
from bayes_rl.core.transitions import Transitions
from bayes_rl.posterior.pooled.reward_chains import Paid, RewardChains, paid_of
from bayes_rl.posterior.pooled.row_chains import Moves, RowChains, moves_of
from bayes_rl.posterior.pooled.walk import Kept
from bayes_rl.priors.pooling import Pooled, Stages
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.output.progress import progress_bar
from bayes_rl.support.runtime import map_on_cores

_SHORTEST_WARMUP, _LONGEST_WARMUP = 50, 200
# With this many cells NumPy's own loops take the time, and those run side by side on threads.
_MANY_CELLS = 10_000
_SWEEPS_A_CALL = 10
# The work that a fit gets by default, in cells over all its draws.
_USUAL_WORK = 8 * 10**6
_FEW_CELLS = 400
_MOST_SWEEPS, _MOST_THINNING = 5000, 10


class Seen(NamedTuple):
    moves: Moves
    paid: Paid | None

    @property
    def n_cells(self) -> int:
        return len(self.moves.times) + self.moves.n_outcomes + self.moves.cells.n_rows // 8


def seen_in(prior: Pooled, data: Transitions, ranks: Ranks | None = None) -> Seen:
    """With `ranks`, states and actions are numbered by them."""
    states, actions = (
        ranks[:2] if ranks else (np.arange(prior.n_states), np.arange(prior.n_actions))
    )
    back, stages = np.argsort(states), prior.structure
    pair = states[data.state] * prior.n_actions + actions[data.action]
    renumbered = Stages(*(table[..., back] for table in stages))
    moves = moves_of(pair, states[data.next_state], renumbered, prior.n_actions)
    if (pattern := prior.pattern) is None or data.reward is None:
        return Seen(moves, None)
    relative = pattern.relative_variance[np.ix_(back, np.argsort(actions))]
    rest = data.reward - pattern.arrival[data.next_state] - stages.to_come[data.state]
    return Seen(moves, paid_of(pattern._replace(relative_variance=relative), pair, rest))


def run_chains(
    prior: Pooled,
    data: Transitions,
    ranks: Ranks,
    size: tuple[int, int],
    seed: list[int],
    near: Kept | None = None,
    thinning: int = 1,
) -> Kept:
    """What the chains keep, `[chain, draw, ...]`. They may start `near` a similar log's draw.

    They run on the log as `ranks` number it, so that its labels change no draw.
    """
    seen, ordered = seen_in(prior, data), seen_in(prior, data, ranks)
    by_label = {"state_effect": ranks.state, "action_effect": ranks.action}
    near = near and near | {n: near[n][np.argsort(i)] for n, i in by_label.items() if n in near}
    by_label["overall_row"] = (
        np.arange(seen.moves.reach.size).reshape(-1, prior.n_states)[:, ranks.state].ravel()
    )
    for parent, name in enumerate(("state_customers", "action_customers")):
        ours, theirs = (
            each.moves.parents[parent][1][each.moves.of_step] for each in (seen, ordered)
        )
        by_label[name] = np.zeros(ours.max() + 1, int)
        by_label[name][ours] = theirs
    kept = _sweeps(prior, ordered, size, seed, near, thinning)
    return {name: kept.pop(name)[..., by_label.get(name, slice(None))] for name in list(kept)}


def usual_size(seen: Seen) -> tuple[int, int]:
    """The numbers of chains and of draws in each, so that a large log takes about a minute."""
    n_draws = int(np.clip(_USUAL_WORK // seen.n_cells, 100, 1000)) // 100 * 100
    return (4, n_draws // 4) if n_draws >= 400 else (2, n_draws // 2)


def affordable_thinning(seen: Seen, n_draws: int) -> int:
    """How many sweeps a draw can have if the chains are to take only seconds."""
    return min(_MOST_SWEEPS // n_draws, _MOST_THINNING) if seen.n_cells <= _FEW_CELLS else 1


def _sweeps(
    prior: Pooled,
    seen: Seen,
    size: tuple[int, int],
    seed: list[int],
    near: Kept | None,
    thinning: int,
) -> Kept:
    n_chains, n_draws = size
    n_bytes = n_chains * n_draws * (8 * len(seen.moves.times) + 32 * seen.moves.reach.size + 200)
    require_memory(n_bytes, "These draws", "Ask for fewer.")
    warmup = n_draws if near else int(np.clip(n_draws // 2, _SHORTEST_WARMUP, _LONGEST_WARMUP))
    # The groups must not depend on the machine, or the same seed would give other numbers there.
    groups = [1] * n_chains if seen.n_cells > _MANY_CELLS else [n_chains]
    samplers: list[list[RowChains | RewardChains]] = []
    for number, n_together in enumerate(groups):
        rng = np.random.default_rng([*seed, number])
        samplers.append([RowChains(prior, seen.moves, n_together, rng)])
        if seen.paid is not None:
            samplers[-1].append(RewardChains(prior, seen.paid, n_together, rng))
    if near:
        for sampler in itertools.chain(*samplers):
            sampler.start_at(near)
    kept: list[list[dict[str, np.ndarray]]] = [[] for _ in groups]
    with progress_bar("Sampling", warmup + n_draws, "sweep", is_wanted=not near) as bar:
        for first in range(-warmup, n_draws, _SWEEPS_A_CALL):
            sweeps = range(first, min(first + _SWEEPS_A_CALL, n_draws))

            def advance(group: int, sweeps: range = sweeps) -> None:
                for sweep in sweeps:
                    for _ in range(thinning):
                        parts = [sampler.sweep(tunes=sweep < 0) for sampler in samplers[group]]
                    if sweep >= 0:
                        kept[group].append({k: v for part in parts for k, v in part.items()})

            map_on_cores(advance, range(len(groups)))
            bar.update(len(sweeps))
    return {
        name: np.concatenate([np.stack([draw.pop(name) for draw in each], 1) for each in kept])
        for name in list(kept[0][0])
    }
