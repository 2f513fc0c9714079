"""How the engine's loops are compiled."""

import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import is_jitted

from astropeaks.numerics.cache import fill_from_others, is_trusted, private_folder

Loop = TypeVar("Loop", bound=Callable[..., Any])

# Numba's own annotations lack some of its options and names.
_jit: Any = numba.njit
_CONFIG: Any = numba.config
_TYPES: Any = numba.types

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    # Otherwise fresh and cached code call differently rounded copies of an inner loop.
    "forceinline": True,
    "no_cfunc_wrapper": True,
}


def compiled(loop: Loop) -> Loop:
    """Compile a loop on first use, free of the GIL, and cache it on disk where possible."""
    # Numba notices a change in the loop's own file, but not in the loops that it calls. It names
    # its cache after the loop, so this keeps an upgrade from running the old code.
    loop.__qualname__ += f"_{_checksum(loop.__module__):08x}"
    source = Path(loop.__code__.co_filename)
    with suppress(RuntimeError):  # numba has no folder that it can write
        if cached := _cached(loop, source):
            return cached
    if folder := private_folder():
        usual, _CONFIG.CACHE_DIR = _CONFIG.CACHE_DIR, str(folder)
        try:
            with suppress(RuntimeError):  # the source is no file
                if cached := _cached(loop, source):
                    return cached
        finally:
            _CONFIG.CACHE_DIR = usual
    return _jit(**_OPTIONS)(loop)


def _cached(loop: Loop, source: Path) -> Loop | None:
    """Return the loop with a cache where numba puts it, unless others could plant code there."""
    cached: Any = _jit(cache=True, **_OPTIONS)(loop)
    if not hasattr(cached, "stats"):  # compiling is turned off
        return cached
    folder = Path(cached.stats.cache_path)
    if not (is_trusted(folder, source) and is_trusted(folder.parent, source)):
        return None
    fill_from_others(folder, source.parent)
    return cached


def is_cached(loop: Any) -> bool:
    """Say whether a compiled loop has been kept on disk, or cannot be."""
    folder = loop.stats.cache_path if is_jitted(loop) else None
    return folder is None or any(Path(folder).glob(f"*.{loop.py_func.__qualname__}-*.nbi"))


def subroutine(loop: Loop) -> Loop:
    """Mark a loop that only compiled ones call, and that makes and returns no array.

    It needs no way in for Python, which saves compiling, and no counts of the references to its
    arrays, which would take much of its time.
    """
    inner = _jit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)(loop)
    template = inner.get_call_template
    # Otherwise it is compiled again for each constant that it is called with.
    inner.get_call_template = lambda args, kws: template(tuple(map(_TYPES.unliteral, args)), kws)
    return inner


@cache
def _checksum(name: str) -> int:
    """Sum up a module's file, this one, and those of the modules whose loops it has imported."""
    module = sys.modules[name]
    loops = (v for v in vars(module).values() if is_jitted(v))
    others = {__name__, *(loop.__module__ for loop in loops)} - {name}
    path = Path(module.__file__ or "")
    source = path.read_bytes() if path.is_file() else b""
    return zlib.crc32(source + str([_checksum(other) for other in sorted(others)]).encode())
