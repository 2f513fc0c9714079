"""Where compiled loops are kept, in an installation that may be read-only or shared.

Numba uses only a folder that it can write. So what was compiled into another, such as when a
container was built, is copied to the one in use.
"""

import os
import shutil
import stat
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_NO_FOLDER = (
    "astropeaks has no folder of its own for its compiled loops, so each process compiles them "
    "again. Set NUMBA_CACHE_DIR to a folder that only you can write."
)


def is_trusted(folder: Path, source: Path) -> bool:
    """Say whether nobody can write to a folder who cannot also change a source file."""
    if not hasattr(os, "getuid"):  # Windows gives each user folders of their own
        return True
    try:
        status, code = folder.stat(), source.parent.stat()
    except OSError:
        return False
    by_group = code.st_mode & stat.S_IWGRP and code.st_gid == status.st_gid
    by_group = by_group or status.st_gid == os.getuid() == status.st_uid  # a group of one
    forbidden = (0 if by_group else stat.S_IWGRP) | stat.S_IWOTH & ~code.st_mode
    return status.st_uid in (0, os.getuid(), code.st_uid) and not status.st_mode & forbidden


@cache
def private_folder() -> Path | None:
    """Return a temporary folder that only this user can open, or None with a warning."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    for parent in _temporary_folders():
        with suppress(OSError):
            folder = Path(parent, f"astropeaks-{user}")
            folder.mkdir(mode=0o700, exist_ok=True)
            status = folder.lstat()
            is_ours = status.st_uid == user and (os.name == "nt" or not status.st_mode & 0o077)
            if stat.S_ISDIR(status.st_mode) and is_ours and os.access(folder, os.W_OK):
                return folder
    warnings.warn(_NO_FOLDER, RuntimeWarning, stacklevel=1)
    return None


def _temporary_folders() -> Iterator[str]:
    with suppress(OSError):
        yield tempfile.gettempdir()
    yield "/dev/shm"  # writable even in a read-only container


@cache
def fill_from_others(folder: Path, package: Path) -> None:
    """Copy to a folder the loops of a package's folder that are cached in places not in use."""
    if folder == package / "__pycache__":
        return
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba")
    chosen = [Path(top) for top in [os.environ.get("NUMBA_CACHE_DIR")] if top]
    for other in (package / "__pycache__", *(Path(top, folder.name) for top in (*chosen, user))):
        if other != folder and is_trusted(other, package / "__init__.py"):
            with suppress(OSError):
                for index in other.glob("*.nbi"):
                    _copy_loop(index, folder)


def _copy_loop(index: Path, folder: Path) -> None:
    copy = folder / index.name
    if copy.exists() and copy.stat().st_mtime >= index.stat().st_mtime:
        return
    # The index comes last, and each file whole, since other processes may be reading.
    for path in (*index.parent.glob(f"{index.stem}.*.nbc"), index):
        shutil.copyfile(path, part := folder / f"{path.name}.{os.getpid()}")
        os.replace(part, folder / path.name)
