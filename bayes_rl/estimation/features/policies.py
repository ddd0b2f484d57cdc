"""Policies on states with features. Inside, one gives chances `[point, A]` for points at a step."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_rl.core.mdp_fields import as_array
from bayes_rl.estimation.features.nuisance import Points, Propensity, predicted
from bayes_rl.priors.design import Design
from bayes_rl.support.phrases import first_few, kind_of

Chooser = Callable[[Points, int], np.ndarray]


@dataclass(frozen=True)
class ScorePolicy:
    """Takes the action of highest score, among those that the logger gave a chance of `floor`."""

    design: Design
    logger: Propensity
    floor: float
    coefficients: list[np.ndarray]  # by step; the last holds from then on

    def scores(self, points: Points, step: int) -> np.ndarray:
        scores = predicted(points.basis, self.coefficients[min(step, len(self.coefficients) - 1)])
        return np.where(points.chances >= self.floor, scores, -np.inf) if self.floor else scores

    def chosen(self, points: Points, step: int) -> np.ndarray:
        scores = self.scores(points, step)
        return np.eye(scores.shape[1])[scores.argmax(1)]

    def preceded(self, coefficients: np.ndarray, offered: np.ndarray) -> "ScorePolicy":
        """With one more step at the start."""
        coefficients[0, ~offered] = -np.inf
        return replace(self, coefficients=[coefficients, *self.coefficients])

    def stationary(self) -> "ScorePolicy":
        return replace(self, coefficients=self.coefficients[:1])

    def __call__(self, state: Mapping[str, Any], step: int = 0) -> int:
        """The action's index for one state."""
        points = Points(self.design, coded(self.design, state), step, self.logger)
        return int(self.chosen(points, step).argmax())


def coded(design: Design, state: Any) -> dict[str, np.ndarray]:
    """One state as a user gives it, checked, as a batch of one."""
    names, found = first_few(list(design.shapes), 20), {}
    if not hasattr(state, "keys"):
        raise ValueError(f"state must be a dictionary of {names}, not {kind_of(state)}.")
    for name in set(state.keys()) ^ design.shapes.keys():
        problem = "lacks the field" if name in design.shapes else "has an unknown field"
        raise ValueError(f"state {problem} {name!r}. Give just these: {names}.")
    for name, shape in design.shapes.items():
        value, what = state[name], f"state[{name!r}]"
        if (labels := design.labels.get(name)) is not None:
            given = np.array(value, object)
            for label in (x for x in given.flat if not any(x == known for known in labels)):
                raise ValueError(f"{what} is {label!r}, but the log has {first_few(labels, 20)}.")
            value = np.reshape([labels.index(x) for x in given.flat], given.shape)
        found[name] = as_array(what, value, float)[None]
        if found[name].shape[1:] != shape or not np.isfinite(found[name]).all():
            wanted = f"finite, with shape {list(shape)}" if shape else "one finite number"
            raise ValueError(f"{what} is {state[name]!r}; it must be {wanted}.")
    return found


def chooser_of(policy: Any, design: Design, actions: list[Any]) -> Chooser:
    """From a `Recommendation`, a function of state and step, or one action."""
    inner = getattr(policy, "policy", policy)
    if isinstance(inner, ScorePolicy):
        theirs, n_actions = inner.design, inner.coefficients[0].shape[1]
        ours = (design.shapes, design.labels, actions, len(actions))
        if ours != (
            theirs.shapes,
            theirs.labels,
            getattr(policy, "action_labels", actions),
            n_actions,
        ):
            if inner is policy:
                raise ValueError("That policy is for other features or actions than this log's.")
            return chooser_of(policy.act, design, actions)  # by labels, which it checks
        return lambda at, step: inner.chosen(Points(theirs, at.state, at.step, inner.logger), step)
    if not callable(policy):
        chances = _chances(policy, actions)
        return lambda at, step: np.tile(chances, (len(at.step), 1))

    def chosen(at: Points, step: int) -> np.ndarray:
        columns = []
        for name, shape in design.shapes.items():
            values = at.state[name]
            if name in design.labels:
                values = np.array(design.labels[name], object)[values.astype(int)]
            columns.append(values if shape else values.tolist())
        states = (dict(zip(design.shapes, row, strict=True)) for row in zip(*columns, strict=True))
        return np.array([_chances(policy(state, step), actions) for state in states])

    return chosen


def _chances(action: Any, labels: list[Any]) -> list[float]:
    """From a label; from an index, unless labels are numbers; or from a chance for each action."""
    action = action.tolist() if hasattr(action, "tolist") else action
    are_numbers = any(isinstance(label, int | float | np.number) for label in labels)
    for names in (labels, [] if are_numbers else list(range(len(labels)))):
        if action in names:
            return [float(action == name) for name in names]
    is_list = isinstance(action, list | tuple) and len(action) == len(labels)
    is_list = is_list and all(isinstance(x, int | float) and x >= 0 for x in action)
    if is_list and abs(sum(action) - 1) < 1e-6:
        return action
    raise ValueError(
        f"The policy gives {action!r:.60}. With features, it must be a function of state and step, "
        f"a Recommendation or one action, and give one of {first_few(labels)}, or a chance of each."
    )
