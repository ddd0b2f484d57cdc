"""Recognising a prior again in another process, on any version of JAX.

It is known by what it does: its sites, and what it computes at a few recorded values. How its
sites are sampled plays no part, since that may change from one release to the next.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from bayes_rl.core.mdp import probabilities_of, successors_of
from bayes_rl.core.rewards.affine import AffineRewards
from bayes_rl.core.rewards.cells import family_name, is_noisy
from bayes_rl.core.rewards.distributions import base_distribution, log_prob, mean_of
from bayes_rl.model.analysis import Model
from bayes_rl.storage.records import PriorRecord
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.errors import PriorError
from bayes_rl.tracing.evaluation import Values

_PROBES = 8


# A site of these families is known by its parameters unless it was probed. Files depend on this.
_PARAMETERS = {
    dist.Dirichlet: ("concentration",),
    dist.Beta: ("concentration0", "concentration1"),
    dist.Gamma: ("concentration", "rate"),
    dist.InverseGamma: ("concentration", "rate"),
    dist.Normal: ("loc", "scale"),
}


@functools.lru_cache(8)
def record_of(model: Model) -> PriorRecord:
    probes = {name: draws[:_PROBES] for name, draws in model.prior_draws.items()}
    behaviour = computed_once(functools.partial(_behaviour, model), probes)
    return PriorRecord(_outline(model), probes, {name: x.tolist() for name, x in behaviour.items()})


def check_same_prior(model: Model, saved: PriorRecord) -> None:
    def mismatch(detail: str) -> PriorError:
        return PriorError(
            f"The prior does not match the one that was saved: {detail}. If it is made from data, "
            "as by scaled_to, make it from the same data as then."
        )

    outline, before = _outline(model), saved.outline
    for part in [*before, *outline]:
        if before.get(part) != outline.get(part):
            was, now = (each.get(part, "absent") for each in (before, outline))
            raise mismatch(f"{part} was {was}, and is now {now}")
    behaviour = computed_once(functools.partial(_behaviour, model), saved.probes)
    before = saved.behaviour
    for part in [*before, *behaviour]:
        if (
            part not in before
            or part not in behaviour
            or not np.allclose(before[part], behaviour[part], rtol=1e-6, atol=1e-12)
        ):
            raise mismatch(f"{part} differ")


def _outline(model: Model) -> dict[str, str]:
    rewards = (
        family_name(model.prior.shapes.mdp.rewards) if model.prior.reward_family else "noise-free"
    )
    return {
        "its size": f"{model.n_states} states and {model.n_actions} actions",
        "the reward model": f"{rewards} {list(model.prior.reward_shape)}",
    } | {
        f"site '{name}'": f"{site.family.__name__} {list(site.shape)}"
        for name, site in model.prior.sites.items()
    }


def _pattern(shape: tuple[int, ...], period: int) -> Array:
    return 0.25 + (jnp.arange(math.prod(shape)) % period).reshape(shape) / (2 * period)


def _checksum(array: Any) -> Array:
    array = jnp.nan_to_num(jnp.asarray(array, float), posinf=1e30, neginf=-1e30)
    return (array * _pattern(array.shape, 1009)).sum()


def _behaviour(model: Model, probes: Values) -> dict[str, Array]:
    prior = model.prior
    patterns = {n: _pattern(s.shape, 7) for n, s in prior.sites.items() if n not in probes}
    by_parameters = [name for name in patterns if prior.sites[name].family in _PARAMETERS]

    def at_probe(values: Values) -> dict[str, Array]:
        at = prior.evaluate_at(values | patterns)
        mdp = at.mdp
        parts = {
            f"the densities of site '{n}'": [x]
            for n, x in at.log_density.items()
            if n not in by_parameters
        }
        for name in by_parameters:
            given = (at.parameters[name][key] for key in _PARAMETERS[prior.sites[name].family])
            parts[f"the parameters of site '{name}'"] = [
                jnp.broadcast_to(x, prior.sites[name].shape) for x in given
            ]
        parts["the transitions"] = jax.tree.leaves(
            [probabilities_of(mdp.transitions), successors_of(mdp.transitions)]
        )
        parts["the rewards"] = [at.mean_rewards]
        if type(outer := base_distribution(mdp.rewards)) is AffineRewards:
            mean = mean_of(outer.base)
            typical = jnp.floor(mean) if outer.base.support.is_discrete else mean
            tables = outer.loc, outer.scale, log_prob(outer.base, typical)
            parts["the rewards"] += [jnp.broadcast_to(x, prior.reward_shape) for x in tables]
        elif is_noisy(mdp.rewards):
            typical = (
                jnp.floor(at.mean_rewards) if mdp.rewards.support.is_discrete else at.mean_rewards
            )
            parts["the rewards"].append(log_prob(mdp.rewards, typical))
        parts["the start, terminal states or allowed actions"] = [
            mdp.initial,
            mdp.terminal,
            mdp.allowed,
        ]
        return {name: jnp.stack([_checksum(x) for x in arrays]) for name, arrays in parts.items()}

    return jax.lax.map(at_probe, probes) if probes else at_probe({})
