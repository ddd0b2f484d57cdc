"""A posterior as ArviZ's own type, on both of its major lines."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import arviz as az
import numpy as np
import xarray as xr

from bayes_rl.core.labels import label_text
from bayes_rl.core.steps import Steps
from bayes_rl.decisions import optima
from bayes_rl.model.populations.replicated import UNIT
from bayes_rl.planning.criterion import Criterion
from bayes_rl.posterior.generative.predictive import by_step_groups
from bayes_rl.posterior.generative.source import GenerativeSource, source_of
from bayes_rl.posterior.populations.likelihood import marginal_log_likelihood
from bayes_rl.posterior.populations.source import PopulationSource, of_newcomer
from bayes_rl.posterior.predictive import by_step, replicate, step_log_likelihood
from bayes_rl.posterior.prior_draws import without_data
from bayes_rl.posterior.source import Samples, Source
from bayes_rl.sampling.chain import Trajectories
from bayes_rl.sampling.draws import Draws
from bayes_rl.support.capacity import require_memory
from bayes_rl.support.errors import warn

# Over all draws. ArviZ's summaries take minutes on more, so a larger site must be asked for.
_LARGEST_DEFAULT = 20_000_000
_JITTER = 1e-9
_BY_PAIR = ("chain", "draw", "state", "action")


def to_arviz(
    posterior: Source,
    samples: Mapping[str, np.ndarray],
    var_names: Sequence[str] | None,
    groups_wanted: tuple[bool, bool | str],
    criterion: Criterion,
) -> Any:
    """`groups_wanted` says whether to add the predictive groups, and the log likelihood."""
    predictive, log_likelihood = groups_wanted
    names = _chosen(posterior, var_names)
    if log_likelihood and not isinstance(log_likelihood, str):
        log_likelihood = UNIT if isinstance(posterior, PopulationSource) else "step"
    if log_likelihood and log_likelihood not in ("step", UNIT):
        raise ValueError(
            f'log_likelihood must be a bool, "step" or "unit", not {log_likelihood!r}.'
        )
    data: Any = None
    unit = None
    if predictive or log_likelihood:
        draws = posterior.as_draws()
        data = draws.data if draws.steps is None else draws.steps
        unit = None if draws.data is None else draws.data.unit
    if log_likelihood and data is None:
        raise ValueError(
            "Pointwise log likelihood needs the steps one by one, and a run, a learner or "
            "for_unit keeps only their statistics. Use fit(prior, data)."
        )
    if log_likelihood == UNIT and unit is None:
        raise ValueError(
            "The log does not say who took each step. Name that column with "
            'read_transitions(..., unit=), or use log_likelihood="step".'
        )
    labels = _labels_by_axis(posterior, names)

    def variables(source: Source, samples: Mapping[str, np.ndarray]) -> dict[str, Any]:
        sites = _sites(posterior, samples, names)
        # The user's own sites and plates keep their names.
        taken = {*posterior.site_shapes, *(axis for axes, _ in sites.values() for axis in axes)}
        found = _optima(source, criterion, labels.get("action"))
        return sites | {f"{name}_" if name in taken else name: v for name, v in found.items()}

    groups = {"posterior": variables(posterior, samples), "sample_stats": _sample_stats(posterior)}
    if predictive:
        prior: Source = (
            PopulationSource(without_data(draws), posterior.unit_labels)
            if isinstance(posterior, PopulationSource)
            else source_of(without_data(draws))
        )
        groups["prior"] = variables(prior, Samples(prior))
    if data is None:
        return assemble(labels, groups)
    n_bytes = 48 * np.size(data.next_state) * posterior.total
    require_memory(n_bytes, "A value for each step in each draw", "Fit with fewer draws.")
    sources = {}
    if predictive:
        sources = {"prior_predictive": prior.as_draws(), "posterior_predictive": draws}
    if draws.steps is None:
        groups |= _by_step_groups(draws, sources, bool(log_likelihood), labels)
    else:
        groups |= by_step_groups(draws, sources, bool(log_likelihood), labels.get("action"))
    if unit is not None:
        assert draws.data is not None
        units = coordinate(draws.data.unit_labels or range(1 + unit.max(initial=0)))
        groups["constant_data"][UNIT] = "step", units[unit]
        if log_likelihood == UNIT:
            each = _by_unit(draws, groups["log_likelihood"]["outcome"][1], unit)
            groups["log_likelihood"] = {
                "outcome": (("chain", "draw", UNIT), each),
                UNIT: units[np.unique(unit)],
            }
    return assemble(labels, groups)


def _by_unit(draws: Draws, pointwise: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Of the units that have steps."""
    sums = np.zeros((*draws.size, draws.model.prior.n_units or 1 + unit.max(initial=0)))
    np.add.at(sums.T, unit, pointwise.T)
    if draws.model.prior.n_units is not None:
        sums = marginal_log_likelihood(draws, sums[0, 0])
    # ArviZ 1.x refuses an entry that is the same in every draw, as if no shared site bears on it.
    jitter = np.random.default_rng(0).uniform(-_JITTER, _JITTER, (*draws.size, 1))
    return (sums + jitter * (np.ptp(sums, (0, 1)) < _JITTER))[..., np.unique(unit)]


def _by_step_groups(
    draws: Draws, predictive: dict[str, Draws], wants_likelihood: bool, labels: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    data, groups, axes = draws.data, {}, ("chain", "draw", "step")
    assert data is not None
    steps = Steps(data.state, data.action, data.reward, data.next_state, None, None, None)
    observed = {"next_state": data.next_state, "reward": data.reward}
    observed = {name: column for name, column in observed.items() if column is not None}
    by_name = {"next_state": labels.get("next_state")}
    groups["observed_data"] = {n: _labelled("step", c, by_name.get(n)) for n, c in observed.items()}
    given = {"state": data.state, "action": data.action}
    given = {n: labels[n][column] if n in labels else column for n, column in given.items()}
    groups["constant_data"] = {name: ("step", column) for name, column in given.items()}
    for group, source in predictive.items():
        replicas = by_step(source, replicate, steps, data.unit)
        groups[group] = {n: _labelled(axes, replicas[n], by_name.get(n)) for n in observed}
    if wants_likelihood:
        pointwise = by_step(draws, step_log_likelihood, steps, data.unit)
        groups["log_likelihood"] = {"outcome": (axes, pointwise)}
    return groups


def _labels_by_axis(posterior: Source, names: list[str]) -> dict[str, np.ndarray]:
    states, actions = posterior.situation.labels
    known = {"state": states, "next_state": states, "action": actions}
    roles = (pair for name in names for pair in posterior.axes(name).items())
    known |= {axis: known.get(role) for axis, role in roles if axis != role}
    if isinstance(posterior, PopulationSource):
        known[UNIT] = posterior.unit_labels
    return {axis: coordinate(labels) for axis, labels in known.items() if labels is not None}


def _labelled(axes: Any, indices: np.ndarray, labels: np.ndarray | None) -> tuple[Any, ...]:
    """A variable that ArviZ computes with. It cannot with text, so those labels go beside it."""
    if labels is None:
        return axes, indices
    if labels.dtype.kind == "U":
        return axes, indices, {"labels": labels.tolist()}
    return axes, labels[indices]


def _optima(posterior: Source, criterion: Criterion, actions: np.ndarray | None) -> dict[str, Any]:
    if criterion.horizon is None and criterion.discount is None:
        return {}
    if isinstance(posterior := of_newcomer(posterior), GenerativeSource):
        raise ValueError(
            "With features there is no table of values to export. Use Posterior.evaluate."
        )
    found = optima.optimum_of_each_draw(posterior.first_draws(posterior.total), criterion)
    return {
        name: _labelled(
            _BY_PAIR[: draws.ndim + 1],
            draws.reshape(*posterior.size, *draws.shape[1:]),
            actions if name == "optimal_action" else None,
        )
        for name, draws in found.items()
    }


def assemble(labels: dict[str, np.ndarray], groups: dict[str, dict[str, Any]]) -> Any:
    """Datasets are built here, since the two lines' `from_dict` disagree on their arguments."""
    datasets = {}
    for group, variables in groups.items():
        dataset = xr.Dataset(variables, attrs={"inference_library": "bayes_rl"})
        coordinates = {
            axis: np.arange(n) for axis, n in dataset.sizes.items() if axis not in variables
        }
        if group in ("posterior", "prior"):
            coordinates |= {axis: names for axis, names in labels.items() if axis in coordinates}
        datasets[group] = dataset.assign_coords(coordinates)
    is_by_step = "log_likelihood" in datasets and "step" in datasets["log_likelihood"].dims
    if is_by_step and not az.__version__.startswith("0."):
        # az.loo wants one variable here, and az.loo_pit one named after each that was observed.
        # A step is left out whole, so those are all the same, and go in as coordinates.
        pointwise = datasets["log_likelihood"]
        aliases = dict.fromkeys(datasets["observed_data"], pointwise["outcome"].variable)
        datasets["log_likelihood"] = pointwise.assign_coords(aliases)
    if az.__version__.startswith("0."):
        has_slashes = any(_without_slashes(d) is not d for d in datasets.values())
        return (_Scoped if has_slashes else az.InferenceData)(**datasets)
    return xr.DataTree.from_dict({group: _without_slashes(d) for group, d in datasets.items()})


def _without_slashes(dataset: xr.Dataset) -> xr.Dataset:
    """`handlers.scope` puts slashes in names, which netCDF and a DataTree take for paths."""
    names, renamed = [str(name) for name in dataset.variables], {}
    for name in filter(lambda name: "/" in name, names):
        new = name.replace("/", ".")
        while new in names:
            new += "_"
        names, renamed[name] = [*names, new], new
    return dataset.rename(renamed) if renamed else dataset


if az.__version__.startswith("0."):

    class _Scoped(az.InferenceData):
        """Keeps the sites' own names, as far as they can be kept: in memory."""

        def to_netcdf(self, *arguments: Any, **keywords: Any) -> Any:
            groups = {group: _without_slashes(self[group]) for group in self.groups()}
            return az.InferenceData(attrs=self.attrs, **groups).to_netcdf(*arguments, **keywords)


def coordinate(labels: Sequence[Any]) -> np.ndarray:
    """Labels as an array that netCDF can store: all numbers, or else all text."""
    if all(isinstance(label, int | np.integer) and abs(int(label)) < 2**63 for label in labels):
        return np.array(labels, np.int64)
    if all(isinstance(label, float) for label in labels):
        return np.array(labels)
    return np.array([label_text(label) for label in labels])


def _chosen(posterior: Source, var_names: Sequence[str] | None) -> list[str]:
    if var_names is not None:
        names = [var_names] if isinstance(var_names, str) else list(var_names)
        if unknown := [name for name in names if name not in posterior.site_shapes]:
            known = ", ".join(posterior.site_shapes)
            raise ValueError(f"The prior has no site {unknown[0]!r}. It has: {known}.")
        return names
    names, left_out = [], {}
    for name, shape in posterior.site_shapes.items():
        size = posterior.total * math.prod(shape)
        if size <= _LARGEST_DEFAULT:
            names.append(name)
        else:
            left_out[f"'{name}'"] = 8 * size / 1e9
    if left_out:
        warn(
            f"These sites are left out, since their draws take {sum(left_out.values()):,.1f} GB: "
            f"{', '.join(left_out)}. To have one, use fewer draws or name it in "
            "to_arviz(var_names).",
            UserWarning,
        )
    return names


def _sites(
    posterior: Source, samples: Mapping[str, np.ndarray], names: list[str]
) -> dict[str, Any]:
    variables = {}
    for name in names:
        draws = samples[name]
        axes = posterior.axes(name)
        # xarray would take a variable with an axis's name for that axis's labels.
        is_axis = name in ("chain", "draw", "state", "action", "next_state", "successor")
        is_axis |= name == UNIT and isinstance(posterior, PopulationSource)
        variables[f"{name}_" if is_axis else name] = ("chain", "draw", *axes), draws
    return variables


def _sample_stats(posterior: Source) -> dict[str, Any]:
    size, health = posterior.size, posterior.health
    stats = {"diverging": np.zeros(size, bool), "acceptance_rate": np.ones(size)}
    if health is not None:
        stats["lp"] = health.log_density
        if np.isfinite(health.acceptance).all():
            stats |= {"acceptance_rate": health.acceptance, "step_size": health.step_size}
        if "nuts" in posterior.methods.values() and health.trajectories is not None:
            stats |= _nuts_stats(health.trajectories) | {
                "diverging": health.divergences > 0,
                "reached_max_treedepth": health.depth_limited > 0,
            }
    return {name: (("chain", "draw"), figures) for name, figures in stats.items()}


def _nuts_stats(trajectories: Trajectories) -> dict[str, np.ndarray]:
    """ArviZ takes each figure to be of one trajectory, and neighbours in `energy` to be one fresh
    momentum apart. Energies that were several moves apart would hide a low BFMI, so where draws
    are, these are of the chain's last trajectories, one after another.
    """
    n_chains, n_draws, n_blocks, _ = trajectories.energy.shape
    energy, n_steps = np.zeros((n_chains, n_draws)), np.zeros((n_chains, n_draws), int)
    for chain, block in np.ndindex(n_chains, n_blocks):
        energies, lengths = (figures[chain, :, block] for figures in trajectories)
        if (is_made := ~np.isnan(lengths)).any():
            energy[chain] += energies[is_made][-n_draws:]
            last = lengths[np.arange(n_draws), is_made.sum(-1) - 1]
            n_steps[chain] = np.maximum(n_steps[chain], last)
    return {"energy": energy, "n_steps": n_steps}
