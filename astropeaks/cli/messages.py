"""What the command says: results on the standard output, faults on the standard error."""

import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from astropeaks.cli.blame import concerns_input
from astropeaks.cli.wording import in_options

_DEBUG_VARIABLE = "ASTROPEAKS_DEBUG"
_subject: ContextVar[Path | None] = ContextVar("subject", default=None)


def tolerate_any_encoding() -> None:
    """Let an accent or a σ reach an ASCII terminal as an escape, and not as an exception."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def say(text: str = "") -> None:
    """Print a line of the report."""
    print(_harmless(text), flush=True)


def counted(count: int, noun: str) -> str:
    """Such as "1 source" or "2,000 sources"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def wants_progress(options: Namespace) -> bool:
    """Whether to show a progress bar, which by default stays out of log files."""
    if options.progress is not None:
        return options.progress
    return sys.stderr.isatty() and not options.quiet


def error(text: str) -> None:
    """Print the line of a fault."""
    print(f"astropeaks: error: {_harmless(text)}", file=sys.stderr)


def failure(fault: Exception) -> None:
    """Report an exception in one line, which names the file if that may be the cause."""
    if os.environ.get(_DEBUG_VARIABLE):
        raise fault
    if not concerns_input(fault):
        error(
            "a fault of astropeaks or of its installation, and not of the input: "
            f"{type(fault).__name__}: {_one_line(str(fault))} "
            f"(set {_DEBUG_VARIABLE}=1 for the traceback)"
        )
        return
    if isinstance(fault, MemoryError):
        cause = f"{fault} (not enough memory)".lstrip()
    elif isinstance(fault, OSError) and fault.filename and fault.strerror:
        cause = f"{fault.filename}: {fault.strerror}"
    elif isinstance(fault, ValueError | TypeError | OSError | ImportError):
        cause = str(fault)
    else:
        cause = f"{type(fault).__name__}: {fault} (set {_DEBUG_VARIABLE}=1 for the traceback)"
    error(_naming(in_options(cause)))


@contextmanager
def compiling_notice() -> Iterator[None]:
    """Explain the wait of a first run, in which no progress bar moves."""
    from numba.core import event

    class Notice(event.Listener):
        given = False

        def on_start(self, _: Any) -> None:
            if not self.given:
                self.given = True
                print("astropeaks: compiling, on this first run only", file=sys.stderr)

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Notice()):
        yield


@contextmanager
def about(file: Path | None) -> Iterator[None]:
    """Name a file in the warnings and failures of this thread."""
    token = _subject.set(file)
    try:
        yield
    finally:
        _subject.reset(token)


@contextmanager
def one_line_warnings() -> Iterator[None]:
    """Show each warning once, without the source line that raised it."""
    # On its first import astropy installs a display of its own, which must not replace this one.
    import astropy  # noqa: F401

    shown = set()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        text = _harmless(_naming(in_options(str(message))))
        if text not in shown and not _is_for_programmers(category):
            shown.add(text)
            print(f"astropeaks: warning: {text}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", "No sources were found")  # the report says so
        warnings.showwarning = show
        yield


def _is_for_programmers(category: type[Warning]) -> bool:
    """Whether a warning is of a library's coming changes, about which a user can do nothing."""
    # Astropy, numpy and numba have classes for it that are no DeprecationWarning.
    return any("Deprecat" in kind.__name__ or kind is FutureWarning for kind in category.__mro__)


def _one_line(text: str) -> str:
    return " ".join(filter(None, map(str.strip, text.splitlines())))


def _naming(text: str) -> str:
    file, text = _subject.get(), _one_line(text)
    return text if file is None or text.startswith(f"{file}:") else f"{file}: {text}"


def _harmless(text: str) -> str:
    """Text from headers and file names must not steer the terminal or break the line."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
