"""A result as a file."""

from pathlib import Path

import numpy as np

from bayes_rl.agents.base import Agent, Task, check_is_agent
from bayes_rl.agents.bayesian import BayesianAgent
from bayes_rl.model.saved_prior import check_same_prior, saved_signature, signature_of
from bayes_rl.results.result import Result
from bayes_rl.storage import trees
from bayes_rl.storage.archive import read_archive, write_archive

_GROUPS = {"curves": "_curves", "health": "_health", "draws": "draws", "truths": "truths"}


def save(result: Result, path: str | Path) -> None:
    signature = signature_of(result._sampler.model) if result._sampler else result._signature
    groups = {group: getattr(result, attribute) for group, attribute in _GROUPS.items()}
    header = {
        "agent": result.agent_name,
        "prior": signature and signature.header,
        "horizon": result.horizon,
        "warnings": result.warnings,
        "why_regret_is_unknown": result.why_regret_is_unknown,
        # Users name their sites freely, so arrays go by number and the names are kept here.
        **{group: list(members) for group, members in groups.items()},
    }
    arrays = {"steps": result.steps, "n_episodes": result.n_episodes}
    for group, members in groups.items():
        arrays |= trees.to_arrays(group, list(members.values()))
    for run, statistics in enumerate(result._statistics):
        arrays |= trees.to_arrays(f"statistics/{run}", statistics)
    write_archive(path, "result", header, arrays | (signature.arrays if signature else {}))


def load(path: str | Path, agent: Agent | None) -> Result:
    with read_archive(path, "result") as (header, arrays):
        runs = range(len(arrays["n_episodes"]))
        result = Result(
            agent_name=header["agent"],
            horizon=header["horizon"],
            steps=arrays["steps"],
            n_episodes=arrays["n_episodes"],
            statistics=[trees.statistics_from(f"statistics/{run}", arrays) for run in runs],
            sampler=None,
            **{g: {n: arrays[f"{g}/{i}"] for i, n in enumerate(header[g])} for g in _GROUPS},
        )
        result.warnings = header["warnings"]
        result.why_regret_is_unknown = header["why_regret_is_unknown"]
        result._signature = header["prior"] and saved_signature(header["prior"], arrays)
    if agent is not None:
        check_is_agent(agent)
    if isinstance(agent, BayesianAgent) and result._signature is not None:
        allowed = np.ones(result._statistics[0].visits.shape, bool)
        result._sampler = agent.prepare(Task(allowed, result.horizon)).sampler
        check_same_prior(result._sampler.model, result._signature)
    return result
