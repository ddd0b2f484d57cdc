"""Which block a worker gets next, so that a cell that kills workers takes no other with it."""

from collections import deque
from collections.abc import Collection, Hashable, Mapping
from typing import Any

# A worker can die once for reasons of its own, such as the end of its time in a queue.
_DEATHS_TO_FAIL = 2


class Backlog:
    """The blocks that have yet to start. A suspect is one that was on a worker when that died.

    Attributes:
        suspects: for each, how many workers have died while they ran nothing else.
    """

    def __init__(self, cells: Mapping[Any, Hashable]) -> None:
        """`cells` gives each block's cell."""
        self._cells = cells
        self._waiting: dict[Hashable, deque[Any]] = {}
        for block, cell in cells.items():
            self._waiting.setdefault(cell, deque()).append(block)
        self.suspects: dict[Any, int] = {}
        self._proven: set[Hashable] = set()  # cells of which a block has come back
        self._failed: set[Hashable] = set()

    def __len__(self) -> int:
        return sum(map(len, self._waiting.values()))

    def take(
        self, worker: str, is_idle: bool, n_workers: int, running: Collection[tuple[Any, str]]
    ) -> Any:
        """The block to start on `worker`, or None. `running` has blocks with their workers."""
        hosts: dict[Hashable, set[str]] = {}
        for block, host in running:
            hosts.setdefault(self._cells[block], set()).add(host)
        held = {self._cells[block] for block in self.suspects} - self._proven
        is_only_cell = len(self._waiting) == 1 and hosts.keys() <= self._waiting.keys()
        has_ordinary = False
        for cell, blocks in self._waiting.items():
            if cell in held or blocks[0] in self.suspects:
                continue
            has_ordinary = True
            # A cell that may yet prove deadly leaves one worker to the others.
            takes_all = 1 < n_workers <= len(hosts.get(cell, set()) | {worker})
            if cell in self._proven or is_only_cell or not takes_all:
                return self._remove(blocks[0])
        if has_ordinary or not is_idle:
            return None
        # Suspects go last, since the workers that they kill may not be replaced.
        ready = [
            block
            for block in self.suspects
            if block in self._waiting.get(cell := self._cells[block], ())
            and (cell in self._proven or cell not in hosts)
        ]
        return self._remove(min(ready, key=self.suspects.__getitem__)) if ready else None

    def _remove(self, block: Any) -> Any:
        cell = self._cells[block]
        self._waiting[cell].remove(block)
        if not self._waiting[cell]:
            del self._waiting[cell]
        return block

    def came_back(self, block: Any) -> None:
        self.suspects.pop(block, None)
        self._proven.add(self._cells[block])

    def put_back(self, block: Any) -> None:
        self._waiting.setdefault(self._cells[block], deque()).append(block)

    def lost(self, block: Any, was_alone: bool) -> list[Any]:
        """Its worker died. Returns the blocks that are given up: none, or all left of its cell."""
        cell = self._cells[block]
        self.put_back(block)
        self.suspects[block] = self.suspects.get(block, 0) + was_alone
        if self.suspects[block] >= _DEATHS_TO_FAIL:
            self._failed.add(cell)
        return list(self._waiting.pop(cell)) if cell in self._failed else []

    def give_up(self) -> list[Any]:
        waiting, self._waiting = self._waiting, {}
        return [block for blocks in waiting.values() for block in blocks]
