"""Many independent trials, in a process for each core."""

import multiprocessing
import os
from collections.abc import Callable, Sequence
from typing import Any


def on_each_core(function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool() as pool:
        return pool.starmap(function, arguments, chunksize=1)
