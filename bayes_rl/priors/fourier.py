"""A Gaussian process as a linear regression on random Fourier features (Rahimi and Recht 2007)."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy.special import ndtri

from bayes_rl.core.mdp_fields import is_traced
from bayes_rl.priors.common import parameter, sample_each
from bayes_rl.support.arguments import whole_number


def fourier_features(
    name: str,
    length_scales: Any,
    *,
    outputs: int | None = None,
    scale: Any = 1.0,
    n_features: int = 100,
    seed: int = 0,
) -> Callable[..., Array]:
    """An unknown smooth function. Call this inside a prior, and the result inside its `step`.

    Each output is nearly a Gaussian process with mean zero and covariance
    `scale**2 * exp(-sum(((x - y) / length_scales)**2) / 2)`.

    Args:
        name: of the normal site that holds the weights, `[n_features]` or `[outputs, n_features]`.
        length_scales: one for each number that the function takes. If they are sampled, cost grows
            with the steps.
        outputs: how many independent functions there are. Default: one, which gives a number.
        scale: the prior standard deviation, for all outputs or for each. It may be sampled.
        n_features: an even number. The covariance is out by about `scale**2 / sqrt(n_features)`.
        seed: fixes the frequencies.

    Returns:
        The function. It takes numbers and arrays, and joins them into one vector of inputs.

    Raises:
        ValueError: if a scale is not positive, or there is not one length scale for each input.

    Example:
        >>> def prior():
        ...     push = fourier_features("push", [0.5, 2.0], scale=0.1)
        ...     def step(state, action):
        ...         x = numpyro.sample("x", dist.Normal(push(state["x"], action), 0.01))
        ...         return {"x": x}, -(x**2)
        ...     return GenerativeMDP(step, initial={"x": 1.0}, actions=[-1.0, 1.0])
    """
    if whole_number("n_features", n_features) % 2:
        raise ValueError(f"n_features must be even, for sines and cosines, not {n_features}.")
    shape = () if outputs is None else (whole_number("outputs", outputs),)
    lengths = _positive("length_scales", length_scales, None).ravel()
    spread = _positive("scale", scale, shape)[..., None]
    weights = sample_each(name, dist.Normal(0.0, spread), (*shape, n_features))
    # A Latin hypercube. NumPy never changes this generator, so a saved learner finds its prior.
    count, random = n_features // 2, np.random.RandomState(whole_number("seed", seed, least=0))
    order, jitter = random.rand(2, count, len(lengths))
    frequencies = ndtri((order.argsort(0) + jitter) / count) / lengths

    def function(*inputs: Any) -> Array:
        x = jnp.concatenate([jnp.ravel(jnp.asarray(each, float)) for each in inputs])
        if len(x) != len(lengths):
            raise ValueError(
                f"'{name}' was given {len(x)} numbers, but has {len(lengths)} length_scales. "
                "Give it one for each number."
            )
        angles = frequencies @ x
        return weights @ (jnp.concatenate([jnp.cos(angles), jnp.sin(angles)]) / np.sqrt(count))

    return function


def _positive(name: str, value: Any, shape: tuple[int, ...] | None) -> Any:
    if is_traced(value):
        return jnp.asarray(value, float)
    return parameter(name, value, np.shape(value) if shape is None else shape)
