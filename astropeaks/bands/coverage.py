"""Divide a part by the bands that cover it, so that what one lacks is searched in the others."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from astropeaks.bands.views import View
from astropeaks.numerics.regions import widen

# A band's gap is worth a search without it if it is this many FWHM wide. A smaller one hides no
# source, and is masked in the combined image.
_LEAST_GAP = 1.0
# The others also search this many FWHM around it, where a source would be cut.
_RIM = 1.0


@dataclass(frozen=True, eq=False)
class Coverage:
    """Some of the bands, by their indices, and the pixels for which they are the best choice."""

    bands: list[int]
    pixels: NDArray


def coverage_regions(views: dict[int, View], wanted: NDArray) -> Iterator[Coverage]:
    """Yield regions that hold each pixel at most once, and between them all `wanted` with data."""
    covered = ~np.logical_and.reduce([view.lacking for view in views.values()])
    fwhm = min(view.profile.fwhm for view in views.values())
    gaps = [_own_gap(view.lacking & covered, fwhm, view.profile.fwhm) for view in views.values()]
    if not any(gap.any() for gap, _ in gaps):
        if (wanted & covered).any():
            yield Coverage(list(views), np.ones(wanted.shape, bool))
        return
    clear, present = (np.zeros(wanted.shape, np.int64) for _ in range(2))
    for bit, (gap, beside) in enumerate(gaps):
        present += ~gap * (1 << bit)
        clear += ~beside * (1 << bit)
    code = np.where(clear > 0, clear, present)
    for value in np.unique(code[wanted & covered]):
        if value:
            yield Coverage(
                [band for bit, band in enumerate(views) if value >> bit & 1], code == value
            )


def _own_gap(lacking: NDArray, least_fwhm: float, fwhm: float) -> tuple[NDArray, NDArray]:
    """Return the wide gaps of a band, without and with their rims."""
    if not lacking.any():
        return lacking, lacking
    half = max(round(_LEAST_GAP * least_fwhm / 2), 1)
    inner = ~widen(~lacking, half)
    return widen(inner, half), widen(inner, half + round(_RIM * fwhm))
