"""Read a public observation by its name."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from astropeaks.datasets.fetching import fetch
from astropeaks.datasets.registry import CREDITS, origins_of
from astropeaks.io import read_image, read_map
from astropeaks.io.images import holds_map


def load(name: str) -> Any:
    """Return a public observation, as the finders take it.

    Each file is sought in the folder that the environment variable ``ASTROPEAKS_DATA`` names, and
    then in astropy's download cache. Otherwise it is downloaded from a pinned commit on GitHub into
    that cache. Its checksum is checked each time.

    Parameters
    ----------
    name : str
        ``"m2-g"``, ``"m2-r"``, ``"m2-i"``, ``"m67"`` or ``"spitzer"`` for an image; ``"hat-p-32"``
        for a night of frames; ``"wmap-k"``, ``"wmap-q"`` or ``"wmap-w"`` for a HEALPix map.

    Returns
    -------
    `~astropy.nddata.NDData`, list of them, or `~astropeaks.io.SkyMap`
        What `~astropeaks.io.read_image` or `~astropeaks.io.read_map` makes of the file. A night is
        a list in order of time. The last of each one's ``notes`` is the credit.

    Raises
    ------
    ValueError
        If there is no such name.
    OSError
        If a file cannot be had, or has the wrong checksum. The message says what to do.
    """
    parts = [_read(fetch(origin), f"Credit: {CREDITS[name]}.") for origin in origins_of(name)]
    return parts if len(parts) > 1 else parts[0]


def _read(path: Path, credit: str) -> Any:
    if holds_map(path):
        sky = read_map(path)
        return replace(sky, notes=(*sky.notes, credit))
    image = read_image(path)
    image.notes = (*image.notes, credit)
    return image
