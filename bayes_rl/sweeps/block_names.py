"""Digests that tell, across processes, whether a stored block of a sweep is still the right one.

Where sameness cannot be shown, the digest differs: at worst, work is done again.
"""

import dataclasses
import functools
import hashlib
import inspect
import uuid
from pathlib import Path
from typing import Any

import cloudpickle
import jax
import numpy as np

from bayes_rl.agents.base import Agent, Task
from bayes_rl.agents.bayesian import BayesianAgent, fields_of
from bayes_rl.agents.driving import budget_of, decide, first_state, layout_of, prepared
from bayes_rl.core.generative.mdp import GenerativeMDP
from bayes_rl.core.mdp import MDP, with_frozen_rewards
from bayes_rl.core.rewards.distributions import in_fixed_order
from bayes_rl.core.statistics import empty_statistics
from bayes_rl.core.steps import Steps, filled
from bayes_rl.experiments.run import is_gymnasium
from bayes_rl.model.analysis import analyse
from bayes_rl.support.generator import as_key
from bayes_rl.support.jaxprs.digest import digest_of
from bayes_rl.support.jaxprs.program import trace
from bayes_rl.support.runtime import in_float64
from bayes_rl.tracing.execution import Prior


def name_for(contents: Any, is_final: bool = False) -> str:
    return digest_of(contents, is_final=is_final) or uuid.uuid4().hex


def _prior_digest(prior: Prior, method: str) -> str:
    model = analyse(prior, method)
    return name_for([model.prior.contents, model.simulator and model.simulator.contents])


@functools.cache
def library_digest() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


@in_float64
def environment_digest(env: Any) -> str:
    if isinstance(env, MDP):
        leaves, structure = jax.tree.flatten(in_fixed_order(with_frozen_rewards(env)))
        return name_for([structure, leaves])
    if not is_gymnasium(env):
        return _prior_digest((lambda: env) if isinstance(env, GenerativeMDP) else env, "auto")
    from bayes_rl.envs.from_table import layers

    parts: list[Any] = []
    for layer in [*layers(env), env.unwrapped]:
        try:
            parts.append(Path(inspect.getfile(type(layer))).read_bytes())
        except (TypeError, OSError):
            parts.append(uuid.uuid4().hex)
        parts.append(cloudpickle.dumps({k: v for k, v in vars(layer).items() if k != "env"}))
    return name_for(parts)


@in_float64
def agent_digest(agent: Agent, env: Any, horizon: int | None) -> str:
    if type(agent).__module__.startswith("bayes_rl.") and dataclasses.is_dataclass(agent):
        settings = [
            getattr(agent, f.name) for f in dataclasses.fields(agent) if f.init and f.compare
        ]
        prior = agent.prior if isinstance(agent, BayesianAgent) else None
        method = getattr(agent, "method", "auto")
        return name_for([type(agent).__name__, settings, prior and _prior_digest(prior, method)])
    own: Any = agent
    model = analyse(own.prior, own.method) if (fields := fields_of(agent)) else None
    shape = _sizes(env) if model is None else (1, model.n_actions)
    task = Task(np.ones(shape, bool), horizon, "by_step", fields=fields)
    ready = prepared(agent, task)

    def behaviour(bits: Any, statistics: Any, steps: Steps) -> Any:
        state = first_state(ready, task, as_key(bits))
        budget = budget_of(ready, statistics.visits, steps.action[0])
        decided = decide(ready, task, state, statistics, as_key(bits))
        return decided, ready.update(task, state, steps), budget

    state = np.zeros(2, int) if fields is None else np.zeros((2, fields.size))
    steps = filled(Steps(state, np.zeros(2, int), np.zeros(2), state))
    empty = empty_statistics(layout_of(ready, task))
    traced = trace(behaviour, np.zeros(2, np.uint32), empty, steps)[0]
    # With features a plan is solved later, from the prior's step and the agent's discount.
    later = model and [_prior_digest(own.prior, own.method), own.discount]
    return name_for([agent.name, agent.epsilon, traced, later], is_final=True)


def _sizes(env: Any) -> tuple[int, int]:
    if is_gymnasium(env):
        from bayes_rl.live.gym_loop import numberings

        states, actions = numberings(env)
        return states.size, actions.size
    sized = env if isinstance(env, MDP | GenerativeMDP) else analyse(env)
    return getattr(sized, "n_states", 1), sized.n_actions
