"""Which column is which."""

import itertools
import re
import unicodedata
from collections.abc import Mapping, Sequence

Names = str | int | Sequence[str | int | None] | None
Positions = dict[str, list[int]]  # of each role's columns; none if the log lacks it

_STATE = ("state", "s", "obs", "observation", "currentstate", "fromstate", "statet", "st")
# The first name of each is the role's own, and wins over the others.
_USUAL = {
    "state": _STATE,
    "action": ("action", "a", "act", "decision", "choice", "actiont", "at"),
    "reward": ("reward", "r", "rew", "payoff", "rewardt", "rt"),
    "next_state": (
        *("nextstate", "sp", "sprime", "stateprime", "newstate", "tostate", "successor", "ns"),
        *("snext", "nexts", "statenext", "nextobs", "obsnext", "newobs", "nextobservation"),
        *("s2", "st1", "statet1", "stp1"),
    ),
    "episode": ("episode", "ep", "episodeid", "epsid", "trajectory", "trajectoryid", "traj"),
    "terminated": ("terminated", "done", "terminal", "isterminal", "isdone", "termination"),
    "truncated": ("truncated", "timeout", "truncation"),
    "order": ("step", "t", "timestep", "period"),
}
_ONLY_NAMED = ("count", "unit", "probability")
# These may hold something other than the order of rows, so they can only give rise to a warning.
_CALENDAR = ("time", "timestamp", "datetime", "date", "hour", "day", "week", "month", "year")
_ROLE_OF = {name: role for role, names in _USUAL.items() for name in names}
_COST = re.compile(
    r"(cost|penalty|expense|expenditure|spend|regret|latency|delay|error|death|failure|defect|harm"
    r"|damage|complaint|disutility|wait|downtime|mortality)s?|loss(es)?|(penalt|latenc|fatalit)ies"
    r"|spending|waiting|died"
)
# Any of these turns the sense round, or shows that the cost has been subtracted.
_GAIN = re.compile(
    r"neg(ative|ated)?|minus|inv(erse)?|no|not|without|free|saved|avoided|averted|prevented"
    r"|(saving|reduction|reward|profit|gain|benefit|return)s?|effectiveness|efficiency|utility"
)
_WELCOME_LOSS = re.compile(r"\b(weight|wt|fat) loss")


def plain(name: str) -> str:
    """Without case, spaces or punctuation, except that s' is not s."""
    name = re.sub("['\u2019\u2032]", "prime", unicodedata.normalize("NFKC", name).casefold())
    return re.sub(r"[\W_]", "", name)


def role_of(name: str) -> str | None:
    key = plain(name)
    return _ROLE_OF.get(key) or (
        _ROLE_OF.get(key[:-1]) if len(key) > 4 and key[-1] == "s" else None
    )


def places_rows(name: str) -> bool:
    """Whether a column seems to say when a row happened, or in which episode."""
    return role_of(name) in ("episode", "order") or plain(name).endswith(_CALENDAR)


def is_named_like_cost(name: str) -> bool:
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    words = _WELCOME_LOSS.sub("", " ".join(words)).split()
    return any(map(_COST.fullmatch, words)) and not any(map(_GAIN.fullmatch, words))


def listed(names: Names) -> list[str]:
    several = names if isinstance(names, list | tuple | range) else [names]
    return [str(name) for name in several if name is not None]


def header_score(row: Sequence[str], given: Mapping[str, Names]) -> int:
    named = {plain(name) for names in given.values() for name in listed(names)}
    return len({plain(cell) for cell in row if cell and (plain(cell) in named or role_of(cell))})


def find_columns(
    header: Sequence[str], given: Mapping[str, Names], source: str, unused: Sequence[str] = ()
) -> Positions:
    """The columns that are named, and else those with usual names, for all but `unused` roles."""
    for role in ("reward", "terminated", "order"):
        if len(listed(given.get(role))) > 1:
            by_stage = ', unless layout="wide" (--layout wide)' * (role == "reward")
            raise ValueError(f"{role} must be one column{by_stage}.")
    found = named_columns(header, given, source)
    taken = [position for positions in found.values() for position in positions]
    for role in _USUAL:
        if role in unused:
            found[role] = []
            continue
        matches = [i for i, name in enumerate(header) if i not in taken and role_of(name) == role]
        if found[role] or not matches:
            continue
        own = [i for i in matches if plain(header[i]).removesuffix("s") == _USUAL[role][0]]
        own = [i for i in own if plain(header[i]) == _USUAL[role][0]] or own
        found[role] = own or matches
        if len(found[role]) > 1 and role != "order":
            choices = " and ".join(repr(header[i]) for i in found[role])
            raise ValueError(
                f"{source}: {choices} could each be the {role} column. Name one, or rename "
                "the other."
            )
    if not found["state"] and "state" not in unused:
        found["state"] = [
            i
            for i, name in enumerate(header)
            if re.match(r"(?i)(states?|obs|observations?)[ _.]\w", name) and _following(header, i)
        ]
    following = [_following(header, position) for position in found["state"]]
    if (
        not listed(given.get("next_state"))
        and "next_state" not in unused
        and following
        and all(following)
        and (len(following) > 1 or listed(given.get("state")) or not found["next_state"])
    ):
        found["next_state"] = [positions[0] for positions in following]
    if following and found["next_state"] and len(found["next_state"]) != len(found["state"]):
        raise ValueError(f"{source}: the state and the next state need the same number of columns.")
    rests_on_rows = not found["next_state"] and not found["order"] and "order" not in unused
    found["calendar"] = [
        i
        for i, name in enumerate(header)
        if rests_on_rows and i not in taken and plain(name) in _CALENDAR
    ]
    return found


def find_stages(header: Sequence[str], given: Mapping[str, Names], source: str) -> Positions:
    """The columns of states, actions and rewards, each in the order of the stages."""
    named = named_columns(header, given, source)
    taken = {position for positions in named.values() for position in positions}
    free = ["" if i in taken else name for i, name in enumerate(header)]
    found: Positions = {role: [] for role in (*_USUAL, "calendar")}
    found |= {role: named[role] for role in _ONLY_NAMED}
    for role in ("state", "action", "reward"):
        staged = numbered(free, role)
        whole = [i for i, name in enumerate(free) if role_of(name) == role]
        found[role] = named[role] or [i for _, i in staged] + whole
        is_run = all(b - a == 1 for (a, _), (b, _) in itertools.pairwise(staged))
        if not named[role] and (not is_run or (whole and len(found[role]) > 1)):
            raise ValueError(
                f"{source}: {', '.join(repr(header[i]) for i in found[role])} are not one {role} "
                f"for each stage in turn. List those to use with {role}= or --{role}."
            )
    # The first action stands in for the state that its stage lacks.
    firsts = [numbered(free, role)[:1] for role in ("state", "action") if not named[role]]
    starts_late = len(firsts) == 2 and all(firsts) and firsts[0][0][0] == firsts[1][0][0] + 1
    is_told = isinstance(given["state"], list | tuple) and None in given["state"]
    found["stateless"] = found["action"][:1] if is_told or starts_late else []
    return found


def numbered(header: Sequence[str], role: str) -> list[tuple[int, int]]:
    """The number and position of each column with a name like state_1, by number."""
    matches = (re.fullmatch(r"(\D+)(\d{1,9})", plain(name)) for name in header)
    return sorted((int(m[2]), i) for i, m in enumerate(matches) if m and role_of(m[1]) == role)


def named_columns(header: Sequence[str], given: Mapping[str, Names], source: str) -> Positions:
    return {
        role: [position_of(header, name, source) for name in listed(given.get(role))]
        for role in (*_USUAL, *_ONLY_NAMED)
    }


def _following(header: Sequence[str], position: int) -> list[int]:
    key = plain(header[position])
    forms = (f"next{key}", f"{key}next", f"{key}prime", f"new{key}")
    return [i for i, name in enumerate(header) if plain(name) in forms]


def position_of(header: Sequence[str], name: str, source: str) -> int:
    exact = [i for i, cell in enumerate(header) if cell == name]
    matches = exact or [i for i, cell in enumerate(header) if plain(cell) == plain(name)]
    if not matches and name.isdecimal():
        if int(name) < len(header):
            return int(name)
        raise ValueError(
            f"{source} has no column {name!r}. Positions run from 0 to {len(header) - 1}. "
            + described(header)
        )
    if len(matches) != 1:
        raise ValueError(
            f"{source} has {'more than one' if matches else 'no'} column {name!r}. "
            + described(header)
        )
    return matches[0]


def described(header: Sequence[str]) -> str:
    names = [repr(name[:40]) for name in header if name]
    return f"Its columns are {', '.join(names[:30])}{' and more' * (len(names) > 30)}."
