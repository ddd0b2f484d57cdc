"""`Population`: what a prior returns if each unit has an MDP of its own."""

from collections.abc import Callable
from typing import Any

from bayes_rl.support.phrases import kind_of


class Population:
    """People, machines or shops that differ, and resemble one another.

    Sites that the prior samples before returning this are shared. Those that `unit` samples are
    drawn anew for each unit, independently given the shared ones. Nobody says how many units there
    will be. In a posterior, a unit's sites have a `unit` axis after chain and draw.

    Args:
        unit: a NumPyro function without arguments that returns one unit's `MDP` or `GenerativeMDP`.

    Raises:
        ValueError: if `unit` is not a function.

    Example:
        >>> def prior():
        ...     usual = numpyro.sample("usual", dist.Normal(0.0, 1.0).expand([1, 2]))
        ...     def unit():
        ...         own = numpyro.sample("own", dist.Normal(usual, 0.5))
        ...         return MDP(np.ones((1, 2, 1)), dist.Normal(own, 1.0))
        ...     return Population(unit)
    """

    def __init__(self, unit: Callable[[], Any]) -> None:
        if not callable(unit):
            raise ValueError(
                f"Population takes a function that returns one unit's MDP, not {kind_of(unit)}. "
                "Write Population(unit), without calling it."
            )
        self.unit = unit
