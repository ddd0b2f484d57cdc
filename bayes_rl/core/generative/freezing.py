"""Tracing a `GenerativeMDP`'s step, and holding it to the rules of what a step may do."""

import itertools
import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.extend.core import Jaxpr, Literal, get_opaque_trace_state

from bayes_rl.core.generative.fields import Fields
from bayes_rl.core.generative.frozen import (
    CONTINUOUS,
    UNBOUNDED,
    FrozenMDP,
    Output,
    Signature,
    Stepped,
)
from bayes_rl.core.generative.mdp import OUTCOMES, GenerativeMDP
from bayes_rl.core.mdp_fields import is_traced, no_mean_message
from bayes_rl.core.rewards.affine import as_affine
from bayes_rl.core.rewards.cells import bounds_of
from bayes_rl.core.rewards.distributions import base_distribution, in_fixed_order, mean_of
from bayes_rl.core.rewards.frozen import frozen
from bayes_rl.support.errors import PriorError
from bayes_rl.support.generator import as_key, sample
from bayes_rl.support.jaxprs.callbacks import with_narrow_callbacks
from bayes_rl.support.jaxprs.program import (
    JUMPS,
    inputs_read,
    program_of,
    trace,
    with_constants_hoisted,
)
from bayes_rl.support.phrases import first_few, kind_of
from bayes_rl.support.user_code import explaining_errors, one_at_a_time

_MOST_STARTS = 1024
_RESHAPES = ("copy", "reshape", "squeeze", "broadcast_in_dim")
_TESTS_OF_ONE = (("ne", 0), ("gt", 0), ("gt", 0.5), ("eq", 1))


class _Observe(numpyro.primitives.Messenger):
    """Gives each site of a step the value that was observed."""

    def __init__(self, outcomes: dict[str, Array]) -> None:
        self.outcomes, self.trace = outcomes, get_opaque_trace_state()
        self.sites: dict[str, Any] = {}
        self.masks: dict[str, Any] = {}
        super().__init__()

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] in ("prng_key", "param", "control_flow"):
            raise PriorError("step may use numpyro.sample, plate and mask, and no other primitive.")
        if message["type"] != "sample":
            return
        name, distribution = message["name"], message["fn"]
        if name not in self.outcomes:
            raise PriorError(
                f"step samples {name!r}, which is hidden: a site in step must be observed, as "
                f"{first_few(list(self.outcomes), 12)}. If it is an unknown parameter, sample it "
                "outside step. If it is measured, add it to initial= and return it. Otherwise "
                "make it part of the distribution of what is observed."
            )
        is_plain = message["value"] is None and message["scale"] is None and name not in self.sites
        if not is_plain or get_opaque_trace_state() != self.trace:
            raise PriorError(
                f"step must sample {name!r} once, without obs= or a scale, and outside any "
                "lax.cond, lax.scan, vmap or jit. Choose its parameters with jnp.where instead."
            )
        value, shape = self.outcomes[name], distribution.shape(message["kwargs"]["sample_shape"])
        if shape != value.shape:
            raise PriorError(
                f"step samples {name!r} with shape {list(shape)}, but it must have shape "
                f"{list(value.shape)}{', as in initial=' * (name not in OUTCOMES)}."
            )
        masked = []
        while type(distribution := base_distribution(distribution)) is dist.MaskedDistribution:
            masked.append(distribution)
            distribution = distribution.base_dist
        batch = shape[: len(shape) - distribution.event_dim]
        plain = distribution if distribution.event_dim else as_affine(distribution)
        self.sites[name], self.masks[name] = plain.expand(batch), jnp.ones(batch, bool)
        for each in masked:
            mask = jnp.asarray(vars(each)["_mask"], bool)  # NumPyro has no public way to read it
            self.masks[name] &= mask.reshape(
                mask.shape + (1,) * (each.event_dim - distribution.event_dim)
            )
        message["value"] = value.astype(int) if self.sites[name].support.is_discrete else value


def freeze_mdp(mdp: GenerativeMDP) -> FrozenMDP:
    """To be called under a trace, of a prior or else by `computed_once`."""
    fields = mdp.starting_fields()
    while True:
        traced, shapes, found = _traced(mdp, fields)
        if found["kinds"] == fields.kinds:
            break
        fields = replace(fields, kinds=found["kinds"])
    jaxpr, n_values = traced.jaxpr, found["n_values"]
    names = [*sorted(fields.names), None, *((n,) for n in sorted([*fields.names, *OUTCOMES]))]
    inputs = dict(zip(names, jaxpr.invars, strict=True))
    returned = jax.tree.unflatten(jax.tree.structure(shapes), jaxpr.outvars)[1]
    for name in n_values:
        if name not in returned or not _is_copy(
            jaxpr, returned[name], inputs[name,], n_values[name]
        ):
            raise PriorError(
                f"step samples {name!r}, so it must return that very value as {name!r}. To clip, "
                "shift or wrap it, do so to the distribution or its mean, or when it is next read."
            )
    n_outputs = len(jax.tree.leaves(shapes[0]))
    traced = traced.replace(jaxpr=jaxpr.replace(outvars=jaxpr.outvars[:n_outputs]))
    step = with_constants_hoisted(with_narrow_callbacks(traced), shapes[0])
    reads = inputs_read(step.code.jaxpr, [""] * len(step.constants) + names)
    by_output = jax.tree.unflatten(step.code.outputs, reads)

    def output(name: str) -> Output:
        read = set().union(*jax.tree.leaves([each.get(name) for each in by_output]))
        own, sites = (n for n in fields.names if n in read), (n for n in n_values if (n,) in read)
        rough = tuple(n for n in n_values if (JUMPS, (n,)) in read)
        return Output(name, n_values.get(name), tuple(own), tuple(sites), None in read, rough)

    signature = Signature(
        fields,
        mdp.n_actions,
        tuple(map(output, [*n_values, *shapes[0].computed])),
        tuple(None if np.isnan(low) else (low, high) for low, high in mdp.limits().T.tolist()),
        tuple(n for n in fields.names if returned.get(n) is inputs[n]),
        "terminated" in returned
        and not (isinstance(end := returned["terminated"], Literal) and not end.val),
    )

    def start(bits: Array) -> Array:
        keys = jax.random.split(as_key(bits), len(mdp.initial))
        drawn = (
            sample(x, k) if _is_drawn(x) else x
            for x, k in zip(mdp.initial.values(), keys, strict=True)
        )
        return fields.joined(dict(zip(fields.names, drawn, strict=True)))

    with explaining_errors("A distribution in initial="):
        first = program_of(*trace(start, np.zeros(2, np.uint32)))
    return FrozenMDP(step, first, _every_start(mdp, fields), mdp.actions, signature)


def _is_drawn(start: Any) -> bool:
    return isinstance(start, dist.Distribution)


def _traced(mdp: GenerativeMDP, fields: Fields) -> tuple[Any, Any, dict[str, Any]]:
    found: dict[str, Any] = {}

    def step(state: dict[str, Array], action: Array, outcomes: dict[str, Array]) -> Any:
        value = jnp.asarray(mdp.actions)[action] if _has_values(mdp.actions) else action
        seen = _Observe({name: outcomes[name] for name in (*OUTCOMES, *fields.names)})
        with one_at_a_time, explaining_errors("step"), numpyro.handlers.block(), seen:
            try:
                returned = _checked(mdp.step({n: state[n] for n in fields.names}, value), outcomes)
            except KeyError as error:
                raise PriorError(
                    f"step looks up {error}. If that is a field, add it to initial=, which has "
                    f"{first_few(fields.names, 12) or 'none'}."
                ) from error
        _check_outcomes(seen.sites)
        found["n_values"] = {name: n_values_of(d) for name, d in seen.sites.items()}
        found["kinds"] = tuple(
            _widened(kind, returned.get(name), found["n_values"].get(name))
            for name, kind in zip(fields.names, fields.kinds, strict=True)
        )
        everything = {"terminated": False} | returned
        computed = {n: jnp.asarray(x, float) for n, x in everything.items() if n not in seen.sites}
        sites = {n: d if d.event_shape else frozen(d) for n, d in seen.sites.items()}
        return in_fixed_order(
            Stepped(sites, seen.masks, jax.tree.map(bounds_of, sites, is_leaf=_is_drawn), computed)
        ), returned

    vector, zero = np.zeros(fields.size), np.zeros(())
    outcomes = fields.named(vector, as_floats=True) | dict.fromkeys(OUTCOMES, zero)
    return *trace(step, fields.named(vector), np.zeros((), int), outcomes), found


def _has_values(actions: Any) -> bool:
    is_count = not is_traced(actions) and actions.dtype.kind == "i"
    return not (is_count and np.array_equal(actions, np.arange(len(actions))))


def _checked(result: Any, outcomes: dict[str, Array]) -> dict[str, Array]:
    if (
        not isinstance(result, tuple | list)
        or len(result) not in (2, 3)
        or not hasattr(result[0], "items")
    ):
        raise PriorError(
            "step must return a dictionary of the fields that change, the reward, and optionally "
            f"whether the episode ends, as in `return {{}}, reward`. It returned {kind_of(result)}."
        )
    for name in result[0]:
        if name in OUTCOMES or name not in outcomes:
            raise PriorError(
                f"step returns the field {name!r}. Add it to initial=, or leave it out."
            )
    returned = {**result[0], **dict(zip(OUTCOMES, result[1:], strict=False))}
    for name, value in returned.items():
        if _is_drawn(value):
            raise PriorError(
                f'step returns a distribution as {name!r}. Return numpyro.sample("{name}", ...).'
            )
        returned[name] = value = jnp.asarray(value)
        if value.shape != outcomes[name].shape:
            raise PriorError(
                f"step returns {name!r} with shape {list(value.shape)}, but it must have shape "
                f"{list(outcomes[name].shape)}{', as in initial=' * (name not in OUTCOMES)}."
            )
    return returned


def _check_outcomes(sites: dict[str, Any]) -> None:
    if "terminated" in sites and n_values_of(sites["terminated"]) != 2:
        raise PriorError("step must sample 'terminated' from a Bernoulli distribution.")
    try:
        if "reward" in sites:
            jax.eval_shape(lambda: mean_of(sites["reward"]))
    except NotImplementedError:
        raise PriorError(no_mean_message(sites["reward"])) from None


def _widened(kind: type, value: Any, n_values: int | None) -> type:
    if value is None or value.dtype == bool or (kind is bool and n_values == 2):
        return kind
    is_whole = value.dtype.kind in "iu" if n_values is None else n_values != CONTINUOUS
    return int if is_whole and kind is not float else float


def n_values_of(distribution: Any) -> int:
    """How many whole values each entry can have, if that is known."""
    support = base_distribution(distribution).support
    if not support.is_discrete:
        return CONTINUOUS
    if support is dist.constraints.boolean:
        return 2
    if not isinstance(support, dist.constraints.integer_interval) or is_traced(support):
        return UNBOUNDED
    return int(np.max(support.upper_bound - support.lower_bound)) + 1


def lowest_of(distribution: Any) -> Any:
    return getattr(base_distribution(distribution).support, "lower_bound", 0)


def _is_copy(jaxpr: Jaxpr, atom: Any, source: Any, n_values: int) -> bool:
    """Whether `atom` is the input `source`, but for its type."""
    made_by = {out: equation for equation in jaxpr.eqns for out in equation.outvars}
    while not isinstance(atom, Literal) and (equation := made_by.get(atom)) is not None:
        name, last, kind = equation.primitive.name, equation.invars[-1], atom.aval.dtype.kind
        keeps_value = kind == "f" or n_values == 2 or (kind == "i" and n_values != CONTINUOUS)
        is_test = n_values == 2 and isinstance(last, Literal) and (name, last.val) in _TESTS_OF_ONE
        if not (name in _RESHAPES or is_test or (name == "convert_element_type" and keeps_value)):
            return False
        atom = equation.invars[0]
    return atom is source


def _every_start(mdp: GenerativeMDP, fields: Fields) -> tuple[Array, Array] | None:
    drawn = {name: start for name, start in mdp.initial.items() if _is_drawn(start)}
    sizes = [n_values_of(d) for d in drawn.values() for _ in range(math.prod(d.shape()))]
    if min(sizes, default=1) <= 0 or math.prod(sizes) > _MOST_STARTS:
        return None

    def start(indices: Any) -> tuple[Array, Array]:
        state, log_chance = dict(mdp.initial), jnp.zeros(())
        for name, distribution in drawn.items():
            own, indices = jnp.split(indices, [math.prod(distribution.shape())])
            state[name] = value = lowest_of(distribution) + own.reshape(distribution.shape())
            is_possible = distribution.support.check(value)
            log_chance += jnp.where(is_possible, distribution.log_prob(value), -jnp.inf).sum()
        return fields.joined(state), jnp.exp(log_chance)

    return jax.vmap(start)(np.array(list(itertools.product(*map(range, sizes))), int))
