"""Keep numpy's library of linear algebra to one thread during a search.

Its products here are small, and its idle threads spin on the cores that our own threads need.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


class _Users:
    """The searches that are running. The limit is the whole process's, so the last one lifts it."""

    def __init__(self) -> None:
        self.lock, self.count, self.limit = threading.Lock(), 0, ExitStack()

    def after_fork(self) -> None:
        self.lock = threading.Lock()


_USERS = _Users()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_USERS.after_fork)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold the limit until this block, and any that overlap it in other threads, have ended."""
    with _USERS.lock:
        if not _USERS.count:
            _USERS.limit.enter_context(_libraries().limit(limits=1))
        _USERS.count += 1
    try:
        yield
    finally:
        with _USERS.lock:
            _USERS.count -= 1
            if not _USERS.count:
                _USERS.limit.close()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
