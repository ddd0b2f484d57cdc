"""Bayesian reinforcement learning, where the prior over MDPs is an ordinary NumPyro model."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from bayes_rl import envs, priors
    from bayes_rl.agents.base import Agent, Plan, Task
    from bayes_rl.agents.beb import BEB
    from bayes_rl.agents.boss import BOSS
    from bayes_rl.agents.greedy import Greedy
    from bayes_rl.agents.kl_ucrl import KLUCRL
    from bayes_rl.agents.psrl import PSRL
    from bayes_rl.agents.ucrl2 import UCRL2
    from bayes_rl.core.mdp import MDP, SparseTransitions
    from bayes_rl.core.statistics import Statistics, Steps
    from bayes_rl.core.transitions import Transitions
    from bayes_rl.decisions.recommendation import Recommendation
    from bayes_rl.experiments.calibration import Calibration, calibrate
    from bayes_rl.experiments.comparison import Comparison, compare
    from bayes_rl.experiments.run import Interrupted, run
    from bayes_rl.live.learner import Learner
    from bayes_rl.logs.reading import read_transitions
    from bayes_rl.model.explanation import Explanation, explain
    from bayes_rl.planning.solve import Solution, evaluate, solve
    from bayes_rl.posterior.fitting import fit
    from bayes_rl.posterior.posterior import Posterior
    from bayes_rl.posterior.prior_draws import sample_mdp
    from bayes_rl.results.result import Result
    from bayes_rl.results.theory import regret_bound
    from bayes_rl.sampling.metropolis import MetropolisHastings
    from bayes_rl.sampling.settings import SamplerSettings
    from bayes_rl.support.errors import (
        ImpossibleDataError,
        LogWarning,
        PlanningWarning,
        PriorError,
        SamplerWarning,
        SweepWarning,
        TooLargeError,
    )
    from bayes_rl.sweeps.grid import Sweep, sweep

# JAX takes a second to import, so each name loads on first use and `bayes-rl --help` stays quick.
_HOMES = {
    "Agent": "agents.base",
    "Plan": "agents.base",
    "Task": "agents.base",
    "BEB": "agents.beb",
    "BOSS": "agents.boss",
    "Greedy": "agents.greedy",
    "KLUCRL": "agents.kl_ucrl",
    "PSRL": "agents.psrl",
    "UCRL2": "agents.ucrl2",
    "Transitions": "core.transitions",
    "ImpossibleDataError": "support.errors",
    "LogWarning": "support.errors",
    "PlanningWarning": "support.errors",
    "PriorError": "support.errors",
    "SamplerWarning": "support.errors",
    "SweepWarning": "support.errors",
    "TooLargeError": "support.errors",
    "Calibration": "experiments.calibration",
    "calibrate": "experiments.calibration",
    "Comparison": "experiments.comparison",
    "compare": "experiments.comparison",
    "Result": "results.result",
    "Interrupted": "experiments.run",
    "run": "experiments.run",
    "Sweep": "sweeps.grid",
    "sweep": "sweeps.grid",
    "regret_bound": "results.theory",
    "Explanation": "model.explanation",
    "explain": "model.explanation",
    "fit": "posterior.fitting",
    "MetropolisHastings": "sampling.metropolis",
    "Posterior": "posterior.posterior",
    "sample_mdp": "posterior.prior_draws",
    "Recommendation": "decisions.recommendation",
    "SamplerSettings": "sampling.settings",
    "read_transitions": "logs.reading",
    "Learner": "live.learner",
    "MDP": "core.mdp",
    "SparseTransitions": "core.mdp",
    "Solution": "planning.solve",
    "evaluate": "planning.solve",
    "solve": "planning.solve",
    "Statistics": "core.statistics",
    "Steps": "core.statistics",
}

__all__ = [
    "BEB",
    "BOSS",
    "KLUCRL",
    "MDP",
    "PSRL",
    "UCRL2",
    "Agent",
    "Calibration",
    "Comparison",
    "Explanation",
    "Greedy",
    "ImpossibleDataError",
    "Interrupted",
    "Learner",
    "LogWarning",
    "MetropolisHastings",
    "Plan",
    "PlanningWarning",
    "Posterior",
    "PriorError",
    "Recommendation",
    "Result",
    "SamplerSettings",
    "SamplerWarning",
    "Solution",
    "SparseTransitions",
    "Statistics",
    "Steps",
    "Sweep",
    "SweepWarning",
    "Task",
    "TooLargeError",
    "Transitions",
    "calibrate",
    "compare",
    "envs",
    "evaluate",
    "explain",
    "fit",
    "priors",
    "read_transitions",
    "regret_bound",
    "run",
    "sample_mdp",
    "solve",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'bayes_rl' has no attribute {name!r}")
    if name not in _HOMES:
        return importlib.import_module(f"bayes_rl.{name}")
    return getattr(importlib.import_module(f"bayes_rl.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
