"""Decide where each result goes, and refuse a bad place before any search starts."""

import os
import re
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from astropeaks.io.atomic import atomic_write, check_output
from astropeaks.io.catalogs import catalog_format

PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
# For each option: its flag, the file's name when only a folder is given, and its suffixes.
_KINDS = {
    "output": ("-o", "{name}_sources.ecsv", None),
    "plot": ("--plot", "{name}_overview.png", PICTURE_SUFFIXES),
    "limit_map": ("--limit-map", "{name}_limit.fits", (".fits", ".fit")),
    "source_mask": ("--source-mask", "{name}_mask.fits", (".fits", ".fit")),
    "source_weights": ("--source-weights", "{name}_weights.fits", (".fits", ".fit")),
    "completeness_map": ("--completeness-map", "{name}_completeness.fits", (".fits", ".fit")),
    "counts": ("--counts", "{name}_counts.ecsv", (".ecsv", ".fits", ".vot", ".csv")),
    "psf_file": ("--psf-file", "{name}_psf.fits", (".fits", ".fit")),
    "residual": ("--residual", "{name}_residual.fits", (".fits", ".fit")),
}
_INPUT_OPTIONS = ("mask", "spectrum", "psf", "error", "positions", "beam", "variance", "hits")
_FITS_SUFFIXES = re.compile(r"(?<=.)(\.(fits?|fts|asdf))?(\.(gz|bz2|xz|zip|fz))?$", re.I)


@dataclass(frozen=True)
class Job:
    """One input file and the paths of its results."""

    file: Path
    output: Path
    plot: Path | None = None
    limit_map: Path | None = None
    source_mask: Path | None = None
    source_weights: Path | None = None
    completeness_map: Path | None = None
    counts: Path | None = None
    psf_file: Path | None = None
    residual: Path | None = None
    combined: bool = False  # whether `file` is only the first of the bands

    @property
    def targets(self) -> list[Path]:
        """The files that will be written."""
        return [path for kind in _KINDS if (path := getattr(self, kind))]


def plan(options: Namespace) -> list[Job]:
    """A job for each input, or one for all. No output is an input, or that of another job."""
    templates = {kind: _template(kind, options) for kind in _KINDS}
    jobs = []
    for file in options.files[: 1 if options.combine else None]:
        name = _FITS_SUFFIXES.sub("", file.name, count=1) + "_combined" * options.combine
        paths = {k: Path(t.replace("{name}", name)) for k, t in templates.items() if t}
        jobs.append(Job(file, **paths, combined=options.combine))
    inputs = {_identity(path) for path in [*options.files, *side_inputs(options).values()]}
    taken: set[object] = set()
    for target in (target for job in jobs for target in job.targets):
        identity = _identity(target)
        if identity in inputs:
            raise ValueError(f"{target}: is an input, and an input is never replaced")
        if identity in taken:
            raise ValueError(f"{target}: two results would be written there; use distinct names")
        taken.add(identity)
        check_output(target, overwrite=True)
    return jobs


def side_inputs(options: Namespace) -> dict[str, Path]:
    """The files that options name, which serve every input."""
    given = {name: getattr(options, name) for name in _INPUT_OPTIONS}
    return {name: path for name, path in given.items() if isinstance(path, Path)}


def require_free(path: Path, overwrite: bool) -> None:
    """Refuse a file that exists, unless it may be replaced."""
    try:
        check_output(path, overwrite=overwrite)
    except FileExistsError:
        raise FileExistsError(f"{path}: exists already; --overwrite replaces it") from None


def require_suffix(path: str, flag: str, suffixes: tuple[str, ...]) -> None:
    """Refuse a name that does not say which format is wanted."""
    if Path(path).suffix.lower() not in suffixes:
        raise ValueError(f"{flag} {path}: the suffix must be one of {', '.join(suffixes)}")


def save_overview(inspection: Any, path: Path, overwrite: bool) -> None:
    """Draw the overview of a search, and write it whole or not at all."""
    from astropeaks.visualization import plot_overview

    figure = plot_overview(inspection)
    with atomic_write(path, overwrite=overwrite) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower())


def _template(kind: str, options: Namespace) -> str | None:
    flag, default, suffixes = _KINDS[kind]
    given = getattr(options, kind)
    if given is None:
        return default if kind == "output" else None
    template = os.path.expanduser(given)
    if os.path.isdir(template) or template.endswith(("/", os.sep)):
        return os.path.join(template, default)
    if suffixes is None:
        catalog_format(template)
    else:
        require_suffix(template, flag, suffixes)
    if len(options.files) > 1 and not options.combine and "{name}" not in template:
        raise ValueError(f"{flag} {given}: for several inputs give a folder, or put {{name}} in it")
    return template


def _identity(path: Path) -> object:
    """What is equal for two names of one file, through links too."""
    try:
        status = path.stat()
    except OSError:
        return os.path.normcase(os.path.realpath(path))
    return status.st_dev, status.st_ino or os.path.normcase(os.path.realpath(path))
