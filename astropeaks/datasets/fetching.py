"""Find a true copy of a file: in the user's folder, in astropy's cache, or on the network."""

import gzip
import hashlib
import os
import warnings
import zlib
from http.client import HTTPException
from pathlib import Path

from astropy.utils.data import (
    CacheMissingWarning,
    download_file,
    import_file_to_cache,
    is_url_in_cache,
)

from astropeaks.datasets.registry import Origin

_FOLDER = "ASTROPEAKS_DATA"


def fetch(origin: Origin) -> Path:
    """Return a file that has the pinned checksum."""
    return _local(origin) or _cached(origin) or _downloaded(origin)


def _local(origin: Origin) -> Path | None:
    if not (folder := os.environ.get(_FOLDER)):
        return None
    for name in (origin.file, Path(origin.file).name):
        for suffix in ("", ".gz"):
            path = Path(folder).expanduser() / f"{name}{suffix}"
            if not path.is_file():
                continue
            if not _is_true(path, origin, gzipped=bool(suffix)):
                raise OSError(
                    f"{path}: is damaged or is another file, since its SHA-256 checksum is not "
                    f"that of {origin.name!r}. Remove it, or replace it with {origin.url}"
                )
            return path
    return None


def _cached(origin: Origin) -> Path | None:
    # Before the first download there is no cache, which is no fault.
    with warnings.catch_warnings(action="ignore", category=CacheMissingWarning):
        if not is_url_in_cache(origin.url):
            return None
    # With no sources to try, astropy only looks in its cache.
    path = Path(download_file(origin.url, cache=True, sources=[]))
    return path if _is_true(path, origin) else None


def _downloaded(origin: Origin) -> Path:
    # The file enters the cache only once it is checked, so a bad download is never met again.
    try:
        draft = Path(download_file(origin.url, cache=False))
    except (OSError, HTTPException) as error:
        raise OSError(f"cannot download {origin.name!r} ({error}). {_advice(origin)}") from error
    try:
        if not _is_true(draft, origin):
            raise OSError(
                f"the download of {origin.name!r} has the wrong SHA-256 checksum, and was "
                f"discarded. {_advice(origin)}"
            )
        import_file_to_cache(origin.url, str(draft), replace=True)
    finally:
        draft.unlink(missing_ok=True)
    return Path(download_file(origin.url, cache=True, sources=[]))


def _advice(origin: Origin) -> str:
    return (
        f"Try again with a network, or fetch {origin.url} elsewhere, put it in a folder, and set "
        f"the environment variable {_FOLDER} to that folder"
    )


def _is_true(path: Path, origin: Origin, gzipped: bool = False) -> bool:
    try:
        content = gzip.decompress(path.read_bytes()) if gzipped else path.read_bytes()
    except (gzip.BadGzipFile, EOFError, zlib.error):
        return False
    return hashlib.sha256(content).hexdigest() == origin.sha256
