"""`Posterior`: draws from the posterior over MDPs, made on demand and in batches."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_rl.core.mdp_fields import as_distributions, optional
from bayes_rl.decisions import policies
from bayes_rl.decisions.choice import best_over_draws
from bayes_rl.decisions.features.recommending import recommended, values_of
from bayes_rl.decisions.features.simulation import USUAL_DRAWS
from bayes_rl.decisions.recommendation import Recommendation
from bayes_rl.decisions.report import Request, report
from bayes_rl.decisions.scope import scope_of
from bayes_rl.estimation.setting import check_horizon
from bayes_rl.planning.criterion import Criterion, EndlessError
from bayes_rl.planning.solve import check_criterion
from bayes_rl.posterior.generative.source import GenerativeSource
from bayes_rl.posterior.health import convergence
from bayes_rl.posterior.populations.source import PopulationSource
from bayes_rl.posterior.source import Samples, Source
from bayes_rl.support.arguments import number
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.output.terminal import wrapped
from bayes_rl.support.phrases import counted
from bayes_rl.support.runtime import in_float64

_ENTRIES_SHOWN = 6
_FEWEST_TO_JUDGE = 50  # draws in a chain


class Posterior:
    """The posterior over MDPs.

    Attributes:
        samples: by site name, latent or deterministic, an array `[chain, draw, ...]`. In a
            population, a unit's sites are `[chain, draw, unit, ...]`.
        unit_labels: for a population, the units in that order; or else None.
        methods: how each latent site was sampled.
        warnings: what was wrong with the sampling, if anything.
    """

    def __init__(self, source: Source, warnings: Sequence[str] = ()) -> None:
        self._source = source
        self.n_chains, self.n_draws = source.size
        self.samples: Mapping[str, np.ndarray] = Samples(source)
        self.methods = dict(source.methods)
        self.warnings: list[str] = list(warnings)
        self.unit_labels = source.unit_labels if isinstance(source, PopulationSource) else None

    def for_unit(self, label: Any = None) -> "Posterior":
        """The posterior over one unit's MDP, in a population.

        Args:
            label: one of `unit_labels`, or None for a newcomer, drawn from the population.

        Returns:
            A posterior with the same draws of the shared sites, and no `unit` axis.

        Raises:
            ValueError: if there is no such unit.

        Example:
            >>> posterior.for_unit("Ada").samples["own"].mean()
        """
        if isinstance(source := self._source, PopulationSource):
            return Posterior(source.of_unit(source.index_of(label)), self.warnings)
        if label is not None:
            raise ValueError(
                f"unit is {label!r:.60}, but this posterior is over a single MDP. Leave it out, "
                "or fit a prior that returns a Population."
            )
        return self

    def to_arviz(
        self,
        var_names: Sequence[str] | None = None,
        *,
        predictive: bool = False,
        log_likelihood: bool | str = False,
        horizon: int | None = None,
        discount: float | None = None,
    ) -> Any:
        """The draws and sampler statistics, as ArviZ's own type: `InferenceData` on ArviZ 0.23,
        `xarray.DataTree` on 1.x.

        Args:
            var_names: the sites to include. Default: all but those too large to summarise.
            predictive: add the `prior` group; and for a posterior from `fit`, `prior_predictive`
                and `posterior_predictive`: a new `next_state` and `reward` for each logged step.
            log_likelihood: for `az.loo` and `az.compare`, add that of each "step", or of each
                "unit" with its own sites integrated out. True is "unit" for a population, and
                otherwise "step".
            horizon, discount: add each draw's `value` `[S]`, `action_value` `[S, A]` and
                `optimal_action` `[S]`, at the first step. For a population they are a newcomer's.
        """
        from bayes_rl.posterior.arviz_export import to_arviz  # ArviZ takes seconds to import

        criterion = Criterion(*check_criterion(horizon, discount, may_be_total=True))
        with self._naming_states():
            return to_arviz(
                self._source, self.samples, var_names, (predictive, log_likelihood), criterion
            )

    @in_float64
    def recommend(
        self,
        *,
        horizon: int | None = None,
        discount: float | None = None,
        level: float = 0.9,
        draws: int | None = None,
        unit: Any = None,
    ) -> Recommendation:
        """The policy with the best posterior-mean value that can be found, and how sure that is.

        It takes the prior at its word, also for actions never tried; `advise` is more careful.
        It assumes that states are Markov, and that nothing missing from the log drove both the
        logged actions and their outcomes.

        Args:
            horizon, discount: as for `solve`.
            level: of the credible intervals.
            draws: how many to use. Default: all; or for a large problem fewer, but at least 200.
                With features 200, and policies are valued from the log's start states.
            unit: in a population, the label of the unit to advise. Default: a newcomer.
        """
        if (one := self.for_unit(unit)) is not self:
            assert isinstance(self._source, PopulationSource)
            asked: Any = {"horizon": horizon, "discount": discount, "level": level, "draws": draws}
            advice = replace(one.recommend(**asked), posterior=self)
            return self._source.for_each_unit(
                advice, lambda source: Posterior(source).recommend(**asked).policy, unit
            )
        criterion = Criterion(*check_criterion(horizon, discount, may_be_total=True))
        level, source = number("level", level, "(0, 1)"), self._source
        if isinstance(source, GenerativeSource):
            mdps = source.mdps(2 * source.n_draws(USUAL_DRAWS if draws is None else draws))
            return recommended(source.situation, mdps, criterion, level, self)
        check_horizon(criterion.horizon, *source.situation.visits.shape)
        request = Request(
            criterion, scope_of(source, criterion, "all"), level, source.n_draws(draws)
        )
        policies.warn_of_endless_criterion(source, criterion)
        actions = best_over_draws(source, criterion, request.scope)
        with self._naming_states():
            return report(source, request, actions, self)

    @in_float64
    def evaluate(
        self,
        policy: Any,
        *,
        horizon: int | None = None,
        discount: float | None = None,
        draws: int | None = None,
        unit: Any = None,
    ) -> np.ndarray:
        """A policy's values in each draw.

        Args:
            policy: as for `bayes_rl.evaluate`; a `Recommendation`; a list of actions' names; or
                a dictionary from states' labels to actions' labels. With features: a
                `Recommendation`, one action, or a function of a state and its step.
            horizon, discount: as for `solve`. A `Recommendation` brings its own, unless one of
                them is given.
            draws: value only this many of the first draws. Default: all.
            unit: as for `recommend`.

        Returns:
            `[draw, S]`, with the chains end to end: row `chain * n_draws + draw` belongs to
            `samples[name][chain, draw]`. With features `[draw]`, from the log's start states.

        Raises:
            ValueError: if the policy does not fit the MDP, or has no value in some draw.

        Example:
            >>> values = posterior.evaluate(policy, discount=0.9)[:, 0]
            >>> np.corrcoef(values, posterior.samples["slip"].ravel())
        """
        if (one := self.for_unit(unit)) is not self:
            return one.evaluate(policy, horizon=horizon, discount=discount, draws=draws)
        criterion = policies.criterion_for([policy], horizon, discount)
        source = self._source
        n_draws = source.total if draws is None else source.n_draws(draws)
        if isinstance(source, GenerativeSource):
            mdps = source.first_draws(n_draws).mdps(n_draws)
            return values_of(source.situation, mdps, [policy], criterion)[0]
        n_bytes = 16 * n_draws * len(source.situation.terminal)
        require_memory(n_bytes, "A value for each state in each draw", "Give fewer draws.")
        with self._naming_states():
            return policies.policy_values(source.first_draws(n_draws), policy, criterion, n_draws)

    @in_float64
    def probability_better(
        self,
        policy: Any,
        other: Any,
        *,
        horizon: int | None = None,
        discount: float | None = None,
        initial: Any = None,
        draws: int | None = None,
        unit: Any = None,
    ) -> Any:
        """The probability that `policy` is worth strictly more than `other`: from each state
        `[S]`, or given start probabilities `initial`, one number. With features it is one number:
        from the log's start states, or from the state `initial`. `draws` and `unit` are as for
        `recommend`.
        """
        if (one := self.for_unit(unit)) is not self:
            return one.probability_better(
                policy, other, horizon=horizon, discount=discount, initial=initial, draws=draws
            )
        by, source = policies.criterion_for([policy, other], horizon, discount), self._source
        if isinstance(source, GenerativeSource):
            mdps = source.mdps(source.n_draws(USUAL_DRAWS if draws is None else draws))
            values = values_of(source.situation, mdps, [policy, other], by, initial)
            return float(policies.is_better(*values).mean())
        with self._naming_states():
            ours, theirs = (
                policies.policy_values(source, p, by, source.n_draws(draws))
                for p in (policy, other)
            )
        if initial is not None:
            initial = as_distributions(
                "initial", optional("initial", initial, np.zeros(ours.shape[1]))
            )
            ours, theirs = ours @ initial, theirs @ initial
        return policies.is_better(ours, theirs).mean(0)

    def summary(self) -> str:
        """How each site was sampled and how well, the means of small sites, and any warnings."""
        lines = [
            f"{counted(self.n_chains, 'chain')} of {counted(self.n_draws, 'draw')}{self._units}"
        ]
        width, free, health = (
            max(map(len, self.methods), default=0),
            self._source.free,
            self._source.health,
        )
        for name, method in self.methods.items():
            quality = "exact given its parents" if free else "exact"
            if name in free:
                quality = "R-hat {:.3f}, {:,.0f} effective draws".format(*convergence(free[name]))
            if math.prod(self._source.site_shapes[name]) <= _ENTRIES_SHOWN:
                means = self.samples[name].mean((0, 1)).ravel()
                quality += f"; mean {', '.join(f'{mean:.4g}' for mean in means)}"
            lines.append(wrapped(f"{name:<{width}}  {method:<9}  {quality}", min(width + 13, 40)))
        if health is not None and "nuts" in self.methods.values():
            lines.append(counted(health.divergences.sum(), "divergence"))
        problems = [*self.warnings, *self._source.site_problems()]
        if free and self.n_draws < _FEWEST_TO_JUDGE:
            problems.append("These chains are too short for R-hat to show that they converged.")
        return "\n".join([*lines, *(wrapped(f"Warning: {p}") for p in dict.fromkeys(problems))])

    @property
    def _units(self) -> str:
        return "" if self.unit_labels is None else f", {counted(len(self.unit_labels), 'unit')}"

    @contextlib.contextmanager
    def _naming_states(self) -> Iterator[None]:
        try:
            yield
        except EndlessError as error:
            raise EndlessError(error.state, self._source.situation.labels) from None

    def __repr__(self) -> str:
        sites = ", ".join(f"{name} ({method})" for name, method in self.methods.items())
        return (
            f"Posterior({counted(self.n_chains, 'chain')} x {counted(self.n_draws, 'draw')}, "
            f"{counted(self._source.situation.visits.sum(), 'step')}{self._units}; "
            f"{sites or 'no latent sites'})"
        )
