"""Checking a step, and deciding cheaply whether it needs to be put to the prior."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import numpyro.distributions as dist
from jax import Array

from bayes_rl.core.generative.statistics import Fault
from bayes_rl.core.labels import Labels
from bayes_rl.core.statistics import Layout
from bayes_rl.core.steps import Steps, packed, unpacked
from bayes_rl.model.analysis import Model
from bayes_rl.model.generative.analysed import GenerativeModel
from bayes_rl.model.likelihood import TermKind, uses_rewards
from bayes_rl.support.compiling import compiled
from bayes_rl.support.errors import LogWarning, warn
from bayes_rl.support.runtime import keep_on_calling_thread

_MODEST = 1e12  # a polynomial of such numbers does not overflow
_MOST_KINDS = 2**18


def as_index(name: str, value: Any, size: int) -> int:
    if type(value) is not int:
        is_whole = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf" and value % 1 == 0
        if not is_whole:
            labels = f"learner.{name.removeprefix('next_')}_labels"
            hint = f" A label's index is {labels}.index(label)." * isinstance(value, str | tuple)
            raise ValueError(
                f"{name} must be an integer from 0 to {size - 1}, not {value!r}.{hint}"
            )
        value = int(value)
    if not 0 <= value < size:
        raise ValueError(f"{name} is {value}, but must be from 0 to {size - 1}.")
    return value


def as_reward(value: Any) -> float:
    if type(value) is not float:
        is_number = isinstance(value, numbers.Real) or (
            np.ndim(value) == 0 and np.asarray(value).dtype.kind in "biuf"
        )
        if not is_number:
            raise ValueError(f"reward must be a number, not {value!r}.")
        value = float(value)
    # Past this, a squared reward overflows.
    if not abs(value) < 1e150:
        raise ValueError(f"reward is {value}, but must be finite and below 1e150 in size.")
    return value


def as_flag(name: str, value: Any) -> bool:
    if np.ndim(value) or value not in (0, 1):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def as_ending(next_state: Any, terminated: Any, truncated: Any) -> tuple[bool, bool]:
    if type(terminated) is not bool or type(truncated) is not bool:
        terminated, truncated = as_flag("terminated", terminated), as_flag("truncated", truncated)
    if next_state is None and not terminated:
        raise ValueError("next_state may be None only on a step with terminated=True.")
    return terminated, truncated


class Screen:
    """A step like one that has passed adds no conflict, so each kind is put to the prior once."""

    def __init__(self, model: Model | None, layout: Layout) -> None:
        self._is_possible, self._cell_of = layout.reward_is_possible, layout.cell_of
        self.checks_moves = self._checks_each_reward = self._checks_extremes = False
        self._passed: dict[Any, tuple[float, float]] = {}
        # What one unit did may be impossible for another, given that one's own steps.
        self._is_by_unit = model is not None and model.levels is not None
        if model is not None:
            self.checks_moves = model.may_refuse_data or model.successors is not None
            family: Any = model.prior.reward_family
            if family is None:
                self._checks_each_reward = uses_rewards(model.prior)
            elif any(term.kind in (TermKind.REWARD, TermKind.RAW_REWARD) for term in model.terms):
                # A category or a count may have no chance in one cell, and some in the next.
                self._checks_each_reward = model.prior.has_discrete_rewards
                is_bounded = family.support is not dist.constraints.real
                self._checks_extremes = layout.keeps_raw_rewards and is_bounded
        self.is_needed = self.checks_moves or self._is_possible is not None

    def check(self, step: Steps, put_to_prior: Callable[[Steps], None], _: Labels) -> None:
        reward, move = step.reward, (step.state, step.action, step.next_state)
        if self._is_possible is not None and not self._is_possible(reward, self._cell_of(*move)):
            put_to_prior(step)
        if not self.checks_moves:
            return
        kind: Any = (
            *move,
            step.terminated,
            step.first,
            reward if self._checks_each_reward else None,
        )
        kind += (step.unit,) * self._is_by_unit
        low, high = self._passed.get(kind, (math.inf, -math.inf))
        if low > high or (self._checks_extremes and not low <= reward <= high):
            put_to_prior(step)
            if self._is_by_unit and len(self._passed) >= _MOST_KINDS:
                self._passed.clear()
            self._passed[kind] = min(low, reward), max(high, reward)


class FeatureScreen:
    """Each step is searched for faults, unless one like it has passed. Lesser faults warn once."""

    is_needed = checks_moves = True

    def __init__(self, model: GenerativeModel, warns: bool) -> None:
        self._model, self._size = model, model.layout().fields.size
        self._may_refuse = model.may_refuse_data
        self._told = set[Fault](() if warns else model.faults.kinds)
        self._passed: set[Any] = set()

    def faults_in(self, step: Steps) -> Any:
        """None if it has none; or else statistics that hold only those."""
        row = packed([step], 1, self._size)
        if not (found := np.asarray(_faults_in(self._model, row))).any():
            return None
        empty = self._model.layout().empty(1)
        empty.faults[:, 0], empty.faults[:, 1:] = found, row[0, : 2 * self._size + 3]
        return empty

    def check(self, step: Steps, put_to_prior: Callable[[Steps], None], labels: Labels) -> None:
        faults, kind = self._model.faults, None
        if faults.ignore_numbers and max(map(abs, step.state), default=0) < _MODEST:
            kind = step.action, step.first, step.terminated, *map(math.isnan, step.next_state)
            if kind in self._passed:
                return
        found = self.faults_in(step)
        kinds = [] if found is None else [faults.kinds[i] for i in found.faults[:, 0].nonzero()[0]]
        if any(fault.is_fatal for fault in kinds):
            raise faults.error(found, labels)
        if self._may_refuse or any(fault.kind == "suspect" for fault in kinds):
            put_to_prior(step)
        if not self._told.issuperset(kinds):
            self.warn_of(found, labels)
            self._told.update(kinds)
        self._passed.add(kind)

    def warn_of(self, statistics: Any, labels: Labels) -> None:
        for fault, text in self._model.faults.warnings(statistics, labels).items():
            if fault not in self._told:
                self._told.add(fault)
                warn(text, LogWarning)


@functools.partial(compiled, static_argnums=0)
def _faults_in(model: GenerativeModel, row: Array) -> Array:
    step = unpacked(row + keep_on_calling_thread(row[0, -5] < 0), model.layout().fields.size)
    return model.layout().fold(model.layout().no_summaries, step)[1][0]
