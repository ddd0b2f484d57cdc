"""Loading a function from a user's Python file."""

import contextlib
import sys
import threading
import traceback
import types
from collections.abc import Iterator
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

# Guards sys.path, sys.modules and cloudpickle's list of modules, which all threads share.
MODULES_LOCK = threading.RLock()
# The modules and packages that files have imported from beside them, each with its folder.
_neighbours: dict[str, str] = {}


def split_reference(reference: str) -> tuple[Path, str | None]:
    """The file and the function in "FILE.py[:function]". A Windows drive is no function."""
    file, _, function = reference.rpartition(":")
    return (Path(file), function) if file and function.isidentifier() else (Path(reference), None)


def load_function(reference: str, default: str) -> Any:
    """The function that `reference` names, else the one called `default`, else the only one."""
    return load_with_horizon(reference, default, None)[0]


def load_with_horizon(reference: str, default: str, horizon: int | None) -> tuple[Any, int | None]:
    """As `load_function`, with the file's `HORIZON`, or else the one given."""
    path, name = split_reference(reference)
    if not path.is_file():
        raise ValueError(f"There is no file {path}.")
    with MODULES_LOCK, _importing_from(str(path.resolve().parent)):
        contents = _run(path)
    own = [
        key
        for key, value in contents.items()
        if getattr(value, "__module__", None) == contents["__name__"] and not key.startswith("_")
    ]
    if name is None:
        name = own[0] if default not in contents and len(own) == 1 else default
    if name not in contents:
        found = f" It defines {', '.join(own)}: choose with {path}:NAME." if own else ""
        raise ValueError(f"{path} does not define {name}.{found}")
    return contents[name], contents.get("HORIZON", horizon)


@contextlib.contextmanager
def _importing_from(folder: str) -> Iterator[None]:
    """As for a script, so that a file imports those beside it, and not another file's namesakes."""
    for name, source in list(_neighbours.items()):
        if source != folder and PathFinder.find_spec(name, [folder]):
            del _neighbours[name]
            for loaded in [key for key in sys.modules.copy() if key.partition(".")[0] == name]:
                del sys.modules[loaded]
    before = set(sys.modules)
    sys.path.insert(0, folder)
    try:
        yield
    finally:
        sys.path.remove(folder)
        for name in set(sys.modules) - before:
            if "." not in name and PathFinder.find_spec(name, [folder]):
                _neighbours[name] = folder


def _run(path: Path) -> dict[str, Any]:
    module = types.ModuleType(f"bayes_rl_file_{path.stem}")
    module.__file__ = str(path)
    # Dataclasses look for the module while it runs. Once it is gone again, its functions are
    # pickled by value, and so can reach another machine.
    sys.modules[module.__name__] = module
    try:
        exec(compile(path.read_bytes(), str(path), "exec", dont_inherit=True), vars(module))
        return vars(module)
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        line = f", line {frames[-1].lineno}" if frames else ""
        raise ValueError(f"{path}{line}: {type(error).__name__}: {error}") from error
    finally:
        sys.modules.pop(module.__name__, None)
