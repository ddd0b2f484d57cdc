"""A cell packed for another machine, and the software which that machine must have."""

import contextlib
import importlib
import importlib.metadata
import io
import sys
import sysconfig
from collections.abc import Iterable, Mapping
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from bayes_rl.support.python_files import MODULES_LOCK
from bayes_rl.sweeps.block_names import library_digest

# Every run's numbers depend on these, whether or not its cell mentions them.
_ALWAYS_USED = ("jax", "jaxlib", "numpy", "numpyro", "scipy")
# Read on import, since the files may change under a worker that lives long.
_SOURCE = library_digest()[:12]


class Packed(NamedTuple):
    contents: bytes
    packages: list[str]  # the installed ones that it needs
    versions: dict[str, str]


class _Pickler(cloudpickle.Pickler):
    """Notes the packages that it refers to."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.packages: set[str] = set()

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, type | FunctionType | ModuleType):
            name = item.__name__ if isinstance(item, ModuleType) else item.__module__
            self.packages.add(str(name).partition(".")[0])
        return super().reducer_override(item)


def pack(parcel: tuple[Any, Any]) -> Packed:
    """The user's own modules go by value, since a worker may not be able to import them."""
    pickler = _Pickler(file := io.BytesIO())
    with MODULES_LOCK, contextlib.ExitStack() as stack:
        already = cloudpickle.list_registry_pickle_by_value()
        for name, module in sys.modules.copy().items():
            if _is_users(name, module) and name not in already:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        pickler.dump(parcel)
    installed = {n for n in pickler.packages - already if "-packages" in _file(sys.modules.get(n))}
    packages = sorted({*_ALWAYS_USED, *installed} - {"bayes_rl"})
    return Packed(file.getvalue(), packages, _versions(packages))


def _file(module: Any) -> str:
    file = vars(module).get("__file__") if type(module) is ModuleType else None
    return file if isinstance(file, str) else ""


def _is_users(name: str, module: Any) -> bool:
    if not (file := _file(module)).endswith(".py") or module.__name__ != name:
        return False
    is_installed = "-packages" in file or file.startswith(sysconfig.get_path("stdlib"))
    return not is_installed and name.partition(".")[0] not in ("bayes_rl", "__main__")


def differences(packages: Iterable[str], wanted: Mapping[str, str]) -> str:
    """How this process's software differs from what a cell was packed with. Empty if not at all."""
    found = _versions(packages)
    return "; ".join(
        f"{name} is {found.get(name)}, not {version}"
        for name, version in wanted.items()
        if found.get(name) != version
    )


def _versions(packages: Iterable[str]) -> dict[str, str]:
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    return {"Python": python, "bayes_rl's source": _SOURCE} | {p: _version(p) for p in packages}


def _version(package: str) -> str:
    """As loaded, and as installed if that differs: either alone can miss an upgrade."""
    try:
        found = [getattr(importlib.import_module(package), "__version__", None)]
    except ImportError:
        return "missing"
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        found.append(importlib.metadata.version(package))
    return " / ".join(dict.fromkeys(str(each) for each in found if each)) or "present"
