"""The entry point. Nothing heavy is imported until the arguments are known to need it."""

import os
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from types import FrameType

from astropeaks.cli import messages
from astropeaks.cli.arguments import parse

# As a shell reports a program that SIGPIPE ended.
_BROKEN_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``astropeaks`` command, and return its exit status.

    Without `argv` it is the process's own program, and so decides what the signals do.
    """
    if argv is None:
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, _stop)
    messages.tolerate_any_encoding()
    try:
        # Reading a value may import a library, whose warnings are not about the user's work.
        with warnings.catch_warnings(action="ignore"):
            options = parse(argv)
        with messages.one_line_warnings():
            if options.command == "demo":
                from astropeaks.cli.demo import run
            else:
                from astropeaks.cli.find import run
            return run(options)
    except BrokenPipeError:
        # Python flushes the standard output on exit, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except Exception as fault:
        messages.failure(fault)
        return 1


def _stop(number: int, _: FrameType | None) -> None:
    """Remove any half-written file, and die of the signal, which also ends a shell's loop.

    A KeyboardInterrupt would wait for the running threads, and numba's compiler can swallow it.
    """
    signal.signal(number, signal.SIG_DFL)
    with suppress(KeyError, AttributeError):  # until it is imported, nothing has been written
        sys.modules["astropeaks.io.atomic"].discard_drafts()
    with suppress(OSError):
        os.write(2, b"\n" * os.isatty(2) + b"astropeaks: interrupted\n")
    signal.raise_signal(number)
