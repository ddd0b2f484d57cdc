"""Finding the sites that are provably conjugate.

The likelihood is a product over the cells of the MDP. So a site is conjugate when it has the
right family, nothing else depends on it, and the cells that depend on it are plain copies of it.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from bayes_rl.conjugate.dirichlet import DirichletRows, first_slots
from bayes_rl.conjugate.normal import BetaBernoulli, GammaPoisson, NormalGamma, NormalMean
from bayes_rl.conjugate.part import ConjugatePart, Copies
from bayes_rl.core.mdp import probabilities_of, successors_of
from bayes_rl.support.runtime import compiled
from bayes_rl.tracing.dataflow import Flow
from bayes_rl.tracing.traced_prior import Evaluation, TracedPrior, sites_in

# By the site's family: the reward family, the parameter that the site must be, and the update.
_REWARD_PAIRS: dict[type, tuple[type, str, type[ConjugatePart], str]] = {
    dist.Normal: (dist.Normal, "loc", NormalMean, "normal mean of normal rewards"),
    dist.Beta: (dist.BernoulliProbs, "probs", BetaBernoulli, "Beta-Bernoulli rewards"),
    dist.Gamma: (dist.Poisson, "rate", GammaPoisson, "gamma-Poisson rewards"),
}
# The power of a precision, and of a variance, that gives a standard deviation.
_SCALE_POWERS = {dist.Gamma: -0.5, dist.InverseGamma: 0.5}


class _NotConjugateError(Exception):
    """Carries the reason, worded to follow the site's name."""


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
            part, reason = _part_for(prior, name, successors)
        except _NotConjugateError as refusal:
            reasons[name] = str(refusal)
        else:
            parts.insert(0, part)
            reasons.update(dict.fromkeys(part.sites, reason))
    return parts, reasons


def _part_for(
    prior: TracedPrior, name: str, successors: np.ndarray | None
) -> tuple[ConjugatePart, str]:
    site, uses = prior.sites[name], _uses(prior, name)
    family = site.family.__name__
    if children := [use for use in uses if use.startswith("site")]:
        raise _NotConjugateError(f"{children[0]} depends on it")
    if not uses:
        raise _NotConjugateError("the MDP does not use it, so it keeps its prior")
    if len(uses) > 1:
        raise _NotConjugateError(f"it sets both {uses[0]} and {uses[1]}")
    if not site.is_plain:
        raise _NotConjugateError("its density is scaled, or it is sampled inside a scan or cond")
    if uses == ["transitions"] and site.family is dist.Dirichlet:
        return _dirichlet_part(prior, name, successors), "Dirichlet transitions"
    if uses == ["rewards"] and site.family in _REWARD_PAIRS:
        return _reward_part(prior, name)
    raise _NotConjugateError(f"there is no exact update for a {family} that sets {uses[0]}")


def _uses(prior: TracedPrior, name: str) -> list[str]:
    """Everything but its own density that depends on a site. Deterministic sites do not count."""
    mdp = prior.flows.mdp
    fields = {
        "transitions": mdp.transitions,
        "rewards": mdp.rewards,
        "the start distribution": mdp.initial,
        "terminal states": mdp.terminal,
        "allowed actions": mdp.allowed,
    }
    children = [other for other in prior.flows.log_density if name in prior.parents(other)]
    set_fields = [field for field, flows in fields.items() if name in sites_in(flows)]
    return [f"site '{child}'" for child in children] + set_fields


def _dirichlet_part(prior: TracedPrior, name: str, successors: np.ndarray | None) -> DirichletRows:
    transitions = prior.flows.mdp.transitions
    if sites_in(successors_of(transitions)):
        raise _NotConjugateError("the successors are uncertain too")
    flow = probabilities_of(transitions)[name]
    copies = _copies(prior, name, flow, None)
    first = None if successors is None else first_slots(successors)
    if first is None:
        return DirichletRows(name, copies)
    return DirichletRows(name, copies, _first_elements(copies, first.ravel()))


def _first_elements(copies: Copies, first_slot: np.ndarray) -> np.ndarray | None:
    """For each element of a site, the first element that shares its successor.

    The update holds if elements that share one are in one row of the site, and are used only there.
    """
    size, width = math.prod(copies.shape), copies.shape[-1]
    source = np.arange(size) if copies.source is None else copies.source.ravel()
    is_copy = source >= 0
    is_shared = (np.bincount(first_slot) > 1)[first_slot] & np.isin(first_slot, first_slot[is_copy])
    if not is_shared.any():
        return None
    own, first = source[is_shared], source[first_slot[is_shared]]
    n_uses = np.bincount(source[is_copy], minlength=size)
    if (own < 0).any() or (own // width != first // width).any() or (n_uses[own] > 1).any():
        raise _NotConjugateError("a successor repeats in a row, so only a sum of entries is seen")
    firsts = np.arange(size)
    firsts[own] = first
    return firsts.reshape(copies.shape)


def _reward_part(prior: TracedPrior, name: str) -> tuple[ConjugatePart, str]:
    family, parameter, part_type, reason = _REWARD_PAIRS[prior.sites[name].family]
    parameters = prior.flows.reward_parameters
    others = [flows for other, flows in parameters.items() if other != parameter]
    if prior.reward_family is not family or name in sites_in(others):
        wanted = family.__name__.removesuffix("Probs")
        raise _NotConjugateError(f"it is not just the {parameter} of {wanted} rewards")
    copies = _copies(prior, name, parameters[parameter][name], parameter)
    if part_type is NormalMean and copies.source is None:
        for noise in parameters["scale"]:
            if _scales_mean_and_noise(prior, noise, name):
                is_variance = prior.sites[noise].family is dist.InverseGamma
                return NormalGamma(name, copies, noise, is_variance), "normal-gamma rewards"
    return part_type(name, copies), reason


def _scales_mean_and_noise(prior: TracedPrior, noise: str, mean: str) -> bool:
    """Whether both standard deviations are multiples of the one that `noise` stands for."""
    site = prior.sites[noise]
    if site.family not in _SCALE_POWERS or not site.is_plain:
        return False
    if _uses(prior, noise) != [f"site '{mean}'", "rewards"]:
        return False
    return all(
        noise not in parameters["loc"]
        and noise in parameters["scale"]
        and parameters["scale"][noise].power == _SCALE_POWERS[site.family]
        for parameters in (prior.flows.parameters[mean], prior.flows.reward_parameters)
    )


def _copies(prior: TracedPrior, name: str, flow: Flow, reward_parameter: str | None) -> Copies:
    """Where the site lands in a reward parameter, or else in the transition probabilities."""
    shape = prior.sites[name].shape
    if not flow.copied:
        target = (
            "transitions are" if reward_parameter is None else f"the reward {reward_parameter} is"
        )
        raise _NotConjugateError(f"{target} computed from it, not copied from it")
    if flow.is_site:
        return Copies(shape)

    def cells(evaluation: Evaluation) -> jax.Array:
        if reward_parameter is None:
            return probabilities_of(evaluation.mdp.transitions)
        return evaluation.reward_parameters[reward_parameter]

    @compiled
    def source() -> jax.Array:
        # Copies of numbered elements change sign with them; every other cell stays as it is.
        numbers = 1.0 + jnp.arange(np.prod(shape)).reshape(shape)
        plus, minus = (cells(prior.evaluate_at({name: sign * numbers})) for sign in (1, -1))
        return jnp.where((plus > 0) & (plus == -minus), plus - 1, -1).astype(int)

    return Copies(shape, np.asarray(source()))
