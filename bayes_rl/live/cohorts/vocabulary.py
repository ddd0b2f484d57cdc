"""A cohort's states or actions: as the user's labels, as indices, and as a store's numbers."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bayes_rl.live.features import Numbers, StateReader
from bayes_rl.logs.labels import MOST_LABELS
from bayes_rl.storage.stores import label_texts
from bayes_rl.storage.stores.label_texts import as_json, from_json, hashable
from bayes_rl.storage.stores.store import Store
from bayes_rl.support.arguments import whole_number
from bayes_rl.support.errors import TooLargeError
from bayes_rl.support.phrases import first_few, kind_of


class Vocabulary:
    """Attributes:
    numbers: the store's number for each index.
    index_of: the index for each of those numbers.
    """

    def __init__(self, kind: str, labels: Any) -> None:
        self.kind, self.labels = kind, _listed(kind, labels)
        self.texts = [as_json(kind, label) for label in self.labels]
        self._indices = {label: index for index, label in enumerate(self.labels)}
        # What JSON makes of a label stands for it too, as in a store or a web request.
        self._by_plain = {from_json(text): index for index, text in enumerate(self.texts)}
        for index, (label, text) in enumerate(zip(self.labels, self.texts, strict=True)):
            if self._indices[label] != index or self._by_plain[from_json(text)] != index:
                raise ValueError(f"{kind}s lists {label!r} twice.")
        self.numbers: list[int] = []
        self.index_of: dict[int, int] = {}

    def __len__(self) -> int:
        return len(self.labels)

    def index(self, label: Any, name: str) -> int:
        try:
            return self._indices[label]
        except (KeyError, TypeError):
            pass
        try:
            return self._by_plain[hashable(label)]
        except (KeyError, TypeError):
            raise ValueError(
                f"{name} is {label!r:.80}, but the {self.kind}s are {first_few(self.labels)}."
            ) from None

    def stored(self, index: int) -> int:
        return self.numbers[index]

    def found(self, number: int) -> int | None:
        return self.index_of.get(number)

    def shown(self, index: int) -> Any:
        return self.labels[index]

    def list_in(self, store: Store) -> None:
        """Within a transaction."""
        self.match(store.labels(self.kind))
        store.list_labels(self.kind, self.texts)
        self.match(store.labels(self.kind))

    def mask(self, allowed: Any) -> np.ndarray:
        """From some of the labels; or, unless they are themselves True and False, from a mask."""
        if isinstance(allowed, str | Mapping) or not isinstance(allowed, Iterable):
            raise ValueError(f"allowed must be a list of {self.kind}s, not {allowed!r}.")
        given, mask = list(allowed), np.zeros(len(self), bool)
        are_flags = given and all(isinstance(item, bool | np.bool_) for item in given)
        if are_flags and not any(isinstance(label, bool) for label in self.labels):
            if len(given) != len(self):
                raise ValueError(f"As a mask, allowed needs {len(self)} entries, not {len(given)}.")
            return np.array(given)
        mask[[self.index(label, "An entry of allowed") for label in given]] = True
        return mask

    def match(self, stored: Mapping[int, str]) -> None:
        """Find these labels among a store's."""
        found = {number: self._by_plain.get(from_json(text)) for number, text in stored.items()}
        self.index_of = {number: index for number, index in found.items() if index is not None}
        self.numbers = [0] * len(self)
        for number, index in self.index_of.items():
            # The store's spelling stays, if it has 1.0 and this list has 1.
            self.numbers[index], self.texts[index] = number, stored[number]


class FeatureStates:
    """What takes the place of a vocabulary of states. A state's numbers stand for its index.

    A store keeps them in the order of the fields that it was made with.
    """

    labels = numbers = ()

    def __init__(self, reader: StateReader) -> None:
        self._reader, self._fields = reader, reader.fields
        self._ours = self._theirs = np.arange(self._fields.size)

    def index(self, state: Any, name: str) -> Numbers:
        return self._reader.state(state) if name == "state" else self._reader.next_state(state)

    def stored(self, state: Numbers) -> str:
        return label_texts.numbers_as_json([state[place] for place in self._theirs.tolist()])

    def vectors(self, texts: Any) -> np.ndarray:
        vectors = label_texts.numbers_from(texts, self._fields.size)[:, self._ours]
        if self._fields.is_whole.any():  # they may have been real to the cohort that wrote them
            named = self._fields.named(vectors, as_floats=True)
            self._fields.flat(named, "a stored state", batch=(len(texts),), may_be_missing=True)
        return vectors

    def found(self, text: Any) -> Numbers:
        return tuple(self.vectors([text])[0].tolist())

    def shown(self, state: Numbers) -> dict[str, float]:
        return dict(zip(self._fields.number_names, state, strict=True))

    def match(self, store: Store) -> None:
        if store.has_features:
            stored = label_texts.fields_from(store.labels("field").values())
            self._ours = self._fields.order_in(stored, f"The state in {store.path}")
            self._theirs = np.argsort(self._ours)

    def list_in(self, store: Store) -> None:
        self.match(store)
        if not store.has_features:
            store.list_fields(label_texts.field_texts(self._fields))


def _listed(kind: str, labels: Any) -> list[Any]:
    if isinstance(labels, numbers.Integral):
        labels = range(whole_number(f"{kind}s", labels))
    if isinstance(labels, str | set | frozenset) or not isinstance(labels, Iterable):
        raise ValueError(
            f"{kind}s must be a list of labels, in the prior's order, or how many there are; not "
            f"{kind_of(labels)}."
        )
    listed = [hashable(label) for label, _ in zip(labels, range(MOST_LABELS + 1), strict=False)]
    if len(listed) > MOST_LABELS:
        raise TooLargeError(f"A cohort may have at most {MOST_LABELS:,} {kind}s.")
    if not listed:
        raise ValueError(f"{kind}s is empty.")
    return listed
