"""Benchmark environments, each an `MDP`, and conversions to and from Gymnasium."""

import importlib.util
from typing import Any

from bayes_rl.core.mdp import MDP
from bayes_rl.envs.benchmarks import chain, deep_sea, river_swim
from bayes_rl.support.errors import warn

__all__ = ["chain", "deep_sea", "from_gymnasium", "river_swim", "to_gymnasium"]


def _require_gymnasium() -> None:
    if importlib.util.find_spec("gymnasium") is None:
        raise ImportError(
            'This needs Gymnasium: pip install gymnasium, or install the extra "gym".'
        )


def from_gymnasium(env: Any, *, initial: Any = None) -> MDP:
    """The MDP in an environment's `unwrapped.P`, with its `action_mask(state)` if it has one.

    Rewards are the means for each move. If a state that can be reached ends the episode on some
    ways in and not on others, one terminal state is added after the environment's own. An
    environment that is known to depart from its table is refused.

    Args:
        initial: start probabilities `[S]`. Default: `unwrapped.initial_state_distrib`.
    """
    _require_gymnasium()
    from bayes_rl.envs.from_table import mdp_in, why_table_is_doubtful

    mdp = mdp_in(env, initial)
    if (doubt := why_table_is_doubtful(env)) is not None:
        warn(f"This MDP may not be the environment's: {doubt}.", UserWarning)
    return mdp


def to_gymnasium(mdp: MDP, *, horizon: int | None = None) -> Any:
    """A Gymnasium environment that simulates `mdp`, with `horizon` as its time limit.

    If some actions are disallowed, `info["action_mask"]` shows which. Taking one pays nothing and
    changes nothing.
    """
    _require_gymnasium()
    from bayes_rl.envs.mdp_env import environment_for

    return environment_for(mdp, horizon)
