"""Users' names for states and actions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

# The labels of the state after a step that terminates without one, and of a log's only action.
END, NO_ACTION = "(end)", "(none)"


def label_text(label: Any) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


class Labels(NamedTuple):
    """Users' names for states and actions, where they have any."""

    states: Sequence[Any] | None = None
    actions: Sequence[Any] | None = None

    def as_json(self) -> list[Any]:
        def plain(label: Any) -> Any:
            if isinstance(label, tuple):
                return [plain(part) for part in label]
            label = label.item() if isinstance(label, np.generic) else label
            return label if isinstance(label, str | int | float) else str(label)

        return [None if labels is None else [plain(label) for label in labels] for labels in self]

    @classmethod
    def from_json(cls, saved: list[Any]) -> "Labels":
        return cls(
            *(
                labels and [tuple(x) if isinstance(x, list) else x for x in labels]
                for labels in saved
            )
        )

    def state(self, index: int) -> str:
        return f"state {index if self.states is None else repr(self.states[index])}"

    def pair(self, state: int, action: int) -> str:
        name = action if self.actions is None else repr(self.actions[action])
        return f"action {name} in {self.state(state)}"


NO_LABELS = Labels()
