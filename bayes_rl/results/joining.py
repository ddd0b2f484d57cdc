"""Runs that were made apart, as one."""

from collections.abc import Sequence

import numpy as np

from bayes_rl.storage.records import Arrays, ResultRecord


def joined(parts: Sequence[ResultRecord]) -> ResultRecord:
    """Records of one experiment on successive seeds."""
    starts = np.cumsum([0, *(len(part.n_episodes) for part in parts)])
    return parts[0]._replace(
        curves=stacked([part.curves for part in parts]),
        n_episodes=np.concatenate([part.n_episodes for part in parts]),
        draws=stacked([part.draws for part in parts]),
        truths=stacked([part.truths for part in parts]),
        health=stacked([part.health for part in parts]),
        experiences=[experience for part in parts for experience in part.experiences],
        why_regret_is_unknown=next(filter(None, (p.why_regret_is_unknown for p in parts)), None),
        warnings=[
            f"Counting seeds from {start}: {problem}"
            for start, part in zip(starts, parts, strict=False)
            for problem in part.warnings
        ],
    )


def stacked(groups: Sequence[Arrays]) -> Arrays:
    """The arrays that every group has, each joined along its first axis."""
    shared = [name for name in groups[0] if all(name in group for group in groups)]
    return {name: _stack_runs([group[name] for group in groups]) for name in shared}


def _stack_runs(blocks: list[np.ndarray]) -> np.ndarray:
    """Arrays `[run, ...]` joined. Those with fewer episodes are padded with NaN."""
    if len({block.shape[1:] for block in blocks}) == 1:
        return np.concatenate(blocks)
    longest = max(block.shape[1] for block in blocks)
    stacked = np.full((sum(map(len, blocks)), longest, *blocks[0].shape[2:]), np.nan)
    for row, run in enumerate(run for block in blocks for run in block):
        stacked[row, : len(run)] = run
    return stacked
