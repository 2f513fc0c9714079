"""Tell a fault of the user's input from one of astropeaks or of its installation."""

import traceback
from pathlib import Path, PurePath

_PACKAGE = Path(__file__).parents[1].name
# The exceptions by which the package refuses an input.
_REFUSALS = (ValueError, TypeError, OSError, ImportError)
# These libraries parse the user's files, and raise all kinds of exceptions on damaged ones.
_PARSERS = {"astropy", "asdf", "yaml"}


def concerns_input(fault: Exception) -> bool:
    """Whether the file that was being searched, or an option, may be the cause of an exception."""
    frames = traceback.extract_tb(fault.__traceback__)
    if isinstance(fault, MemoryError) or not frames:
        return True
    places = [_place(frame.filename) for frame in frames]
    if places[-1] and _is_raise(frames[-1].line):
        return isinstance(fault, _REFUSALS)
    if "io" not in places:
        return False
    parsed = _PARSERS.intersection(PurePath(frames[-1].filename).parts)
    return isinstance(fault, OSError | UnicodeError) or bool(parsed and not places[-1])


def _place(filename: str) -> str | None:
    """The part of the package that holds a file, here or on a cluster's worker; else None."""
    parts = PurePath(filename).parts
    if _PACKAGE not in parts[-4:-1]:
        return None
    inner = parts[len(parts) - parts[::-1].index(_PACKAGE) :]
    return inner[0] if (Path(__file__).parents[1].joinpath(*inner)).exists() else None


def _is_raise(line: str | None) -> bool:
    # An installation without its source files cannot tell, and keeps the message as it is.
    return not line or line.startswith("raise ")
