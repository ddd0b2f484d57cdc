"""The columns of several files as those of one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayes_rl.logs import roles
from bayes_rl.logs.cells import Column
from bayes_rl.logs.columns import Columns
from bayes_rl.logs.labels import with_decimal_points
from bayes_rl.logs.roles import Names

_ONLY_CHECKED = ("order", "calendar", "unit", "probability")


def listed_sources(source: Any) -> list[Any]:
    if not isinstance(source, list | tuple):
        return [source]
    if not source:
        raise ValueError("The list of logs is empty.")
    seen = set()
    for path in (Path(item) for item in source if isinstance(item, str | Path)):
        if (file := path.expanduser().resolve()) in seen:
            raise ValueError(f"{path} is listed twice, so its steps would count twice.")
        seen.add(file)
    return list(source)


def joined(files: Sequence[Columns], given: Mapping[str, Names], has_features: bool) -> Columns:
    if len(files) == 1:
        return files[0]
    columns: Columns = {}
    for role, first in files[0].items():
        groups = [file[role] for file in files]
        if role == "count" and any(groups):  # a file without counts has each row once
            name = next(group[0].name for group in groups if group)
            ones = [replace(_any_column(file).filled_with("1"), name=name) for file in files]
            groups = [group or [one] for group, one in zip(groups, ones, strict=True)]
            first = groups[0]
        if role in _ONLY_CHECKED and len({len(group) for group in groups}) > 1:
            columns[role] = []
            continue
        for i, file in enumerate(files):
            if len(first) > 1 and not roles.listed(given.get(role)):
                groups[i] = _in_order_of(first, groups[i])
            if len(groups[i]) != len(first):
                raise ValueError(
                    f"The files must have the same columns. For {role}, "
                    f"{_holding(files[0], role)}, but {_holding(file, role)}."
                )
        is_labelled = role == "action" or (role in ("state", "next_state") and not has_features)
        columns[role] = [_stacked(parts, is_labelled) for parts in zip(*groups, strict=True)]
    return columns


def _in_order_of(first: list[Column], group: list[Column]) -> list[Column]:
    """Several columns that were found unaided are paired by name. None, if they cannot be."""
    by_name = {roles.plain(column.name): column for column in group}
    names = [roles.plain(column.name) for column in first]
    return [by_name[name] for name in names] if set(names) == set(by_name) else []


def _stacked(parts: Sequence[Column], is_labelled: bool) -> Column:
    if is_labelled and len({part.source.decimal_comma for part in parts}) > 1:
        parts = [with_decimal_points(part) for part in parts]
    return Column.stacked(parts)


def _any_column(file: Columns) -> Column:
    return (file["state"] or file["action"])[0]


def _holding(file: Columns, role: str) -> str:
    source = _any_column(file).source
    return f"{source.name} has {', '.join(repr(column.name) for column in file[role]) or 'none'}"
