"""Folds and standard errors by unit, for a log whose states have labels."""

import numpy as np

from bayes_rl.estimation.frequencies import Groups


class Clusters:
    """Attributes:
    cells, of_pair: steps grouped by their unit and pair; and those cells grouped by pair.
    design_effect: by pair, how much its units' differences multiply its variance; at least 1.
    """

    def __init__(self, unit: np.ndarray, pairs: Groups, targets: np.ndarray) -> None:
        self.units, self._pairs = Groups(np.unique(unit, return_inverse=True)[1], 0), pairs
        found, cell = np.unique(
            self.units.index * len(pairs.count) + pairs.index, return_inverse=True
        )
        self.cells, self.of_pair = (
            Groups(cell, 0),
            Groups(found % len(pairs.count), len(pairs.count)),
        )
        # A unit's own steps draw a pair's mean toward them (Bell and McCaffrey 2002).
        others = 1 - self.cells.count[cell] / pairs.count[pairs.index]
        self._stretch = (others > 0) / np.sqrt(np.maximum(others, 1e-12))
        residuals = pairs.centred(targets)
        totals, is_shared = (
            self.cells.total(residuals * self._stretch),
            self.cells.total(others) > 0,
        )
        # A pair that only one unit tried cannot show how units differ, so the other pairs do.
        between = ((totals / self.cells.count) ** 2).sum() / max(is_shared.sum(), 1)
        self._unseen = between * (self.of_pair.count == 1)
        variance = self.of_pair.total(totals**2) + self._unseen * pairs.count**2
        squares = pairs.total(residuals**2)
        self.design_effect = np.maximum(variance / np.where(squares > 0, squares, np.inf), 1)

    def folds(self, random: np.ndarray, by_cell: np.ndarray) -> np.ndarray:
        """Bool `[fold, step]`. Units are dealt out in order of size. Where that leaves a fold
        without a step of some pair, it holds out the cells that `by_cell` gives it.
        """
        turn = np.lexsort((self.units.total(random) % 1, self.units.count)).argsort()
        out = (turn % len(by_cell))[self.units.index] == np.arange(len(by_cell))[:, None]
        lacks = np.array([self._pairs.total(each) == 0 for each in out])
        return out | lacks[:, self._pairs.index] & by_cell[:, self.cells.index]

    def variance(
        self, held_out: np.ndarray, weighted: np.ndarray, visits: np.ndarray, rest: np.ndarray
    ) -> tuple[float, float]:
        """The cluster-robust variance of the sum of each pair's held-out mean of `weighted`, and
        of `rest`; and its degrees of freedom.
        """
        pairs, share = self._pairs, np.zeros(len(weighted))
        for out in held_out:
            count = pairs.total(out)[pairs.index]
            share += np.where(count, out / np.maximum(count, 1), 1 / pairs.count[pairs.index])
        share /= len(held_out)
        terms = self.units.total(share * pairs.centred(weighted) * self._stretch + rest)
        sizes = self.units.total(share * np.abs(visits)[pairs.index]) ** 2
        n_effective = sizes.sum() ** 2 / (sizes @ sizes) if (sizes @ sizes) else len(sizes)
        return terms @ terms + self._unseen @ visits**2, max(n_effective - 1, 1)
