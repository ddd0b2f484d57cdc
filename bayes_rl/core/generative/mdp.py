"""`GenerativeMDP`: an MDP over features, for a true world and for a draw from a prior."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from bayes_rl.core.generative.fields import Fields
from bayes_rl.core.mdp_fields import is_traced
from bayes_rl.support.arguments import whole_number
from bayes_rl.support.phrases import counted, first_few, kind_of

OUTCOMES = ("reward", "terminated")
_KINDS = {"b": bool, "i": int, "u": int, "f": float}


class GenerativeMDP:
    """A Markov decision process whose states are dictionaries of measurements.

    Whatever `step` samples is observed. Each of its sites is named "reward", "terminated" or after
    a field, and is returned as that. A field that is not returned is a covariate: it has no
    likelihood, and plans take it as constant.

    Args:
        step: a NumPyro function `step(state, action)`. It returns a dictionary of the fields that
            change, the reward, and optionally whether the episode ends.
        initial: every field, with its start value or a distribution. A field is a number or an
            array. It is whole if it starts whole and `step` keeps it so.
        actions: how many there are, or an array with a value for each, which `step` then gets.
        bounds: `(low, high)` by field, for the planner's grid. Default: the range that the data
            and simulations cover.

    Raises:
        ValueError: if a field, the actions or a bound is not as described. Faults in `step` are
            reported when the MDP is first used.

    Example:
        >>> def step(state, action):
        ...     stock = numpyro.sample("stock", dist.Normal(0.8 * state["stock"] + action, 0.1))
        ...     return {"stock": stock}, -((stock - 2.0) ** 2)
        >>> GenerativeMDP(step, initial={"stock": 0.0}, actions=[0.0, 0.5, 1.0])
        GenerativeMDP(fields 'stock'; 3 actions)
    """

    def __init__(
        self,
        step: Callable[[dict[str, Any], Any], Any],
        *,
        initial: Mapping[str, Any],
        actions: Any,
        bounds: Mapping[str, tuple[Any, Any]] | None = None,
    ) -> None:
        if not callable(step):
            raise ValueError(
                f"step must be a function of a state and an action, not {kind_of(step)}."
            )
        if not isinstance(initial, Mapping):
            raise ValueError(
                f"initial must be a dictionary of fields and their starts, not {kind_of(initial)}."
            )
        self.step, self.actions = step, _checked_actions(actions)
        self.initial = {name: _checked_start(name, start) for name, start in initial.items()}
        self.bounds = dict(bounds or {})
        self.limits()

    @property
    def n_actions(self) -> int:
        return len(self.actions)

    def starting_fields(self) -> Fields:
        """As `initial` has them. `step` may yet turn a whole one into a real one."""
        shapes, kinds = [], []
        for start in self.initial.values():
            is_drawn = isinstance(start, dist.Distribution)
            shapes.append(tuple(start.shape() if is_drawn else start.shape))
            kinds.append(
                (int if start.support.is_discrete else float)
                if is_drawn
                else _KINDS[start.dtype.kind]
            )
        return Fields(tuple(self.initial), tuple(shapes), tuple(kinds))

    def limits(self) -> np.ndarray:
        """The bounds `[2, D]` of each number in a state, or NaN where there are none."""
        fields = self.starting_fields()
        limits = np.full((2, fields.size), np.nan)
        for name, pair in self.bounds.items():
            if name not in fields.names:
                raise ValueError(
                    f"bounds names the field {name!r}, but the fields in initial= are "
                    f"{first_few(fields.names, 12)}."
                )
            shape = fields.shapes[fields.names.index(name)]
            try:
                low, high = (np.broadcast_to(np.asarray(end, float), shape).ravel() for end in pair)
            except (TypeError, ValueError):
                low = high = np.array([np.nan])
            if not (np.isfinite([low, high]).all() and (low < high).all()):
                raise ValueError(
                    f"bounds[{name!r}] must be (low, high): finite, known numbers with low below "
                    f"high, or arrays of shape {list(shape)}. It is {pair!r:.80}."
                )
            limits[:, fields.places[name]] = low, high
        return limits

    def __repr__(self) -> str:
        fields = f"fields {first_few(list(self.initial))}" if self.initial else "no fields"
        return f"GenerativeMDP({fields}; {counted(self.n_actions, 'action')})"


def _checked_actions(actions: Any) -> Any:
    if np.isscalar(actions) or getattr(actions, "ndim", None) == 0:
        return np.arange(whole_number("actions", actions))
    if (values := _as_numbers(actions)) is None or not values.ndim or not values.size:
        raise ValueError(
            "actions must be a count, or an array with finite numbers for each action, not "
            f"{actions!r:.80}. Names for actions go to Cohort or read_transitions."
        )
    return values


def _checked_start(name: Any, start: Any) -> Any:
    if not isinstance(name, str) or name in OUTCOMES:
        raise ValueError(
            f"A field's name is text other than 'reward' and 'terminated', so rename {name!r}."
        )
    if isinstance(start, dist.Distribution):
        return start
    if (value := _as_numbers(start)) is None:
        raise ValueError(
            f"initial[{name!r}] must be a finite number, an array of them, or a NumPyro "
            f"distribution, not {start!r:.80}. Code text as 0, 1, 2 and so on."
        )
    return value


def _as_numbers(value: Any) -> Any:
    if is_traced(value):
        return jnp.asarray(value)
    try:
        array = np.array(value)
    except ValueError:
        return None
    is_fit = array.dtype.kind in _KINDS and np.isfinite(array).all()
    return array.astype(_KINDS[array.dtype.kind]) if is_fit else None
