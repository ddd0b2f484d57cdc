"""A player as a record to be saved, and back."""

import dataclasses
from typing import Any

import numpy as np

from bayes_rl.agents.base import Agent, check_is_agent
from bayes_rl.agents.bayesian import BayesianAgent
from bayes_rl.agents.built_in import BuiltInAgent
from bayes_rl.core.experience import experience_in
from bayes_rl.live.player import Player
from bayes_rl.model.analysis import analyse
from bayes_rl.model.saved_prior import check_same_prior, record_of
from bayes_rl.sampling.sampler import SamplerState
from bayes_rl.storage import trees
from bayes_rl.storage.records import LearnerRecord
from bayes_rl.support.errors import warn


def _arguments(agent: Agent) -> dict[str, str]:
    """Those that shape a built-in agent's actions. The prior has a check of its own."""
    fields = dataclasses.fields(agent) if isinstance(agent, BuiltInAgent) else ()
    names = (field.name for field in fields if field.init)
    return {n: repr(getattr(agent, n)) for n in names if n not in ("prior", "method", "settings")}


def record_of_player(player: Player) -> LearnerRecord:
    memory, model = player.memory, player.model
    return LearnerRecord(
        agent_class=type(player.agent).__name__,
        agent_arguments=_arguments(player.agent),
        prior=None if model is None else record_of(model),
        horizon=player.horizon,
        labels=memory.labels,
        experience=experience_in(memory.knowledge.statistics, memory.layout),
        # Folding these in now would round the statistics differently from one that never saved.
        pending=np.array(memory.pending, float).reshape(-1, 6),
        allowed=memory.allowed,
        has_mask=player.has_mask,
        n_episodes=player.n_episodes,
        estimated_regret=player.estimated_regret,
        episode=player.episode.saved(),
        key=memory.bits,
        exploration=dict(player.rng.bit_generator.state),
        most_successors=memory.program.most_successors,
        methods={} if model is None else model.methods,
        agent_state=trees.to_arrays(memory.knowledge.agent_state),
    )


def player_from(record: LearnerRecord, agent: Agent, source: str) -> Player:
    _check_agent(record, agent, source)
    n_states, n_actions = record.allowed.shape
    player = Player(agent, horizon=record.horizon, n_states=n_states, n_actions=n_actions)
    memory = player.memory
    memory.restore(record.experience, _agent_state(record, player), record.most_successors)
    memory.pending = [
        (int(s), int(a), reward, int(reached), bool(ended), bool(first))
        for s, a, reward, reached, ended, first in record.pending.tolist()
    ]
    memory.bits, memory.allowed, memory.labels = record.key, record.allowed, record.labels
    player.has_mask, player.is_restricted = record.has_mask, bool(record.has_mask.any())
    player.rng.bit_generator.state = record.exploration
    player.episode.restore(record.episode)
    player.n_episodes, player.estimated_regret = record.n_episodes, record.estimated_regret
    return player


def _check_agent(record: LearnerRecord, agent: Agent, source: str) -> None:
    check_is_agent(agent)
    if record.agent_class != type(agent).__name__:
        raise ValueError(
            f"{source} was saved with {record.agent_class}, which does not match {agent.name}."
        )
    now, before = _arguments(agent), record.agent_arguments
    for name in before.keys() & now.keys():
        if before[name] != now[name]:
            warn(
                f"{source} was saved with {name}={before[name]}, and goes on with {now[name]}.",
                UserWarning,
            )
    if isinstance(agent, BayesianAgent) and record.prior is not None:
        prior = agent.prior_for(*record.allowed.shape)
        check_same_prior(analyse(prior, agent.method), record.prior)


def _agent_state(record: LearnerRecord, player: Player) -> Any:
    """The library's own state can be made again from the statistics. A user's cannot."""
    fresh, saved = player.memory.knowledge.agent_state, record.agent_state
    methods = {} if player.model is None else player.model.methods
    is_ours = isinstance(player.agent, BuiltInAgent) and all(
        getattr(type(player.agent), name).__module__.startswith("bayes_rl.")
        for name in ("init", "update")
    )
    if is_ours:
        return trees.restored(fresh, saved if methods == record.methods else {}, lambda _: True)
    # A subclass of PSRL may keep its chains, or None where it now has none, inside its own state.
    return trees.restored(fresh, saved, lambda node: node is None or isinstance(node, SamplerState))
