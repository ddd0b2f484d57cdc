"""Finding the sites that are provably conjugate.

The likelihood is a product over the cells of the MDP. So a site is conjugate when it has the
right family, nothing else depends on it, and the cells that depend on it are plain copies of it.
"""

import numpy as np

from bayes_rl.conjugate.beta_bernoulli import BetaBernoulli
from bayes_rl.conjugate.dirichlet import DirichletRows
from bayes_rl.conjugate.gamma_poisson import GammaPoisson
from bayes_rl.conjugate.normal import NormalMean
from bayes_rl.conjugate.part import ConjugatePart
from bayes_rl.conjugate.recognition import NotConjugateError, uses_of
from bayes_rl.tracing.traced_prior import TracedPrior

# Of those for a site's family and use, the first that recognises it gets it.
PAIRS: list[type[ConjugatePart]] = [DirichletRows, NormalMean, BetaBernoulli, GammaPoisson]


def find_conjugate_parts(
    prior: TracedPrior, successors: np.ndarray | None
) -> tuple[list[ConjugatePart], dict[str, str]]:
    """The conjugate parts, and for every site why it is in one or not.

    `successors` are those of sparse transitions, if no site moves them.
    """
    parts: list[ConjugatePart] = []
    reasons = {}
    for name in reversed(prior.sites):
        if any(name in part.sites for part in parts):
            continue
        try:
            part = _part_for(prior, name, successors)
        except NotConjugateError as refusal:
            reasons[name] = str(refusal)
        else:
            parts.insert(0, part)
            reasons.update(dict.fromkeys(part.sites, part.reason))
    return parts, reasons


def _part_for(prior: TracedPrior, name: str, successors: np.ndarray | None) -> ConjugatePart:
    site, uses = prior.sites[name], uses_of(prior, name)
    family = site.family.__name__
    if children := [use for use in uses if use.startswith("site")]:
        raise NotConjugateError(f"{children[0]} depends on it")
    if not uses:
        raise NotConjugateError("the MDP does not use it, so it keeps its prior")
    if len(uses) > 1:
        raise NotConjugateError(f"it sets both {uses[0]} and {uses[1]}")
    if not site.is_plain:
        raise NotConjugateError("its density is scaled, or it is sampled inside a scan or cond")
    refusal = NotConjugateError(f"there is no exact update for a {family} that sets {uses[0]}")
    for pair in PAIRS:
        if pair.family is site.family and pair.sets == uses[0]:
            try:
                return pair.recognised(prior, name, successors)
            except NotConjugateError as error:
                refusal = error
    raise refusal
