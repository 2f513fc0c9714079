"""Spread tiles or sky patches over threads, or over any executor."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import TypeVar
from uuid import uuid4

Task = TypeVar("Task")
Result = TypeVar("Result")

# An executor does not say how large it is. This keeps a small cluster busy; `workers` raises it.
_REMOTE_WORKERS = 8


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

    def _results(
        self, function: Callable[[Task], Result], tasks: Iterable[Task], total: int
    ) -> Iterator[Result]:
        if self.executor is not None:
            workers = self.workers or max(available_cores(), _REMOTE_WORKERS)
            yield from _bounded(self.executor, function, tasks, 2 * workers)
            return
        workers = min(self.workers or available_cores(), total)
        if workers <= 1:
            yield from map(function, tasks)
            return
        threads = ThreadPoolExecutor(workers, thread_name_prefix="astropeaks")
        try:
            yield from _bounded(threads, function, tasks, 2 * workers)
        finally:
            # Not waiting lets Ctrl-C through at once.
            threads.shutdown(wait=False, cancel_futures=True)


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
    return function(task)


def _oldest(pending: deque[Future[Result]]) -> Result:
    # It stays in the queue while it is awaited, so that Ctrl-C cancels it too.
    result = pending[0].result()
    pending.popleft()
    return result
