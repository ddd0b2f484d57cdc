"""The ways in which a step with features can disagree with a prior, and how each is told."""

import functools
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.experimental import checkify
from jax.extend.core import Literal
from jax.flatten_util import ravel_pytree

from bayes_rl.core.generative.checking import described
from bayes_rl.core.generative.observing import Observation, observed
from bayes_rl.core.generative.statistics import Fault, FeatureStatistics, steps_in
from bayes_rl.core.labels import NO_LABELS, Labels
from bayes_rl.core.rewards.affine import family_of, in_base_units, transform_of
from bayes_rl.core.rewards.distributions import base_distribution
from bayes_rl.core.rewards.edges import edges_of, moved_inside
from bayes_rl.core.steps import Steps
from bayes_rl.support.errors import ImpossibleDataError, LogWarning, warn
from bayes_rl.support.jaxprs.operations import operation_of
from bayes_rl.support.jaxprs.program import equations_in
from bayes_rl.support.jaxprs.stale_traces import bodies_of
from bayes_rl.support.phrases import counted, first_few
from bayes_rl.tracing.dataflow import Flows, site_flows
from bayes_rl.tracing.step_parameters import StepParameters
from bayes_rl.tracing.traced_prior import sites_in

# A log may be rounded, and an environment may compute in float32.
_RELATIVE_SLACK, _SLACK = 1e-3, 1e-5
_POLYNOMIAL = {
    *("add", "sub", "mul", "neg", "dot_general", "reduce_sum", "convert_element_type", "jit"),
    *("broadcast_in_dim", "concatenate", "reshape", "slice", "squeeze", "stack", "transpose"),
}


class Faults:
    """A step is "impossible" whatever the sites are, or "suspect" if it is at some of their values.
    It may lack a value that a site "needs", have one that "differs" from what the prior computes,
    make the prior read an "index" out of range, or leave a summary "undefined".
    """

    def __init__(self, parameters: StepParameters, summarised: list[str]) -> None:
        self.parameters, self._summarised = parameters, summarised
        self._mdp = parameters.template
        # A site with a summary allows all that it ever does when every unknown is a half.
        self._generic = parameters.with_unknowns_at(0.5)
        step = steps_in(np.zeros(2 * self._mdp.fields.size + 3))._replace(first=True)
        self.kinds = tuple(jax.eval_shape(self._found, step, dict.fromkeys(summarised, 0.0)))

    @functools.cached_property
    def ignore_numbers(self) -> bool:
        """Whether a step's faults are the same whatever its finite numbers are. They are if all
        that is observed is normal about a polynomial in the state, with a scale that is free of it.
        """
        signature, step = self._mdp.signature, self._mdp.step
        is_read = [False] * len(step.constants) + [True] * len(signature.fields.names) + [False]
        is_read += [True] * (len(step.code.jaxpr.invars) - len(is_read))
        inputs = [site_flows("step") if flag else Flows() for flag in is_read]
        flows = self.parameters.prior.through_step(inputs)
        varying = {v for v, flag in zip(step.code.jaxpr.invars, is_read, strict=True) if flag}
        for equation in step.code.jaxpr.eqns:
            if any(not isinstance(v, Literal) and v in varying for v in equation.invars):
                varying.update(equation.outvars)
                inner = (each for body in bodies_of(equation) for each in equations_in(body))
                if not _POLYNOMIAL.issuperset(map(operation_of, (equation, *inner))):
                    return False
        bases = map(base_distribution, flows.sites.values())
        is_normal = all(type(base) is dist.Normal and not base.scale for base in bases)
        return is_normal and set(flows.computed) <= {"terminated"} and not signature.may_end

    def in_steps(self, steps: Steps, terms: dict[str, Any]) -> Array:
        """Bool `[step, fault]`, given what each step adds to each summary."""
        return jnp.column_stack([*jax.vmap(self._found)(steps, terms).values()])

    def _found(self, step: Steps, terms: dict[str, Any]) -> OrderedDict[Fault, Array]:
        flows, found = self.parameters.flows, OrderedDict[Fault, Array]()
        seen, generic = observed(self._mdp, step), observed(self._generic, step)
        for name, site in seen.sites.items():
            if name in self._summarised or not sites_in(flows.sites[name]):
                found[Fault("impossible", name, True)] = _has_no_chance(generic.sites[name])
            else:
                found[Fault("suspect", name, False)] = ~jnp.isfinite(site.log_density())
                if not sites_in([flows.supports[name], flows.masks[name]]):
                    found[Fault("impossible", name, True)] = _is_outside(site)
            found[Fault("needs", name, True)] = site.counts.any() & ~seen.is_determined[name]
        for name, value in seen.computed.items():
            if flows.computed[name]:
                continue
            recorded = seen.recorded[name]
            slack = _RELATIVE_SLACK * jnp.abs(recorded) * (value != jnp.round(value)) + _SLACK * (
                1 + jnp.abs(recorded)
            )
            differs = (jnp.abs(value - recorded) > slack).any() & seen.is_determined[name]
            if name == "terminated":  # the last step of an episode is often marked so
                differs &= ~step.terminated | ~(jnp.isnan(step.next_state).any() | step.first)
            found[Fault("differs", name, False)] = differs
        if any(
            e.primitive.name in ("gather", "dynamic_slice")
            for e in equations_in(self._mdp.step.code.jaxpr)
        ):
            found[Fault("index", "", False)] = self._reads_out_of_range(step)
        for name, term in terms.items():
            found[Fault("undefined", name, True)] = ~jnp.isfinite(ravel_pytree(term)[0]).all()
        return found

    def _reads_out_of_range(self, step: Steps) -> Array:
        """JAX would read the last entry instead, and say nothing."""
        outcomes = self._mdp.outcomes(
            jnp.nan_to_num(step.next_state), jnp.nan_to_num(step.reward), step.terminated
        )
        checked = checkify.checkify(self._mdp.step, checkify.index_checks)
        error = checked(self._mdp.fields.named(step.state), step.action, outcomes)[0]
        return jnp.array(
            [leaf for leaf in jax.tree.leaves(error) if leaf.dtype == bool], bool
        ).any()

    def error(self, data: FeatureStatistics, labels: Labels = NO_LABELS) -> ValueError:
        """For the first fatal fault that `data` have."""
        pairs = zip(self.kinds, np.asarray(data.faults), strict=True)
        fault, record = next((f, record) for f, record in pairs if f.is_fatal and record[0])
        if fault.kind == "impossible":
            return self.impossible(fault.name, record[1:], labels)
        if fault.kind == "undefined":
            return ValueError(
                f"At some step of the data, the prior's '{fault.name}' is computed from a number "
                "that is not finite, such as log(0). Guard the argument, as in "
                "jnp.log(jnp.where(x > 0, x, 1.0)), even where the result is not used."
            )
        read = next(o.sites for o in self._mdp.signature.outputs if o.name == fault.name)
        return ValueError(
            f"The prior's '{fault.name}' depends on the new value of {first_few(read)}, "
            f"which is missing after {self._place(record[1:], labels)}. Give that value, or write "
            f"'{fault.name}' in terms of the state before the step."
        )

    def impossible(self, name: str, row: Any, labels: Labels) -> ValueError:
        family = type(family_of(self.parameters.flows.sites[name])).__name__.removesuffix("Probs")
        seen = f"The data have a '{name}'"
        if row is not None:
            seen = f"Taking {self._place(row, labels)} gave {name}={self._value(name, row)}"
        return ImpossibleDataError(
            f"{seen}, which the prior's {family} calls impossible. Use a distribution that "
            "covers it."
        )

    def warnings(self, data: FeatureStatistics, labels: Labels = NO_LABELS) -> dict[Fault, str]:
        """For the faults in `data` that inference can go on past."""
        found = {}
        for fault, (count, *row) in zip(self.kinds, np.asarray(data.faults), strict=True):
            if not count or fault.kind not in ("index", "differs"):
                continue
            steps, place = counted(count, "step"), self._place(np.array(row), labels)
            found[fault] = (
                f"In {steps}, the first of them {place}, the prior's step indexes an array past "
                "its end, and so reads the last entry instead. Make the array long enough for "
                "every value of its field."
                if fault.kind == "index"
                else f"In {steps}, the data's '{fault.name}' differs from what the prior's step "
                f"computes. The first, {place}, gave {self._value(fault.name, np.array(row))}. "
                "Plans go by the prior, so correct its formula, or sample that value with noise."
            )
        return found

    def warn_of(self, each: Sequence[FeatureStatistics], labels: Labels = NO_LABELS) -> list[str]:
        """Once for each fault, from the first of these runs that has it."""
        found = {
            fault: text
            for data in each[::-1]
            for fault, text in self.warnings(data, labels).items()
        }
        for text in found.values():
            warn(text, LogWarning)
        return list(found.values())

    def _place(self, row: Any, labels: Labels) -> str:
        step = steps_in(row)
        action = step.action if labels.actions is None else repr(labels.actions[step.action])
        return f"action {action} in the state {described(self._mdp.fields, step.state)}"

    def _value(self, name: str, row: Any) -> str:
        step = steps_in(row)
        outcomes = self._mdp.fields.named(step.next_state, as_floats=True)
        value = (outcomes | {"reward": step.reward, "terminated": step.terminated})[name]
        return np.array2string(np.asarray(value), precision=6, threshold=8).removesuffix(".")


def _has_no_chance(site: Observation) -> Array:
    """NumPyro gives an outcome whose chance is zero a finite log density."""
    base, value, counts = site.in_family_units()
    is_ruled_out = ~(site.log_density() > -1e300)
    if type(base) in (dist.BernoulliProbs, dist.BinomialProbs):
        is_ruled_out |= (counts & (base.variance == 0) & (base.mean != value)).any()
    return is_ruled_out


def _is_outside(site: Observation) -> Array:
    base, value, fits = family_of(site.distribution), site.value, True
    if (transform := transform_of(site.distribution)) is not None:
        value, fits = in_base_units(value, *transform, base.support.is_discrete)
        return (site.counts & ~(fits & (base.support.check(value) | (transform[1] == 0)))).any()
    inside = moved_inside(value, edges_of(base.support), 0.0)
    return (site.counts & ~(base.support.check(inside) | base.support.check(value))).any()
