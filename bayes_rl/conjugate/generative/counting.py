"""Beta, gamma and Dirichlet sites whose entries a whole-numbered field or the action picks."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from bayes_rl.conjugate.beta import BetaPart
from bayes_rl.conjugate.dirichlet import DirichletRows
from bayes_rl.conjugate.gamma import GammaPoisson
from bayes_rl.conjugate.generative.summaries import Summary, Tallies
from bayes_rl.conjugate.part import ConjugatePart
from bayes_rl.conjugate.recognition import Copies, NotConjugateError, uses_of
from bayes_rl.core.rewards.affine import family_of
from bayes_rl.support.compiling import computed_once
from bayes_rl.tracing.dataflow import Flow
from bayes_rl.tracing.evaluation import Evaluation
from bayes_rl.tracing.step_parameters import StepParameters, monomials
from bayes_rl.tracing.traced_prior import observed_label


@dataclass(frozen=True, eq=False, kw_only=True)
class Counted(ConjugatePart):
    """Its cells are the step's parameters, each of which is `multiple` times one of its entries."""

    observed: tuple[str, ...]
    multiple: Any

    def tallies(self, data: Any) -> tuple[Array, Array]:
        first, second = sum(data.summaries[name] for name in self.observed)  # type: ignore[misc]
        return self.copies.total(first), self.copies.total(second * self.multiple)


class CountedBeta(Counted, BetaPart):
    reason = "it is the chance of success in observed trials"

    def trials(self, prior: Evaluation, data: Any) -> tuple[Array, Array]:
        return self.tallies(data)


class CountedGamma(Counted, GammaPoisson):
    reason = "it is the rate of observed events"

    def posterior(self, prior: Evaluation, data: Any) -> tuple[Array, Array]:
        before, (events, exposure) = prior.parameters[self.site], self.tallies(data)
        return before["concentration"] + events, before["rate"] + exposure


@dataclass(frozen=True, eq=False, kw_only=True)
class CountedDirichlet(Counted, DirichletRows):
    reason = "it holds the chances of observed categories"

    def counts(self, prior: Evaluation, data: Any) -> Array:
        return self.tallies(data)[0].astype(int)


_PARTS: dict[type, type[Counted]] = {
    dist.Beta: CountedBeta,
    dist.Gamma: CountedGamma,
    dist.Dirichlet: CountedDirichlet,
}


def counted_part(parameters: StepParameters, summaries: dict[str, Summary], name: str) -> Counted:
    prior = parameters.prior
    site, uses, flows = prior.sites[name], uses_of(prior, name), prior.step_flows.sites
    if children := [use for use in uses if use.startswith("site")]:
        raise NotConjugateError(f"{children[0]} depends on it")
    if not uses:
        raise NotConjugateError("nothing that is observed depends on it, so it keeps its prior")
    if not site.is_plain:
        raise NotConjugateError("its density is scaled, or it is sampled inside a scan or cond")

    def fits(flow: Flow) -> bool:
        is_multiple = flow.degree == 1 and flow.affine and not flow.partners
        return is_multiple if site.family is dist.Gamma else flow.copied

    observed = tuple(each for each in flows if observed_label(each) in uses)
    for each in observed:
        summary, base = summaries.get(each), family_of(flows[each])
        if not (
            isinstance(summary, Tallies)
            and summary.pair.prior is site.family
            and fits(getattr(base, summary.pair.parameter)[name])
        ):
            raise NotConjugateError(
                f"there is no exact update for the way that this {site.family.__name__} enters the "
                f"{type(base).__name__.removesuffix('Probs').removesuffix('Logits')} '{each}'"
            )

    def sources() -> tuple[Array, Array]:
        multiple, source = monomials(
            lambda x: parameters.of(prior.evaluate_at({name: x}).mdp), site.shape, 1.0
        )
        source = jnp.where(parameters.where(name, fits), source, -1)
        return jnp.where(source >= 0, multiple, 0.0), source

    multiple, source = computed_once(sources)
    return _PARTS[site.family](
        name, Copies(site.shape, source), observed=observed, multiple=multiple
    )
