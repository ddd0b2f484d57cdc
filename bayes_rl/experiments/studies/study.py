"""`simulate_study`: rehearse a design before running it."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from bayes_rl.agents.base import Agent, check_is_agent
from bayes_rl.agents.bayesian import fields_of
from bayes_rl.experiments.studies.trial import Protocol, Trial, warned_of
from bayes_rl.experiments.studies.worlds import TrueMDPs
from bayes_rl.model.data_use import warn_of_unused_rewards
from bayes_rl.storage.stores.frames import log_frame
from bayes_rl.support.arguments import whole_number
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.output.progress import progress_bar
from bayes_rl.support.runtime import in_float64, map_on_cores

_DAY, _MOST_ROUNDS = 86400.0, 10**8  # later days have no timestamp


@in_float64
def simulate_study(
    world: Any,
    agent: Agent,
    *,
    units: int,
    steps: int,
    horizon: int | None = None,
    clip: float | None = None,
    delay: int = 0,
    joining: int = 0,
    seeds: int = 1,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Rehearse a study: the decisions that a `Cohort` would make for simulated units.

    In each round every active unit decides, and then the outcomes that are due are reported.

    Args:
        world: an `MDP` or a `GenerativeMDP`; or a prior, from which each seed draws one. If it is
            a `Population`, or a prior that returns one, each unit draws its own sites too. The
            agent does not see the fields that its prior lacks.
        agent, horizon, clip: as for `Cohort`. Each episode begins in a new start state.
        units: how many take part. They are numbered from 0 as they join.
        steps: how many decisions each makes.
        delay: how many rounds late each outcome is reported. A unit whose episode terminates
            waits for that report before it begins another.
        joining: each unit joins in one of this many first rounds, at random.
        seeds: how many independent studies.
        seed: the same arguments give the same frame.
        progress: in a terminal or notebook, show a bar once it has taken a moment.

    Returns:
        The columns of `Cohort.log()`, and `seed`, which numbers the studies from 0. In `time` and
        `reported`, a round is a day from 1 January 1970.

    Raises:
        ValueError: if an argument is out of range, or the agent does not fit the world.

    Example:
        >>> logs = simulate_study(world, PSRL(prior), units=40, steps=60, horizon=1, seeds=100)
        >>> read_transitions(logs[logs.seed == 0])
    """
    check_is_agent(agent)
    units, steps = whole_number("units", units), whole_number("steps", steps)
    seeds, seed = whole_number("seeds", seeds), whole_number("seed", seed, least=0)
    delay, joining = (
        whole_number("delay", delay, least=0),
        whole_number("joining", joining, least=0),
    )
    if joining + steps * (1 + delay) > _MOST_ROUNDS:
        raise ValueError("The study would have too many rounds. Use a smaller delay or joining.")
    world, fields = TrueMDPs(world, units, seed), fields_of(agent)
    protocol = Protocol(world, agent, fields, units, steps, horizon, clip, delay, joining, seed)
    n_bytes = 64 * seeds * units * steps * (6 + (fields.size if fields else 0))
    require_memory(n_bytes, "The logs of these studies", "Use fewer seeds, units or steps.")

    def played(run: int) -> tuple[Any, ...]:
        student = (trial := Trial(protocol, run)).student
        while not trial.is_over:
            bar.update(trial.play_round())
        statistics = student.reader and student.statistics()
        return _log_of(trial, delay, run), trial.warnings, student.model, statistics

    with progress_bar(agent.name, seeds * units * steps, "decision", is_wanted=progress) as bar:
        logs, warnings, models, statistics = zip(*map_on_cores(played, range(seeds)), strict=True)
    warned_of(list(warnings))
    if (model := models[0]) is not None:
        warn_of_unused_rewards(model)
        if model.fields is not None:
            model.faults.warn_of(statistics)
    return pd.concat(logs, ignore_index=True)


def _log_of(trial: Any, delay: int, run: int) -> pd.DataFrame:
    rounds, each, offers = zip(*trial.log, strict=True)
    steps, model = jax.tree.map(lambda *x: np.concatenate(x), *each), trial.student.model
    time, n = _DAY * np.repeat(rounds, [len(mask) for mask in offers]), len(steps.action)
    fields, actions = model and model.fields, np.arange(trial.student.n_actions)
    if fields is not None:  # a log's actions are matched to the prior's by value
        values = np.asarray(model.examples.actions[0])
        actions = values if np.unique(values).shape == values.shape else actions
    masks, kind = np.unique(np.concatenate(offers), axis=0, return_inverse=True)
    allowed = (tuple(np.flatnonzero(mask).tolist()) or None for mask in masks)
    rows = vars(steps) | {
        **{"id": np.arange(1, n + 1), "time": time, "reported": time + _DAY * (delay + 0.5)},
        **{"action": actions[steps.action], "truncated": np.zeros(n, bool), "seed": run},
        "allowed": np.fromiter(allowed, object)[kind.ravel()],
    }
    del rows["first"], rows["taken"]
    states = [] if fields is not None else list(range(trial.student.n_states))
    return log_frame(rows, fields, {"state": states, "action": actions.tolist()}).assign(seed=run)
