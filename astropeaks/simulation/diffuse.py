"""Whether the faint rows of a catalogue follow the diffuse emission, as knots in it would."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from numpy.typing import NDArray

from astropeaks.healpix.geometry.frames import to_vectors
from astropeaks.healpix.geometry.pixels import pixel_at
from astropeaks.healpix.geometry.rings import pixel_size
from astropeaks.healpix.inspection import SkyInspection

# The shares of the area that count as bright. A few knots show only in the narrowest.
BRIGHT_SHARES = np.array([0.1, 0.03, 0.01])
# Rows up to this multiple of the threshold are faint: nearly all false ones are among them.
_FAINT = 1.5
# The background is read on a ring of this many FWHM, beyond a faint source's own light.
_RADIUS = 1.5
_ANGLES = np.linspace(0, 2 * np.pi, 12, endpoint=False)
# This many positions place the narrowest share to a tenth of itself.
_SAMPLES = 10_000


def faint_rows_on_bright_background(inspection: Any, catalog: QTable) -> tuple[NDArray, int]:
    """Return how many faint rows lie on each of `BRIGHT_SHARES`, and how many there are."""
    faint = catalog[catalog["snr"] < _FAINT * catalog.meta["snr_threshold"]]
    # The minima are spread evenly over the area that was searched.
    everywhere = inspection.negative_peaks
    if len(faint) == 0 or len(everywhere) == 0:
        return np.zeros(len(BRIGHT_SHARES), int), 0
    levels = _background(inspection, everywhere[:: 1 + len(everywhere) // _SAMPLES])
    bright = np.quantile(levels, 1 - BRIGHT_SHARES, method="higher")
    return np.sum(_background(inspection, faint)[:, None] > bright, axis=0), len(faint)


def knots_set_aside(inspection: Any, threshold: float) -> int:
    """Return how many peaks would reach the threshold but for their rough surroundings."""
    peaks = inspection.peaks
    peaks = peaks[(peaks["roughness"] > 1) & (peaks["snr"] < threshold)]
    plain = np.asarray(peaks["psf_flux"] / peaks["psf_flux_err"]) * peaks["roughness"]
    return int(np.count_nonzero(abs(plain) >= threshold))


def _background(inspection: Any, rows: QTable) -> NDArray:
    """Return the median of the data on a ring about each row; minus infinity if it has none."""
    ring = _sky_ring if isinstance(inspection, SkyInspection) else _image_ring
    values = np.ma.masked_invalid(ring(inspection, rows).astype(float))
    return np.ma.filled(np.ma.median(values, axis=1), -np.inf)


def _image_ring(inspection: Any, rows: QTable) -> NDArray:
    steps = _RADIUS * inspection.fwhm * np.array([np.sin(_ANGLES), np.cos(_ANGLES)])
    pixels = tuple(
        np.rint(np.add.outer(np.asarray(rows[name]), step)).clip(0, size - 1).astype(int)
        for name, step, size in zip(
            ("y_centroid", "x_centroid"), steps, inspection.data.shape, strict=True
        )
    )
    return np.where(np.isfinite(inspection.noise[pixels]), inspection.data[pixels], np.nan)


def _sky_ring(inspection: SkyInspection, rows: QTable) -> NDArray:
    radius = _RADIUS * max(inspection.fwhm, pixel_size(inspection.nside) * u.rad)
    ring = rows["sky_centroid"][:, None].directional_offset_by(_ANGLES * u.rad, radius)
    vectors = to_vectors(ring, inspection.frame)
    return inspection.data[pixel_at(inspection.nside, vectors, inspection.nest)]
