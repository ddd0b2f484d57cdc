"""Names for the axes of a prior's sites."""

from bayes_rl.core.mdp import probabilities_of
from bayes_rl.model.analysis import Model


def axis_names(model: Model, name: str, shape: tuple[int, ...]) -> dict[str, str]:
    """The name of the user's plate; else `state`, `action` and `next_state` where the shape or the
    site's use shows it; else a number. With each name is that of the labels that it takes.
    """
    sizes, plates = _sizes(model), plate_names(model, name, shape)
    flows, axes = model.prior.flows, {}
    tables = [probabilities_of(flows.mdp.transitions), *flows.reward_parameters.values()]
    uses = [table[name] for table in tables if name in table]
    is_table = any(use.is_site for use in uses)
    is_moved = any(use.copied and not use.is_site for use in uses)
    for i, (plate, role) in enumerate(
        zip(plates, _roles(model, name, shape, is_moved), strict=True)
    ):
        axis = plate or (role not in plates and role) or f"{name}_dim_{i}"
        # That a plate is as long as the states does not make it run over them.
        axes[axis] = role if role and is_table and len(shape) > 1 and axis not in sizes else axis
    return axes


def _sizes(model: Model) -> dict[str, int]:
    states = {} if model.fields else dict.fromkeys(["state", "next_state"], model.n_states)
    return states | {"action": model.n_actions}


def plate_names(model: Model, name: str, shape: tuple[int, ...]) -> list[str | None]:
    """Of each axis, where the name is free."""
    sizes = _sizes(model)
    taken = {"chain", "draw", "successor", *model.site_names} - set(sizes)
    return [
        plate if plate not in taken and sizes.get(plate or "", size) == size else None
        for plate, size in zip(model.plates[name], shape, strict=True)
    ]


def _roles(model: Model, name: str, shape: tuple[int, ...], is_moved: bool) -> list[str | None]:
    n_states, n_actions = model.n_states, model.n_actions
    roles: list[str | None] = [None] * len(shape)
    # With as many states as actions, a site that is moved about may be [action, state].
    if shape[:2] == (n_states, n_actions) and (n_states != n_actions or not is_moved):
        roles[:2] = "state", "action"
        flow = probabilities_of(model.prior.flows.mdp.transitions).get(name)
        if len(shape) == 3 and model.successors is not None and flow is not None and flow.is_site:
            roles[2] = "successor"
        elif shape[2:] == (n_states,):
            roles[2] = "next_state"
    elif shape[:1] == (n_states,) and n_states != n_actions and len(shape) <= 2:
        roles[0] = "state"
    return roles
