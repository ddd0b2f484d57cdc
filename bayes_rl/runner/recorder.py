"""Gathering reports into curves whose size does not grow with the length of the run."""

from collections import defaultdict
from typing import Any

import jax
import numpy as np

from bayes_rl.runner.episodic import Report


def curve_points(n_units: int, most: int) -> np.ndarray:
    """Evenly spaced counts of episodes or steps, the last of which is `n_units`."""
    n_points = min(most, n_units)
    return -(-np.arange(1, n_points + 1) * n_units // n_points)


class Recorder:
    """The record of a block of runs that advance together.

    A unit is an episode, or a step where there are no resets.
    """

    def __init__(self, points: np.ndarray, n_runs: int) -> None:
        self.points, self.n_runs = points, n_runs
        self.n_units = self.n_episodes = self.n_unconverged = 0
        self.curves: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((n_runs, len(points))))
        self.totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(n_runs))
        self._by_episode: list[Any] = []
        self._rows: list[list[np.ndarray]] = [[] for _ in range(n_runs)]

    def add(self, reports: Report) -> None:
        """Arrays are `[stretch, run, ...]`. Runs past `n_runs` only fill their block."""
        reports = jax.tree.map(lambda array: array[:, : self.n_runs], reports)
        lengths, planned = reports.n_units[:, 0], reports.has_planned[:, 0]
        n_new = int(lengths.sum())
        reached = (self.points > self.n_units) & (self.points <= self.n_units + n_new)
        for name, increments in reports.curves.items():
            increments = np.atleast_3d(increments).swapaxes(0, 1)
            counted = increments[:, np.arange(increments.shape[-1]) < lengths[:, None]]
            # One running sum gives the same rounding wherever the calls happened to divide it.
            running = np.cumsum(np.column_stack([self.totals[name], counted]), axis=1)
            self.curves[name][:, reached] = running[:, self.points[reached] - self.n_units]
            self.totals[name] = running[:, -1].copy()
        if reports.draws or reports.diagnostics:
            kept = jax.tree.map(lambda array: array[planned], (reports.draws, reports.diagnostics))
            self._by_episode.append(kept)
        if reports.rows is not None:
            for own, rows in zip(self._rows, reports.rows.swapaxes(0, 1), strict=True):
                own.append(rows[rows[..., -1] > 0, :-1])
        self.n_units += n_new
        self.n_episodes += int(planned.sum())
        self.n_unconverged += int((~reports.has_converged[planned]).sum())

    def rows(self) -> list[np.ndarray]:
        """With features, the steps of each run."""
        return [np.concatenate(own) for own in self._rows]

    def by_episode(self) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Draws and diagnostics `[run, episode, ...]`."""
        if not self._by_episode:
            return {}, {}
        return jax.tree.map(lambda *parts: np.concatenate(parts).swapaxes(0, 1), *self._by_episode)
