"""`linear`: the default prior for a log with features."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from bayes_rl.core.generative.mdp import GenerativeMDP
from bayes_rl.core.transitions import Transitions, check_is_log
from bayes_rl.priors.common import sample_each
from bayes_rl.priors.design import MOST_STAGES, STEP, Design, links_in
from bayes_rl.support.errors import TooLargeError

# In standard deviations of the outcome: the intercept, an action, a feature, and their product.
_TYPICAL = np.array([1.0, 0.3, 0.3, 0.1])
_LEAST_NOISE, _MOST_WEIGHTS = 1e-3, 4000


class _Scales(NamedTuple):
    """Of one regression, each `[stage, ...]` for the outcome's shape."""

    centre: np.ndarray
    noise: np.ndarray
    weights: np.ndarray  # the prior's standard deviations, with a last axis for the terms
    is_noisy: np.ndarray  # false if the log's outcomes are fitted exactly


def linear(data: Transitions) -> Callable[[], GenerativeMDP]:
    """Bayesian linear regressions for a log with features. It is the default of `advise`.

    The reward, and the change in each measurement, are regressed on the standardised features, the
    action, and their products. Each of those three groups is shrunk by an amount that is estimated
    from the log (empirical Bayes), and the posterior is then exact. A reward of 0 or 1 gets a
    linear probability model. A coded or 0/1 field that changes is a Markov chain for each action,
    and each action has its own chance of ending an episode early.

    If episodes end within 2 to 5 steps, each step has its own regressions. Then, or if all
    end at one later step, states get a field "step", which `fit` fills in.

    Args:
        data: the log, for its fields and their scales.

    Returns:
        A NumPyro model that returns a `GenerativeMDP`.

    Raises:
        ValueError: if the log has no features or no rewards.
        TooLargeError: if a regression would have over 4,000 weights.

    Example:
        >>> data = read_transitions("trial.csv", features=["age", "sex"])
        >>> fit(linear(data), data).samples["reward_weights"]  # [chain, draw, stage, term]
    """
    check_is_log(data)
    if not data.features or data.reward is None or not len(data):
        raise ValueError("priors.linear needs a log with rewards that was read with features=.")
    design, links, n_actions = Design(data), links_in(data), data.n_actions
    is_short = links.length is not None and links.length <= MOST_STAGES
    n_stages = int(links.place.max()) + 1 if is_short and STEP not in data.features else 1
    stages, is_last = links.place * (n_stages > 1), links.place + 1 == links.length

    def terms(state: Any, action: Any, xp: Any) -> Any:
        pair = (
            design.standard(state, xp),
            (action[..., None] == np.arange(n_actions)) - 1 / n_actions,
        )
        x, a = (xp.concatenate([xp.ones_like(part[..., :1]), part], -1) for part in pair)
        return (x[..., None] * a[..., None, :]).reshape(*action.shape, -1)

    codes = {name: 2 for name, x in data.state.items() if _is_binary(x, data.next_state[name])}
    codes |= {name: len(labels) for name, labels in data.feature_labels.items()}
    changes = {name: data.next_state[name] - values for name, values in data.state.items()}
    changes = {name: x for name, x in changes.items() if np.nan_to_num(x[~links.ended]).any()}
    outcomes = {"reward": data.reward} | {n: x for n, x in changes.items() if n not in codes}
    groups = np.add.outer(np.r_[0, [2] * len(design.columns)], np.r_[0, [1] * n_actions]).ravel()
    if (size := n_stages * len(groups) * max(y[0].size for y in outcomes.values())) > _MOST_WEIGHTS:
        raise TooLargeError(
            f"priors.linear would have {size:,} weights in one regression, and the limit is "
            f"{_MOST_WEIGHTS:,}. Use fewer features or actions, or write a prior of your own."
        )
    logged, by_stage = terms(data.state, data.action, np), stages == np.arange(n_stages)[:, None]
    scales = {name: _scales(logged, groups, y, by_stage) for name, y in outcomes.items()}
    ended = np.zeros(len(data), bool) if data.terminated is None else data.terminated
    # The step at which every episode is marked as ended, if the prior can count up to it.
    is_timed = links.length == 1 or (links.length and STEP not in data.features)
    last = int(links.place.max()) if is_timed and ended[is_last].all() else -1
    n_counted, may_end = max(n_stages, last + 1), (ended & (links.place != last)).any()
    firsts = {name: values[links.place == 0] for name, values in data.state.items()}

    def prior() -> GenerativeMDP:
        regressions = {name: _regression(name, each) for name, each in scales.items()}
        chains = {
            name: sample_each(
                f"{name}_moves", dist.Dirichlet(np.ones(k) / k), (n_stages, k, n_actions)
            )
            for name, k in codes.items()
            if name in changes
        }
        ends = (
            sample_each("ends", dist.Beta(0.5, 0.5), (n_stages + 1, n_actions)) if may_end else None
        )

        def step(state: dict[str, Any], action: Any) -> Any:
            place = state[STEP] if n_counted > 1 else 0
            stage, x = place if n_stages > 1 else 0, terms(state, jnp.asarray(action), jnp)
            after = {STEP: jnp.minimum(place + 1, n_counted - 1)} if n_counted > 1 else {}
            for name, regression in regressions.items():
                now = 0.0 if name == "reward" else state[name]
                after[name] = numpyro.sample(name, regression(now, x, stage))
            for name, moves in chains.items():
                chances = moves[stage, state[name], action]
                after[name] = numpyro.sample(name, dist.Categorical(chances))
            is_over = place == last
            if ends is not None:
                chance = ends[jnp.where(is_over, n_stages, stage), action]
                is_over = numpyro.sample("terminated", dist.Bernoulli(chance))
            return after, after.pop("reward"), is_over

        initial = {name: _start(x, codes.get(name)) for name, x in firsts.items()}
        initial |= {STEP: 0} if n_counted > 1 else {}
        return GenerativeMDP(step, initial=initial, actions=n_actions)

    vars(prior)["action_labels"] = data.action_labels  # so that `fit` has no doubt of their order
    return prior


def _is_binary(now: np.ndarray, then: np.ndarray) -> bool:
    return bool(np.isin([now, np.nan_to_num(then)], (0, 1)).all())


def _start(values: np.ndarray, n_codes: int | None) -> Any:
    if n_codes:
        return dist.Categorical((values[..., None] == np.arange(n_codes)).mean(0))
    return dist.Normal(values.mean(0), values.std(0)) if values.std(0).all() else values.mean(0)


def _regression(name: str, scales: _Scales) -> Callable[..., Any]:
    # Outcomes without noise would shrink a variance that they shared with others.
    sigma = 1.0
    if scales.is_noisy.all():
        sigma = numpyro.sample(f"{name}_variance", dist.InverseGamma(2.0, 1.0)) ** 0.5
    weights = sample_each(f"{name}_weights", dist.Normal(0.0, sigma), scales.weights.shape)

    def distribution(now: Any, terms: Any, stage: Any) -> Any:
        centre, noise, size = (jnp.asarray(each)[stage] for each in scales[:3])
        return dist.Normal(now + centre + (weights[stage] * size) @ terms, sigma * noise)

    return distribution


def _scales(terms: np.ndarray, groups: np.ndarray, y: np.ndarray, by_stage: np.ndarray) -> _Scales:
    """By the EM algorithm. Each group counts one more weight, of a typical size."""
    shape = (len(by_stage), *y.shape[1:])
    weights = np.zeros((*shape, len(groups)))
    found = _Scales(np.zeros(shape), np.zeros(shape), weights, np.ones(shape, bool))
    for at in np.ndindex(shape):
        is_known = ~np.isnan(column := y[(slice(None), *at[1:])])
        rows, overall = is_known & by_stage[at[0]], column[is_known].std() if is_known.any() else 0
        x, values = terms[rows], column[rows]
        centre = values.sum() / max(len(values), 1)
        unit = values.std() if rows.any() else 0.0
        unit = max(unit, _LEAST_NOISE * overall) or _LEAST_NOISE * (abs(centre) or 1.0)
        values = (values - centre) / unit
        gram, moments, variances, noise = x.T @ x, values @ x, _TYPICAL**2, 1.0
        for _ in range(25 if rows.any() else 0):
            covariance = np.linalg.inv(gram / noise + np.diag(1 / variances[groups]))
            mean = covariance @ moments / noise
            squares = np.bincount(groups, mean**2 + covariance.diagonal())
            variances = (squares + _TYPICAL**2) / (np.bincount(groups) + 1)
            left = ((values - x @ mean) ** 2).sum() + (gram * covariance).sum()
            noise = max(left / len(values), _LEAST_NOISE**2)
        found.centre[at], found.noise[at] = centre, unit * noise**0.5
        found.weights[at], found.is_noisy[at] = (
            unit * variances[groups] ** 0.5,
            noise > _LEAST_NOISE**2,
        )
    return found
