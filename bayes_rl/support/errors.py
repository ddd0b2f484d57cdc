"""The errors and warnings that users can catch by name."""

import contextlib
import inspect
import os
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path


class PriorError(ValueError):
    """The prior cannot be used as it is written."""


class ImpossibleDataError(ValueError):
    """A step or reward was observed to which the prior gives no probability."""


class TooLargeError(ValueError):
    """The request would not fit in memory, or is past a stated limit."""


class SamplerWarning(UserWarning):
    """MCMC draws may not follow the posterior."""


class PlanningWarning(UserWarning):
    """Values may mislead: a planner stopped at its limit, or the criterion does not suit."""


class LogWarning(UserWarning):
    """A file was read, but something in it was assumed or could not be used."""


class SweepWarning(UserWarning):
    """A cell of a sweep failed, or one of its runs gave a warning."""


_silenced: ContextVar[tuple[type[Warning], ...]] = ContextVar("silenced", default=())


@contextlib.contextmanager
def silenced(*categories: type[Warning]) -> Iterator[None]:
    """Drop these from `warn` in this thread alone. Python's filters are shared by all threads."""
    token = _silenced.set(categories)
    try:
        yield
    finally:
        _silenced.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first line outside this package, which is the one that users can change."""
    if issubclass(category, _silenced.get()):
        return
    package, frame, level = f"{Path(__file__).parents[1]}{os.sep}", inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
