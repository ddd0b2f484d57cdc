"""Cells that list a chain of states, such as "search > mail > shop"."""

import re
from collections.abc import Sequence

# In order of trust. A list from Python, JSON or a data frame has brackets and commas.
_LIST = r",(?![^()\[\]]*[)\]])"
HYPHEN = r"(?<=\w)-|(?<=\w-)-(?![\d.])"
# Two separators in a row stand either side of a gap, unless all are written like "a >> b".
_DOUBLED = r"\s[-=]*>>+\s"
_SURE = (r"[-=]*>|\u2192", r"\|")
_LIKELY = (";", ",", " - ", HYPHEN, " +")


def separator_in(cells: Sequence[str], is_chain: bool) -> str | None:
    """The pattern between states. Unless these are known to be chains, only a sure one counts."""
    if any(re.fullmatch(r"\[.*,.*\]|\(.*,.*\)", cell) for cell in cells) and is_chain:
        return _LIST
    with_arrows = [cell for cell in cells if ">" in cell]
    if with_arrows and not any(">" in re.sub(_DOUBLED, "", cell) for cell in with_arrows):
        return _DOUBLED
    for pattern in _SURE + _LIKELY * is_chain:
        between = re.compile(rf"\S\s*({pattern})\s*[^\s=]")
        if any(map(between.search, cells)):
            return pattern
    return None


def split_chain(cell: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell]
    if separator != _LIST:
        return [state.strip() for state in re.split(separator, cell)]
    inside = cell[1:-1] if cell[:1] + cell[-1:] in ("[]", "()") else cell
    is_nested = "(" in inside or "[" in inside
    states = [state.strip() for state in re.split(_LIST if is_nested else ",", inside)]
    return [re.sub(r"""^(['"])(.*)\1$|^None$""", r"\2", state) for state in states]
