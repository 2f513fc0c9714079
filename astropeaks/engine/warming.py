"""Compile the largest loops on other cores, when none of them is cached yet.

Numba compiles under one lock, so this takes processes. They leave their work in the cache. If one
fails, its loops are compiled when they are first called, as all the others are.
"""

import gc
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Lock
from typing import Any

import numba
import numpy as np

from astropeaks.engine.extraction import crowd, photometry, readings
from astropeaks.engine.extraction.groups import new_group
from astropeaks.engine.filtering.response import Response
from astropeaks.engine.filtering.template import Template
from astropeaks.engine.rivals import galaxies
from astropeaks.engine.scene import SOURCE, Scene
from astropeaks.numerics.jit import is_cached
from astropeaks.numerics.neighbours import new_cells
from astropeaks.numerics.parallel import available_cores

# The loops of `shares`, by their number, for each helper: with two cores, three, and more.
_PLANS = {2: ["012"], 3: ["01", "23"], 4: ["0", "1", "23"]}

# A helper that takes this many seconds is not waited for.
_PATIENCE = 300

_first = Lock()
_helpers: list[subprocess.Popen] = []
_own_shares: list[int] = []


def shares() -> list[list[tuple[Any, tuple]]]:
    """Return groups of loops that have code in common, with arguments of the right types."""
    image, mask, whole = np.zeros((1, 1), "f4"), np.zeros((1, 1), bool), np.zeros(1, np.int64)
    stamps, line, four = np.zeros((1,) * 5, "f4"), np.zeros(1), (0.0,) * 4
    owner, patches, cube = np.zeros((1, 1), "i4"), stamps[0, 0], np.zeros((1, 1, 1))
    images: list[Any] = [image] * 4 + [mask] + [image] * 3
    scene = Scene._make([*images, owner, image, 1, four, image[0]])
    template = Template._make([stamps, line, stamps, image, cube, four, 1, 1, *[1.0] * 8])
    response = Response._make([stamps[0], line, cube, *[1.0] * 6, four[:3]])
    group, cells, sources = new_group(template), new_cells((1, 1), 1.0, 1), np.zeros(1, SOURCE)
    costs, sums = np.zeros(1, readings.COSTS), np.zeros(1, photometry.PHOTOMETRY)
    all_, work = (scene, template, response), (group, cells, patches)
    return [
        [
            (crowd.add_peaks, (*all_, whole, sources, 1, four[:3], (True, 1.0), work)),
            (crowd.drop_hits, (scene, template, sources, 1.0, patches)),
            (readings.meet_rivals, (*all_, sources, sources, 1.0, patches)),
        ],
        [
            (crowd.settle, (scene, template, sources, 1.0, 1, group, cells)),
            (crowd.enter_doubts, (scene, sources, template)),
        ],
        [(photometry.measure, (scene, template, sources, sources, sums))],
        [
            (readings.read_fitted, (*all_, sources, line, sources, costs, group, cells)),
            (readings.read_unfitted, (*all_, image, whole, True, sources, costs, group)),
            (galaxies.merge_galaxies, (*all_, sources, whole, whole, line)),
        ],
    ]


def compile_shares(numbers: Any) -> None:
    """Compile some of the groups."""
    for number in numbers:
        for loop, arguments in shares()[int(number)]:
            loop.compile(tuple(map(numba.typeof, arguments)))


def start_helpers() -> None:
    """Start the helpers, at most once in a process, and only if they can be of use."""
    if not _first.acquire(blocking=False):
        return
    plan = _PLANS.get(min(available_cores(), max(_PLANS)))
    # In a frozen or embedded program, the executable is no interpreter.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if not plan or not is_python or is_cached(crowd.add_peaks):
        return
    code = f"import gc, sys; gc.disable(); import {__name__} as m; m.compile_shares(sys.argv[1])"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    quiet: dict[str, Any] = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
    with suppress(OSError):
        for numbers in plan:
            command = [sys.executable, "-P", "-c", code, numbers]
            _helpers.append(subprocess.Popen(command, env=environment, **quiet))
        _own_shares.extend(n for n in range(len(shares())) if str(n) not in "".join(plan))


def join_helpers() -> None:
    """Compile what was left to this process, and wait for the helpers."""
    if not _helpers:
        return
    try:
        with _without_collection():
            compile_shares(_own_shares)
        for helper in list(_helpers):
            with suppress(subprocess.TimeoutExpired):
                helper.wait(_PATIENCE)
    finally:
        for helper in list(_helpers):
            helper.kill()
            helper.wait()
        _helpers.clear()


@contextmanager
def _without_collection() -> Iterator[None]:
    """The compiler makes millions of objects that live on, which the collector would go through."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
