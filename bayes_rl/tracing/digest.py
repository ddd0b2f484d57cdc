"""A digest of what a prior computes, so that compiled code is reused exactly when it is right.

The function's identity will not do. Two calls of a ready prior give different functions that
mean the same, and one function means something new once a global that it reads has changed.
"""

import hashlib
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from bayes_rl.core.rewards import base_distribution, is_noisy, reward_shape
from bayes_rl.support.errors import PriorError
from bayes_rl.support.generator import as_key
from bayes_rl.tracing.execution import Message, Prior, execute

Shapes = dict[str, jax.ShapeDtypeStruct]
_STANDARD_MODULES = ("numpyro.distributions.continuous", "numpyro.distributions.discrete")


def fingerprint(prior: Prior) -> tuple[str, Shapes]:
    """The digest, and the shape of each latent site in the order that the prior samples them."""
    outline, shapes = _traced(prior)
    return digest_of(outline), shapes


def check_is_repeatable(prior: Prior) -> None:
    """Noise from outside NumPyro would be frozen into the model, and never inferred."""
    first, second = _Transcript(), _Transcript()
    for transcript in (first, second):
        _absorb(transcript, _traced(prior)[0])
    if first.digest.digest() != second.digest.digest():
        raise PriorError(
            "The prior computes something different each time it is called. Take all its "
            "randomness from numpyro.sample, not from numpy.random or random; draw any fixed "
            "random table outside it."
        )


class _Transcript:
    """A digest that ignores memory addresses, which differ between traces of a callback."""

    def __init__(self) -> None:
        self.digest = hashlib.sha256()

    def update(self, data: bytes) -> None:
        self.digest.update(re.sub(rb"0x[0-9a-f]{6,}", b"", data))


def _traced(prior: Prior) -> tuple[list[Any], Shapes]:
    shapes: Shapes = {}

    def outline(real: Array, whole: Array, key: Array) -> Any:
        def placeholder(site: Message) -> Array:
            shape = (*site["kwargs"]["sample_shape"], *site["fn"].shape())
            # The barrier makes each site a variable of its own, even a scalar one.
            scalar = jax.lax.optimization_barrier(whole if site["fn"].support.is_discrete else real)
            return jax.lax.broadcast(scalar, shape)

        mdp, sites = execute(prior, placeholder, key)
        parts: list[Any] = [mdp, _opaque_behaviour(mdp.rewards, None)]
        for name, site in sites.items():
            if site["type"] == "sample":
                value = site["value"]
                if not site["is_observed"]:
                    dtype = int if site["fn"].support.is_discrete else float
                    shapes[name] = jax.ShapeDtypeStruct(value.shape, np.dtype(dtype))
                behaviour = _opaque_behaviour(site["fn"], value)
                parts.append({name: (site["fn"], value, site["scale"], behaviour)})
            elif site["type"] == "deterministic":
                parts.append({name: site["value"]})
            elif site["type"] == "plate":
                parts.append({name: None})
        return in_fixed_order(parts)

    key = jax.eval_shape(as_key, np.zeros(2, np.uint32))
    jaxpr, outputs = jax.make_jaxpr(outline, return_shape=True)(np.float64(0), np.int64(0), key)
    return [str(jax.tree.structure(outputs)), list(shapes), jaxpr], shapes


def in_fixed_order(tree: Any) -> Any:
    """With distributions as dictionaries, since NumPyro's order of fields varies by process."""

    def spelled_out(node: Any) -> Any:
        if not is_noisy(node):
            return node
        settings = [
            (name, vars(node).get(name)) for name in sorted(node.gather_pytree_aux_fields())
        ]
        fields = {name: vars(node).get(name) for name in node.gather_pytree_data_fields()}
        return {f"{type(node).__qualname__}{settings}": in_fixed_order(fields)}

    return jax.tree.map(spelled_out, tree, is_leaf=is_noisy)


def _opaque_behaviour(distribution: Any, value: Array | None) -> Any:
    """The density of a distribution that its parameters may not fully describe."""
    if not is_noisy(distribution):
        return None
    if type(base_distribution(distribution)).__module__ in _STANDARD_MODULES:
        return None
    if value is None:
        return distribution.log_prob(jnp.zeros(reward_shape(distribution)))
    return distribution.log_prob(value)


def digest_of(item: Any) -> str:
    """Of nested lists of arrays, traced programs, and things that their `repr` describes fully."""
    digest = hashlib.sha256()
    _absorb(digest, item)
    return digest.hexdigest()


def _absorb(digest: Any, item: Any) -> None:
    if hasattr(item, "consts") and isinstance(item, ClosedJaxpr):
        for constant in item.consts:
            _absorb(digest, constant)
        _absorb_equations(digest, item.jaxpr)
    elif isinstance(item, Jaxpr):
        _absorb_equations(digest, item)
    elif isinstance(item, tuple | list):
        digest.update(b"(%d" % len(item))
        for part in item:
            _absorb(digest, part)
    elif hasattr(item, "dtype") and hasattr(item, "__array__") and not isinstance(item, type):
        is_key = jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(item) if is_key else item)
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(array.tobytes())
    else:
        digest.update(repr(item).encode())


def _absorb_equations(digest: Any, jaxpr: Jaxpr) -> None:
    numbers = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def absorb_atoms(atoms: Any) -> None:
        _absorb(digest, [[a.val] if isinstance(a, Literal) else numbers[a] for a in atoms])

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        digest.update(name.encode())
        absorb_atoms(equation.invars)
        for key, parameter in sorted(equation.params.items()):
            # Derivative rules are fresh objects in every trace, and change no value.
            if not name.startswith("custom_") or key.endswith("jaxpr"):
                _absorb(digest, parameter)
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    absorb_atoms(jaxpr.outvars)
