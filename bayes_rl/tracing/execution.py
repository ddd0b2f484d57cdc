"""Calling a user's prior under NumPyro's handlers, and explaining the ways that can fail."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpyro
from jax import Array
from jax.extend.core import get_opaque_trace_state

from bayes_rl.core.generative.mdp import GenerativeMDP
from bayes_rl.core.mdp import MDP
from bayes_rl.core.populations.population import Population
from bayes_rl.support.errors import PriorError
from bayes_rl.support.phrases import kind_of
from bayes_rl.support.user_code import explaining_errors, one_at_a_time

Prior = Callable[[], Any]  # it returns an MDP or a GenerativeMDP
Message = dict[str, Any]

IN_UNIT = "in_unit"  # our mark on a site that each unit has for itself
# NumPyro's mark on a site that its own scan or cond has already dealt with.
_IN_CONTROL_FLOW = "_control_flow_done"


def is_in_control_flow(message: Message) -> bool:
    return bool(message.get(_IN_CONTROL_FLOW))


def is_latent(message: Message) -> bool:
    return message["type"] == "sample" and not message["is_observed"]


class _Supply(numpyro.primitives.Messenger):
    """Gives values to the latent sites that the prior's own handlers have left open."""

    def __init__(self, value_for: Callable[[Message], Array | None]) -> None:
        self.value_for, self.trace = value_for, get_opaque_trace_state()
        super().__init__()

    def process_message(self, message: Message) -> None:
        if message["type"] == "plate" and message["args"][1] not in (None, message["args"][0]):
            raise PriorError(f"Plate '{message['name']}' subsamples, which a prior cannot do.")
        if message["type"] == "prng_key":
            raise PriorError("A prior must take all its randomness from numpyro.sample.")
        if message["type"] == "control_flow" and not _numpyro_marks_control_flow():
            raise PriorError(
                f"NumPyro {numpyro.__version__} marks the sites inside its scan and cond in a way "
                "that this bayes_rl does not know. Upgrade bayes_rl, or write a Python loop."
            )
        if (
            message["type"] in ("sample", "deterministic")
            and get_opaque_trace_state() != self.trace
        ):
            raise PriorError(
                f"Site '{message['name']}' is inside a JAX transformation, such as lax.scan, "
                "lax.cond, vmap or jit, where NumPyro cannot follow it. Sample the whole array "
                "outside and pass it in; or use numpyro.plate, or the scan or cond in "
                "numpyro.contrib.control_flow."
            )
        if not is_latent(message):
            return
        if message["value"] is None:
            message["value"] = self.value_for(message)
        elif not is_in_control_flow(message):
            # Set by the prior's own `substitute`: a fixed value, as it is to NumPyro's samplers.
            message["is_observed"] = True


@functools.cache
def _numpyro_marks_control_flow() -> bool:
    """Without the mark, such a site would be taken for a fixed value, and never learned."""
    from numpyro.contrib.control_flow import scan

    def step(carry: None, _: None) -> tuple[None, None]:
        numpyro.sample("probe", numpyro.distributions.Normal())
        return None, None

    with numpyro.handlers.block(), numpyro.handlers.trace() as sites:
        numpyro.handlers.seed(lambda: scan(step, None, None, length=1), jax.random.key(0))()
    return is_in_control_flow(sites["probe"])


def execute(
    prior: Prior,
    value_for: Callable[[Message], Array | None],
    key: Array,
    values: dict[str, Array] | None = None,
) -> tuple[Any, dict[str, Message]]:
    """The prior's MDP and its sites. A latent site for which `value_for` gives None is sampled.

    Sites inside NumPyro's `scan` or `cond` hear only from its own handlers, so take `values`.
    """
    handlers = numpyro.handlers
    with (
        one_at_a_time,
        explaining_errors("The prior"),
        handlers.trace() as sites,
        handlers.seed(rng_seed=key),
        handlers.substitute(data=values or {}),
        _Supply(value_for),
    ):
        if isinstance(mdp := prior(), Population):
            shared, mdp = set(sites), mdp.unit()
            for name in sites.keys() - shared:
                sites[name][IN_UNIT] = True
            if not isinstance(mdp, MDP | GenerativeMDP):
                raise PriorError(f"unit must return an MDP or a GenerativeMDP, not {kind_of(mdp)}.")
    if not isinstance(mdp, MDP | GenerativeMDP):
        raise PriorError(
            f"The prior returned {'nothing' if mdp is None else kind_of(mdp)}. End it with "
            "`return bayes_rl.MDP(transitions, rewards)` or a bayes_rl.GenerativeMDP; or if it is "
            "half of a prior, join it to the other half with bayes_rl.priors.combine."
        )
    return mdp, sites


def check_is_prior(prior: Any) -> None:
    if isinstance(prior, MDP | GenerativeMDP | Population):
        what = "A Population" if isinstance(prior, Population) else "An MDP"
        raise PriorError(
            f"{what} is not a prior. Pass a function that calls numpyro.sample and returns one."
        )
    if not callable(prior):
        raise PriorError(f"A prior is a function that returns an MDP, not {kind_of(prior)}.")
    try:
        inspect.signature(prior).bind()
    except TypeError as error:
        raise PriorError(
            f"A prior is called without arguments, but this one is {error}. Bind its arguments "
            "first, with functools.partial; or, if it returns a prior, pass what it returns."
        ) from None
