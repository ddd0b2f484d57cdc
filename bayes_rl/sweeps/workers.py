"""Running one block of a sweep, here or on a worker.

A job goes out as bytes and its result comes back as a saved file's, so workers need no shared disk.
"""

import copy
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from bayes_rl.experiments.run import is_gymnasium, run
from bayes_rl.support.errors import PlanningWarning, SamplerWarning, silenced
from bayes_rl.sweeps.parcels import differences

# The environment and agent, and the other arguments of `run`. A cell's jobs share the first.
Job = tuple[tuple[Any, Any], dict[str, Any]]


class Unfit(NamedTuple):
    """A worker's answer when its blocks would not be the ones that their names promise."""

    reason: str


def work(parcel: tuple[Any, Any] | bytes, keywords: dict[str, Any]) -> bytes | str:
    """The saved result, or else what went wrong."""
    try:
        # They travel in the result, and the sweep repeats them with the cell's name.
        with silenced(SamplerWarning, PlanningWarning), tempfile.TemporaryDirectory() as folder:
            env, agent = cloudpickle.loads(parcel) if isinstance(parcel, bytes) else parcel
            # Running changes an environment's state, and with it the digest of its next block.
            env = copy.deepcopy(env) if is_gymnasium(env) else env
            run(env, agent, progress=False, **keywords).save(Path(folder, "block"))
            return Path(folder, "block").read_bytes()
    except (Exception, SystemExit) as error:
        return describe_error(error)


def work_if_fit(
    contents: bytes, packages: list[str], versions: dict[str, str], keywords: dict[str, Any]
) -> bytes | str | Unfit:
    """Each block checks for itself, since workers join and restart while a sweep runs."""
    reason = differences(packages, versions)
    return Unfit(reason) if reason else work(contents, keywords)


def describe_error(error: BaseException) -> str:
    return str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
