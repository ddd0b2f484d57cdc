"""A sweep described in TOML."""

import difflib
import tomllib
from pathlib import Path
from typing import Any

from bayes_rl.agents.base import Agent
from bayes_rl.experiments.catalogue import agent_named, environment_named, is_file
from bayes_rl.logs.text import decode, read_bytes
from bayes_rl.sampling.settings import SamplerSettings
from bayes_rl.support.python_files import load_function
from bayes_rl.sweeps.grid import OWN_PRIOR

_NUMBERS = ("steps", "episodes", "seeds", "seed", "points", "block_size", "worker_timeout")
_KEYS = ("environments", "agents", "priors", "horizon", "resets", "store", "scheduler", *_NUMBERS)


def read_sweep(path: str | Path) -> dict[str, Any]:
    """The arguments of `sweep`. Paths in the file are relative to its folder."""
    path = Path(path)
    try:
        contents = tomllib.loads(decode(read_bytes(path), str(path)).replace("\u00a0", " "))
        return _arguments(contents, path)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _arguments(contents: dict[str, Any], path: Path) -> dict[str, Any]:
    for key in contents:
        if key not in _KEYS:
            near = difflib.get_close_matches(key.lower(), _KEYS, 1)
            advice = (
                f"Did you mean {near[0]!r}?" if near else f"The settings are: {', '.join(_KEYS)}."
            )
            raise ValueError(f"there is no setting {key!r}. {advice}")

    def located(name: str) -> str:
        return str(path.parent / name.replace("\\", "/")) if is_file(name) else name

    found = {
        name: environment_named(located(name)) for name in _names(contents, "environments", [])
    }
    resets = _of_type(contents, "resets", bool, True)
    if not resets and "horizon" in contents:
        raise ValueError("horizon sets when to reset, so it cannot go with resets = false.")
    horizons = {
        name: contents.get("horizon", own) if resets else None for name, (_, own) in found.items()
    }
    if resets and (unlimited := [name for name, horizon in horizons.items() if horizon is None]):
        raise ValueError(f"{unlimited[0]} has no time limit. Give a horizon, or resets = false.")
    agents: dict[str, Agent] = {}
    for entry in _listed(contents, "agents", ["psrl"]):
        label, name, settings = _agent_entry(entry)
        if label in agents:
            raise ValueError(f"two agents are called {label!r}. Give one a label.")
        agents[label] = agent_named(located(name), settings)
    priors = {
        name: None if name.lower() == OWN_PRIOR else load_function(located(name), "prior")
        for name in _names(contents, "priors", [OWN_PRIOR])
    }
    defaults = {"seeds": 20} | ({} if "episodes" in contents else {"steps": 10_000})
    return (
        defaults
        | {key: contents[key] for key in _NUMBERS if key in contents}
        | {
            "environments": {name: env for name, (env, _) in found.items()},
            "agents": agents,
            "priors": priors,
            "horizon": horizons,
            "store": path.parent / _of_type(contents, "store", str, f"{path.stem}_results").strip(),
            "client": _of_type(contents, "scheduler", str, None),
        }
    )


def _of_type(contents: dict[str, Any], key: str, kind: type, default: Any) -> Any:
    if key in contents and not isinstance(contents[key], kind):
        raise ValueError(
            f"{key} must be {'true or false' if kind is bool else 'text'}, not {contents[key]!r}."
        )
    return contents.get(key, default)


def _listed(contents: dict[str, Any], key: str, default: list[Any]) -> list[Any]:
    entries = contents.get(key, default)
    if not entries:
        raise ValueError(f"{key} must list at least one.")
    return entries if isinstance(entries, list) else [entries]


def _names(contents: dict[str, Any], key: str, default: list[str]) -> list[str]:
    names = _listed(contents, key, default)
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"{key} must be a list of names in quotation marks, not {names!r}.")
    return [name.strip() for name in names]


def _agent_entry(entry: Any) -> tuple[str, str, dict[str, Any]]:
    """An agent's label, its name, and its arguments."""
    settings = dict(entry) if isinstance(entry, dict) else {"name": entry}
    name, label = settings.pop("name", None), settings.pop("label", None)
    if not isinstance(name, str):
        raise ValueError(
            f'an agent is a name, or a table such as {{ name = "beb" }}; not {entry!r}.'
        )
    if "prior" in settings:
        raise ValueError("priors go in the list called priors, not in an agent.")
    shown = " ".join([name.strip(), *(f"{key}={value}" for key, value in settings.items())])
    if isinstance(settings.get("settings"), dict):
        try:
            settings["settings"] = SamplerSettings(**settings["settings"])
        except TypeError as error:
            raise ValueError(f"the settings of {name} are wrong: {error}.") from None
    return shown if label is None else str(label), name.strip(), settings
