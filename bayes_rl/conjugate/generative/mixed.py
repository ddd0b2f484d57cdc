"""A linear mixed model: a regression with shared unknowns, and some of each unit's own.

Each unit's rows are reduced by themselves, its own unknowns first. What is left of them bears on
the shared unknowns alone, and is reduced once more. The cost is linear in the units.
"""

import math
from dataclasses import dataclass, fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.conjugate.algebra.triangular import log_determinant, solved, with_rows
from bayes_rl.conjugate.generative.regression import Regression, Solved
from bayes_rl.support import variates
from bayes_rl.tracing.evaluation import Values


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedRegression(Regression):
    """Its methods take values of the shared sites, and the values and statistics of each unit."""

    @classmethod
    def of(cls, part: Regression) -> "MixedRegression":
        return cls(**{each.name: getattr(part, each.name) for each in fields(part)})

    @property
    def is_shared(self) -> np.ndarray:
        flags = [name not in self.prior.unit_sites for name, _ in self.shapes]
        return np.repeat(
            np.array(flags, bool), [math.prod(shape) for shape in self.shapes.values()]
        )

    def _solved_together(self, shared: Values, own: Values, each: Any, standard: Array) -> Solved:
        """The mean and the deviation are of the shared unknowns. All else has an axis of units."""
        stacks: list[Any] = []

        def of_unit(own: Values, data: Any) -> Any:
            stacks[:], *arrays = self.problems(self.prior.evaluate_at(shared | own), data)
            return arrays

        problems, counts, log_scale = jax.vmap(of_unit)(own, each)
        mean, deviation, squares = jnp.zeros(self.n_unknowns), standard, jnp.zeros_like(counts)
        log_factor, n_units = -log_scale.sum(), len(counts)
        for (blocks, _, unknowns), (matrix, target) in zip(stacks, problems, strict=True):
            width, n_shared = unknowns.shape[1], int(self.is_shared[unknowns[0]].sum())
            n_own, size, columns = width - n_shared, n_shared + 1, unknowns[:, :n_shared][:, ::-1]
            matrix = (
                matrix[..., ::-1].reshape(n_units * len(blocks), -1, width)
                if width
                else matrix.reshape(n_units * len(blocks), matrix.shape[2], 0)
            )
            target = target.reshape(len(matrix), -1)
            own_prior = jnp.tile(
                jnp.diag(1.0 * (np.arange(width + 1) < n_own)), (len(matrix), 1, 1)
            )
            root = with_rows(own_prior, jax.lax.stop_gradient(jnp.c_[matrix, target[..., None]]))
            left_over = (
                root[:, n_own:, n_own:].reshape(n_units, len(blocks), size, size).swapaxes(0, 1)
            )
            tail = with_rows(
                jnp.tile(jnp.eye(size), (len(blocks), 1, 1)),
                left_over.reshape(len(blocks), -1, size),
            )
            root = root.at[:, n_own:, n_own:].set(jnp.tile(tail, (n_units, 1, 1)))
            best = solved(root[:, :-1, :-1], root[:, :-1, -1:])[..., 0]
            both = solved(tail[:, :-1, :-1], jnp.stack([tail[:, :-1, -1], standard[columns]], -1))
            mean, deviation = (
                mean.at[columns].set(both[..., 0]),
                deviation.at[columns].set(both[..., 1]),
            )
            left = target - (matrix * best[:, None]).sum(-1)
            found = ((left**2).sum(1) + (best[:, :n_own] ** 2).sum(1)).reshape(n_units, -1)
            squares = squares.at[:, blocks].set(found.at[0].add((both[..., 0] ** 2).sum(1)))
            # Every unit's factor ends in the same tail, which counts only once.
            repeated = jnp.log(jnp.abs(jnp.diagonal(tail, axis1=1, axis2=2)[:, :-1])).sum()
            log_factor += (n_units - 1) * repeated - log_determinant(matrix, root[:, :-1, :-1])
        return Solved(mean, deviation, squares, counts, log_factor)

    def _noise_at(self, is_own: bool) -> list[str]:
        return [name for name in self.noise if (name in self.prior.unit_sites) == is_own]

    def log_marginal_of_units(self, shared: Values, own: Values, each: Any) -> Array:
        fit = self._solved_together(shared, own, each, jnp.zeros(self.n_unknowns))

        def of_unit(own: Values, squares: Array, counts: Array) -> Array:
            at, its = (
                self.prior.evaluate_at(shared | own),
                fit._replace(squares=squares, counts=counts),
            )
            return self.noise_evidence(self._noise_at(True), at, its)

        total = fit._replace(squares=fit.squares.sum(0), counts=fit.counts.sum(0))
        of_shared = self.noise_evidence(
            self._noise_at(False), self.prior.evaluate_at(shared), total
        )
        return (
            self.known_evidence(total)
            + of_shared
            + jax.vmap(of_unit)(own, fit.squares, fit.counts).sum()
        )

    def draw_shared(self, key: Array, shared: Values, own: Values, each: Any) -> Values:
        """With every unit's sites in this regression integrated out."""
        keys = jax.random.split(key, 1 + len(self.noise))
        fit = self._solved_together(
            shared, own, each, variates.normal(keys[-1], (self.n_unknowns,))
        )
        total = fit._replace(squares=fit.squares.sum(0), counts=fit.counts.sum(0))
        at, names = self.prior.evaluate_at(shared), self._noise_at(False)
        values = self.values_from(total, at, names, lambda i, shape: variates.gamma(keys[i], shape))
        return {name: value for name, value in values.items() if name not in self.prior.unit_sites}
