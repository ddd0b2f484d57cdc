"""A log with features, as regressions need it: a design matrix, and rows linked into episodes."""

import copy
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from bayes_rl.core.transitions import Transitions
from bayes_rl.support.errors import TooLargeError

STEP = "step"
MOST_STAGES = 5  # that get regressions of their own, however few their steps
_MOST_COLUMNS = 300


class Design:
    """A column for each number in a state, and an indicator for each label of a coded field."""

    def __init__(self, data: Transitions) -> None:
        self.labels = data.feature_labels
        self.shapes = {name: values.shape[1:] for name, values in data.state.items()}
        # Each column's name, and if it is an indicator, its label in a list.
        self.columns = [
            (name + (str(list(at)) if at else ""), label)
            for name, shape in self.shapes.items()
            for at in np.ndindex(shape)
            for label in ([[x] for x in self.labels[name]] if name in self.labels else [[]])
        ]
        if len(self.columns) > _MOST_COLUMNS:
            raise TooLargeError(
                f"The features make {len(self.columns):,} columns, counting each label of a text "
                f"feature, and the limit is {_MOST_COLUMNS}. Leave some out, or merge rare labels."
            )
        raw = self.raw(data.state)
        self.centre, self.low, self.high = raw.mean(0), raw.min(0), raw.max(0)
        # A rare label is not magnified, and a constant counts for nothing.
        scale = np.where([bool(label) for _, label in self.columns], 0.5, raw.std(0))
        self.weight = (self.high > self.low) / np.maximum(scale, 1e-300)

    def raw(self, state: Mapping[str, Any], xp: Any = np) -> Any:
        """`[..., column]`, in the features' own units. `xp` is NumPy or `jax.numpy`."""
        parts = []
        for name, shape in self.shapes.items():
            values = xp.asarray(state[name])
            batch = values.shape[: values.ndim - len(shape)]
            if name in self.labels:
                values = values[..., None] == np.arange(len(self.labels[name]))
            parts.append(values.reshape(*batch, -1).astype(float))
        return xp.concatenate(parts, -1)

    def standard(self, state: Mapping[str, Any], xp: Any = np) -> Any:
        return (self.raw(state, xp) - self.centre) * self.weight


class Links(NamedTuple):
    episode: np.ndarray
    place: np.ndarray
    successor: np.ndarray  # the row of the episode's next step, or -1
    ended: np.ndarray
    is_cut: np.ndarray  # the log stops there, or a time limit does, and hides where the step led
    length: int | None  # the most steps that an episode can have


def links_in(data: Transitions) -> Links:
    """As marked, or else a row continues the one before if it begins where that one led."""
    rows = np.arange(len(data))
    now, then = (
        np.column_stack([values.reshape(len(data), -1) for values in states.values()])
        for states in (data.state, data.next_state)
    )
    is_blank = np.isnan(then).all(1)
    ended = np.zeros(len(data), bool) if data.terminated is None else data.terminated
    follows = ((then[:-1] == now[1:]) | np.isnan(then[:-1])).all(1) & ~(is_blank | ended)[:-1]
    episode = data.episode
    if episode is None:
        first = np.r_[True, ~follows] if data.first is None else data.first
        episode = first.cumsum()
        if data.unit is not None:  # whose rows may be interleaved
            order = np.argsort(data.unit, kind="stable")
            episode[order] = (first[order] | (np.diff(data.unit[order], prepend=-1) > 0)).cumsum()
    order = np.lexsort((rows if data.step is None else data.step, episode))
    place, successor = np.empty_like(rows), np.full_like(rows, -1)
    place[order] = rows - np.searchsorted(episode[order], episode[order])
    place = place if data.step is None else data.step - data.step.min()
    is_linked = (np.diff(episode[order]) == 0) & (np.diff(place[order]) == 1) & ~ended[order[:-1]]
    successor[order[:-1][is_linked]] = order[1:][is_linked]
    is_last = place == place.max()
    is_over = (ended | is_blank)[is_last].all() and (
        is_last.sum() >= 5 or place.max() < MOST_STAGES
    )
    # Follow-up that stops after many steps does not show that the process does.
    is_over &= place.max() < MOST_STAGES or ended[is_last].all()
    is_cut = (is_blank & ~ended & (successor < 0)) | (is_last & is_over)
    length = int(place.max()) + 1 if is_over else None
    return Links(episode, place, successor, ended | (is_last & is_over), is_cut, length)


def with_step(data: Transitions, names: Collection[str]) -> Transitions:
    """If a prior's fields include "step" and the log's do not, it is the place in the episode."""
    if STEP not in names or not data.features or STEP in data.features or not len(data):
        return data
    data, links = copy.copy(data), links_in(data)
    data.state, data.features = data.state | {STEP: links.place}, (*data.state, STEP)
    data.next_state = data.next_state | {STEP: np.where(links.ended, np.nan, links.place + 1)}
    return data
