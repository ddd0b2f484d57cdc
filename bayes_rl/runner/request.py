"""The arguments of a run, checked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_rl.agents.base import Agent, Task, check_is_agent
from bayes_rl.agents.built_in import BuiltInAgent
from bayes_rl.agents.driving import prepared
from bayes_rl.agents.psrl import PSRL
from bayes_rl.runner.continuing import stretch_length
from bayes_rl.runner.recorder import curve_points
from bayes_rl.support.arguments import whole_number
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.errors import TooLargeError

# Episodes are numbered in 32 bits when their random keys are made.
MOST_UNITS = 2**32 - 4


@dataclass(frozen=True, eq=False)
class Request:
    agent: Agent
    horizon: int | None
    n_units: int  # episodes, or steps where there are no resets
    runs: Sequence[int]
    seed: int
    record: tuple[str, ...]
    points: np.ndarray
    recorded_size: int = 0  # numbers in one episode's recorded draws and steps
    measures_regret: bool = True

    @property
    def n_steps(self) -> int:
        return self.n_units * (self.horizon or 1)

    def prepared(self, task: Task) -> "Request":
        """With the agent prepared, and the sites to record checked against its prior."""
        agent = (
            self.agent.for_run(self.n_steps) if isinstance(self.agent, BuiltInAgent) else self.agent
        )
        agent = prepared(agent, task)
        shapes: dict[str, Any] = {}
        if isinstance(agent, PSRL):
            prior = agent.sampler.model.prior
            shapes = prior.site_shapes | prior.shapes.deterministic
        for name in self.record:
            if name not in shapes:
                known = (
                    f"Its sites are: {', '.join(shapes)}."
                    if shapes
                    else "Only PSRL acts on one draw."
                )
                raise ValueError(f"Cannot record {name!r}: {agent.name} has no such site. {known}")
        size = sum(math.prod(shapes[name].shape) for name in self.record)
        n_bytes = 24 * size * len(self.runs) * (self.n_units if self.horizon else 100)
        require_memory(n_bytes, "The recorded draws", "Record fewer or smaller sites.")
        if task.fields is not None:
            width = 2 * task.fields.size + 4
            require_memory(
                24 * width * len(self.runs) * self.n_steps,
                "The steps of this run",
                "Use fewer seeds or steps.",
            )
            size += width * (self.horizon or stretch_length(agent))
        return replace(self, agent=agent, recorded_size=size)


def checked_request(
    agent: Agent,
    length: tuple[Any, Any, Any],
    seeds: tuple[int | Sequence[int], int],
    record: str | Sequence[str],
    points: int,
) -> Request:
    """`length` is `run`'s steps, episodes and horizon; `seeds` is its seeds and seed."""
    check_is_agent(agent)
    steps, episodes, horizon = length
    horizon = None if horizon is None else whole_number("horizon", horizon)
    if (steps is None) == (episodes is None):
        raise ValueError("Give the length of the run as either steps= or episodes=.")
    if episodes is None:
        n_units = -(-whole_number("steps", steps) // (horizon or 1))
    elif horizon is None:
        raise ValueError("episodes= needs a horizon=. For a run without resets, give steps=.")
    else:
        n_units = whole_number("episodes", episodes)
    if n_units > MOST_UNITS:
        raise TooLargeError(
            f"A run has at most {MOST_UNITS:,} {'episodes' if horizon else 'steps'}."
        )
    if isinstance(seeds[0], list | tuple | range) and len(seeds[0]):
        runs: Sequence[int] = [whole_number("Each of seeds", run, least=0) for run in seeds[0]]
    else:
        runs = range(whole_number("seeds", seeds[0]))
    n_points = min(whole_number("points", points), n_units)
    require_memory(len(runs) * (64 * n_points + 4000), "The curves", "Use fewer seeds or points.")
    names = (record,) if isinstance(record, str) else tuple(record)
    seed = whole_number("seed", seeds[1], least=0)
    return Request(agent, horizon, n_units, runs, seed, names, curve_points(n_units, n_points))
