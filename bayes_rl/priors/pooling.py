"""The prior that learns from a log how much its pairs have in common."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from bayes_rl.core.mdp import MDP
from bayes_rl.core.starts import stages_in, start_counts
from bayes_rl.core.transitions import Transitions, check_is_log
from bayes_rl.priors.common import sample_each
from bayes_rl.priors.reward_pattern import RewardPattern, reward_pattern
from bayes_rl.priors.whole import check_size
from bayes_rl.support.capacity import require_memory

# Each strength is log-normal, with this spread of its logarithm.
STRENGTH_SPREAD = 2.0


def pooled(data: Transitions, *, by_stage: bool = False) -> "Pooled":
    """A prior that learns how much rows resemble one another, and what rewards depend on.

    It is the default of `advise`. From the log it takes the sizes, the states that end episodes
    and begin them, the scale of the rewards, what arriving in each state pays, and which pairs are
    noisier than others. A log without rewards gets rewards of 0.

    Args:
        data: the log.
        by_stage: if its episodes go through stages in turn, as those of a wide log do, then a
            state can lead only to the next stage or to an end. `advise` sets this.

    Returns:
        A NumPyro model, for `fit`, `advise` or an agent.

    Raises:
        ValueError: if the log is empty.
        TooLargeError: past 500,000 state-action pairs.

    Example:
        >>> pooled(Transitions([0, 1], [0, 1], [0.5, 2.0], [1, 0]))
        pooled(2 states, 2 actions)
    """
    check_is_log(data)
    if not len(data):
        raise ValueError("The log has no steps to learn a prior from.")
    check_size(data)
    n_states, n_actions = data.n_states, data.n_actions
    ends = np.zeros(len(data), bool) if data.terminated is None else data.terminated
    terminal = np.bincount(data.next_state[ends], minlength=n_states) > 0
    terminal[data.state] = terminal[data.next_state[~ends]] = False
    starts = start_counts(data, n_states)
    starts = np.bincount(data.state, minlength=n_states) if starts is None else starts
    stages, pattern = _stages(data, terminal) if by_stage else None, None
    if data.reward is not None:
        pair, shape = data.state * n_actions + data.action, (n_states, n_actions, n_states + 1)
        # An end in a state that need not end an episode must not count as what that state pays.
        outcome = np.where(ends & ~terminal[data.next_state], n_states, data.next_state)
        to_come = np.zeros(n_states) if stages is None else stages.to_come
        shaped = data.reward + to_come[data.next_state] - to_come[data.state]
        pattern = reward_pattern(pair, outcome, shaped, shape)
        pattern = pattern._replace(arrival=pattern.arrival[:n_states] - to_come)
    return Pooled(n_states, n_actions, terminal, starts / starts.sum(), pattern, stages)


class Stages(NamedTuple):
    of_state: np.ndarray
    reach: np.ndarray  # bool [stage, S]: where a step from it can lead
    # [S]: the mean return from its stage on. Rewards are modelled as changes in this, so that a
    # constant added to a final outcome leaves the pooling as it was (Ng, Harada and Russell 1999).
    to_come: np.ndarray


def _stages(data: Transitions, terminal: np.ndarray) -> Stages | None:
    if (stage := stages_in(data)) is None or (terminal[data.next_state] != data.terminated).any():
        return None
    at, n_stages = stage[data.state], stage.max() + 1
    reach = (stage == np.arange(1, n_stages + 1)[:, None]) & ~terminal
    reach[at, data.next_state] = True
    paid = np.bincount(at, 0 * at if data.reward is None else data.reward, n_stages)
    to_come = paid[::-1].cumsum()[::-1] / np.maximum(np.bincount(at, minlength=n_stages), 1)
    return Stages(stage, reach, to_come[stage] * ~terminal)


@dataclass(frozen=True, eq=False, repr=False)
class Pooled:
    """Each row is drawn about a mixture of its state's usual row, its action's, the overall one
    and staying put. Each mean reward is a sum of effects of the state, the action and the pair.
    With stages, each has its own overall row and actions' rows, and nothing stays put.
    """

    n_states: int
    n_actions: int
    terminal: np.ndarray
    initial: np.ndarray
    pattern: RewardPattern | None
    stages: Stages | None = None

    @property
    def structure(self) -> Stages:
        """Without stages there is one, which can lead anywhere."""
        size = self.n_states
        return self.stages or Stages(np.zeros(size, int), np.ones((1, size), bool), np.zeros(size))

    @property
    def __name__(self) -> str:
        return "pooled"

    def __repr__(self) -> str:
        return f"pooled({self.n_states} states, {self.n_actions} actions)"

    @property
    def log_medians(self) -> dict[str, float]:
        """Of the strengths: how many observations a row's parents are worth."""
        medians = {
            "overall": self.structure.reach.sum(-1).max(),
            "state": 5.0,
            "action": 5.0,
            "row": 2.0,
        }
        return {f"{name}_strength": math.log(median) for name, median in medians.items()}

    def __call__(self) -> MDP:
        require_memory(
            64 * self.n_states**2 * self.n_actions,
            f"As a NumPyro model, a pooled prior over {self.n_states:,} states",
            "advise, and fit with its default method and settings, need far less.",
        )
        rows = self._transitions()
        return MDP(rows, self._rewards(rows), initial=self.initial, terminal=self.terminal)

    def _transitions(self) -> Any:
        strengths = [
            numpyro.sample(name, dist.LogNormal(centre, STRENGTH_SPREAD))
            for name, centre in self.log_medians.items()
        ]
        if self.stages is None:
            return self._rows("", self.n_states, self.n_states, strengths)
        shares = numpyro.sample("row_shares", dist.Dirichlet(np.ones(3)))
        table = jnp.zeros((self.n_states, self.n_actions, self.n_states))
        for suffix, states, reached in self.blocks():
            rows = 1.0
            if len(reached) > 1:
                rows = self._rows(suffix, len(states), len(reached), strengths, shares)
            table = table.at[np.ix_(states, np.arange(self.n_actions), reached)].set(rows)
        return numpyro.deterministic("transitions", table)

    def blocks(self) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """By stage: the ending of its sites' names, its states, and those that it can lead to."""
        of_state, reach, _ = self.structure
        return [
            (f"_{i + 1}" * bool(self.stages), np.flatnonzero(of_state == i), np.flatnonzero(row))
            for i, row in enumerate(reach)
        ]

    def _rows(
        self, suffix: str, size: int, width: int, strengths: list[Any], shares: Any = None
    ) -> Any:
        overall_strength, state_strength, action_strength, row_strength = strengths
        even = np.full(width, 1 / width)
        overall = numpyro.sample(f"overall_row{suffix}", dist.Dirichlet(overall_strength * even))
        by_state = sample_each(
            f"state_rows{suffix}", dist.Dirichlet(state_strength * overall), (size,)
        )
        by_action = sample_each(
            f"action_rows{suffix}", dist.Dirichlet(action_strength * overall), (self.n_actions,)
        )
        if shares is None:
            shares = numpyro.sample("row_shares", dist.Dirichlet(np.ones(4)))
        weights = row_strength * shares
        concentration = (
            weights[0] * by_state[:, None] + weights[1] * by_action + weights[2] * overall
        )
        if self.stages is None:
            concentration += weights[3] * np.eye(size)[:, None]
        return sample_each(
            f"transitions{suffix}", dist.Dirichlet(concentration), (size, self.n_actions)
        )

    def _rewards(self, rows: Any) -> Any:
        pairs = self.n_states, self.n_actions
        if (pattern := self.pattern) is None:
            return np.zeros(pairs)
        state_spread, action_spread, pair_spread = (
            numpyro.sample(f"{name}_spread", dist.HalfCauchy(pattern.spread))
            for name in ("state", "action", "pair")
        )
        precision = numpyro.sample("noise_precision", dist.Gamma(0.5, pattern.variance / 2))
        centre = numpyro.sample("reward_centre", dist.Normal(pattern.mean, pattern.spread))
        by_state = sample_each("state_effect", dist.Normal(0.0, state_spread), pairs[:1])
        by_action = sample_each("action_effect", dist.Normal(0.0, action_spread), pairs[1:])
        expected = centre + by_state[:, None] + by_action
        own = sample_each("pair_reward", dist.Normal(expected, pair_spread), pairs)
        precision = numpyro.deterministic("reward_precision", precision / pattern.relative_variance)
        arrival = pattern.arrival[: self.n_states]
        own = own if self.stages is None else own + self.stages.to_come[:, None]
        numpyro.deterministic("reward_mean", own + rows @ arrival)
        if not arrival.any():
            return dist.Normal(own, precision**-0.5)
        mean = own[..., None] + jnp.asarray(arrival)
        mean = mean if self.stages is None else mean * ~self.terminal[:, None, None]
        return dist.Normal(mean, precision[..., None] ** -0.5)
