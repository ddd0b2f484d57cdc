"""The name of everything in a saved file. Changing one here, and only that, changes the format.

Each table gives the name in the file, and then the field of the record.
"""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from bayes_rl.core.experience import Experience
from bayes_rl.core.labels import Labels
from bayes_rl.storage import version_1, version_2
from bayes_rl.storage.archive import Place, by_run, read_archive, under, write_archive
from bayes_rl.storage.records import (
    Arrays,
    EpisodeRecord,
    LearnerRecord,
    MemoryRecord,
    PriorRecord,
    ResultRecord,
)

_EXPERIENCE = {
    "moves": "moves",
    "move_counts": "counts",
    "move_endings": "endings",
    "reward_cells": "reward_cells",
    "reward_counts": "reward_count",
    "reward_means": "reward_mean",
    "reward_squares": "reward_squares",
    "raw_reward_cells": "raw_cells",
    "raw_rewards": "raw_rewards",
    "starts": "starts",
    "arrivals": "arrivals",
    "endings_without_state": "blind_endings",
}
_NOT_ALWAYS_KEPT = (
    *("move_endings", "raw_reward_cells", "raw_rewards", "starts", "arrivals"),
    "endings_without_state",
)
_LEARNER_HEADER = {
    "agent": "agent_class",
    "agent_arguments": "agent_arguments",
    "horizon": "horizon",
    "n_episodes": "n_episodes",
    "estimated_regret": "estimated_regret",
    "exploration": "exploration",
    "methods": "methods",
}
_MEMORY_HEADER = {"most_successors": "most_successors"}
_MEMORY_ARRAYS = {"pending": "pending", "allowed": "allowed", "has_mask": "has_mask", "key": "key"}
_EPISODE_HEADER = {
    "is_due": "is_due",
    "is_first": "is_first",
    "row": "row",
    "step": "step",
    "length": "length",
    "steps_left": "steps_left",
    "shortfall": "shortfall",
    "tie_seed": "tie_seed",
}
_EPISODE_ARRAYS = {
    "episode/policy": "policy",
    "episode/action_values": "action_values",
    "episode/promised": "promised",
    "episode/visits_left": "visits_left",
}
_RESULT_HEADER = {
    "agent": "agent_name",
    "horizon": "horizon",
    "warnings": "warnings",
    "why_regret_is_unknown": "why_regret_is_unknown",
}
_RESULT_ARRAYS = {"steps": "steps", "n_episodes": "n_episodes"}
_RESULT_GROUPS = {"curves": "curves", "health": "health", "draws": "draws", "truths": "truths"}


def write_learner(path: Place, record: LearnerRecord) -> None:
    header, arrays = _prior_entries(record.prior)
    header |= _entries(record, _LEARNER_HEADER) | _entries(memory := record.memory, _MEMORY_HEADER)
    header["n_states"], header["n_actions"] = memory.allowed.shape
    header["labels"] = memory.labels.as_json()
    if record.feature_labels:
        header["feature_labels"] = {
            n: Labels(x).as_json() for n, x in record.feature_labels.items()
        }
    header["episode"] = _entries(record.episode, _EPISODE_HEADER)
    arrays |= _entries(memory, _MEMORY_ARRAYS) | _entries(record.episode, _EPISODE_ARRAYS)
    arrays |= _experience_entries("data/", memory.experience)
    arrays |= {f"agent{name}": array for name, array in memory.agent_state.items()}
    arrays |= {f"summaries{name}": array for name, array in memory.summaries.items()}
    write_archive(path, "learner", header, arrays)


def read_learner(path: Place) -> LearnerRecord:
    with _current(path, "learner") as (header, arrays):
        plan: dict[str, Any] = {field: arrays.get(name) for name, field in _EPISODE_ARRAYS.items()}
        memory = MemoryRecord(
            labels=Labels.from_json(header["labels"]),
            experience=_experience(under("data/", arrays)),
            agent_state=under("agent", arrays),
            summaries=under("summaries", arrays),
            **_fields(header, _MEMORY_HEADER) | _fields(arrays, _MEMORY_ARRAYS),
        )
        texts = header.get("feature_labels", {})
        return LearnerRecord(
            feature_labels={n: list(Labels.from_json(x).states or ()) for n, x in texts.items()},
            prior=_prior(header, arrays),
            memory=memory,
            episode=EpisodeRecord(**_fields(header["episode"], _EPISODE_HEADER) | plan),
            **_fields(header, _LEARNER_HEADER),
        )


def write_result(path: str | Path, record: ResultRecord) -> None:
    header, arrays = _prior_entries(record.prior)
    header |= _entries(record, _RESULT_HEADER)
    header["n_states"], header["n_actions"] = record.sizes
    arrays |= _entries(record, _RESULT_ARRAYS)
    for group, members in _entries(record, _RESULT_GROUPS).items():
        # Users name their sites freely, so arrays go by number and the header has the names.
        header[group] = list(members)
        arrays |= {f"{group}/{i}": array for i, array in enumerate(members.values())}
    for run, experience in enumerate(record.experiences):
        arrays |= _experience_entries(f"data/{run}/", experience)
    write_archive(path, "result", header, arrays)


def read_result(path: str | Path) -> ResultRecord:
    with _current(path, "result") as (header, arrays):
        groups: dict[str, Any] = {
            field: {name: arrays[f"{group}/{i}"] for i, name in enumerate(header[group])}
            for group, field in _RESULT_GROUPS.items()
        }
        runs = by_run("data/", arrays)
        return ResultRecord(
            sizes=(header["n_states"], header["n_actions"]),
            experiences=[_experience(runs[run]) for run in range(len(arrays["n_episodes"]))],
            prior=_prior(header, arrays),
            **_fields(header, _RESULT_HEADER) | _fields(arrays, _RESULT_ARRAYS) | groups,
        )


@contextlib.contextmanager
def _current(path: Place, kind: str) -> Iterator[tuple[dict[str, Any], Arrays]]:
    """A file of any version, as if it were of this one."""
    with read_archive(path, kind) as (header, arrays):
        for upgraded in (version_1.upgraded, version_2.upgraded)[header["version"] - 1 :]:
            header, arrays = upgraded(header, arrays)
        yield header, arrays


def _entries(record: Any, table: Mapping[str, str]) -> dict[str, Any]:
    return {name: getattr(record, field) for name, field in table.items()}


def _fields(entries: Mapping[str, Any], table: Mapping[str, str]) -> dict[str, Any]:
    return {field: entries[name] for name, field in table.items()}


def _experience_entries(prefix: str, experience: Any) -> Arrays:
    if not isinstance(experience, Experience):
        return {f"{prefix}steps": experience}
    features = {f"reward_features/{n}": means for n, means in experience.reward_features.items()}
    return {prefix + name: a for name, a in (_entries(experience, _EXPERIENCE) | features).items()}


def _experience(arrays: Arrays) -> Any:
    if "steps" in arrays:
        return arrays["steps"]
    fields = _fields(dict.fromkeys(_NOT_ALWAYS_KEPT) | arrays, _EXPERIENCE)
    return Experience(reward_features=under("reward_features/", arrays), **fields)


def _prior_entries(prior: PriorRecord | None) -> tuple[dict[str, Any], Arrays]:
    if prior is None:
        return {"prior": None}, {}
    header = {"outline": prior.outline, "probed": list(prior.probes), "behaviour": prior.behaviour}
    return {"prior": header}, {f"prior/{i}": a for i, a in enumerate(prior.probes.values())}


def _prior(header: dict[str, Any], arrays: Arrays) -> PriorRecord | None:
    if (prior := header["prior"]) is None:
        return None
    probes = {name: arrays[f"prior/{i}"] for i, name in enumerate(prior["probed"])}
    return PriorRecord(prior["outline"], probes, prior["behaviour"])
