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

from bayes_rl.core.generative.frozen import FrozenMDP
from bayes_rl.core.generative.observing import observed
from bayes_rl.core.generative.statistics import FeatureStatistics, rows_of, steps_in
from bayes_rl.core.mdp import probabilities_of, successors_of
from bayes_rl.core.rewards.affine import AffineRewards, family_of
from bayes_rl.core.rewards.cells import family_name, is_noisy
from bayes_rl.core.rewards.distributions import base_distribution, log_prob, mean_of
from bayes_rl.model.analysis import Model
from bayes_rl.model.generative.analysed import GenerativeModel
from bayes_rl.storage import trees
from bayes_rl.storage.records import Arrays, PriorRecord
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.errors import PriorError
from bayes_rl.support.generator import as_key, key_bits
from bayes_rl.tracing.evaluation import Values

_PROBES = 8
_STEPS = "(steps)"  # among the probes: the rows at which a step with features is evaluated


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
    if isinstance(model, GenerativeModel):
        probes[_STEPS] = computed_once(_varied_steps, jax.tree.map(lambda x: x[0], model.examples))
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


def with_saved_summaries(model: Any, data: FeatureStatistics, saved: Arrays) -> FeatureStatistics:
    """They are rounded as the saved learner's were. Their basis may change from one release to the
    next, so they are taken only if they give the same likelihood as those just made from the steps.
    """
    kept = trees.restored(data.summaries, saved, lambda _: True)

    def likelihood(summaries: dict[str, Any]) -> list[Array]:
        vector = _pattern((model.parameters.size,), 1009)
        return [own.log_likelihood(vector, summaries[n]) for n, own in model.summaries.items()]

    pairs = zip(*(computed_once(likelihood, each) for each in (kept, data.summaries)), strict=True)
    is_same = all(np.allclose(a, b, rtol=1e-9, atol=1e-9) for a, b in pairs)
    return data._replace(summaries=kept) if is_same else data


def _outline(model: Model) -> dict[str, str]:
    sites = {
        f"site '{name}'": f"{site.family.__name__} {list(site.shape)}"
        for name, site in model.prior.sites.items()
    }
    if model.fields is not None:
        sampled = model.prior.step_flows.sites
        return {
            "its size": f"features and {model.n_actions} actions",
            "its list of fields": ", ".join(model.fields.number_names),
            **{f"the model of '{n}'": type(family_of(d)).__name__ for n, d in sampled.items()},
        } | sites
    rewards = (
        family_name(model.prior.shapes.mdp.rewards) if model.prior.reward_family else "noise-free"
    )
    return {
        "its size": f"{model.n_states} states and {model.n_actions} actions",
        "the reward model": f"{rewards} {list(model.prior.reward_shape)}",
    } | sites


def _varied_steps(mdp: FrozenMDP) -> Array:
    """Half are moved off the paths, on which a covariate may be 0 throughout."""
    rows = rows_of(mdp.random_steps(as_key(key_bits(0)), 4 * max(mdp.n_actions, 16)))
    shift = 4 * _pattern((len(rows), mdp.fields.size), 13) - 1
    shift = jnp.where(mdp.fields.is_whole, jnp.round(shift), shift)
    return jnp.nan_to_num(jnp.concatenate([rows, rows.at[:, : mdp.fields.size].add(shift)]))


def _of_steps(mdp: FrozenMDP, rows: Array) -> dict[str, list[Array]]:
    def of_step(row: Array) -> dict[str, Array]:
        seen = observed(mdp, steps_in(row))
        return seen.computed | {name: site.log_density() for name, site in seen.sites.items()}

    # No one step may swamp the others in a checksum.
    return {
        f"the step's values for '{name}'": [jnp.where(jnp.isfinite(x), jnp.arcsinh(x), -1.0)]
        for name, x in jax.vmap(of_step)(rows).items()
    } | {"the actions": [mdp.actions]}


def _pattern(shape: tuple[int, ...], period: int) -> Array:
    return 0.25 + (jnp.arange(math.prod(shape)) % period).reshape(shape) / (2 * period)


def _checksum(array: Any) -> Array:
    array = jnp.nan_to_num(jnp.asarray(array, float), posinf=1e30, neginf=-1e30)
    return (array * _pattern(array.shape, 1009)).sum()


def _checksums(parts: dict[str, list[Any]]) -> dict[str, Array]:
    return {name: jnp.stack([_checksum(x) for x in arrays]) for name, arrays in parts.items()}


def _behaviour(model: Model, probes: Values) -> dict[str, Array]:
    prior, rows = model.prior, (probes := dict(probes)).pop(_STEPS, None)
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
        if rows is not None:
            return _checksums(parts | _of_steps(mdp, rows))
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
        rules = [mdp.initial, mdp.terminal, mdp.allowed]
        parts["the start, terminal states or allowed actions"] = rules
        return _checksums(parts)

    return jax.lax.map(at_probe, probes) if probes else at_probe({})
