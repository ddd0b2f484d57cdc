"""Choosing and valuing policies by simulating the posterior's draws from logged states."""

import functools
from typing import Any

import jax
import numpy as np

from bayes_rl.core.generative.frozen import FrozenMDP, Move
from bayes_rl.core.transitions import rows_of
from bayes_rl.estimation.features.episodes import Episodes
from bayes_rl.estimation.features.nuisance import Points
from bayes_rl.estimation.features.policies import Chooser, ScorePolicy
from bayes_rl.priors.design import STEP
from bayes_rl.support.compiling import compiled
from bayes_rl.support.generator import as_key

USUAL_DRAWS = 200
_MOST_STATES, _SUCCESSORS, _BATCH = 1024, 8, 256
_STEPS_IN_ALL = 400_000  # that a policy is asked about


class Simulator:
    """Drawn MDPs, with states as vectors `[draw, point, D]`."""

    def __init__(self, mdps: FrozenMDP) -> None:
        self._mdps, self.n_draws, self.fields = mdps, len(mdps.actions), mdps.fields

    def vectors(self, points: Points) -> np.ndarray:
        state = {STEP: points.step} | points.state
        return np.column_stack([state[n].reshape(len(points.step), -1) for n in self.fields.names])

    def points(self, log: Episodes, vectors: np.ndarray, step: int) -> Points:
        state = self.fields.named(vectors.reshape(-1, self.fields.size))
        return Points(log.design, state, step, log.logger)

    def moves(self, states: np.ndarray, actions: Any, seed: int) -> Move:
        """One step in each draw. A seed gives the same noise whatever the actions."""
        shape = (self.n_draws, states.shape[-2])
        states = np.broadcast_to(states.astype(float), (*shape, self.fields.size))
        actions, random, found = np.broadcast_to(actions, shape), np.random.default_rng(seed), []
        for rows in np.resize(np.arange(shape[1]), (-(-shape[1] // _BATCH), _BATCH)):
            bits = random.integers(2**32, size=(self.n_draws, _BATCH, 2), dtype=np.uint32)
            found.append(_moves(self._mdps, bits, states[:, rows], actions[:, rows]))
        return jax.tree.map(lambda *parts: np.concatenate(parts, 1)[:, : shape[1]], *found)

    def rewards(self, log: Episodes) -> np.ndarray:
        """The posterior mean reward of each logged step, given where it led."""
        steps = self.vectors(log.now), log.data.action, self.vectors(log.then), log.links.ended
        return np.asarray(_mean_rewards(self._mdps, *steps))


@compiled
def _mean_rewards(mdps: FrozenMDP, *steps: Any) -> Any:
    def one(mdp: FrozenMDP, state: Any, action: Any, after: Any, ended: Any) -> Any:
        outcomes = mdp.outcomes(after, 0.0, ended)
        return mdp.move(state, action, lambda name, _: outcomes[name]).mean_reward

    return jax.lax.map(lambda mdp: jax.vmap(functools.partial(one, mdp))(*steps), mdps).mean(0)


@compiled
def _moves(mdps: FrozenMDP, bits: Any, states: Any, actions: Any) -> Move:
    def one(mdp: FrozenMDP, bits: Any, state: Any, action: Any) -> Move:
        return mdp.simulate(as_key(bits), state, action)

    return jax.lax.map(lambda x: jax.vmap(one, (None, 0, 0, 0))(*x), (mdps, bits, states, actions))


def proposed(
    log: Episodes, model: Simulator, among: np.ndarray, floor: float, caution: float
) -> ScorePolicy:
    """Fitted Q iteration on the posterior's predictions for every action in the logged states.
    `caution` standard deviations of each action's advantage in reward are taken off.
    """

    @functools.lru_cache(1)
    def predictions(step: int) -> tuple[Any, ...]:
        rows = np.random.default_rng(0).permutation(np.flatnonzero(log.rows(step, among)))
        rows = np.isin(np.arange(len(among)), rows[: max(2 * _BATCH, 4 * log.now.basis.shape[1])])
        states, n = model.vectors(log.now)[rows], rows.sum()
        some = np.arange(_SUCCESSORS * n).reshape(n, -1).T % model.n_draws, np.arange(n)
        rewards, reached, goes_on = [], [], []
        for action in range(log.data.n_actions):
            move = model.moves(states, action, step)
            rewards.append(move.mean_reward)
            reached.append(model.points(log, move.next_state[some], step + 1))
            goes_on.append(1 - move.terminated.mean(0))
        drawn = np.stack(rewards, -1)
        advantage = drawn - (drawn * log.now.chances[rows]).sum(-1, keepdims=True)
        return log.ridge(rows), drawn.mean(0) - caution * advantage.std(0), reached, goes_on

    policy, limits = ScorePolicy(log.design, log.logger, floor, []), (0.0, 0.0)
    for step in reversed(range(log.n_steps)):
        ridge, values, reached, goes_on = predictions(step if log.is_staged else 0)
        if policy.coefficients:
            best = [policy.scores(at, 0).max(1).clip(*limits) for at in reached]
            ahead = np.reshape(best, (len(reached), _SUCCESSORS, -1)).mean(1)
            values = values + log.discount * (ahead * goes_on).T
        # Regressions may extrapolate somewhat, but must not run away over many steps.
        limits = values.min() - values.std(), values.max() + values.std()
        policy = policy.preceded(ridge.fit(values), log.offered(step))
    return policy.stationary() if log.is_endless else policy


def values_in_draws(
    log: Episodes, model: Simulator, policy: Chooser, start: Any = None
) -> np.ndarray:
    """`[draw]`: the mean return from the log's start states, or from one state that is given."""
    first = rows_of(log.now.state, log.starts) if start is None else start
    at, random = Points(log.design, first, 0, log.logger), np.random.default_rng(0)
    n_starts, chances = len(at.step), policy(at, 0)
    if log.n_steps == 1 and n_starts <= _MOST_STATES:
        each = (
            model.moves(model.vectors(at), a, 0).mean_reward @ p for a, p in enumerate(chances.T)
        )
        return np.sum(list(each), 0) / n_starts
    n_runs = int(np.clip(_STEPS_IN_ALL // (model.n_draws * log.n_steps), 32, _MOST_STATES))
    turns = np.resize(random.permutation(n_starts), (model.n_draws, n_runs))
    states, chances = model.vectors(at)[turns], chances[turns]
    total, weight = np.zeros(model.n_draws), np.ones(turns.shape)
    for step in range(log.n_steps):
        if step:
            chances = policy(model.points(log, states, step), step).reshape(chances.shape)
        actions = (chances.cumsum(-1)[..., :-1] <= random.random((*turns.shape, 1))).sum(-1)
        move = model.moves(states, actions, step)
        total += (paid := (weight * move.mean_reward).mean(1))
        weight *= (fade := log.discount) * (1 - move.terminated)
        states = np.where(move.terminated[..., None], states, move.next_state)
    return total + (paid * fade / (1 - fade) if log.is_endless and fade < 1 else 0)
