"""A learner as a file."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bayes_rl.agents.base import Agent, check_is_agent
from bayes_rl.agents.bayesian import BayesianAgent
from bayes_rl.agents.built_in import BuiltInAgent
from bayes_rl.core.labels import Labels
from bayes_rl.live.memory import Knowledge
from bayes_rl.model.analysis import analyse
from bayes_rl.model.saved_prior import check_same_prior, saved_signature, signature_of
from bayes_rl.storage import trees
from bayes_rl.storage.archive import read_archive, write_archive
from bayes_rl.support.errors import warn

if TYPE_CHECKING:
    from bayes_rl.live.learner import Learner


def _arguments(agent: Agent) -> dict[str, str]:
    """Those that shape a built-in agent's actions. The prior has a check of its own."""
    fields = dataclasses.fields(agent) if isinstance(agent, BuiltInAgent) else ()
    names = (field.name for field in fields if field.init)
    return {n: repr(getattr(agent, n)) for n in names if n not in ("prior", "method", "settings")}


def save(learner: "Learner", path: str | Path) -> None:
    memory, (episode, arrays) = learner._memory, learner._episode.saved()
    signature = None if learner._model is None else signature_of(learner._model)
    header = {
        "agent": type(learner.agent).__name__,
        "agent_arguments": _arguments(learner.agent),
        "prior": signature and signature.header,
        "horizon": learner.horizon,
        "n_states": learner.n_states,
        "n_actions": learner.n_actions,
        "n_episodes": learner.n_episodes,
        "estimated_regret": learner.estimated_regret,
        "most_successors": memory.program.most_successors,
        "labels": memory.labels.as_json(),
        "exploration": learner._rng.bit_generator.state,
        "episode": episode,
    }
    arrays |= trees.to_arrays("statistics", memory.knowledge.statistics)
    arrays |= trees.to_arrays("agent", memory.knowledge.agent_state)
    # Folding these in now would round the statistics differently from a learner that never saved.
    arrays["pending"] = np.array(memory.pending, float).reshape(-1, 6)
    arrays |= {"key": memory.bits, "allowed": memory.allowed, "has_mask": learner._has_mask}
    write_archive(path, "learner", header, arrays | (signature.arrays if signature else {}))


def load(kind: type["Learner"], path: str | Path, agent: Agent) -> "Learner":
    check_is_agent(agent)
    with read_archive(path, "learner") as (header, arrays):
        if header["agent"] != type(agent).__name__:
            raise ValueError(
                f"{path} was saved with {header['agent']}, which does not match {agent.name}."
            )
        now, before = _arguments(agent), header["agent_arguments"]
        for name in before.keys() & now.keys():
            if before[name] != now[name]:
                warn(
                    f"{path} was saved with {name}={before[name]}, and goes on with {now[name]}.",
                    UserWarning,
                )
        sizes = {name: header[name] for name in ("horizon", "n_states", "n_actions")}
        if isinstance(agent, BayesianAgent):
            model = analyse(agent.prior_for(sizes["n_states"], sizes["n_actions"]), agent.method)
            check_same_prior(model, saved_signature(header["prior"], arrays))
        learner = kind(agent, **sizes)
        memory = learner._memory
        state = trees.like(memory.knowledge.agent_state, "agent", arrays)
        memory.restore(
            Knowledge(trees.statistics_from("statistics", arrays), state), header["most_successors"]
        )
        memory.pending = [
            (int(s), int(a), reward, int(reached), bool(ended), bool(first))
            for s, a, reward, reached, ended, first in arrays["pending"].tolist()
        ]
        memory.bits, memory.allowed = arrays["key"], arrays["allowed"]
        memory.labels = Labels.from_json(header["labels"])
        learner._has_mask, learner._is_restricted = (
            arrays["has_mask"],
            bool(arrays["has_mask"].any()),
        )
        learner._rng.bit_generator.state = header["exploration"]
        learner._episode.restore(header["episode"], arrays)
        learner.n_episodes, learner.estimated_regret = (
            header["n_episodes"],
            header["estimated_regret"],
        )
    return learner
