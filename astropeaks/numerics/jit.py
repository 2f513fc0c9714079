"""How loops are compiled."""

import gc
import os
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from astropeaks.numerics.cache import fill_from_others, is_trusted, private_folder

Loop = TypeVar("Loop", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
}

_SUBROUTINES: list[Callable[..., Any]] = []


def compiled(loop: Loop) -> Loop:
    """Compile a loop on its first call from Python, free of the GIL, and cache it on disk.

    The result has numba's own function as its ``dispatcher``.
    """
    # Numba notices a change in the loop's own file, but not in the subroutines that it calls. It
    # names its cache after the loop, so this keeps an upgrade from running the old code.
    loop.__qualname__ += f"_{_checksum(loop.__module__):08x}"
    dispatcher, is_loaded = _dispatcher(loop), False

    @wraps(loop)
    def call(*arguments: Any) -> Any:
        nonlocal is_loaded
        try:
            if is_loaded:
                return dispatcher(*arguments)
            with _without_collector():
                is_loaded = True
                return dispatcher(*arguments)
        except Exception:
            # A damaged cache file can raise nearly anything, and does so before the loop runs.
            if not _forget(dispatcher, loop):
                raise
        return dispatcher(*arguments)

    cast(Any, call).dispatcher = dispatcher
    return cast(Loop, call)


def subroutine(loop: Loop) -> Loop:
    """Let compiled loops call a function. From Python it runs uncompiled."""
    _SUBROUTINES.append(loop)
    # Inlining gives fresh and cached code the same rounding, and spares counting references.
    return register_jitable(forceinline=True, **_OPTIONS)(loop)


@contextmanager
def _without_collector() -> Iterator[None]:
    """Pause the garbage collector, which would take a tenth of the time of compiling."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _dispatcher(loop: Callable[..., Any]) -> Any:
    """Return the loop with a cache in numba's usual folder, or in a private one, or with none."""
    if cached := _cached(loop):
        return cached
    if folder := private_folder():
        with _user_cache_in(folder):
            if cached := _cached(loop):
                return cached
    return numba.njit(nogil=True, **_OPTIONS)(loop)


def _cached(loop: Callable[..., Any]) -> Any:
    """Return the loop with a cache where numba puts it, unless others could plant code there."""
    try:
        cached: Any = numba.njit(cache=True, nogil=True, **_OPTIONS)(loop)
    except RuntimeError:  # numba has no folder that it can write
        return None
    if not hasattr(cached, "stats"):  # compiling is turned off
        return cached
    folder, source = Path(cached.stats.cache_path), Path(loop.__code__.co_filename)
    if not (is_trusted(folder, source) and is_trusted(folder.parent, source)):
        return None
    fill_from_others(folder, source.parent)
    return cached


@contextmanager
def _user_cache_in(folder: Path) -> Iterator[None]:
    """Point the user's cache, which is the last place that numba tries, at a folder."""
    usual, os.environ["XDG_CACHE_HOME"] = os.environ.get("XDG_CACHE_HOME"), str(folder)
    try:
        yield
    finally:
        del os.environ["XDG_CACHE_HOME"]
        if usual is not None:
            os.environ["XDG_CACHE_HOME"] = usual


def _forget(dispatcher: Any, loop: Callable[..., Any]) -> bool:
    """Delete a loop's cache files, and say whether it had any."""
    folder = dispatcher.stats.cache_path if hasattr(dispatcher, "stats") else None
    files = list(Path(folder).glob(f"*.{loop.__qualname__}-*.nb[ic]")) if folder else []
    for file in files:
        with suppress(OSError):
            file.unlink()
    return bool(files)


@cache
def _checksum(name: str) -> int:
    """Sum up a module's file, this one, and those of the subroutines that it has imported."""
    module = sys.modules[name]
    known = {id(value) for value in vars(module).values()}
    others = {__name__, *(loop.__module__ for loop in _SUBROUTINES if id(loop) in known)} - {name}
    path = Path(module.__file__ or "")
    source = path.read_bytes() if path.is_file() else b""
    return zlib.crc32(source + str([_checksum(other) for other in sorted(others)]).encode())
