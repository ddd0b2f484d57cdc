"""Running the blocks of a sweep on a Dask cluster.

Each block is tied to a worker. Left to itself, Dask would take a deadly block to one worker after
another, and blame whatever was queued beside it.
"""

import contextlib
import pickle
import threading
import time
import uuid
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from bayes_rl.support.errors import SweepWarning, warn
from bayes_rl.sweeps.backlog import Backlog
from bayes_rl.sweeps.parcels import Packed, pack
from bayes_rl.sweeps.workers import Job, Unfit, describe_error, work_if_fit

Outcome = tuple[Any, bytes | str]

_SECONDS_A_LOOK = 0.25
_MOST_PLACEHOLDERS = 1000
_KILLED = (
    "It killed its worker, and did so again when tried alone. It may crash or run out of memory: "
    "see the workers' logs, or lower block_size."
)


@dataclass(eq=False)
class _Attempt:
    block: Any
    worker: str
    future: Any
    must_be_alone: bool
    was_alone: bool
    patience: float = 2.0  # seconds to fetch its result before looking at the workers again


# By worker, for all the sweeps in this process: one must not be blamed for another's cell.
_attempts: dict[str, list[_Attempt]] = {}
_lock = threading.Lock()


class _Call:
    """Unpickling it makes the call. A worker that cannot import the function then fails one task,
    and not its connection; and the scheduler needs no bayes_rl.
    """

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return work_if_fit, self.arguments


def outcomes(
    jobs: Mapping[Any, Job], client: Any, worker_timeout: float
) -> Generator[Outcome, None, None]:
    """Each job's outcome as it finishes. `client` is a Dask client, or an address."""
    try:
        import distributed
    except ImportError:
        raise ImportError('A cluster needs Dask: pip install "dask[distributed]".') from None
    packed: dict[int, Packed] = {}
    cells = {}
    for block, (parcel, _) in jobs.items():
        try:
            packed[id(parcel)] = packed.get(id(parcel)) or pack(parcel)
            cells[block] = id(parcel)
        except Exception as error:
            yield block, f"It cannot be sent to a worker: {describe_error(error)}"
    # Scattered data would die with its worker, so each task carries its own.
    calls = {block: _Call(*packed[cell], jobs[block][1]) for block, cell in cells.items()}
    with contextlib.ExitStack() as stack:
        if isinstance(client, str):
            client = stack.enter_context(distributed.Client(client, set_as_default=False))
        dispatcher = _Dispatcher(client, calls, Backlog(cells), worker_timeout)
        stack.callback(dispatcher.close)
        yield from dispatcher.outcomes()


class _Dispatcher:
    def __init__(
        self, client: Any, calls: Mapping[Any, _Call], backlog: Backlog, timeout: float
    ) -> None:
        self._client, self._calls, self._backlog, self._timeout = client, calls, backlog, timeout
        self._running: list[_Attempt] = []
        self._placeholders: list[Any] = []
        self._unfit: dict[str, str] = {}
        self._seen: set[str] = set()
        self._has_news = threading.Event()
        self._deadline = time.monotonic() + timeout

    def outcomes(self) -> Iterator[Outcome]:
        while self._running or self._backlog:
            self._has_news.clear()
            try:
                workers = self._workers()
            except Exception as error:
                yield from self._give_up(f"The scheduler was lost ({describe_error(error)}).")
                return
            for attempt in list(self._running):
                yield from self._collect(attempt, workers.get(attempt.worker))
            usable = {
                address: worker["nthreads"]
                for address, worker in workers.items()
                if address not in self._unfit and worker["status"] == "running"
            }
            self._start(usable)
            if usable or self._running:
                self._deadline = time.monotonic() + self._timeout
            elif (reason := self._why_stop(workers)) is not None:
                yield from self._give_up(reason)
            if self._running or self._backlog:
                self._has_news.wait(_SECONDS_A_LOOK)

    def _workers(self) -> dict[str, Any]:
        self._client.nthreads()  # fails without a scheduler, where the next call gives old news
        workers = self._client.scheduler_info(n_workers=-1)["workers"]
        self._seen.update(workers)
        return workers

    def _start(self, threads: Mapping[str, int]) -> None:
        with _lock:
            # A thread of each worker in turn, so that blocks share a worker only when they must.
            for load in range(max(threads.values(), default=0)):
                for worker, n_threads in threads.items():
                    if len(_attempts.get(worker, ())) == load < n_threads:
                        self._start_on(worker, len(threads))
        # An adaptive cluster grows with the tasks that wait, so some that cannot run stand in.
        wanted = min(len(self._backlog), _MOST_PLACEHOLDERS)
        del self._placeholders[wanted:]
        while len(self._placeholders) < wanted:
            self._placeholders.append(self._submit(int, resources={"bayes_rl_placeholder": 1}))

    def _start_on(self, worker: str, n_workers: int) -> None:
        others = _attempts.get(worker, [])
        if any(other.must_be_alone for other in others):
            return
        running = [(attempt.block, attempt.worker) for attempt in self._running]
        if (block := self._backlog.take(worker, not others, n_workers, running)) is None:
            return
        future = self._submit(pickle.loads, pickle.dumps(self._calls[block]), workers=[worker])
        attempt = _Attempt(block, worker, future, block in self._backlog.suspects, not others)
        for other in others:
            other.was_alone = False
        _attempts[worker] = [*others, attempt]
        self._running.append(attempt)
        future.add_done_callback(lambda _: self._has_news.set())

    def _submit(self, *call: Any, **restrictions: Any) -> Any:
        return self._client.submit(*call, key=f"block-{uuid.uuid4().hex}", **restrictions)

    def _collect(self, attempt: _Attempt, worker: Mapping[str, Any] | None) -> list[Outcome]:
        import distributed

        if worker is None:
            return self._lost(attempt)
        if not attempt.future.done():
            is_busy = worker["metrics"].get("task_counts", {}).get("executing")
            if worker["status"] == "paused" and not is_busy:  # short of memory, perhaps for good
                self._end(attempt)
                self._backlog.put_back(attempt.block)
            return []
        if attempt.future.cancelled():
            self._end(attempt)
            return [(attempt.block, "Its task was cancelled on the cluster.")]
        try:
            outcome = attempt.future.result(attempt.patience)
        except TimeoutError:  # the result is large, or has just died with its worker
            attempt.patience *= 2
            return []
        except distributed.KilledWorker:  # which came back each time at the same address
            return self._lost(attempt)
        except Exception as error:  # a cell's own errors come back as text
            outcome = Unfit(f"it cannot run this version of bayes_rl ({describe_error(error)})")
        self._end(attempt)
        if not isinstance(outcome, Unfit):
            self._backlog.came_back(attempt.block)
            return [(attempt.block, outcome)]
        self._backlog.put_back(attempt.block)
        if attempt.worker not in self._unfit:
            self._unfit[attempt.worker] = outcome.reason
            warn(f"The worker at {attempt.worker} is left out: {outcome.reason}.", SweepWarning)
        return []

    def _lost(self, attempt: _Attempt) -> list[Outcome]:
        self._end(attempt)
        return [(block, _KILLED) for block in self._backlog.lost(attempt.block, attempt.was_alone)]

    def _why_stop(self, workers: Mapping[str, Any]) -> str | None:
        """With no worker to use, why not to wait for one."""
        is_late = time.monotonic() > self._deadline
        if self._unfit and (is_late or self._seen <= self._unfit.keys()):
            reason = next(iter(self._unfit.values()))
            return f"No worker has the same software as this process. On one, {reason}."
        if not is_late:
            return None
        events = (event for _, event in self._client.get_events("all"))
        if self._seen or any(
            event.get("action") == "remove-worker" and not event.get("expected") for event in events
        ):
            state = "paused for lack of memory" if workers else "dead"
            return (
                f"The cluster's workers are {state}, and no other came in {self._timeout:g} "
                "seconds. Start some and run the sweep again, or raise worker_timeout."
            )
        # Its first workers may be in a batch queue, for any length of time.
        warn("The cluster has no workers yet. The sweep is waiting for one.", SweepWarning)
        self._deadline = float("inf")
        return None

    def _give_up(self, reason: str) -> list[Outcome]:
        blocks = [attempt.block for attempt in self._running] + self._backlog.give_up()
        self.close()
        died = "A worker died while running it. "
        return [(block, died * (block in self._backlog.suspects) + reason) for block in blocks]

    def _end(self, attempt: _Attempt) -> None:
        self._running.remove(attempt)
        with _lock:
            _attempts[attempt.worker].remove(attempt)
            if not _attempts[attempt.worker]:
                del _attempts[attempt.worker]
        attempt.future.release()

    def close(self) -> None:
        for attempt in list(self._running):
            self._end(attempt)
        self._placeholders.clear()
