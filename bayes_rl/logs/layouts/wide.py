"""The layout in which each row is an episode, with columns for each of its stages."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_rl.core.labels import END
from bayes_rl.logs.cells import OR_SKIP, Column
from bayes_rl.logs.columns import Columns, at_rows
from bayes_rl.logs.episodes import NO_ROW
from bayes_rl.logs.features.finding import by_feature
from bayes_rl.logs.labels import START, warn_of_totals
from bayes_rl.logs.layouts.common import Options, StepCells

_BY_STAGE = ("state", "action", "reward", "probability")


def steps(columns: Columns, options: Options) -> StepCells:
    states, actions, rewards = columns["state"], columns["action"], columns["reward"]
    states = [column.filled_with(START) for column in columns["stateless"]] + states
    states = actions if options.features else states
    # A gap ends an episode, so a formula that failed must not pass for one.
    for column in [] if options.skips else states + actions + rewards:
        column.refuse_excel_errors()
    n_rows = len(states[0].codes)
    has_state = np.column_stack([*(~c.is_missing for c in states), np.zeros(n_rows, bool)])
    deeds = actions or (rewards if len(rewards) > 1 else states[1:])
    is_step = has_deed = np.column_stack([~column.is_missing for column in deeds])
    if options.skips:  # a stage was reached if anything stands after its state
        is_known = has_deed | has_state[:, 1 : len(deeds) + 1]
        if len(rewards) > 1:
            is_known |= np.column_stack([_is_paid(column, options.decimal) for column in rewards])
        is_step = np.logical_or.accumulate(is_known[:, ::-1], axis=1)[:, ::-1]
        is_step[:, 0] = True
    else:
        _check_gaps(states, deeds, has_state, is_step)
    if n_rows > 1 and not columns["count"]:
        warn_of_totals(states[:1] + actions[:1])
    row, stage = np.nonzero(is_step)
    is_last = np.r_[row[1:] != row[:-1], True][: len(row)]
    cell = stage * n_rows + row  # in the stages' columns, laid end to end
    next_cell = np.where(has_state[row, stage + 1], cell + n_rows, NO_ROW)
    state = Column.stacked(states)
    number = replace(
        state,
        codes=np.repeat(np.arange(len(states)), n_rows),
        texts=[str(i + 1) for i in range(len(states))],
    )
    next_place = state.source[np.where(stage + 1 < len(states), cell + n_rows, cell)]
    chances = columns["probability"]
    found = at_rows(columns | {role: [] for role in _BY_STAGE}, row) | {
        "state": [number[cell], state[cell]],
        "next_state": [
            replace(column.at_or_blank(next_cell), source=next_place) for column in (number, state)
        ],
        "action": [Column.stacked(actions)[cell]] if actions else [],
        "probability": [Column.stacked(chances)[cell]] if chances else [],
    }
    if options.features:
        found["state"] = _staged_features(columns, options)
        found["next_state"] = [
            c.at_or_blank(np.where(is_last, NO_ROW, cell + n_rows)) for c in found["state"]
        ]
        found["state"] = [column[cell] for column in found["state"]]
    if len(rewards) == 1:
        found["reward"] = [rewards[0].at_or_blank(np.where(is_last, row, NO_ROW), blank="0")]
    elif rewards:
        _check_unearned(rewards, is_step, options.decimal)
        found["reward"] = [Column.stacked(rewards)[cell]]
    return StepCells(found, is_last & has_deed[row, stage], row, stage)


def _staged_features(columns: Columns, options: Options) -> list[Column]:
    """Each feature's columns laid end to end. One that has only one is the same at every stage."""
    n_stages, groups = len(columns["action"]), by_feature(options.features, columns["state"])
    for feature, group in zip(options.features, groups, strict=True):
        if len(group) not in (1, n_stages):
            raise ValueError(
                f"In a wide log, the feature {feature.name!r} needs one column, or one for each "
                f"of the {n_stages} stages, not {len(group)}."
            )
    return [Column.stacked(group * (n_stages // len(group))) for group in groups]


def staged_labels(labels: list[Any], columns: Columns, has_end: bool) -> list[Any]:
    """States that are listed without their stage stand for themselves at every stage."""
    if any(isinstance(label, tuple | list) for label in labels):
        return labels
    staged = [(1, START)] * len(columns["stateless"])
    stages = np.arange(len(columns["state"])) + len(staged) + 1
    staged += [(i, label) for i in stages.tolist() for label in labels if label not in (START, END)]
    return staged + [END] * (has_end or END in labels)


def _check_gaps(
    states: Sequence[Column], deeds: Sequence[Column], has_state: np.ndarray, is_step: np.ndarray
) -> None:
    """An episode may stop early, but may not skip anything."""
    in_turn = []
    for stage, column in enumerate(states):
        in_turn.append((column, has_state[:, stage]))
        if stage < len(deeds):
            in_turn.append((deeds[stage], is_step[:, stage]))
    is_filled = np.column_stack([is_there for _, is_there in in_turn])
    is_hole = np.column_stack([~is_filled[:, :-1] & is_filled[:, 1:], np.zeros_like(is_step[:, 0])])
    is_hole[:, :2] |= ~is_filled[:, :2]
    if is_hole.any():
        row, turn = np.argwhere(is_hole)[0]
        reason = "every episode needs a first step" if turn < 2 else "the episode goes on after it"
        raise ValueError(
            f"{in_turn[turn][0].place_of_row(row)}: the cell is empty, but {reason}. " + OR_SKIP
        )


def _is_paid(reward: Column, decimal: str | None) -> np.ndarray:
    is_paid = ~reward.is_missing
    is_paid[is_paid] = reward[np.flatnonzero(is_paid)].numbers(decimal) != 0
    return is_paid


def _check_unearned(rewards: Sequence[Column], is_step: np.ndarray, decimal: str | None) -> None:
    for column, is_earned in zip(rewards, is_step.T, strict=True):
        if (is_paid := _is_paid(column, decimal) & ~is_earned).any():
            raise ValueError(
                f"{column.place_of_row(is_paid.argmax())}: this reward is for a stage at which the "
                "episode took no step."
            )
