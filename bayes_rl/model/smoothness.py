"""Whether a site has gradients that NUTS can use.

Both kernels are right either way; the choice is about mixing. So where the structure of the prior
leaves it open, a numerical probe may decide.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.core.generative.observing import log_likelihood
from bayes_rl.core.rewards.affine import family_of
from bayes_rl.core.rewards.cells import is_noisy, reward_log_prob, sample_rewards
from bayes_rl.core.rewards.distributions import is_plain_family
from bayes_rl.core.rewards.families import FAMILIES
from bayes_rl.core.steps import Steps
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.generator import as_key, key_bits
from bayes_rl.tracing.dataflow import Flows
from bayes_rl.tracing.evaluation import Evaluation, Values
from bayes_rl.tracing.traced_prior import TracedPrior, sites_in

_SEGMENTS, _POINTS = 8, 200
_REWARDS_TRIED = 64
# The share of an output's whole variation that one step must leave unexplained to be a jump.
_JUMP_SHARE = 0.05


def why_not_smooth(prior: TracedPrior, name: str, draws: Values) -> str | None:
    """Why the posterior has no usable gradient in a continuous site, or None if it has."""
    flows = prior.flows
    supports = flows.reward_bounds if prior.fields is None else prior.step_flows.supports
    if name in sites_in([supports, flows.observed_support]):
        return "it bounds the values that can be observed"
    reached = [leaf[name] for leaf in jax.tree.leaves(_read_flows(prior)) if name in leaf]
    # The derivative that a user may have given a callback would call back in 32 bits.
    if prior.has_wide_callback or not _is_differentiable(prior, name):
        return "JAX cannot differentiate the prior with respect to it"
    may_jump = any(flow.jumps for flow in reached)
    if may_jump and (not all(flow.smooth for flow in reached) or _jumps(prior, name, draws)):
        return "it passes through a threshold or rounding"
    is_composite = prior.reward_family not in (None, *FAMILIES) and not is_plain_family(
        family_of(prior.shapes.mdp.rewards)
    )
    has_branches = may_jump or (is_composite and name in sites_in(flows.mdp.rewards))
    if has_branches and _has_nan_gradients(prior, name, draws):
        return "its gradient is NaN, as when a branch that is not taken is undefined"
    return None


def _has_nan_gradients(prior: TracedPrior, name: str, draws: Values) -> bool:
    """At many draws from the prior, with rewards that each might pay."""

    def is_broken(values: Values, key: Array) -> Array:
        fit_of = _simulated_fit(prior, prior.evaluate_at(values), key)

        def total(value: Array) -> Array:
            moved = values | {name: value}
            fit = fit_of(prior.evaluate_at(moved).mdp)
            terms = jnp.concatenate([_outputs(prior, name, moved), fit])
            return jnp.where(jnp.isfinite(terms), terms, 0.0).sum()

        return jnp.isnan(jax.grad(total)(values[name])).any()

    def share(values: Values) -> Array:
        keys = jax.random.split(as_key(key_bits(0)), len(values[name]))
        return jax.lax.map(lambda inputs: is_broken(*inputs), (values, keys)).mean()

    # A draw far in a tail may overflow, and NUTS copes with that.
    return bool(computed_once(share, {site: d[:32] for site, d in draws.items()}) > 0.1)


def _simulated_fit(prior: TracedPrior, at: Evaluation, key: Array) -> Callable[[Any], Array]:
    """From an MDP to the log densities of outcomes that `at` might give."""
    if prior.fields is not None:
        steps = at.mdp.random_steps(key, _REWARDS_TRIED)
        return lambda mdp: jax.vmap(functools.partial(log_likelihood, mdp))(steps)
    cell_key, reward_key = jax.random.split(key)
    cell = jax.random.randint(cell_key, (_REWARDS_TRIED,), 0, math.prod(prior.reward_shape))
    paid = at.mean_rewards.ravel()[cell]
    with contextlib.suppress(NotImplementedError, ValueError):  # it has no way to be drawn
        paid = sample_rewards(reward_key, at.mdp.rewards, cell)
    return lambda mdp: (
        reward_log_prob(mdp.rewards, cell, paid) if is_noisy(mdp.rewards) else jnp.zeros(1)
    )


def _read_flows(prior: TracedPrior) -> Any:
    return prior.flows.mdp if prior.fields is None else prior.step_flows.sites, prior.flows.inputs


def _read(prior: TracedPrior, at: Evaluation) -> Any:
    """What the posterior density reads: with features, at steps that no site moves."""
    if prior.fields is None:
        return at.mdp, at.inputs
    steps = prior.evaluate_at({}).mdp.random_steps(as_key(key_bits(0)), _REWARDS_TRIED)

    def distributions(step: Steps) -> Any:
        outcomes = at.mdp.outcomes(step.next_state, step.reward, step.terminated)
        return at.mdp.at(step.state, step.action, outcomes).sites

    return jax.vmap(distributions)(steps), at.inputs


def _outputs(prior: TracedPrior, name: str, values: Values) -> Array:
    arrays = jax.tree.leaves(_read(prior, prior.evaluate_at(values)))
    flows: list[Flows] = jax.tree.leaves(_read_flows(prior))
    reached = [jnp.ravel(a) for a, flow in zip(arrays, flows, strict=True) if name in flow]
    return jnp.concatenate([jnp.zeros(1), *reached]).astype(float)


def _is_differentiable(prior: TracedPrior, name: str) -> bool:
    def total(value: Array) -> Array:
        densities = prior.evaluate_at({name: value}).log_density.values()
        return _outputs(prior, name, {name: value}).sum() + sum(densities)

    try:
        jax.eval_shape(jax.grad(total), prior.site_shapes[name])
    except (NotImplementedError, ValueError, TypeError):
        return False
    return True


def _jumps(prior: TracedPrior, name: str, draws: Values) -> bool:
    """Walk between prior draws, and look for a change that the derivative does not account for."""

    def largest_share(segment: tuple[Values, Array]) -> Array:
        values, end = segment
        direction = (end - values[name]) / _POINTS

        def at(step: Array) -> tuple[Array, Array]:
            position = values[name] + step * direction
            return jax.jvp(
                lambda value: _outputs(prior, name, values | {name: value}),
                (position,),
                (direction,),
            )

        def walk(carry: Any, step: Array) -> tuple[Any, None]:
            (last, last_slope), unexplained, variation = carry
            output, slope = at(step)
            change = jnp.where(output == last, 0.0, jnp.abs(output - last))
            excess = change - 2 * jnp.maximum(jnp.abs(slope), jnp.abs(last_slope))
            excess -= 1e-9 * jnp.nan_to_num(jnp.abs(output), posinf=0.0)
            return ((output, slope), jnp.fmax(unexplained, excess), variation + change), None

        first = at(jnp.zeros(()))
        start = first, jnp.zeros_like(first[0]), jnp.zeros_like(first[0])
        (_, unexplained, variation), _ = jax.lax.scan(walk, start, jnp.arange(1.0, _POINTS + 1))
        return ((unexplained > 0) & (unexplained >= _JUMP_SHARE * variation)).any()

    # The longest segments reach thresholds in the tails.
    order = np.argsort(draws[name].reshape(len(draws[name]), -1)[:, 0])
    starts = {site: values[order[:_SEGMENTS]] for site, values in draws.items()}
    segments = starts, draws[name][order[-_SEGMENTS:]]
    return bool(computed_once(functools.partial(jax.lax.map, largest_share), segments).any())
