"""How the engine's loops are compiled."""

import sys
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import is_jitted
from numba.types import unliteral

Loop = TypeVar("Loop", bound=Callable[..., Any])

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
    try:
        return numba.njit(cache=True, **_OPTIONS)(loop)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return numba.njit(**_OPTIONS)(loop)


def subroutine(loop: Loop) -> Loop:
    """Mark a loop that only compiled ones call, and that makes and returns no array.

    It needs no way in for Python, which saves compiling, and no counts of the references to its
    arrays, which would take much of its time.
    """
    inner = numba.njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)(loop)
    template = inner.get_call_template
    # Otherwise it is compiled again for each constant that it is called with.
    inner.get_call_template = lambda args, kws: template(tuple(map(unliteral, args)), kws)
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
