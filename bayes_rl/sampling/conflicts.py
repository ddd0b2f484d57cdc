"""Saying which observation a prior calls impossible."""

from typing import Any

import numpy as np

from bayes_rl.core.labels import NO_LABELS, Labels
from bayes_rl.core.rewards.cells import family_name
from bayes_rl.core.statistics import Statistics
from bayes_rl.model import proper_draws
from bayes_rl.model.analysis import Model
from bayes_rl.model.generative.analysed import GenerativeModel
from bayes_rl.model.likelihood import TermKind
from bayes_rl.model.populations.replicated import PopulationModel
from bayes_rl.sampling.populations.samplers import PopulationSampler
from bayes_rl.sampling.sampler import Sampler
from bayes_rl.support.arguments import first_true
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.errors import ImpossibleDataError, PriorError
from bayes_rl.support.generator import as_key, key_bits
from bayes_rl.support.runtime import in_float64, to_numpy
from bayes_rl.tracing.evaluation import Values


def stray_error(model: Model, data: Any, labels: Labels = NO_LABELS) -> ValueError:
    """The error for a step that the model's statistics have no place for."""
    if isinstance(model, PopulationModel):
        model, data = model.levels.one, data.total
    if isinstance(model, GenerativeModel):
        return model.faults.error(data, labels)
    _, state, action, reward, next_state = data.stray
    state, action, next_state = int(state), int(action), int(next_state)
    if model.successors is not None and next_state not in model.successors[state, action]:
        return _impossible_move(labels, state, action, next_state)
    return _impossible_reward(model, labels.pair(state, action), reward)


def _impossible_move(labels: Labels, state: int, action: int, next_state: int) -> ValueError:
    return ImpossibleDataError(
        f"Taking {labels.pair(state, action)} led to {labels.state(next_state)}, which the prior "
        "calls impossible. Give that move some probability."
    )


def _impossible_reward(model: Model, pair: str, reward: float) -> ValueError:
    family = family_name(model.prior.shapes.mdp.rewards).removesuffix("Probs")
    return ImpossibleDataError(
        f"Taking {pair} paid {reward:g}, which the prior's {family} rewards call impossible. "
        "Use a reward distribution that covers it."
    )


@in_float64
def failure(
    sampler: Sampler, free: Values, data: Statistics, labels: Labels = NO_LABELS
) -> ValueError:
    """The error for a draw that was invalid or impossible, given its non-conjugate values."""
    if isinstance(sampler, PopulationSampler):
        sampler, free, data = sampler.one_unit(free, data)
    model, data = sampler.model, to_numpy(data)
    if data.stray[0]:
        return stray_error(model, data, labels)
    terms = [term for term in model.terms if term.kind is not TermKind.MARGINAL]

    def examine(free: Values, data: Statistics) -> Any:
        draw = sampler.complete(as_key(key_bits(0)), free, data)
        at = model.prior.evaluate_at({name: draw.values[name] for name in model.prior.sites})
        return (
            proper_draws.essentials(model.prior, at),
            draw.is_valid,
            [term.cells(at, data) for term in terms],
        )

    at, is_valid, every_cells = computed_once(examine, free, data)
    if not is_valid:
        return proper_draws.explain_invalid(at, to_numpy(free))
    for term, cells in zip(terms, every_cells, strict=True):
        if (index := first_true(~np.isfinite(cells))) is None:
            continue
        if isinstance(model, GenerativeModel):
            row = data.rows[index[0]] if term.kind is TermKind.SITE_BY_STEP else None
            error = model.faults.impossible(term.site, row, labels)
        else:
            error = _describe(term.kind, index, model, (at.mean_rewards, data), labels)
        if term.sites:
            sites = ", ".join(f"'{name}'" for name in sorted(term.sites))
            error.args = (f"No value of {sites} was found that explains all the data. {error}",)
        return error
    for name in model.prior.observed:
        if not np.isfinite(at.log_density[name]):
            return PriorError(f"No draw was found at which site '{name}' has any probability.")
    return PriorError("The prior's density is not finite at any draw that was tried.")


def _describe(
    kind: TermKind,
    index: tuple[int, ...],
    model: Model,
    evidence: tuple[np.ndarray, Statistics],
    labels: Labels,
) -> ValueError:
    expected, data = evidence
    if kind is TermKind.TRANSITION:
        next_state = index[2] if data.successors is None else data.successors[index]
        return _impossible_move(labels, index[0], index[1], next_state)
    if kind is TermKind.RAW_REWARD:
        assert data.raw_rewards is not None
        state, action, *_ = np.unravel_index(data.raw_rewards.cell[index], expected.shape)
        return _impossible_reward(model, labels.pair(state, action), data.raw_rewards.value[index])
    if kind is TermKind.REWARD:
        return _impossible_reward(model, labels.pair(*index[:2]), data.reward_mean[index])
    if kind is TermKind.NOISE_FREE_REWARD:
        varied = "varying rewards, on average " if data.reward_squares[index] > 0 else ""
        return ImpossibleDataError(
            f"Taking {labels.pair(*index[:2])} paid {varied}{data.reward_mean[index]:g}, but the "
            f"prior says it always pays {expected[index]:g}. Correct that, or give rewards a "
            "distribution, as in dist.Normal(mean, 0.5)."
        )
    if kind is TermKind.ALLOWED:
        return ImpossibleDataError(
            f"The data take {labels.pair(*index)}, which the prior disallows."
        )
    if kind is TermKind.START:
        return ImpossibleDataError(
            f"An episode began in {labels.state(*index)}, where the prior has none begin."
        )
    return ImpossibleDataError(
        f"The prior and the data disagree on whether {labels.state(*index)} is terminal."
    )
