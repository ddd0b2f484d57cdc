"""Whether a site has gradients that NUTS can use.

Both kernels are right either way; the choice is about mixing. So where the structure of the prior
leaves it open, a numerical probe may decide.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.core.rewards import is_noisy
from bayes_rl.support.runtime import compiled
from bayes_rl.tracing.dataflow import Flows
from bayes_rl.tracing.traced_prior import Evaluation, TracedPrior, Values, sites_in

_SEGMENTS, _POINTS = 8, 200
# The share of an output's whole variation that one step must leave unexplained to be a jump.
_JUMP_SHARE = 0.05


def why_not_smooth(prior: TracedPrior, name: str, draws: Values) -> str | None:
    """Why the posterior has no usable gradient in a continuous site, or None if it has."""
    flows = prior.flows
    bounds = [flows.mdp.rewards.support] if is_noisy(flows.mdp.rewards) else []
    if name in sites_in([*bounds, flows.observed_support]):
        return "it bounds the values that can be observed"
    reached = [leaf[name] for leaf in jax.tree.leaves(_read(flows)) if name in leaf]
    if not _is_differentiable(prior, name):
        return "JAX cannot differentiate the prior with respect to it"
    if not any(flow.jumps for flow in reached):
        return None
    if not all(flow.smooth for flow in reached) or _jumps(prior, name, draws):
        return "it passes through a threshold or rounding"
    return None


def _read(evaluation: Evaluation) -> Any:
    """What the posterior density reads. `Flows` or arrays, as the evaluation has them."""
    return evaluation.mdp, evaluation.inputs


def _outputs(prior: TracedPrior, name: str, values: Values) -> Array:
    arrays = jax.tree.leaves(_read(prior.evaluate_at(values)))
    flows: list[Flows] = jax.tree.leaves(_read(prior.flows))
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
    probe = compiled(lambda segments: jax.lax.map(largest_share, segments))
    return bool(probe((starts, draws[name][order[-_SEGMENTS:]])).any())
