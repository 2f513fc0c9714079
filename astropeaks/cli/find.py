"""``astropeaks find``: read each file, search it, and write and report what was found."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from astropeaks.cli import messages, outputs
from astropeaks.cli.arguments import ALL_CHIPS, CRITERIA, IMAGE_OPTIONS, MAP_OPTIONS, flag
from astropeaks.cli.cluster import connect, files_at_once
from astropeaks.cli.outputs import Job
from astropeaks.cli.result import Result, Search
from astropeaks.cli.wording import in_options
from astropeaks.io import read_spectrum, write_catalog
from astropeaks.io.atomic import atomic_write
from astropeaks.io.fitsfile import existing_file
from astropeaks.io.images import holds_map
from astropeaks.io.mapwriter import write_map


def run(options: Namespace) -> int:
    """Search every input, whatever happens to the others; return the exit status."""
    jobs = outputs.plan(options)
    for path in outputs.side_inputs(options).values():
        existing_file(path)
    settings = {name: getattr(options, name) for name in (*CRITERIA, "fwhm", "profile", "workers")}
    settings["spectrum"] = options.spectrum and read_spectrum(options.spectrum)
    settings["progress_bar"] = messages.wants_progress(options)
    size, written = 1, 0
    notice = messages.compiling_notice() if settings["progress_bar"] else nullcontext()
    with notice, connect(options.scheduler) as cluster:
        if cluster:
            # Chips are read during the search, and reading takes turns.
            size = 1 if options.hdu == ALL_CHIPS else files_at_once(options.files, cluster.threads)
            settings |= {"executor": cluster, "workers": cluster.threads}
            settings["progress_bar"] &= size == 1
        for start in range(0, len(jobs), size):
            written += _run_batch(jobs[start : start + size], options, settings)
    if len(jobs) > 1 and written < len(jobs):
        messages.error(f"{len(jobs) - written} of {len(jobs)} files failed")
    return int(written < len(jobs))


def _run_batch(jobs: list[Job], options: Namespace, settings: dict[str, Any]) -> int:
    """Search files at the same time; return how many succeeded."""
    # Reading and writing change the warning filters, which all threads share, so they take turns.
    searches = {}
    for job in jobs:
        with _attempt(job):
            searches[job] = _prepare(job, options, settings)
    written = 0
    for job, result in _results(searches):
        with _attempt(job):
            _deliver(job, result, options)
            written += 1
    return written


@contextmanager
def _attempt(job: Job) -> Iterator[None]:
    """Report a job's warnings and its failure under its name, and carry on."""
    with messages.about(None if job.combined else job.file):
        try:
            yield
        except BrokenPipeError:
            raise
        except Exception as fault:
            messages.failure(fault)


def _prepare(job: Job, options: Namespace, settings: dict[str, Any]) -> Search:
    for target in job.targets:
        outputs.require_free(target, options.overwrite)
    is_map = holds_map(job.file, hdu=None if options.hdu == ALL_CHIPS else options.hdu)
    if not is_map:
        _refuse(options, MAP_OPTIONS, "HEALPix maps, and this is an image")
    elif options.hdu == ALL_CHIPS:
        raise ValueError("--hdu all is for images, and this is a HEALPix map")
    else:
        _refuse(options, IMAGE_OPTIONS, "images, and this is a HEALPix map")
    if job.combined:
        from astropeaks.cli.bands import prepare
    elif is_map:
        from astropeaks.cli.maps import prepare
    else:
        from astropeaks.cli.images import prepare
    return prepare(job, options, settings)


def _refuse(options: Namespace, names: tuple[str, ...], reason: str) -> None:
    for name in names:
        if getattr(options, name) is not None:
            raise ValueError(f"{flag(name)} is for {reason}")


def _results(searches: dict[Job, Search]) -> list[tuple[Job, Result]]:
    if not searches:
        return []
    from astropeaks.numerics.parallel import Spread

    results: dict[Job, Result] = {}

    def search(job: Job) -> None:
        with _attempt(job):
            results[job] = searches[job]()

    list(Spread(workers=len(searches)).map(search, searches, len(searches), "file"))
    return [(job, results[job]) for job in searches if job in results]


def _deliver(job: Job, result: Result, options: Namespace) -> None:
    """Write first and report afterwards, so that a closed pipe costs no result."""
    written = []
    try:
        for path in _write(job, result, options):
            written.append(f"Wrote {path}")
    finally:
        if written and not options.quiet:
            messages.say(" + ".join(map(str, options.files)) if job.combined else str(job.file))
            for line in (*map(in_options, result.notes), result.summary, *written):
                messages.say(f"  {line}")


def _write(job: Job, result: Result, options: Namespace) -> Iterator[Path]:
    catalog, overwrite = result.catalog, options.overwrite
    inputs = {"file": job.file, **outputs.side_inputs(options)}
    if job.combined:
        inputs |= {f"band_{n}": file for n, file in enumerate(options.files, 1)}
    catalog.meta["input"] = {name: str(path) for name, path in inputs.items()}
    catalog.meta["notes"] = result.notes
    write_catalog(catalog, job.output, overwrite=overwrite)
    yield job.output
    for path, table in result.tables.items():
        table.meta |= catalog.meta
        write_catalog(table, path, overwrite=overwrite)
        yield path
    for path, product in result.maps.items():
        write_map(product, path, meta=catalog.meta, overwrite=overwrite)
        yield path
    for path, file in result.images.items():
        with atomic_write(path, overwrite=overwrite) as stream:
            file.writeto(stream)
        yield path
    if job.plot:
        outputs.save_overview(result.inspection, job.plot, overwrite)
        yield job.plot
