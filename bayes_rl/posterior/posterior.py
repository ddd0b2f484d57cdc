"""`Posterior`: draws from the posterior over MDPs, made on demand and in batches."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from bayes_rl.core.labels import Labels
from bayes_rl.core.mdp_fields import as_distributions, optional
from bayes_rl.core.statistics import Statistics
from bayes_rl.core.transitions import Transitions
from bayes_rl.model import proper_draws
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.solve import check_criterion
from bayes_rl.posterior.health import convergence
from bayes_rl.sampling.chain import Health
from bayes_rl.sampling.conflicts import failure
from bayes_rl.sampling.sampler import Draw, Sampler
from bayes_rl.support.capacity import n_cores, require_memory
from bayes_rl.support.generator import as_key
from bayes_rl.support.phrases import counted
from bayes_rl.support.runtime import compiled, in_float64, map_on_cores
from bayes_rl.tracing.traced_prior import Values

if TYPE_CHECKING:
    from bayes_rl.decisions.recommendation import Recommendation

# Numbers in the draws that one call handles.
_BATCH_ENTRIES = 2**19
_BATCHES_AT_ONCE = 16
_ENTRIES_SHOWN = 6

DrawFunction = Callable[[Array, Draw, Statistics, Any], Any]


class Posterior:
    """The posterior over MDPs.

    A conjugate site is stored as a random key for each draw, and is drawn again whenever it is
    needed. It comes out the same each time, and draws x S x A x S numbers are never held unasked.

    Attributes:
        samples: by site name, latent or deterministic, an array `[chain, draw, ...]`.
        methods: how each latent site was sampled.
        warnings: what was wrong with the sampling, if anything.
    """

    def __init__(
        self,
        sampler: Sampler,
        statistics: Statistics,
        draws: tuple[Values, np.ndarray],
        health: Health | None,
        labels: Labels,
        data: Transitions | None,
    ) -> None:
        self._sampler, self._model, self._statistics = sampler, sampler.model, statistics
        self._free, self._keys = draws
        self._health, self._labels, self._data = health, labels, data
        self.n_chains, self.n_draws = self._keys.shape[:2]
        self.samples: Mapping[str, np.ndarray] = _Samples(self)
        self.methods = dict(self._model.methods)
        self.warnings: list[str] = []

    def to_arviz(
        self,
        var_names: Sequence[str] | None = None,
        *,
        predictive: bool = False,
        log_likelihood: bool = False,
        horizon: int | None = None,
        discount: float | None = None,
    ) -> Any:
        """The draws and sampler statistics, as ArviZ's own type: `InferenceData` on ArviZ 0.23,
        `xarray.DataTree` on 1.x.

        Args:
            var_names: the sites to include. Default: all but those too large to summarise.
            predictive: add the `prior` group; and for a posterior from `fit`, `prior_predictive`
                and `posterior_predictive`: a new `next_state` and `reward` for each logged step.
            log_likelihood: add that of each logged step, for `az.loo` and `az.compare`.
            horizon, discount: add each draw's `value` `[S]`, `action_value` `[S, A]` and
                `optimal_action` `[S]`, at the first step.
        """
        from bayes_rl.posterior.arviz_export import to_arviz

        criterion = Criterion(*check_criterion(horizon, discount))
        return to_arviz(self, var_names, criterion, predictive, log_likelihood)

    @in_float64
    def recommend(
        self,
        *,
        horizon: int | None = None,
        discount: float | None = None,
        level: float = 0.9,
        draws: int | None = None,
    ) -> "Recommendation":
        """The policy with the best posterior-mean action values, and how sure that is.

        It assumes that states are Markov, and that nothing missing from the log drove both the
        logged actions and their outcomes.

        Args:
            horizon, discount: as for `solve`.
            level: of the credible intervals.
            draws: how many to use. Default: all; or for a large problem fewer, but at least 200.
        """
        from bayes_rl.decisions import policies

        criterion = Criterion(*check_criterion(horizon, discount))
        return policies.recommend(self, criterion, level, policies.n_draws_to_use(self, draws))

    @in_float64
    def evaluate(
        self,
        policy: Any,
        *,
        horizon: int | None = None,
        discount: float | None = None,
        draws: int | None = None,
    ) -> np.ndarray:
        """A policy's values in each draw, `[draw, S]`, with the chains end to end.

        Args:
            policy: as for `bayes_rl.evaluate`; a `Recommendation`; a list of actions' names; or
                a dictionary from states' labels to actions' labels.
            horizon, discount, draws: as for `recommend`. A `Recommendation` brings its own
                horizon and discount, unless one of them is given.
        """
        from bayes_rl.decisions import policies

        criterion = policies.criterion_for([policy], horizon, discount)
        return policies.policy_values(self, policy, criterion, policies.n_draws_to_use(self, draws))

    def probability_better(
        self,
        policy: Any,
        other: Any,
        *,
        horizon: int | None = None,
        discount: float | None = None,
        initial: Any = None,
        draws: int | None = None,
    ) -> Any:
        """The probability that `policy` is worth strictly more than `other`: from each state
        `[S]`, or given start probabilities `initial`, one number.
        """
        from bayes_rl.decisions import policies

        by = policies.criterion_for([policy, other], horizon, discount)
        ours, theirs = (
            self.evaluate(p, horizon=by.horizon, discount=by.discount, draws=draws)
            for p in (policy, other)
        )
        if initial is not None:
            initial = as_distributions(
                "initial", optional("initial", initial, np.zeros(ours.shape[1]))
            )
            ours, theirs = ours @ initial, theirs @ initial
        # Policies that agree wherever they go differ by the planner's rounding alone.
        return (ours - theirs > 1e-6 * np.maximum(np.abs(ours), np.abs(theirs))).mean(0)

    def summary(self) -> str:
        """How each site was sampled and how well, and the means of small sites, as text."""
        lines = [f"{counted(self.n_chains, 'chain')} of {counted(self.n_draws, 'draw')}"]
        width = max(map(len, self.methods), default=0)
        for name, method in self.methods.items():
            quality = "exact given its parents" if self._free else "exact"
            if name in self._free:
                quality = "R-hat {:.3f}, {:,.0f} effective draws".format(
                    *convergence(self._free[name])
                )
            if math.prod(self._site_shape(name)) <= _ENTRIES_SHOWN:
                means = self.samples[name].mean((0, 1)).ravel()
                quality += f"; mean {', '.join(f'{mean:.4g}' for mean in means)}"
            lines.append(f"{name:<{width}}  {method:<9}  {quality}")
        if self._health is not None and "nuts" in self.methods.values():
            lines.append(counted(self._health.divergences.sum(), "divergence"))
        return "\n".join(lines)

    @property
    def _entries_a_draw(self) -> int:
        counts, sparse = self._statistics.counts, self._model.sparse
        n_atoms = 0 if sparse is None or self._statistics.successors is None else sparse.n_atoms
        return counts.size + n_atoms * self._statistics.visits.size

    @in_float64
    def _map(
        self,
        function: DrawFunction,
        argument: Any = None,
        limit: int | None = None,
        averaged: bool = False,
        redrawn: bool = False,
    ) -> Any:
        """`function(key, draw, statistics, argument)` for each draw, stacked or else averaged.

        With a `limit`, that many draws evenly spaced through the chains. With `redrawn`, the
        conjugate sites are drawn independently of their usual draws.
        """
        total = self.n_chains * self.n_draws
        chosen = np.linspace(0, total - 1, min(limit or total, total)).round().astype(int)
        draws = self._free, ~self._keys if redrawn else self._keys
        inputs = jax.tree.map(lambda a: a.reshape(total, *a.shape[2:]), draws)
        entries = self._entries_a_draw + sum(map(np.size, jax.tree.leaves(argument)))
        entries += (getattr(argument, "horizon", None) or 0) * self._statistics.visits.size
        size = int(np.clip(_BATCH_ENTRIES // entries, 1, 250))
        require_memory(
            64 * n_cores() * entries, "One draw", "Use a shorter horizon, or bin the states."
        )
        statistics, argument = jax.device_put((self._statistics, argument))

        def batch(start: int) -> Any:
            rows = chosen[np.minimum(np.arange(start, start + size), len(chosen) - 1)]
            free, keys = jax.tree.map(lambda a: a[rows], inputs)
            results = _map_draws(self._sampler, function, free, keys, statistics, argument)
            return jax.tree.map(lambda array: np.asarray(array)[: len(chosen) - start], results)

        starts = range(0, len(chosen), size)
        if not averaged:
            return jax.tree.map(lambda *parts: np.concatenate(parts), *map_on_cores(batch, starts))
        mean = None
        for first in range(0, len(starts), _BATCHES_AT_ONCE):
            for results in map_on_cores(batch, starts[first : first + _BATCHES_AT_ONCE]):
                share = jax.tree.map(lambda array: array.sum(0) / len(chosen), results)
                mean = share if mean is None else jax.tree.map(np.add, mean, share)
        return mean

    def _by_chain(self, stacked: Any) -> Any:
        return jax.tree.map(lambda a: a.reshape(self.n_chains, self.n_draws, *a.shape[1:]), stacked)

    def _site_shape(self, name: str) -> tuple[int, ...]:
        prior = self._model.prior
        return (prior.site_shapes | prior.shapes.deterministic)[name].shape

    def _check_draws(self) -> None:
        # A Dirichlet's rows need no checking, and there may be a great many of them.
        needs_all = self._free or not proper_draws.is_one_dirichlet(self._model.prior)
        is_sound = self._map(_is_sound, limit=None if needs_all else 1)
        if not is_sound.all():
            index = np.unravel_index(is_sound.argmin(), self._keys.shape[:2])
            free = {name: values[index] for name, values in self._free.items()}
            raise failure(self._sampler, free, self._statistics, self._labels)

    def __repr__(self) -> str:
        sites = ", ".join(f"{name} ({method})" for name, method in self.methods.items())
        return (
            f"Posterior({counted(self.n_chains, 'chain')} x {counted(self.n_draws, 'draw')}, "
            f"{counted(self._statistics.visits.sum(), 'step')}; {sites or 'no latent sites'})"
        )


class _Samples(Mapping[str, np.ndarray]):
    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._made = posterior, dict(posterior._free)

    def __iter__(self) -> Iterator[str]:
        return iter(self._posterior._model.site_names)

    def __len__(self) -> int:
        return len(self._posterior._model.site_names)

    def __contains__(self, name: object) -> bool:
        return name in self._posterior._model.site_names

    def __getitem__(self, name: str) -> np.ndarray:
        posterior = self._posterior
        if name not in self:
            raise KeyError(f"The prior has no site {name!r}. It has: {', '.join(self)}.")
        if name not in self._made:
            n_bytes = 8 * posterior._keys.size * math.prod(posterior._site_shape(name))
            require_memory(n_bytes, f"All draws of '{name}'", "Fit with fewer draws.")
            self._made[name] = posterior._by_chain(posterior._map(_site_reader(name)))
        return self._made[name]

    def __repr__(self) -> str:
        size = [self._posterior.n_chains, self._posterior.n_draws]
        shapes = (f"{name}: {[*size, *self._posterior._site_shape(name)]}" for name in self)
        return f"Samples({', '.join(shapes)})"


@functools.cache
def _site_reader(name: str) -> DrawFunction:
    return lambda key, draw, data, argument: draw.values[name]


def _is_sound(key: Array, draw: Draw, data: Statistics, argument: None) -> Array:
    return draw.is_valid & draw.is_possible


# Folding a large prior's tables takes longer than all the draws do.
@functools.partial(compiled, static_argnums=(0, 1), xla_disable_hlo_passes="constant_folding")
def _map_draws(
    sampler: Sampler,
    function: DrawFunction,
    free: Values,
    keys: Array,
    data: Statistics,
    argument: Any,
) -> Any:
    def one(inputs: tuple[Values, Array]) -> Any:
        draw_key, own_key = jax.random.split(as_key(inputs[1]))
        return function(own_key, sampler.complete(draw_key, inputs[0], data), data, argument)

    return jax.lax.map(one, (free, keys))
