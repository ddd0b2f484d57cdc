"""Matching a log's states and actions to a prior's indices."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayes_rl.core.generative.fields import Fields
from bayes_rl.core.labels import END, NO_ACTION, Labels
from bayes_rl.core.transitions import Transitions, check_fits, require_labels
from bayes_rl.model.analysis import Model
from bayes_rl.model.generative.analysed import GenerativeModel
from bayes_rl.model.proper_draws import is_one_dirichlet
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.errors import LogWarning, PriorError, warn
from bayes_rl.support.phrases import counted, first_few


def with_end_placed(model: Model, data: Transitions) -> Transitions:
    """If the prior has every state of the log but `END`, such steps lead to its terminal state."""
    labels = data.state_labels or []
    if labels[-1:] != [END] or len(labels) != model.n_states + 1:
        return data
    if model.terminal is None or model.terminal.sum() != 1:
        raise PriorError(
            f"Some of the log's steps terminate without a next state, and lead to {END!r}. The "
            "prior has no state for that: give it one more, last and terminal, or exactly one "
            "terminal state among its own. A cohort's own posterior() needs neither."
        )
    placed = copy.copy(data)
    placed.state_labels = labels[:-1]
    placed.next_state = np.where(
        data.next_state < model.n_states, data.next_state, model.terminal.argmax()
    )
    return placed


def with_actions_placed(model: Model, data: Transitions) -> Transitions:
    """A log's actions are matched by value, if its labels are among the prior's values."""
    if not isinstance(model, GenerativeModel) or data.action_labels is None:
        return data
    values = model.parameters.template.actions.tolist()
    is_menu = (
        not model.prior.flows.mdp.actions
        and np.ndim(values) == 1
        and len(set(values)) == len(values)
    )
    if not is_menu or not all(label in values for label in data.action_labels):
        return data
    placed = copy.copy(data)
    placed.action_labels = values
    placed.action = np.array([values.index(label) for label in data.action_labels], int)[
        data.action
    ]
    return placed


def _without_features(fields: Fields) -> tuple[str, ...]:
    if fields.names:
        raise PriorError(
            "The prior's states have features, but the log's are labels. Name the columns with "
            f"read_transitions(..., features=) or --features: {first_few(fields.names, 12)}."
        )
    return ()


def labels_for(model: Model, data: Transitions, made_for: Any = ()) -> Labels:
    """The data's labels, once the data are known to suit the model. `made_for` is the actions of
    the log that the prior was made from, if it was.
    """
    if data.action_labels == [NO_ACTION] and model.n_actions > 1:
        raise PriorError(
            f"The prior has {model.n_actions} actions, but the log has no action column."
        )
    if model.fields is None:
        require_labels(data, "A prior that returns an MDP, and not a GenerativeMDP,")
    else:
        model.fields.check_names(
            data.features or _without_features(model.fields), "the log's state"
        )
    every = []
    for kind, labels, size in (
        ("state", data.state_labels, model.n_states),
        ("action", data.action_labels, model.n_actions),
    ):
        # Labels 0, 1, 2 and so on are the prior's own indices, of which the last may be unseen.
        if labels is not None and len(labels) < size and labels == list(range(len(labels))):
            labels = list(range(size))
        if labels is not None and len(labels) != size:
            raise PriorError(
                f"The prior has {counted(size, kind)}, but the log has {len(labels):,}. List them "
                f"all, in the prior's order, with read_transitions(..., {kind}s=...) or --{kind}s."
            )
        every.append(labels)
    check_fits(data, model.n_states, model.n_actions, "the prior has")
    if data.reward is None and len(data) and model.needs_rewards:
        raise PriorError(
            "The prior learns rewards, but the log has none. Name the reward column, or use a "
            "prior in which rewards are known."
        )
    if data.reading.alphabetical and made_for != data.action_labels and not _ignores_order(model):
        for kind in data.reading.alphabetical:
            warn(
                f"The log's {kind}s are in alphabetical order, so the prior's {kind}s 0, 1, ... "
                f"are taken to be {first_few(getattr(data, f'{kind}_labels'))}. To confirm or "
                f"change that, list them with read_transitions(..., {kind}s=...) or --{kind}s.",
                LogWarning,
            )
    for name in data.reading.sorted_fields if made_for != data.action_labels else ():
        warn(
            f"The log's {name!r} is text in alphabetical order, so the prior's {name} = 0, 1, ... "
            f"are taken to be {first_few(data.feature_labels[name])}. To confirm or change that, "
            f"list them with read_transitions(..., states={{{name!r}: [...]}}).",
            LogWarning,
        )
    return Labels(*every)


def _ignores_order(model: Model) -> bool:
    """Whether the prior plainly treats all states alike, and all actions."""
    prior, pairs = model.prior, (model.n_states, model.n_actions)
    is_by_pair = all(site.shape[:2] == pairs for site in prior.sites.values())
    if model.fields or model.blocks or model.successors is not None or not is_by_pair:
        return False

    def is_uniform() -> Any:
        at = prior.evaluate_at({})
        tables = at.parameters, at.reward_parameters, at.mean_rewards
        arrays = jax.tree.leaves([tables, at.mdp.terminal, at.mdp.allowed])
        return jnp.array([jnp.max(array) == jnp.min(array) for array in arrays]).all()

    return is_one_dirichlet(prior) and bool(computed_once(is_uniform))


def policy_indices(policy: Any, labels: Labels, terminal: np.ndarray) -> Any:
    """A policy that is a list of action names, or maps states to actions, as action indices.

    Any other is returned as it is.
    """
    if isinstance(policy, Mapping):
        states = labels.states or range(len(terminal))
        _positions("state", list(policy), states)
        if lacking := [s for i, s in enumerate(states) if s not in policy and not terminal[i]]:
            raise ValueError(f"policy has no action for the states {first_few(lacking)}.")
        actions = list(policy.values())
        if labels.actions is not None:
            actions = _positions("action", actions, labels.actions)
        chosen = dict(zip(policy, actions, strict=True))
        return [chosen.get(state, 0) for state in states]
    names = np.asarray(policy)
    if labels.actions is None or not any(isinstance(name, str) for name in names.flat[:1]):
        return policy
    return np.reshape(_positions("action", names.ravel().tolist(), labels.actions), names.shape)


def _positions(kind: str, names: list[Any], labels: Sequence[Any]) -> list[int]:
    position = {label: index for index, label in enumerate(labels)}
    if unknown := [name for name in names if name not in position]:
        raise ValueError(
            f"policy names the {kind} {unknown[0]!r}, but the {kind}s are {first_few(labels)}."
        )
    return [position[name] for name in names]
