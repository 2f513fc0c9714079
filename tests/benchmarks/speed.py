"""Time and memory on flat images, beside DAOStarFinder and sep.

Run with ``python -m tests.benchmarks.speed``, on a machine that is doing nothing else. The real
frames need ASTROPEAKS_DATA.
"""

import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
import sep
from astropy.convolution import Gaussian2DKernel
from photutils.detection import DAOStarFinder

import astropeaks
from astropeaks import NeymanPearsonFinder
from astropeaks.numerics.parallel import available_cores
from astropeaks.simulation import add_sources
from tests.engine import observed


def hardware():
    cpu = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        cpu = names[0].partition(":")[2].strip() if names else cpu
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "photutils", "sep"))
    return f"{available_cores()} cores of {cpu}; Python {platform.python_version()}, {packages}"


def field(size, stars, fwhm):
    """Stars of peak 10 to 100 in unit white noise."""
    rng = np.random.default_rng(size + stars)
    x, y = rng.uniform(0, size - 1, (2, stars))
    return add_sources(rng.normal(size=(size, size)), x, y, rng.uniform(10, 100, stars), fwhm)


def seconds(*works, repeats=7):
    """Median times, after a run that loads code. Taking turns shares out the machine's drift."""
    times = np.zeros((repeats + 1, len(works)))
    for turn, n in np.ndindex(times.shape):
        start = time.perf_counter()
        works[n]()
        times[turn, n] = time.perf_counter() - start
    return np.median(times[1:], axis=0)


def mebibytes(work):
    """The most that is allocated at once; this sees the arrays of numpy and of numba."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def run_sep(image, fwhm):
    background = sep.Background(image)
    kernel = Gaussian2DKernel(fwhm / 2.3548).array
    sep.set_extract_pixstack(image.size)
    return sep.extract(image - background, 5, err=background.globalrms, filter_kernel=kernel)


def against_peers(size, stars, fwhm):
    image = field(size, stars, fwhm)
    ours, single, dao, peer = seconds(
        lambda: NeymanPearsonFinder(5.0, fwhm)(image),
        lambda: NeymanPearsonFinder(5.0, fwhm, workers=1)(image),
        lambda: DAOStarFinder(5.0, fwhm)(image),
        lambda: run_sep(image, fwhm),
        repeats=max(3, 10_000 // size),
    )
    print(
        f"| {size}², {stars} stars, FWHM {fwhm} | {ours:.3g} s | {single:.3g} s "
        f"| {dao:.3g} s ({dao / ours:.2g}×) | {peer:.3g} s ({peer / ours:.2g}×) |",
        flush=True,
    )


def scaling(label, small, large):
    finder = NeymanPearsonFinder(5.0, 3)
    times = seconds(*(partial(finder, field(*case, 3)) for case in (small, large)), repeats=3)
    print(
        f"Ten times the {label}, from {small} to {large}: {times[1] / times[0]:.1f} times as long"
    )


def memory():
    tile = field(4096, 5000, 3).astype(np.float32)
    print(f"DAOStarFinder, 4096²: {mebibytes(lambda: DAOStarFinder(5.0, 3)(tile)):.0f} MiB")
    print(f"astropeaks, 4096²: {mebibytes(lambda: NeymanPearsonFinder(5.0, 3)(tile)):.0f} MiB")
    with tempfile.TemporaryDirectory() as folder:
        image = np.memmap(Path(folder) / "image", ">f4", "w+", shape=(12288, 12288))
        image.reshape(3, 4096, 3, 4096)[...] = tile[:, None, :]
        for fwhm in (3, 8):
            used = mebibytes(lambda fwhm=fwhm: NeymanPearsonFinder(5.0, fwhm)(image))
            print(f"astropeaks, 12288² memory-mapped, FWHM {fwhm}: {used:.0f} MiB")
        image = None  # Windows cannot delete a mapped file


def real_frames(folder):
    print("| Time over DAOStarFinder's | 1024² | 256² | calibrated | 64² | calibrated |")
    for name, fwhm in observed.FWHM.items():
        image = observed.load(folder, name)[:1024, :1024].copy()
        image -= np.median(image)
        theirs, ours = (
            f(5 * observed.rms(image), fwhm) for f in (DAOStarFinder, NeymanPearsonFinder)
        )
        times = seconds(partial(theirs, image), partial(ours, image), repeats=3)
        cells, quick = [f"{times[1] / times[0]:.2g} ({times[1]:.1f} s)"], ours.calibrated(image)
        for side in (256, 64):
            stamp = image[200 : 200 + side, 300 : 300 + side].copy()
            times = seconds(*(partial(finder, stamp) for finder in (theirs, ours, quick)))
            cells += [f"{ratio:.2g}" for ratio in times[1:] / times[0]]
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


FIRST_SEARCH = """
import numpy as np
from {0} import {1}
y, x = np.mgrid[:256, :256] % 32 - 16.3
{1}(5.0, 3.0)(np.random.default_rng(0).normal(50 * np.exp(-(x**2 + y**2) / 3.25)))
"""


def new_processes():
    """A whole process with one search: without a cache, with one, and with a copy to make of it."""

    def run(module, name, cache, **more):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)} | more
        start = time.perf_counter()
        code = FIRST_SEARCH.format(module, name)
        subprocess.run([sys.executable, "-c", code], env=environment, check=True)
        return time.perf_counter() - start

    with tempfile.TemporaryDirectory() as folder:
        peer = min(run("photutils.detection", "DAOStarFinder", folder) for _ in range(3))
        ours, cache = partial(run, "astropeaks", "NeymanPearsonFinder"), Path(folder, "numba")
        # What is cached beside the source would be read too.
        ignored = shutil.ignore_patterns("*.nb?")
        shutil.copytree(
            Path(astropeaks.__file__).parent, Path(folder, "astropeaks"), ignore=ignored
        )
        ours = partial(ours, PYTHONPATH=folder, PYTHONSAFEPATH="1", XDG_CACHE_HOME=folder)
        times = {
            "first": ours(cache),
            "second": ours(cache),
            "elsewhere": ours(Path(folder, "new")),
        }
    for name, taken in times.items():
        print(f"New process, {name}: {taken:.1f} s, {taken / peer:.1f} times DAOStarFinder's")


if __name__ == "__main__":
    print(hardware())
    print("| Image | astropeaks | on one core | DAOStarFinder | sep |")
    for case in ((4096, 5000, 3), (4096, 5000, 8), (256, 20, 3), (2048, 50000, 3)):
        against_peers(*case)
    if "ASTROPEAKS_DATA" in os.environ:
        real_frames(Path(os.environ["ASTROPEAKS_DATA"]))
    new_processes()
    scaling("pixels", (2048, 1250), (6476, 12500))
    scaling("sources", (2048, 5000), (2048, 50000))
    memory()
