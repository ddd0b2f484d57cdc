"""Names for the axes of a prior's sites."""

from bayes_rl.core.mdp import probabilities_of
from bayes_rl.model.analysis import Model

_RESERVED = ("chain", "draw", "seed", "episode", "step")


def axis_names(model: Model, name: str, shape: tuple[int, ...]) -> list[str]:
    """`state`, `action` and `next_state` where the shape or the site's use shows it; else the
    name of the user's plate; else a number.
    """
    traced, n_states, n_actions = model.prior, model.n_states, model.n_actions
    names: list[str | None] = [None] * len(shape)
    if shape[:2] == (n_states, n_actions) and _is_laid_out_by_pair(model, name):
        names[:2] = "state", "action"
        flow = probabilities_of(traced.flows.mdp.transitions).get(name)
        if len(shape) == 3 and model.successors is not None and flow is not None and flow.is_site:
            names[2] = "successor"
        elif shape[2:] == (n_states,):
            names[2] = "next_state"
    elif shape[:1] == (n_states,) and n_states != n_actions and len(shape) <= 2:
        names[0] = "state"
    plates = traced.sites[name].plates if name in traced.sites else names
    sizes = {"state": n_states, "action": n_actions, "next_state": n_states}
    for axis, plate in enumerate(plates):
        is_free = plate not in (*_RESERVED, *names, *model.site_names, "successor")
        if (
            names[axis] is None
            and plate
            and is_free
            and sizes.get(plate, shape[axis]) == shape[axis]
        ):
            names[axis] = plate
    return [axis or f"{name}_dim_{i}" for i, axis in enumerate(names)]


def _is_laid_out_by_pair(model: Model, name: str) -> bool:
    """With as many states as actions, a site that is moved about may be [action, state]."""
    flows = model.prior.flows
    tables = [probabilities_of(flows.mdp.transitions), *flows.reward_parameters.values()]
    is_moved = any(name in t and t[name].copied and not t[name].is_site for t in tables)
    return model.n_states != model.n_actions or not is_moved
