"""Finding the sites that are provably conjugate.

The likelihood is a product over the cells of the MDP. So a site is conjugate when it has the
right family, nothing else depends on it, and the cells depend on it in a form that is proved.
"""

from collections.abc import Collection

import numpy as np

from bayes_rl.conjugate.beta import BetaBernoulli, BetaBinomial, BetaGeometric
from bayes_rl.conjugate.dirichlet import DirichletCategorical, DirichletRows
from bayes_rl.conjugate.factored import BetaFactors, DirichletFactors
from bayes_rl.conjugate.gamma import GammaExponential, GammaPoisson
from bayes_rl.conjugate.linear_gaussian import LinearGaussian, gaussian_sites
from bayes_rl.conjugate.normal import NormalGamma, NormalMean
from bayes_rl.conjugate.part import ConjugatePart
from bayes_rl.conjugate.recognition import NotConjugateError, OtherFamilyError, uses_of
from bayes_rl.core.rewards.cells import family_name
from bayes_rl.tracing.traced_prior import TracedPrior

# Of those for a site's family and use, the first that recognises it gets it.
PAIRS: list[type[ConjugatePart]] = [
    DirichletRows,
    DirichletFactors,
    DirichletCategorical,
    NormalMean,
    BetaFactors,
    BetaBernoulli,
    BetaBinomial,
    BetaGeometric,
    GammaPoisson,
    GammaExponential,
]


def find_conjugate_parts(
    prior: TracedPrior, successors: np.ndarray | None, among: Collection[str]
) -> tuple[list[ConjugatePart], dict[str, str]]:
    """The conjugate parts `among` some sites, and for each why it is in one or not.

    `successors` are those of sparse transitions, if no site moves them.
    """
    parts: list[ConjugatePart] = []
    reasons = {}
    for name in reversed(prior.sites):
        if name not in among or any(name in part.sites for part in parts):
            continue
        try:
            part = _part_for(prior, name, successors)
        except NotConjugateError as refusal:
            reasons[name] = str(refusal)
        else:
            if isinstance(part, NormalGamma) and part.noise_site not in among:
                part = NormalMean(name, part.copies)
            parts.insert(0, part)
            reasons.update(dict.fromkeys(part.sites, part.reason))
    return _with_joint_gaussians(prior, parts, reasons, among)


def _with_joint_gaussians(
    prior: TracedPrior, parts: list[ConjugatePart], reasons: dict[str, str], among: Collection[str]
) -> tuple[list[ConjugatePart], dict[str, str]]:
    """Normal sites are drawn together, unless each has a simpler update of its own."""
    names, refusals = gaussian_sites(prior, among)
    taken = {site for part in parts for site in part.sites}
    reasons = reasons | {name: why for name, why in refusals.items() if name not in taken}
    if taken.issuperset(names) or any(isinstance(part, NormalGamma) for part in parts):
        return parts, reasons
    try:
        joint = LinearGaussian.of(prior, names)
    except NotConjugateError as refusal:
        return parts, reasons | {name: str(refusal) for name in names if name not in taken}
    # The joint update reads every reward, so no other may.
    for part in (part for part in parts if part.sets == "rewards"):
        reasons |= dict.fromkeys(part.sites, "its rewards are among those of a joint update")
    others = [part for part in parts if part.sets != "rewards"]
    return [*others, joint], reasons | dict.fromkeys(names, joint.reason)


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
    if uses == ["rewards"] and prior.reward_family is not None:
        paying = family_name(prior.shapes.mdp.rewards).removesuffix("Probs")
        refusal = NotConjugateError(
            f"there is no exact update for a {family} that sets {paying} rewards"
        )
    for pair in PAIRS:
        if pair.family is site.family and pair.sets == uses[0]:
            try:
                return pair.recognised(prior, name, successors)
            except OtherFamilyError:
                continue
            except NotConjugateError as error:
                refusal = error
    raise refusal
