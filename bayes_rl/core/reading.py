"""How a log was understood."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bayes_rl.support.phrases import counted


@dataclass(frozen=True)
class Reading:
    """How `read_transitions` understood a log. As text, it is safe to print in a terminal."""

    alphabetical: tuple[str, ...] = ()  # "state", "action": in an order that nobody chose
    layout: str | None = None  # None for steps that were given as arrays
    meaning: str = ""  # of the layout, in words
    columns: dict[str, tuple[str, ...]] = field(default_factory=dict)  # names, by role
    ignored: tuple[str, ...] = ()
    last_row: str = "state"
    n_unused: int = 0  # rows whose action and reward belong to no step
    n_skipped: int = 0  # steps left out for a missing value
    never_left: tuple[str, ...] = ()  # the states that were taken for ends on that ground
    is_cost: bool = False  # `columns["reward"]` holds costs, and the rewards are their negatives
    unread_costs: tuple[str, ...] = ()  # in a log without rewards, columns named like a cost
    lists_ends: bool = False  # terminal_states= was given, if only as an empty list
    n_padding: int = 0  # steps left out that stay in a terminal state and pay nothing
    coded: Mapping[str, list[Any]] = field(default_factory=dict)  # the labels of features, by field
    n_cut_off: int = 0  # steps with features that neither terminate nor have next values
    sorted_fields: tuple[str, ...] = ()  # those whose codes are in an order that nobody chose

    def __str__(self) -> str:
        if self.layout is None:
            return "The steps were given as arrays."
        taken = []
        state = "features" if "features" in self.columns else "state"
        for role in dict.fromkeys([state, "action", "reward", *self.columns]):
            words = "cost" if role == "reward" and self.is_cost else role.replace("_", " ")
            first, *others = self._quoted(
                self.columns.get(role, ()), 12 if role == "features" else 4
            ) or [""]
            taken += [f"{words} = {first}" if first else f"no {words}"]
            taken += [f"+ {name}" for name in others]
        lines = [f"Layout:  {self.layout} ({self.meaning})"]
        if self.last_row == "ends":
            lines.append("         An episode's last row ends it.")
        lines += self._wrapped("Columns:", taken)
        for name, labels in self.coded.items():
            first, *others = self._quoted(list(map(str, labels)), 8)
            title = f"{self._quoted([name], 1)[0]} from 0 as {first}"
            lines += self._wrapped("Coded:  ", [title, *others])
        lines += self._wrapped("Ignored:", self._quoted(self.ignored, 8) or ["none"])
        if self.unread_costs:
            name = self._quoted(self.unread_costs, 1)[0]
            lines.append(f"         To minimise {name}, give cost= or --cost.")
        if self.n_unused:
            lines.append(f"Unused:  the action and reward of {counted(self.n_unused, 'row')}")
        if self.n_cut_off:
            lines.append(f"Cut off: {counted(self.n_cut_off, 'step')} without next values")
            lines.append('         If episodes end there, give last_row="ends" or --last-row ends.')
        if self.n_skipped:
            lines.append(f"Skipped: {counted(self.n_skipped, 'step')} with a missing value")
        if self.n_padding:
            lines.append(f"Padding: {counted(self.n_padding, 'step')} within a terminal state")
        if self.never_left:
            lines += self._wrapped("Ends:   ", self._quoted(self.never_left, 8))
        return "\n".join(lines)

    @classmethod
    def _quoted(cls, names: Sequence[str], most: int) -> list[str]:
        shown = []
        for name in names[:most]:
            kept = name[:40]
            while cls._width(repr(kept)) > 40:  # repr escapes whatever is not printable
                kept = kept[:-1]
            shown.append(repr(kept) + "..." * (kept != name))
        return shown + [f"{len(names) - most:,} more"] * (len(names) > most)

    @classmethod
    def _wrapped(cls, title: str, items: Sequence[str]) -> list[str]:
        lines = [f"{title} {items[0]}"]
        for item in items[1:]:
            lines[-1] += "" if item.startswith("+") else ","
            if cls._width(f"{lines[-1]} {item},") > 80:
                lines.append(" " * len(title))
            lines[-1] += f" {item}"
        return lines

    @staticmethod
    def _width(text: str) -> int:
        return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in text)
