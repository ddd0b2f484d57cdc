"""Options that several commands share, so that each has one spelling."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

import bayes_rl as brl

_PRIOR_HELP = "A Python file that defines prior(), or FILE.py:function."


def whole(text: str | int) -> int:
    from bayes_rl.experiments.catalogue import count_in

    if (value := count_in(str(text))) is None:
        raise BadParameter(f"{text!r} is not a whole number, such as 20 or 1e6.")
    return value


def count(help: str) -> Any:
    """An option for a whole number, which may be written as 1e6."""
    return Option(help=help, parser=whole, metavar="INTEGER")


PriorFile = Annotated[str, Argument(metavar="FILE.py[:function]", help=_PRIOR_HELP)]
Prior = Annotated[str | None, Option(metavar="FILE.py[:function]", help=_PRIOR_HELP)]
Method = Annotated[str, Option(help="auto, or nuts or mh to force MCMC on every continuous site.")]
Seed = Annotated[int, count("The same arguments give the same numbers.")]
Plot = Annotated[Path | None, Option(help="Save a plot to this file.")]
Moves = Annotated[int | None, count("MCMC moves between draws.  [default: as needed]")]
Warmup = Annotated[int | None, count("MCMC moves spent on tuning.")]
TargetAcceptance = Annotated[float, Option(help="For NUTS; higher means fewer divergences.")]
MaxTreeDepth = Annotated[int, count("For NUTS; bounds a trajectory's length.")]


def sampler_settings(
    moves: int | None, warmup: int | None, target_acceptance: float, max_tree_depth: int
) -> "brl.SamplerSettings | None":
    """None if every flag has its default."""
    settings = brl.SamplerSettings(
        moves=moves,
        warmup=warmup,
        target_acceptance=target_acceptance,
        max_tree_depth=max_tree_depth,
    )
    return None if settings == brl.SamplerSettings() else settings
