"""What the pairs share in telling whether a site is theirs."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.core.mdp import probabilities_of
from bayes_rl.support.compiling import computed_once
from bayes_rl.tracing.dataflow import Flow
from bayes_rl.tracing.evaluation import Evaluation
from bayes_rl.tracing.traced_prior import TracedPrior, sites_in


class NotConjugateError(Exception):
    """Carries the reason, worded to follow the site's name."""


class OtherFamilyError(NotConjugateError):
    """The pair is for other rewards, so its refusal says nothing of this site."""


@dataclass(frozen=True, eq=False)
class Copies:
    """Which element of a site each cell of a table copies."""

    shape: tuple[int, ...]  # of the site
    source: np.ndarray | None = None  # flat site index by cell, -1 for none; None if one to one

    def total(self, cells: Array) -> Array:
        """For each element of the site, the sum over the cells that copy it."""
        if self.source is None:
            return cells.reshape(self.shape)
        size = int(np.prod(self.shape))
        return jax.ops.segment_sum(cells.ravel(), self.source.ravel(), size).reshape(self.shape)

    def spread(self, elements: Array, cell_shape: tuple[int, ...]) -> Array:
        if self.source is None:
            return elements.reshape(cell_shape)
        return elements.ravel()[self.source]


def uses_of(prior: TracedPrior, name: str) -> list[str]:
    """Everything but its own density that depends on a site. Deterministic sites do not count."""
    children = [other for other in prior.flows.log_density if name in prior.parents(other)]
    set_fields = [field for field, flows in prior.observable.items() if name in sites_in(flows)]
    return [f"site '{child}'" for child in children] + set_fields


def copies_of(prior: TracedPrior, name: str, flow: Flow, reward_parameter: str | None) -> Copies:
    """Where the site lands in a reward parameter, or else in the transition probabilities."""
    shape = prior.sites[name].shape
    if not flow.copied:
        target = (
            "transitions are" if reward_parameter is None else f"the reward {reward_parameter} is"
        )
        raise NotConjugateError(f"{target} computed from it, not copied from it")
    if flow.is_site:
        return Copies(shape)

    def cells(evaluation: Evaluation) -> jax.Array:
        if reward_parameter is None:
            return probabilities_of(evaluation.mdp.transitions)
        return evaluation.reward_parameters[reward_parameter]

    def source() -> jax.Array:
        # Copies of numbered elements change sign with them; every other cell stays as it is.
        numbers = 1.0 + jnp.arange(np.prod(shape)).reshape(shape)
        plus, minus = (cells(prior.evaluate_at({name: sign * numbers})) for sign in (1, -1))
        return jnp.where((plus > 0) & (plus == -minus), plus - 1, -1).astype(int)

    return Copies(shape, computed_once(source))


def copies_in_rewards(prior: TracedPrior, name: str, family: type, parameter: str) -> Copies:
    """Where the site lands in one `parameter` of rewards, if that is all that it sets."""
    if prior.reward_family is not family:
        raise OtherFamilyError
    parameters = prior.flows.reward_parameters
    others = [flows for other, flows in parameters.items() if other != parameter]
    if name in sites_in(others):
        wanted = family.__name__.removesuffix("Probs")
        raise NotConjugateError(f"it is not just the {parameter} of {wanted} rewards")
    return copies_of(prior, name, parameters[parameter][name], parameter)
