"""A player as a record to be saved, and back."""

import dataclasses
from typing import Any

from bayes_rl.agents.base import Agent, check_is_agent
from bayes_rl.agents.bayesian import BayesianAgent
from bayes_rl.agents.built_in import BuiltInAgent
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
    model = player.model
    return LearnerRecord(
        agent_class=type(player.agent).__name__,
        agent_arguments=_arguments(player.agent),
        prior=None if model is None else record_of(model),
        horizon=player.horizon,
        memory=player.saved_memory(),
        n_episodes=player.n_episodes,
        estimated_regret=player.estimated_regret,
        episode=player.episode.saved(),
        exploration=dict(player.rng.bit_generator.state),
        methods={} if model is None else model.methods,
        feature_labels={} if player.reader is None else player.reader.labels,
    )


def player_from(record: LearnerRecord, agent: Agent, source: str) -> Player:
    _check_agent(record, agent, source)
    n_states, n_actions = record.memory.allowed.shape
    player = Player(agent, horizon=record.horizon, n_states=n_states, n_actions=n_actions)
    player.restore_memory(record.memory, _agent_state(record, player))
    player.rng.bit_generator.state = record.exploration
    player.episode.restore(record.episode)
    if player.reader is not None:
        player.reader.labels = record.feature_labels
        player.episode.resume(player.agent)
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
        prior = agent.prior_for(*record.memory.allowed.shape)
        check_same_prior(analyse(prior, agent.method), record.prior)


def _agent_state(record: LearnerRecord, player: Player) -> Any:
    """The library's own state can be made again from the statistics. A user's cannot."""
    fresh, saved = player.agent_state, record.memory.agent_state
    methods = {} if player.model is None else player.model.methods
    is_ours = isinstance(player.agent, BuiltInAgent) and all(
        getattr(type(player.agent), name).__module__.startswith("bayes_rl.")
        for name in ("init", "update")
    )
    if is_ours:
        return trees.restored(fresh, saved if methods == record.methods else {}, lambda _: True)
    # A subclass of PSRL may keep its chains, or None where it now has none, inside its own state.
    return trees.restored(fresh, saved, lambda node: node is None or isinstance(node, SamplerState))
