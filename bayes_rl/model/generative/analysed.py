"""A prior with features, analysed. Each site that its step samples takes the rewards' place."""

import functools
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.conjugate.generative.counting import Counted, counted_part
from bayes_rl.conjugate.generative.regression import Regression, regression_of
from bayes_rl.conjugate.generative.summaries import summary_of
from bayes_rl.conjugate.linear_gaussian import gaussian_sites
from bayes_rl.conjugate.normal import SCALE_POWERS
from bayes_rl.conjugate.part import ConjugatePart
from bayes_rl.conjugate.recognition import NotConjugateError
from bayes_rl.core.generative.checking import checked_steps
from bayes_rl.core.generative.frozen import FrozenMDP
from bayes_rl.core.generative.observing import observed
from bayes_rl.core.generative.statistics import FeatureLayout, rows_of, steps_in
from bayes_rl.core.steps import Steps
from bayes_rl.model.analysed import Model
from bayes_rl.model.first_draws import checked_prior_draws
from bayes_rl.model.generative.faults import Faults
from bayes_rl.model.likelihood import Term, TermKind
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.generative.choice import planner_for
from bayes_rl.planning.generative.policy import Planner
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.errors import PriorError
from bayes_rl.support.generator import as_key, key_bits
from bayes_rl.tracing.evaluation import Evaluation
from bayes_rl.tracing.execution import Prior
from bayes_rl.tracing.simulation import Simulator
from bayes_rl.tracing.step_parameters import StepParameters
from bayes_rl.tracing.traced_prior import observed_label, sites_in

_EXAMPLES = 16
_NOT_PROVED = "it is not proved to scale both the noise and the whole prior of a regression"


class GenerativeModel(Model):
    """Attributes:
    summaries: by observed site, for those that have one.
    examples: MDPs drawn from the prior, stacked.
    """

    def _analyse(self, prior: Prior, method: str) -> None:
        traced, flows = self.prior, self.prior.step_flows
        for name, setters in flows.computed.items():
            if setters and name != "reward":
                noise = "Bernoulli(chance)" if name == "terminated" else "Normal(mean, 0.01)"
                raise PriorError(
                    f"step computes '{name}' from the unknown '{min(setters)}', so an observed "
                    f"'{name}' has no density. Add noise: numpyro.sample('{name}', dist.{noise})."
                )
        self.successors = self.sparse = self.pool = self.reader = self.unpaid_reward = None
        self.terminal, self.allowed = np.zeros(1, bool), np.ones((1, self.n_actions), bool)
        self.parameters = parameters = StepParameters(traced)
        self._learned = [n for n in flows.sites if sites_in(traced.observable[observed_label(n)])]
        found = {name: summary_of(parameters, name) for name in self._learned}
        self.summaries = {name: summary for name, summary in found.items() if summary is not None}
        self.faults = Faults(parameters, list(self.summaries))
        self.parts, self.reasons = (
            self.conjugate_parts(traced.sites) if method == "auto" else ([], {})
        )
        free = [n for n in traced.sites if not any(n in part.sites for part in self.parts)]
        self.simulator = Simulator(prior, traced, free) if free else None
        empty = self._layout_with(np.zeros(2 * parameters.template.fields.size + 3)).empty(1)
        self.prior_draws = checked_prior_draws(traced, self.simulator, [], empty)
        self.examples = self._examples(Simulator(prior, traced, list(traced.sites)))
        steps = checked_steps(
            self.examples, needs_all=self.simulator is None or self.simulator.is_exact
        )
        self._layout = self._layout_with(rows_of(steps)[0])
        self.terms = self.terms_with(self.parts)
        self._planners: dict[Criterion, Planner] = {}
        self.choose_methods(free, method, self.discrete_supports())

    def conjugate_parts(self, among: Collection[str]) -> tuple[list[ConjugatePart], dict[str, str]]:
        traced, parts = self.prior, list[ConjugatePart]()
        names, reasons = gaussian_sites(traced, among)
        try:
            if (
                regression := regression_of(self.parameters, self.summaries, names, among)
            ) is not None:
                parts.append(regression)
                reasons |= dict.fromkeys(regression.names, regression.reason)
                reasons |= dict.fromkeys(
                    regression.noise, "it scales both the noise and the prior of a regression"
                )
        except NotConjugateError as refusal:
            reasons |= dict.fromkeys(names, str(refusal))
        for name in (name for name in among if name not in reasons):
            try:
                parts.append(counted_part(self.parameters, self.summaries, name))
                reasons[name] = parts[-1].reason
            except NotConjugateError as refusal:
                spreads = [flows["scale"] for flows in traced.normal_observations.values()]
                is_noise = traced.sites[name].family in SCALE_POWERS and name in sites_in(spreads)
                reasons[name] = _NOT_PROVED if is_noise else str(refusal)
        return parts, reasons

    def _examples(self, simulator: Simulator) -> FrozenMDP:
        def draw(key: Array) -> FrozenMDP:
            return self.prior.evaluate_at(simulator.draw(key)).mdp

        return computed_once(
            lambda bits: jax.lax.map(draw, jax.random.split(as_key(bits), _EXAMPLES)), key_bits(0)
        )

    def _layout_with(self, example: np.ndarray) -> FeatureLayout:
        empty = {name: summary.empty() for name, summary in self.summaries.items()}
        keeps_rows = len(self.summaries) < len(self._learned)
        fields = self.parameters.template.fields
        return FeatureLayout(
            fields, self.n_actions, empty, self._fold, self.faults.kinds, example, keeps_rows
        )

    def _fold(self, old: dict[str, Any], steps: Steps) -> tuple[dict[str, Any], Array]:
        terms = {name: summary.terms(steps) for name, summary in self.summaries.items()}
        new = {
            name: summary.added(old[name], terms[name]) for name, summary in self.summaries.items()
        }
        return new, self.faults.in_steps(steps, terms)

    def terms_with(self, parts: list[ConjugatePart]) -> list[Term]:
        terms = [
            Term(TermKind.MARGINAL, p.reads(self.prior), p.log_marginal, p.summary) for p in parts
        ]
        integrated = {site for part in parts for site in part.sites}
        for name in self._learned:
            owners = [
                p for p in parts if isinstance(p, Counted | Regression) and name in p.observed
            ]
            sites = sites_in(self.prior.observable[observed_label(name)]) - integrated
            if not sites or any(isinstance(part, Regression) for part in owners):
                continue
            if name in self.summaries:
                is_owned = np.any([part.owned for part in owners], axis=0)
                kind, cells = (
                    TermKind.SUMMARISED_SITE,
                    functools.partial(self._summarised, name, is_owned),
                )
            else:
                kind, cells = TermKind.SITE_BY_STEP, functools.partial(_by_step, name)
            terms.append(Term(kind, sites, cells, site=name))
        return terms

    def _summarised(self, name: str, is_owned: Any, prior: Evaluation, data: Any) -> Array:
        cells = self.summaries[name].log_likelihood(
            self.parameters.of(prior.mdp), data.summaries[name]
        )
        return jnp.where(is_owned, 0.0, cells)

    def layout(self, termination: Any = "never", most_successors: int | None = 1) -> FeatureLayout:
        return self._layout

    def planner(self, criterion: Criterion) -> Planner:
        """The same object each time, so that agents share their compiled code."""
        if criterion not in self._planners:
            self._planners[criterion] = planner_for(self.examples, criterion)
        return self._planners[criterion]

    @property
    def notes(self) -> list[str]:
        signature = self.examples.signature
        returned = [output.name for output in signature.outputs]
        lists = {
            "Covariates, which have no likelihood": [
                n for n in signature.fields.names if n not in returned
            ],
            "Computed, and checked against the data": [
                n for n in signature.changing if n not in signature.sites
            ],
            "With no summary of fixed size, so that cost grows with the steps": [
                n for n in self._learned if n not in self.summaries
            ],
        }
        return [f"{words}: {', '.join(names)}." for words, names in lists.items() if names]

    @property
    def needs_rewards(self) -> bool:
        sites = self.prior.step_flows.sites
        return bool(
            sites_in(sites.get("reward")) - sites_in([d for n, d in sites.items() if n != "reward"])
        )

    @property
    def may_refuse_data(self) -> bool:
        """Whether steps that are each possible can be impossible together."""
        return bool(sites_in(self.prior.step_flows.supports))


def _by_step(name: str, prior: Evaluation, data: Any) -> Array:
    each = jax.vmap(lambda row: observed(prior.mdp, steps_in(row)).sites[name].log_density())
    is_kept = jnp.arange(len(data.rows)) < data.size
    # Padding repeats a step that was seen, since any other might put NaN in the gradient.
    rows = jnp.where((is_kept | (data.size == 0))[:, None], data.rows, data.rows[0])
    return jnp.where(is_kept, each(rows), 0.0)
