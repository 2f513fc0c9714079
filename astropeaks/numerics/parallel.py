"""Spread tiles or sky patches over threads or any executor, and one frame's loops over threads."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from numbers import Integral
from typing import Any, TypeVar
from uuid import uuid4

from astropeaks.numerics.blas import one_blas_thread

Task = TypeVar("Task")
Result = TypeVar("Result")

# An executor does not say how large it is. This keeps a small cluster busy; `workers` raises it.
_REMOTE_WORKERS = 8

# A range of a loop lasts at least this many nanoseconds, several times what it takes to wake a
# thread. More ranges than the second number would add to the overhead and not to the speed.
_SHORTEST_RANGE, _MOST_RANGES = 250_000, 8

# The threads that help the present one with its loops, and their number.
_HELPERS: ContextVar[tuple[Executor, int] | None] = ContextVar("helpers", default=None)


def available_cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@dataclass(frozen=True)
class Spread:
    """Where tasks run.

    Parameters
    ----------
    workers : int, optional
        The number of threads, by default one for each core. With `executor`, the number of its
        workers to keep busy. At most twice as many tasks are in flight.
    executor : concurrent.futures.Executor, optional
        Runs the tasks in place of threads, and is left open.
    progress_bar : bool
        Whether to show one.
    """

    workers: int | None = None
    executor: Executor | None = None
    progress_bar: bool = False

    def __post_init__(self) -> None:
        whole = isinstance(self.workers, Integral) and not isinstance(self.workers, bool)
        if self.workers is not None and not (whole and self.workers >= 1):
            raise ValueError(f"workers must be a positive integer, not {self.workers!r}")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            name = type(self.executor).__name__
            raise TypeError(f"executor must be a concurrent.futures executor, not {name}")

    def map(
        self, function: Callable[[Task], Result], tasks: Iterable[Task], total: int, unit: str
    ) -> Iterator[Result]:
        """Yield each task's result in order, drawing tasks only as there is room for them."""
        results = self._results(function, tasks, total)
        if not self.progress_bar:
            return results
        from tqdm.auto import tqdm

        return iter(tqdm(results, total=total, unit=unit, desc="Searching", leave=False))

    def here(
        self, function: Callable[[Task], Result], tasks: Iterable[Task], total: int
    ) -> Iterator[Result]:
        """Do as `map` does, but in this process and without a bar, for tasks not worth sending."""
        local = Spread(self.workers if self.executor is None else None)
        return local._results(function, tasks, total)

    @contextmanager
    def sharing_loops(self) -> Iterator[None]:
        """Let `in_ranges` use the workers, in this thread and until the block ends.

        The threads start when they are first needed and end with the block, so a later fork finds
        none. An executor's workers are not this machine's cores, so with one nothing is shared.
        """
        count = (self.workers or available_cores()) - 1
        if self.executor is not None or not count or _HELPERS.get():
            with one_blas_thread():
                yield
            return
        with one_blas_thread(), ThreadPoolExecutor(count, "astropeaks") as threads:
            token = _HELPERS.set((threads, count))
            try:
                yield
            finally:
                _HELPERS.reset(token)

    def _results(
        self, function: Callable[[Task], Result], tasks: Iterable[Task], total: int
    ) -> Iterator[Result]:
        if self.executor is not None:
            workers = self.workers or max(available_cores(), _REMOTE_WORKERS)
            yield from _bounded(self.executor, function, tasks, 2 * workers)
            return
        workers = min(self.workers or available_cores(), total)
        if workers <= 1:
            for task in tasks:
                with self.sharing_loops():
                    result = function(task)
                yield result
            return
        threads = ThreadPoolExecutor(workers, thread_name_prefix="astropeaks")
        try:
            yield from _bounded(threads, function, tasks, 2 * workers)
        finally:
            # Not waiting lets Ctrl-C through at once.
            threads.shutdown(wait=False, cancel_futures=True)


def in_ranges(work: Callable[[slice], Result], count: int, cost: float) -> list[Result]:
    """Call `work` on consecutive slices of `count` items, and return its results in order.

    `cost` is roughly the nanoseconds that one item takes, and little work makes a single slice.
    Within `Spread.sharing_loops` several slices run at once, so `work` should release the GIL, and
    must not write what another slice reads or writes. The slices depend on `count` and `cost`
    alone, which is why no result depends on the workers.
    """
    most = min(int(count * cost / _SHORTEST_RANGE), count, _MOST_RANGES)
    if most < 2:
        return [work(slice(0, count))]
    # A power of two is shared evenly among the usual numbers of cores.
    number = 1 << (most.bit_length() - 1)
    parts = [slice(*ends) for ends in pairwise(count * n // number for n in range(number + 1))]
    helpers = _HELPERS.get()
    return _shared(work, parts, *helpers) if helpers else [work(part) for part in parts]


def side_by_side(*jobs: Callable[[], Any]) -> list[Any]:
    """Return the results of long jobs that share nothing that they write, as `in_ranges` would."""
    done = in_ranges(lambda part: [job() for job in jobs[part]], len(jobs), _SHORTEST_RANGE)
    return [result for part in done for result in part]


def over_rows(loop: Callable[..., Any], cost: float, shared: tuple, *arrays: Any) -> None:
    """Run ``loop(*shared, *arrays)`` by `in_ranges`, on slices of the arrays' first axis."""
    in_ranges(lambda part: loop(*shared, *[a[part] for a in arrays]), len(arrays[0]), cost)


def _shared(
    work: Callable[[slice], Result], parts: list[slice], threads: Executor, count: int
) -> list[Result]:
    """Work through the parts, with as many helpers as turn up in time."""
    waiting, results, futures = deque(enumerate(parts)), {}, []

    def drain() -> None:
        _HELPERS.set(None)  # a loop within a part is not shared again
        while True:
            try:
                n, part = waiting.popleft()
            except IndexError:
                return
            results[n] = work(part)

    try:
        # A pool takes no work once the interpreter is exiting, and then this thread does it all.
        with suppress(RuntimeError):
            for _ in range(min(count, len(parts) - 1)):
                # The context carries numpy's handling of floating-point errors.
                futures.append(threads.submit(copy_context().run, drain))
        copy_context().run(drain)
    finally:
        waiting.clear()
        for future in futures:
            if not future.cancel():
                future.result()
    return [results[n] for n in range(len(parts))]


def _bounded(
    executor: Executor, function: Callable[[Task], Result], tasks: Iterable[Task], limit: int
) -> Iterator[Result]:
    pending: deque[Future[Result]] = deque()
    try:
        for task in tasks:
            pending.append(executor.submit(partial(_search_part, uuid4().hex, function), task))
            if len(pending) >= limit:
                yield _oldest(pending)
        while pending:
            yield _oldest(pending)
    finally:
        for future in pending:
            future.cancel()


def _search_part(name: str, function: Callable[[Task], Result], task: Task) -> Result:
    """Run a task under a name of its own, or Dask would give equal tiles one shared result."""
    with one_blas_thread():
        return function(task)


def _oldest(pending: deque[Future[Result]]) -> Result:
    # It stays in the queue while it is awaited, so that Ctrl-C cancels it too.
    result = pending[0].result()
    pending.popleft()
    return result
