"""What a peak's place within a coarse HEALPix pixel does to its noise, its flux and its position.

A map is a lattice of samples, so its modes k and k - G are the same if G is a vector of the
reciprocal lattice. A filter that passes both has a noise and a response that vary as cos(G·x).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine import DEFAULT_SNR, Filter, Maps
from astropeaks.healpix.geometry.pixels import healpy, pixel_at, pixel_vectors
from astropeaks.healpix.geometry.plane import Floats, Plane
from astropeaks.healpix.geometry.rings import pixel_size
from astropeaks.healpix.layout import Layout
from astropeaks.numerics.shrinkage import ramp
from astropeaks.survey.templates import axial_transform

# The shortest vectors of the reciprocal lattice, in terms of its basis, without their opposites.
_ORDERS = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])
_PLACES = np.reshape(np.mgrid[:8, :8] + 0.5, (2, -1)) / 8

# The loss of significance is tabulated at these S/N. Beyond them it stays the same share.
_LEVELS = np.arange(2.0, 9.0)

# A grid has fewer peaks than the theory's continuous field, which makes up for a loss under the
# first of these shares. From the second that is too little to count.
_OFFSET = (0.015, 0.03)

# Under a beam narrower than a pixel the peak follows the pixel and not the source. Its flux then
# scatters by about this share, and its position is even over the pixel.
_MOST_SCATTER = 0.2

# The plane of modes is summed on a grid of this many points along the first axis.
_MODES = 48


@dataclass(frozen=True, eq=False)
class PixelPhase:
    """The effects of the phase in one patch.

    Attributes
    ----------
    kept : ndarray
        At each of some S/N, the share of it that is as rare in noise that has no phase.
    flux_scatter, position_scatter : float
        The rms of a bright source's flux, as a share; and that of its x or y, in flat pixels.
    """

    kept: Floats
    flux_scatter: float
    position_scatter: float

    def share_kept(self, snr: NDArray | float) -> Floats:
        """Return the factor that gives an S/N its true significance."""
        return np.interp(np.abs(snr), _LEVELS, self.kept)

    def correct(self, peaks: NDArray) -> None:
        """Lower the S/N of some of the engine's peaks, and raise the errors of their positions."""
        kept = self.share_kept(peaks["snr"])
        for name in ("snr", "nu", "kappa", "epsilon"):
            peaks[name] *= kept
        for name in ("x_err", "y_err"):
            peaks[name] = np.hypot(peaks[name], self.position_scatter)


NO_PHASE = PixelPhase(np.ones(len(_LEVELS)), 0.0, 0.0)


def pixel_phase(layout: Layout, plane: Plane, filter_: Filter) -> PixelPhase:
    """Work out the effects for a filter, on a plane that is in the map's own frame."""
    if not layout.is_aliased:
        return NO_PHASE
    lengths = _reciprocal_lengths(layout.gridder.nside, plane)
    tabulated = np.linspace(lengths.min(), lengths.max(), 12)
    noise, flux, shift = (
        np.interp(lengths, tabulated, row) for row in _overlaps(layout, filter_, tabulated)
    )
    variance = np.maximum(1 + 2 * noise @ np.cos(2 * np.pi * _ORDERS @ _PLACES), 0.01).ravel()
    rate = np.mean(np.exp(-0.5 * _LEVELS[:, None] ** 2 / variance), axis=1)
    pixel = pixel_size(layout.gridder.nside) / layout.step
    loss = np.maximum(1 - np.sqrt(-2 * np.log(rate)) / _LEVELS, 0.0)
    return PixelPhase(
        1 - loss * ramp(loss, *_OFFSET),
        min(float(np.sqrt(2 * np.sum(flux**2, axis=1).mean())), _MOST_SCATTER),
        min(float(np.sqrt(np.sum(shift**2, axis=1).mean())), pixel / np.sqrt(12)),
    )


def with_phase(maps: Maps, phase: PixelPhase) -> Maps:
    """Return a patch's maps with the threshold that the phase raises."""
    return maps._replace(
        threshold_noise=maps.threshold_noise / float(phase.share_kept(DEFAULT_SNR))
    )


def _reciprocal_lengths(nside: int, plane: Plane) -> Floats:
    """Return |G| [place, order], in radians per flat pixel, at some places about the centre."""
    y, x = (np.mgrid[0.3:0.7:4j, 0.3:0.7:4j].reshape(2, -1).T * plane.shape).T
    pixels = pixel_at(nside, plane.to_sky(x, y), False)
    # The neighbours that share a side are south-west, north-west, north-east and south-east.
    beside = pixel_vectors(nside, healpy().get_all_neighbours(nside, pixels)[::2], False)
    basis = (beside[2:] - beside[:2]).transpose(1, 0, 2) / (2 * plane.step)
    metric = np.linalg.inv(basis @ basis.mT)
    return 2 * np.pi * np.sqrt(np.einsum("oi,nij,oj->no", _ORDERS, metric, _ORDERS))


def _overlaps(layout: Layout, filter_: Filter, lengths: Floats) -> Floats:
    """Return, for each |G|, half the swing of the variance, the response and the position."""
    q = np.linspace(0, np.pi, 128)
    kernel = axial_transform(filter_.kernel, q)
    whitened = kernel * np.sqrt(filter_.spectrum(np.maximum(q, q[1])) / filter_.spectrum(q[1]))
    on_map = kernel * layout.gridder.transfer(q / layout.step)
    x = (np.arange(_MODES) + 0.5) / _MODES * 2 * np.pi - np.pi
    y, vector = x[_MODES // 2 :, None], np.r_[0, lengths][:, None, None]
    own, alias = np.hypot(x, y), np.hypot(x - vector, y)
    noise = np.interp(own, q, whitened, right=0) * np.interp(alias, q, whitened, right=0)
    recorded = layout.recorded.wavenumbers * layout.step, layout.recorded.transform
    signal = np.interp(own, q, on_map, right=0) * np.interp(alias, *recorded, right=0)
    sums = np.array([noise, signal, signal * x]).sum(axis=(2, 3))
    return sums[:, 1:] / np.array([*sums[:2, 0], np.sum(signal[0] * x**2)])[:, None]
