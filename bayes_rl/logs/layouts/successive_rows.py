"""The layout in which rows are an episode's states, each with the action that leaves it."""

from dataclasses import replace

import numpy as np

from bayes_rl.logs.cells import MISSING, Column
from bayes_rl.logs.columns import Columns, at_rows, has_deeds, marked_ends, truncations
from bayes_rl.logs.endings import is_listed
from bayes_rl.logs.episodes import NO_ROW, Links, episode_numbers, link_rows
from bayes_rl.logs.layouts import one_step
from bayes_rl.logs.layouts.arrivals import NO_ACTIONS
from bayes_rl.logs.layouts.common import Options, StepCells, spelled
from bayes_rl.support.errors import LogWarning, warn

_IF_ARRIVALS = (
    f"If a row's action and reward led to its state, add {spelled('layout', 'arrivals')}."
)
_IF_ENDS = f"If it is a step that ends the episode, add {spelled('last_row', 'ends')}."


def steps(columns: Columns, options: Options) -> StepCells:
    episode = episode_numbers(columns, options.sorts)
    links = link_rows(columns, episode, options.sorts, options.decimal)
    if len(episode) > 1 and not links.step.any() and not _can_end(columns, options):
        if options.features and columns["action"]:
            return one_step.steps(columns, options)
        raise ValueError(
            f"{columns['state'][0].source.name} has no steps: each episode has only one row. If "
            f"each row is one step, add {spelled('layout', 'one_step')}. If it holds several "
            f"stages, add {spelled('layout', 'wide')}."
        )
    found, is_unused = linked_steps(columns, links, options)
    if is_unused.any():
        source = columns["state"][0].source
        hints = (
            f" {_IF_ENDS} {_IF_ARRIVALS}" if found.n_unused and not options.last_row_ends else ""
        )
        warn(
            f"{source.name}: {is_unused.sum():,} episodes end on a row that has no next state "
            f"(the first is {source.row(is_unused.argmax())}). Such a row gives only a state: "
            f"its action and reward are not used.{hints}",
            LogWarning,
        )
    return _in_time_order(found) if options.sorts else found


def linked_steps(columns: Columns, links: Links, options: Options) -> tuple[StepCells, np.ndarray]:
    """The steps from each row to the one that follows it, and the rows that go to waste."""
    following = links.following
    is_first, is_last, has_deed = links.step == 0, following == NO_ROW, has_deeds(columns)
    if options.features and columns["reward"] and columns["action"]:
        columns = columns | {"reward": [_paid_at_ends(columns, is_last, options)]}
    if not options.skips or is_first.sum() > 1:  # one gap may fall on a first row by chance
        _check_for_arrivals(columns, is_first, is_last)
    is_step, ends = ~is_last, None
    marked = marked_ends(columns, has_deed | ~is_last)
    if marked is not None and (goes_on := marked & ~is_last & ~is_last[following]).any():
        raise ValueError(
            f"{columns['terminated'][0].place_of_row(goes_on.argmax())}: the episode ends here, "
            "but has more steps. Give each episode an id of its own."
        )
    could_act = has_deed
    if options.last_row_ends:
        is_cut = truncations(columns)
        is_cut[following[is_cut & ~is_last]] = True
        marked = is_last & ~is_cut if marked is None else marked | (is_last & ~is_cut)
        could_act = has_deed | (not columns["action"] and not columns["reward"])
    if marked is not None:
        # On a row with only a state, the mark says that the step into it was the last.
        ends = marked | (~is_last & (marked & ~could_act)[following])
        is_step |= marked & could_act & ~np.isin(np.arange(len(marked)), following[marked])
    if options.features:
        is_over = False if marked is None else np.isin(np.arange(len(marked)), following[marked])
        is_step |= _whole_steps(columns, is_last, options) & has_deed & ~np.array(is_over)
    rows = np.flatnonzero(is_step)
    reached = [column.at_or_blank(following[rows]) for column in columns["state"]]
    found = StepCells(
        at_rows(columns | {"episode": [], "order": [], "calendar": []}, rows)
        | {"next_state": reached},
        None if ends is None else ends[rows],
        links.episode[rows],
        links.step[rows],
        int((~is_step & has_deed).sum()),
    )
    return found, ~is_step & (has_deed | is_first)


def _paid_at_ends(columns: Columns, is_last: np.ndarray, options: Options) -> Column:
    """The rewards. If only the last steps have one, it is the outcome, and the others earn 0."""
    reward = columns["reward"][0]
    is_paid = ~reward.is_missing
    acts = all((~column.is_missing)[is_paid].all() for column in columns["action"])
    if is_last.all() or is_paid[~is_last].any() or not (is_paid.any() and acts):
        return reward
    if not _can_end(columns, options):
        raise ValueError(
            f"{reward.place_of_row(is_paid.argmax())}: only each episode's last row has a reward. "
            f"{_IF_ENDS} The earlier steps then earn 0. {_IF_ARRIVALS}"
        )
    unpaid = np.where(is_last, reward.codes, len(reward.texts))
    return replace(reward, codes=unpaid, texts=[*reward.texts, "0"])


def _whole_steps(columns: Columns, is_last: np.ndarray, options: Options) -> np.ndarray:
    """The rows with an action and a reward. With features, they need no next values to be steps."""
    is_whole = ~is_listed(columns["state"], options.terminal_states or [])
    for column in columns["action"] + columns["reward"]:
        is_whole &= ~column.is_missing | column.is_missing.all()
    for column in columns["action"]:
        is_idle = column.is_among(NO_ACTIONS)
        is_whole &= ~(is_idle & np.array_equal(is_idle, is_last))  # it only fills the last rows
    return is_whole


def _in_time_order(found: StepCells) -> StepCells:
    """Each episode's steps are sorted among the places that they have in their file."""
    file, step = found.columns["state"][0].source.part, np.asarray(found.step)
    groups = np.asarray(found.episode), 0 * step if file is None else file
    rows = np.empty(len(step), int)
    rows[np.lexsort(groups)] = np.lexsort((step, *groups))
    return found.at(rows)


def _can_end(columns: Columns, options: Options) -> bool:
    return options.last_row_ends or bool(columns["terminated"])


def _check_for_arrivals(columns: Columns, is_first: np.ndarray, is_last: np.ndarray) -> None:
    """Episodes that begin without an action and end with one are likely to be a row out."""
    opens, closes = is_first & ~is_last, is_last & ~is_first
    deeds = columns["action"] + columns["reward"]
    if not opens.any() or any(column.is_missing[closes].all() for column in deeds):
        return
    for column in deeds:
        is_gap = column.is_missing
        if is_gap[opens].all() and not is_gap[~is_first].any():
            raise ValueError(
                f"{column.place_of_row(opens.argmax())}: this is empty on each episode's first "
                f"row, and filled on its last. {_IF_ARRIVALS}"
            )
    for column in columns["action"]:
        is_idle = column.is_among(NO_ACTIONS | MISSING)
        if is_idle[opens].mean() > 0.5 and not is_idle[~is_first].any():
            warn(
                f"{column.place_of_row((opens & is_idle).argmax())}: episodes seem to begin "
                f"without an action, but each is read as leaving its row's state. {_IF_ARRIVALS}",
                LogWarning,
            )
            return
