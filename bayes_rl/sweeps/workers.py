"""Running blocks of a sweep: here, or on a Dask cluster.

A job goes out as bytes and its result comes back as a saved file's, so workers need no shared disk.
"""

import contextlib
import copy
import sys
import sysconfig
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import cloudpickle

from bayes_rl.experiments.run import is_gymnasium, run
from bayes_rl.support.errors import PlanningWarning, SamplerWarning

Key = TypeVar("Key")
# The environment and agent, and the other arguments of `run`.
Job = tuple[tuple[Any, Any], dict[str, Any]]


def _packed(parcel: tuple[Any, Any]) -> bytes:
    """The user's own modules go by value, since a worker may not be able to import them."""
    already = cloudpickle.list_registry_pickle_by_value()
    modules = [
        m for name, m in list(sys.modules.items()) if _is_users(name, m) and name not in already
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(parcel)
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _is_users(name: str, module: Any) -> bool:
    file = vars(module).get("__file__") if type(module) is ModuleType else None
    if not isinstance(file, str) or not file.endswith(".py") or module.__name__ != name:
        return False
    is_installed = "-packages" in file or file.startswith(sysconfig.get_path("stdlib"))
    return not is_installed and name.partition(".")[0] not in ("bayes_rl", "__main__")


def work(parcel: tuple[Any, Any] | bytes, keywords: dict[str, Any]) -> bytes | str:
    """The saved result, or else what went wrong."""
    try:
        with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
            # They travel in the result, and the sweep repeats them with the cell's name.
            warnings.simplefilter("ignore", SamplerWarning)
            warnings.simplefilter("ignore", PlanningWarning)
            env, agent = cloudpickle.loads(parcel) if isinstance(parcel, bytes) else parcel
            # Running changes an environment's state, and with it the digest of its next block.
            env = copy.deepcopy(env) if is_gymnasium(env) else env
            run(env, agent, progress=False, **keywords).save(Path(folder, "block"))
            return Path(folder, "block").read_bytes()
    except Exception as error:
        return describe_error(error)


def describe_error(error: BaseException) -> str:
    return str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"


def outcomes(jobs: Mapping[Key, Job], client: Any) -> Iterator[tuple[Key, bytes | str]]:
    """Each job's outcome as it finishes. `client` is None, a Dask client, or an address."""
    if client is None or not jobs:
        yield from ((key, work(*job)) for key, job in jobs.items())
        return
    try:
        import distributed
    except ImportError:
        raise ImportError('A cluster needs Dask: pip install "dask[distributed]".') from None
    with contextlib.ExitStack() as stack:
        if isinstance(client, str):
            client = stack.enter_context(distributed.Client(client, set_as_default=False))
        # Scattered data would die with its worker, so each task carries its own.
        keys: dict[Any, Key] = {}
        stack.callback(lambda: client.cancel(list(keys)))
        packed: dict[int, bytes] = {}
        for key, (parcel, keywords) in jobs.items():
            try:
                packed[id(parcel)] = packed.get(id(parcel)) or _packed(parcel)
            except Exception as error:
                yield key, f"It cannot be sent to a worker: {describe_error(error)}"
            else:
                keys[client.submit(work, packed[id(parcel)], keywords, pure=False)] = key
        for future in distributed.as_completed(list(keys), loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = describe_error(error)
            yield keys.pop(future), outcome
