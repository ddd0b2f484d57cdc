"""A `Recommendation` as text that fits a terminal, with the answer first."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_rl.core.labels import label_text
from bayes_rl.support.output.terminal import WIDTH, columns, shortened, width_of, wrapped
from bayes_rl.support.phrases import counted

_STATES_SHOWN, _NAMES_LISTED = 15, 30
_OWN_ADVICE = (
    "act(state, unit=label) gives a unit its own advice. That rests on the model, and no held-out "
    "steps check it."
)


def printout(advice: Any) -> str:
    parts = [_verdict(advice), *(wrapped(f"Warning: {text}") for text in advice.warnings)]
    return "\n\n".join(filter(None, [*parts, _untried(advice), *_tables(advice)]))


def rule_printout(advice: Any) -> str:
    """For states with features."""
    rule, loss = advice.rule, advice.rule_loss_interval
    show = _figures([*advice.overall_interval, *loss], np.ptp(advice.overall_interval))
    names = [shortened(a if isinstance(a, str) else f"action {a}", 30) for a in rule["action"]]
    lines = [
        wrapped(f"  {group}: {name}", 6) for group, name in zip(groups(advice), names, strict=True)
    ]
    share = np.average(rule["agreement"], weights=rule["visits"])
    note = (
        f"The rule agrees with the advice in {share:.0%} of the logged states. The estimated "
        f"{'extra cost of' if advice.is_cost else 'loss from'} following it is "
        f"{show(advice.rule_loss)} ({advice.level:.0%} interval {' to '.join(map(show, loss))}). "
        "act(state) gives the advice itself."
    )
    parts = [_verdict(advice), *(wrapped(f"Warning: {text}") for text in advice.warnings)]
    return "\n\n".join([*parts, "\n".join(["The advice as a short rule:", *lines]), wrapped(note)])


def groups(advice: Any) -> list[str]:
    """The conditions of a rule, each with its step if it has one."""
    steps = [f"At step {step}, " for step in advice.rule.get("step", ())] or [""] * len(
        advice.visits
    )
    each = zip(steps, advice.state_labels, strict=True)
    return [f"{step}{'if ' * (when != 'always')}{when}" for step, when in each]


def title(advice: Any) -> str:
    given = (("horizon", advice.horizon), ("discount", advice.discount))
    parts = [f"{name} {value:.10g}" for name, value in given if value is not None]
    whole = "whole episodes" if (advice.horizon, advice.discount) == (None, 1) else ""
    return f"Recommendation for {whole or ' and '.join(parts) or 'average reward'}"


def as_shown(advice: Any, values: Any, ends: np.ndarray) -> tuple[Any, np.ndarray]:
    """Values and their intervals; or for a log of costs, costs."""
    return (0.0 - values, 0.0 - ends[..., ::-1]) if advice.is_cost else (values, ends)


def most_visited(advice: Any, most: int) -> tuple[np.ndarray, str]:
    """States to show, and if they are not all, words that say so."""
    live = np.flatnonzero(~advice.terminal)
    states = np.sort(live[np.argsort(-advice.visits.sum(-1)[live], kind="stable")[:most]])
    return states, f"The {most} most visited of {len(live):,} states" * (len(live) > most)


def _figures(values: Any, widths: Any) -> Callable[[float], str]:
    """A format with enough digits to tell the ends of a typical interval apart."""
    largest = float(np.max(np.abs(values), where=np.isfinite(values), initial=0)) or 1.0
    if not 1e-4 <= largest < 1e7:
        return "{:.2e}".format
    finest = np.clip(np.nan_to_num(np.median(widths)), largest / 1e3, largest / 10)
    return f"{{:z.{min(max(1 - math.floor(math.log10(finest)), 0), 6)}f}}".format


def _verdict(advice: Any) -> str:
    overall, gain = advice.overall_interval, advice.gain_interval
    show = _figures([*overall, advice.logged_value], np.ptp(overall))

    def row(name: str, value: float, ends: Any = None) -> list[str]:
        span = "" if ends is None else f"{advice.level:.0%} interval {' to '.join(map(show, ends))}"
        return [f"  {name}", show(value), span]

    cost = ", cost" * advice.is_cost
    rows = [row(f"Advised policy{cost}", *as_shown(advice, advice.overall_value, overall))]
    if has_log := not math.isnan(advice.probability_of_gain):
        rows.append(row(f"Logged behaviour{cost}", as_shown(advice, advice.logged_value, gain)[0]))
        rows.append(row(gain_name(advice), advice.overall_value - advice.logged_value, gain))
    heading = wrapped(f"{title(advice)}, valued from {advice.valued_from}:")
    lines = [*([wrapped(answer(advice))] if has_log else []), heading, columns(rows, "<><")]
    return "\n".join([*lines, *[wrapped(_OWN_ADVICE)] * bool(advice.for_whom)])


def gain_name(advice: Any) -> str:
    return "Saving" if advice.is_cost else "Gain"


def answer(advice: Any) -> str:
    claim = _claim(advice)
    return f"For {advice.for_whom}, {claim[0].lower()}{claim[1:]}" if advice.for_whom else claim


def _claim(advice: Any) -> str:
    chance, (lower, upper) = advice.probability_of_gain, advice.gain_interval
    odds = "over 99%" if chance > 0.99 else "under 1%" if chance < 0.01 else f"{chance:.0%}"
    better = "costs less than" if advice.is_cost else "is better than"
    if lower > 0:
        return f"The advice {better} the logged behaviour (probability {odds})."
    is_known, has_rule = advice.visits.any(-1), hasattr(advice, "rule")
    if ((advice.visits > 0).sum(-1) <= 1).all() and not advice.prior_only[is_known].any():
        found = "With one action for each state, the log can show no better way to act"
    elif upper < 0:
        found = "The advice is worse than the logged behaviour"
    elif chance <= 0.5:
        found = "As far as the log shows, the advice is no better than the logged behaviour"
    else:
        found = (
            f"It is unclear whether the advice {better} the logged behaviour (probability {odds})"
        )
    is_change = has_rule or np.any(np.atleast_2d(advice.policy)[0] != advice.usual_actions)
    guess = f" The {'rule' if has_rule else 'table'} is a best guess, to try."
    return f"{found}, so keep doing what you do." + guess * bool(upper > 0 and is_change)


def _untried(advice: Any) -> str:
    has_none = ~advice.visits.any(-1) & ~advice.terminal
    lines = []
    for flagged, words in (
        (has_none, "No action was ever tried in {}, so the one given is the prior's guess"),
        (advice.prior_only & ~has_none, "In {} the advised action was never tried"),
    ):
        if len(states := np.flatnonzero(flagged)):
            names = [
                shortened(label_text(advice.state_labels[s]), 30) for s in states[:_NAMES_LISTED]
            ]
            if len(states) > len(names):
                names.append(f"and {len(states) - len(names):,} more, all marked in the full table")
            what = words.format(counted(len(states), "state"))
            lines.append(wrapped(f"{what} (prior_only): {'; '.join(names)}."))
    return "\n".join(lines)


def _tables(advice: Any) -> list[str]:
    states, which = most_visited(advice, _STATES_SHOWN)
    if not len(states):
        return []
    actions = np.atleast_2d(advice.policy)[0]
    (values, ends) = as_shown(advice, advice.values, advice.interval)
    show = _figures(ends[states], np.ptp(ends[states], axis=1))
    rest = [["cost" if advice.is_cost else "value", "lower", "upper", "tried"]] + [
        [*map(show, (values[s], *ends[s])), f"{advice.visits[s, a]:,}"]
        for s, a in zip(states, actions[states], strict=True)
    ]
    room = WIDTH - len(columns(rest, ">>>>").split("\n")[0]) - 6
    usual = actions if advice.usual_actions is None else advice.usual_actions
    names = [
        [
            heading,
            *(shortened(label_text(advice.action_labels[a]), room // 3) for a in each[states]),
        ]
        for heading, each in (("action", actions), ("usual", usual))
    ]
    room -= sum(max(map(width_of, column)) for column in names)
    names.insert(
        0, ["state", *(shortened(label_text(advice.state_labels[s]), room) for s in states)]
    )
    rows = [[*named, *cells] for *named, cells in zip(*names, rest, strict=True)]
    note = f"{which}. " * bool(which) + f"lower and upper bound a {advice.level:.0%} interval."
    if (np.atleast_2d(advice.policy) != actions).any():
        note += " This is the first step; later ones differ."
    return [f"{columns(rows, '<<<>>>>')}\n{wrapped(note)}", _chances(advice, states, names[0][1:])]


def _chances(advice: Any, states: np.ndarray, named: list[str]) -> str:
    """Each action's chance of being the best; or if that is too wide, the advised one's."""
    headings = [f"p_optimal({shortened(label_text(a), 30)})" for a in advice.action_labels]
    chances = advice.probability_optimal[states]
    if len(headings) == 1:
        return ""
    if max(map(width_of, [*named, "state"])) + sum(width_of(h) + 2 for h in headings) > WIDTH:
        advised = np.atleast_2d(advice.policy)[0, states, None]
        headings, chances = ["p_optimal(advised)"], np.take_along_axis(chances, advised, 1)
    rows = [[name, *(f"{c:.2f}" for c in row)] for name, row in zip(named, chances, strict=True)]
    table = columns([["state", *headings], *rows], "<" + ">" * len(headings))
    return (
        f"{table}\np_optimal takes the prior at its word, and need not favour the advised action."
    )
