"""Which columns hold each feature, and its next values."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from bayes_rl.logs import roles
from bayes_rl.logs.cells import Table
from bayes_rl.logs.columns import Columns
from bayes_rl.logs.endings import NEVER_LEFT
from bayes_rl.logs.roles import Names
from bayes_rl.support.errors import LogWarning, warn

FeatureNames = Names | Mapping[str, Names]


class Feature(NamedTuple):
    name: str
    columns: tuple[str, ...]
    is_vector: bool


def asked_for(features: FeatureNames, state: Names) -> list[tuple[str | None, Any]]:
    """Each field's name, if it was given one, and its columns. Those of `state` come first."""

    def as_list(names: Any) -> Any:
        return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else names

    if features is None:
        return []
    if isinstance(features, Mapping):
        pairs: list[Any] = [(str(name), as_list(names)) for name, names in features.items()]
    else:
        pairs = [(None, name) for name in roles.listed(as_list(features))]
    if not pairs or not all(roles.listed(names) for _, names in pairs):
        raise ValueError("features must list at least one column, and so must each of its fields.")
    first = [(None, name) for name in roles.listed(state)]
    return first + [pair for pair in pairs if pair not in first]


def categories_in(states: Any, state: Names, terminal: Any) -> dict[str, Any]:
    """What `states` lists for each field. Like terminal states, a plain list is for `state`."""
    if terminal == NEVER_LEFT:
        raise ValueError(
            f'With features, terminal_states="{NEVER_LEFT}" has no meaning. List the labels, or '
            "name a column that marks ends with terminated=."
        )
    is_plain = states is not None and not isinstance(states, Mapping)
    if (is_plain or terminal) and len(roles.listed(state)) != 1:
        raise ValueError(
            f"With features, {'states' if is_plain else 'terminal_states'} lists the labels of the "
            "one column that state= names. For a feature's labels, give states={field: labels}."
        )
    return {roles.listed(state)[0]: states} if is_plain else dict(states or {})


def found_in(table: Table, asked: Sequence[tuple[str | None, Any]]) -> list[Feature]:
    found: list[Feature] = []
    for field, names in asked:
        parts = [_columns_of(name, table) for name in roles.listed(names)]
        columns = tuple(column for part, _ in parts for column in part)
        if field is None:
            field = columns[0] if names.isdecimal() and names not in table.header else names
        if any(field == other.name for other in found):
            raise ValueError(f"features lists {field!r} twice.")
        found.append(Feature(field, columns, parts[0][1] or not isinstance(names, str | int)))
    return found


def _columns_of(name: str, table: Table) -> tuple[list[str], bool]:
    """A cohort writes a vector as x[0], x[1], and puts "state." before a name that is taken."""
    for stem in (f"state.{name}", name):
        if stem in table.header:
            return [stem], False
        entry = re.compile(rf"{re.escape(stem)}[\[.](\d+)[\].]", re.IGNORECASE)  # R has x.0.
        entries = sorted((int(m[1]), m[0]) for m in map(entry.fullmatch, table.header) if m)
        if vector := [column for _, column in entries]:
            return [c for c in vector if c.startswith(stem)] or vector, True
    return [table.header[roles.position_of(table.header, name, table.source.name)]], False


def own_categories(table: Table, features: Sequence[Feature]) -> dict[str, list[Any]]:
    """The labels of a data frame's categorical columns, in their order."""
    types = dict(zip(table.header, table.cells.dtypes, strict=True))
    kinds = {f.name: types[f.columns[0]] for f in features if len(f.columns) == 1}
    return {name: kind.categories.tolist() for name, kind in kinds.items() if kind == "category"}


def next_columns(
    table: Table, features: Sequence[Feature], given: Mapping[str, Names]
) -> list[str | None]:
    """For each column of a feature, the column of its next values, if it has one."""
    columns = [column for feature in features for column in feature.columns]
    named = roles.listed(given["next_state"])
    if named and len(named) not in (len(roles.listed(given["state"])), len(columns)):
        raise ValueError(
            f"next_state must list a column for each of state, or for all {len(columns)} columns "
            "of features. Leave it out if they are named like next_age."
        )
    free = [name for name in table.header if name not in columns + named]

    def after(column: str) -> str | None:
        key = roles.plain(column)
        found = [name for name in free if name == f"next_{column}"]
        found += [name for name in free if roles.plain(name) in (f"next{key}", f"{key}next")]
        if roles.role_of(column) == "state":
            found += [name for name in free if roles.role_of(name) == "next_state"]
        # x_1 and x[1] are one name once plain, and next_x[1] is the latter's.
        others = {f"next_{other}" for other in table.header if other != column}
        return next((name for name in found if name not in others), None)

    return [*named, *map(after, columns[len(named) :])]


def with_next(columns: Columns, names: Sequence[str | None]) -> Columns:
    """With a column of next values for each of state, which is blank if it has no name."""
    found = iter(columns["next_state"])
    pairs = zip(columns["state"], names, strict=True)
    return columns | {
        "next_state": [next(found) if name else c.filled_with("") for c, name in pairs]
    }


def warn_of_unread_links(ignored: Sequence[str]) -> None:
    """For a log that was taken to have one step in each row, only for want of next values."""
    for name in ignored:
        if roles.role_of(name) == "next_state" or re.match(r"(?i)next[ _.]", name):
            warn(
                f"Column {name!r} is ignored, and each row is read as an episode of one step. Name "
                'its feature too, with state= or features=, or else give layout="one_step".',
                LogWarning,
            )
            return


def by_feature(features: Sequence[Feature], items: Sequence[Any]) -> list[list[Any]]:
    """Items that stand for the features' columns in turn, as a list for each feature."""
    rest = iter(items)
    return [list(itertools.islice(rest, len(feature.columns))) for feature in features]
