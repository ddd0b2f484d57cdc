"""Which layout a log has, and whether its columns suit it."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from bayes_rl.logs import counts, roles
from bayes_rl.logs.cells import Table
from bayes_rl.logs.columns import Columns
from bayes_rl.logs.layouts import (
    arrivals,
    next_states,
    one_step,
    sequences,
    stream,
    successive_rows,
    wide,
)
from bayes_rl.logs.layouts.common import Options, StepCells, spelled
from bayes_rl.logs.roles import Names, Positions
from bayes_rl.support.phrases import counted


class Layout(NamedTuple):
    steps: Callable[[Columns, Options], StepCells]
    meaning: str
    unused: tuple[str, ...] = ()  # roles for which no column is sought


_UNLINKED = ("next_state", "terminated", "truncated", "episode", "order")
LAYOUTS = {
    "steps": Layout(next_states.steps, "each row is a step, with its next state"),
    "episodes": Layout(successive_rows.steps, "a row's action and reward leave its state"),
    "one_step": Layout(one_step.steps, "each row is a step that ends its episode", _UNLINKED),
    "arrivals": Layout(
        arrivals.steps, "a row's action and reward led to its state", ("next_state",)
    ),
    "stream": Layout(stream.steps, "each row leads to the next, unless it ends an episode"),
    "wide": Layout(wide.steps, "each row is an episode, stage by stage", _UNLINKED),
    "sequences": Layout(
        sequences.steps, "each row is a chain of states", (*_UNLINKED, "action", "reward")
    ),
}
# The first two are told from the columns. Any other could be a wrong guess, so it is asked for.
ASKED_FOR = tuple(LAYOUTS)[2:]


def choose_layout(
    table: Table, given: Mapping[str, Names], layout: str | None, has_features: bool
) -> tuple[str, Positions]:
    """The layout's name, and the positions of the columns that it uses."""
    header, source = table.header, table.source.name
    unused = LAYOUTS[layout].unused if layout else ()
    if len(roles.listed(given["count"])) > 1:
        raise ValueError("count must be one column.")
    for role, names in given.items():
        may_lack = int((layout, role) == ("wide", "state"))
        if isinstance(names, list | tuple) and None in names[may_lack:]:
            raise ValueError(f"{role} lists None, but only a wide log's first state may be None.")
    for role in ("next_state", "terminated", "action", "reward"):
        if role in unused and roles.listed(given[role]):
            raise ValueError(f'layout="{layout}" has no use for {role}. Leave one of them out.')
    if layout == "wide":
        found = roles.find_stages(header, given, source)
        # Features are there at each stage that has an action.
        if has_features and not found["action"]:
            raise _lacks("action", header, source, " Give one column for each stage.")
        _check_stages(found | {"state": found["action"]} if has_features else found, header, source)
        return layout, found
    if layout == "sequences":
        found = roles.find_columns(header, given, source, (*unused, "state"))
        return layout, _with_chains(found, table, given)
    found = roles.find_columns(header, given, source, unused + ("next_state",) * has_features)
    if has_features:
        found["next_state"] = roles.named_columns(header, given, source)["next_state"]
        for i in set(found["state"]) & set(found["action"] + found["reward"]):
            if layout != "arrivals":
                raise ValueError(
                    f"{source}: {header[i]!r} is both a feature and the action or reward, but a "
                    "feature must be known before the action. Use a column of its previous value."
                )
        links = any(found[role] for role in ("unit", *_UNLINKED[:-1])) or given["order"] is not None
        if layout is None and not links:
            return choose_layout(table, given, "one_step", has_features)
    if layout == "one_step":
        if not found["action"]:
            raise _lacks("action", header, source)
        return layout, found
    if not found["state"]:
        chains = f" If each row lists a chain of states, add {spelled('layout', 'sequences')}."
        raise _lacks("state", header, source, _if_wide(header) or chains * (not found["action"]))
    if found["next_state"]:
        # A stream that has its next states needs no row after a timeout to supply them.
        is_of_use = roles.listed(given["order"]) or found["episode"]
        return "steps", found if is_of_use else found | {"order": []}
    has_flags = bool(found["terminated"] or found["truncated"])
    if layout == "arrivals" and not (found["episode"] or found["unit"] or has_flags):
        raise _lacks("episode", header, source)
    if layout is None and found["unit"] and not found["episode"]:
        return "stream" if has_flags else "episodes", found
    if layout is None and not found["episode"]:
        if_stream = "flags end the episodes" if has_flags else "the rows are one long sequence"
        raise ValueError(
            f"{source} needs a next-state column, or an episode column that says which rows follow "
            f"one another. {roles.described(header)} Name one with next_state= or episode= "
            f"(--next-state, --episode).{_if_wide(header)} If {if_stream}, add "
            f"{spelled('layout', 'stream')}. If each row is an episode of one step, add "
            f"{spelled('layout', 'one_step')}."
        )
    return layout or "episodes", found


def _with_chains(found: Positions, table: Table, given: Mapping[str, Names]) -> Positions:
    named = roles.named_columns(table.header, given, table.source.name)
    taken = [i for group in named.values() for i in group]
    taken += [i for i, name in enumerate(table.header) if roles.plain(name) == "episode"]
    taken += counts.candidates(table.header, taken)
    if not (states := named["state"] or sequences.find_states(table, taken)):
        raise _lacks("state", table.header, table.source.name)
    return found | {"state": states}


def _lacks(role: str, header: Sequence[str], source: str, hint: str = "") -> ValueError:
    return ValueError(
        f"{source} has no column that looks like the {role}. {roles.described(header)} "
        f"Name it with {role}= or --{role}.{hint}"
    )


def _if_wide(header: Sequence[str]) -> str:
    if len(roles.numbered(header, "state")) < 2:
        return ""
    return f" If each row is an episode, with columns by stage, add {spelled('layout', 'wide')}."


def _check_stages(found: Positions, header: Sequence[str], source: str) -> None:
    n_states, n_actions, n_rewards = (len(found[role]) for role in ("state", "action", "reward"))
    n_states += len(found["stateless"])
    if not n_states:
        raise _lacks("state", header, source, " Give one column for each stage.")
    n_steps = n_actions or (n_rewards if n_rewards > 1 else n_states - 1)
    if not n_steps or n_states - n_steps not in (0, 1) or n_rewards not in (0, 1, n_steps):
        raise ValueError(
            f"{source} has {counted(n_states, 'state column')}, {n_actions} for actions and "
            f"{n_rewards} for rewards. Each stage needs a state and an action, and a final state "
            "may follow. Rewards are one column, or one for each action. List them by stage with "
            f"state=, action= and reward= (--state, --action, --reward). {roles.described(header)} "
            'If the first stage has no state, list None (--state "") for it.'
        )
    if (n_chances := len(found["probability"])) not in (0, n_actions):
        raise ValueError(
            f"{source} has {counted(n_actions, 'action column')}, so probability must list as "
            f"many, not {n_chances}."
        )
