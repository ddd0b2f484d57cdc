"""Reading the states that a learner or a cohort is given, when they have features."""

import math
from typing import Any

import numpy as np

from bayes_rl.core.generative.frozen import Signature
from bayes_rl.support.phrases import first_few

Numbers = tuple[float, ...]


class StateReader:
    """It gives a state as a tuple of its numbers, in which a next value that is not known is NaN.

    Attributes:
        labels: by field, the text that its codes stand for.
    """

    def __init__(self, signature: Signature) -> None:
        self.fields, self._changing = signature.fields, signature.changing
        self.labels: dict[str, list[Any]] = {}
        self.unknown: Numbers = (math.nan,) * self.fields.size
        self.is_changing = self.fields.mask(self._changing)
        zeros = self.fields.named(np.zeros(self.fields.size))
        self._covariates = {name: x for name, x in zeros.items() if name not in self._changing}

    def state(self, state: Any) -> Numbers:
        return tuple(self.fields.flat(state, labels=self.labels).tolist())

    def next_state(self, state: Any) -> Numbers:
        """Covariates may be left out."""
        if state is None:
            return self.unknown
        absent = [n for n in self._covariates if hasattr(state, "keys") and n not in state]
        whole = {**self._covariates, **state} if absent else state
        vector = self.fields.flat(whole, "next_state", labels=self.labels)
        for name in absent:
            vector[self.fields.places[name]] = math.nan
        return tuple(vector.tolist())

    def check_may_lack_next(self, is_last: bool) -> None:
        if self._changing and not is_last:
            raise ValueError(
                "next_state may be None only on the last step of an episode. Give the new values "
                f"of {first_few(self._changing, 12)}, or say terminated=True or truncated=True."
            )

    def changing_in(self, state: Numbers) -> str:
        """What a step must carry over to the next, to six digits."""
        entries = zip(self.fields.number_names, state, self.is_changing.tolist(), strict=True)
        return f"({', '.join(f'{name}={x + 0.0:g}' for name, x, changes in entries if changes)})"
