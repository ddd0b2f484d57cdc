"""Keeping Ctrl-C from cutting short the very code that keeps the work."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

_PRESSES_TO_FORCE = 3


class Interrupts:
    """The first press stops the work, if it is still running. Only the third stops anything else.

    A second often comes unmeant: a launcher passes on the one that the terminal has already sent.
    """

    def __init__(self) -> None:
        self.n_presses, self.is_working = 0, True

    def on_signal(self, *_: Any) -> None:
        self.n_presses += 1
        if (self.n_presses == 1 and self.is_working) or self.n_presses >= _PRESSES_TO_FORCE:
            raise KeyboardInterrupt


@contextlib.contextmanager
def counted_interrupts() -> Iterator[Interrupts]:
    interrupts = Interrupts()
    is_ours = threading.current_thread() is threading.main_thread()
    if not is_ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield interrupts
        return
    signal.signal(signal.SIGINT, interrupts.on_signal)
    try:
        yield interrupts
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
