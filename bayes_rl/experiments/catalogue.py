"""Environments and agents by name, for the command line."""

import inspect
import re
from collections.abc import Mapping
from typing import Any

from bayes_rl import envs, priors
from bayes_rl.agents.base import Agent, check_is_agent
from bayes_rl.agents.beb import BEB
from bayes_rl.agents.boss import BOSS
from bayes_rl.agents.greedy import Greedy
from bayes_rl.agents.kl_ucrl import KLUCRL
from bayes_rl.agents.psrl import PSRL
from bayes_rl.agents.ucrl2 import UCRL2
from bayes_rl.support.python_files import load_function, load_with_horizon, split_reference

PAPER_HORIZON = 20
_AGENTS: dict[str, type] = {
    "psrl": PSRL,
    "ucrl2": UCRL2,
    "klucrl": KLUCRL,
    "boss": BOSS,
    "beb": BEB,
    "greedy": Greedy,
}


def _plain(name: str) -> str:
    return name.lower().replace("-", "").replace("_", "")


def is_file(name: str) -> bool:
    return split_reference(name)[0].suffix == ".py"


def environment_named(name: str) -> tuple[Any, int | None]:
    """An environment for `run`, and the horizon that it is usually run with."""
    if is_file(name):
        # A function that samples nothing is a prior that is certain, so it needs no special case.
        return load_with_horizon(name, "environment", PAPER_HORIZON)
    kind, _, size = _plain(name).partition(":")
    if kind in ("riverswim", "deepsea") and (not size or name.partition(":")[2].isdigit()):
        if kind == "riverswim":
            return envs.river_swim(int(size or 6)), PAPER_HORIZON
        return envs.deep_sea(int(size or 10)), int(size or 10)
    if kind == "random" and (sizes := re.fullmatch(r"(\d+)x(\d+)", size or "10x5")):
        return priors.dirichlet_normal_gamma(int(sizes[1]), int(sizes[2])), PAPER_HORIZON
    if _plain(name) == "chain":
        return envs.chain(), PAPER_HORIZON
    return _from_gymnasium(name)


def _from_gymnasium(name: str) -> tuple[Any, int | None]:
    unknown = (
        f"There is no environment {name!r}. Use riverswim[:N], chain, deepsea[:N], random[:SxA], "
        "FILE.py or a Gymnasium id"
    )
    try:
        import gymnasium
    except ImportError:
        raise ValueError(f"{unknown} (after pip install gymnasium).") from None
    from bayes_rl.envs.from_table import time_limit

    try:
        env = gymnasium.make(name)
    except (gymnasium.error.Error, ImportError) as error:
        raise ValueError(f"{unknown}. Gymnasium says: {error}") from None
    return env, time_limit(env)


def agent_named(name: str, settings: Mapping[str, Any]) -> Agent:
    """A built-in agent, or the agent or agent class in "FILE.py[:name]"."""
    maker = load_function(name, "agent") if is_file(name) else _AGENTS.get(_plain(name))
    if maker is None:
        raise ValueError(f"There is no agent {name!r}. Use {', '.join(_AGENTS)} or FILE.py.")
    accepted = inspect.signature(maker).parameters if callable(maker) else {}
    for setting in settings:
        if setting not in accepted:
            known = f" It takes: {', '.join(accepted)}." if accepted else ""
            raise ValueError(f"Agent {name} takes no {setting}.{known}")
    agent = maker(**settings) if callable(maker) else maker
    check_is_agent(agent)
    return agent
