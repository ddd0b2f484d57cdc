"""Adaptive random-walk Metropolis-Hastings, which NumPyro does not have."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.infer import init_to_median
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import initialize_model

from bayes_rl.sampling import adaptation
from bayes_rl.sampling.adaptation import Tuning, Window, stretch


def target_acceptance(size: int) -> float:
    """From the best rate in one dimension, 0.44, to its limit in many."""
    return 0.234 + 0.206 / max(size, 1)


def metropolis_move(
    key: Array, potential: Callable[[Array], Array], position: Array, tuning: Tuning
) -> tuple[Array, Array]:
    """The new position and the mean acceptance.

    A tuned walk forgets its start in about 3d proposals, so 10 + 5d make a move that is about as
    good as one of NUTS.
    """
    n_proposals = 10 + 5 * len(position)

    def propose(carry: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], Array]:
        position, energy = carry
        noise = jax.random.normal(key, (len(position) + 1,))
        proposal = position + tuning.step_size * stretch(tuning.shape, noise[1:])
        new_energy = potential(proposal)
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(energy - new_energy, 0.0)))
        accepted = jax.scipy.special.ndtr(noise[0]) < chance
        kept = jnp.where(accepted, proposal, position), jnp.where(accepted, new_energy, energy)
        return kept, chance

    start = position, potential(position)
    (position, _), chances = jax.lax.scan(propose, start, jax.random.split(key, n_proposals))
    return position, chances.mean()


class MetropolisState(NamedTuple):
    i: Any
    z: Any
    accept_prob: Any
    tuning: Tuning
    window: Window
    rng_key: Any


class MetropolisHastings(MCMCKernel):
    """The library's random walk as a NumPyro kernel, for any model with continuous sites.

    `numpyro.infer.MCMC(MetropolisHastings(model), ...)` tunes the size and shape of the proposals
    during warm-up. Each sample takes 10 + 5d proposals on d coordinates.
    """

    sample_field = "z"
    default_fields = ("z", "accept_prob")

    def __init__(self, model: Callable[..., Any]) -> None:
        self.model = model

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> MetropolisState:
        if rng_key.ndim > (0 if jax.dtypes.issubdtype(rng_key.dtype, jax.dtypes.prng_key) else 1):
            raise ValueError('MetropolisHastings needs chain_method="sequential" or "parallel".')
        start_key, rng_key = jax.random.split(rng_key)
        found, self._potential_for, self._postprocess_for, _ = initialize_model(
            start_key,
            self.model,
            init_strategy=init_to_median,
            dynamic_args=True,
            model_args=model_args,
            model_kwargs=model_kwargs,
            validate_grad=False,
        )
        self._n_warmup = num_warmup
        z = found.z if init_params is None else init_params
        tuning = adaptation.first_tuning(jnp.ones_like(ravel_pytree(z)[0]))
        window = adaptation.open_window(tuning)
        return MetropolisState(jnp.array(0), z, jnp.zeros(()), tuning, window, rng_key)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Any], Any]:
        return self._postprocess_for(*model_args, **model_kwargs)

    def sample(self, state: MetropolisState, model_args: Any, model_kwargs: Any) -> MetropolisState:
        potential = self._potential_for(*model_args, **model_kwargs)
        position, unravel = ravel_pytree(state.z)
        move_key, rng_key = jax.random.split(state.rng_key)
        position, acceptance = metropolis_move(
            move_key, lambda flat: potential(unravel(flat)), position, state.tuning
        )
        shortfall = target_acceptance(len(position)) - acceptance
        progress = state.i + 1, jnp.asarray(self._n_warmup)
        tuning, window = jax.lax.cond(
            state.i < self._n_warmup,
            lambda: adaptation.adapt(
                state.tuning, state.window, (position, None), shortfall, progress
            ),
            lambda: (state.tuning, state.window),
        )
        return MetropolisState(state.i + 1, unravel(position), acceptance, tuning, window, rng_key)
