"""Columns whose names say that less is better."""

import re
from collections.abc import Iterable

import numpy as np

from bayes_rl.support.errors import LogWarning, warn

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


def is_named_like_cost(name: str) -> bool:
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    words = _WELCOME_LOSS.sub("", " ".join(words)).split()
    return any(map(_COST.fullmatch, words)) and not any(map(_GAIN.fullmatch, words))


def warn_of_maximised_cost(names: Iterable[str], reward: np.ndarray | None) -> None:
    name = next(filter(is_named_like_cost, names), None)
    if name is not None and reward is not None and (reward > 0).any():
        warn(
            f"Column {name!r} is read as the reward, so more of it counts as better. If less is "
            "better, name it with cost= or --cost instead. If more is, rename it.",
            LogWarning,
        )
