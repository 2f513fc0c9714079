"""Tell the pieces of extended sources from stars, and measure each such source as one peak.

The pieces stay subtracted, since they are the best model of its light that the fit has.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.response import Filter
from astropeaks.engine.fitting.fit import Fit
from astropeaks.engine.measuring.measurements import measured_places
from astropeaks.engine.rivals.blends import (
    LEAST_CREST,
    Points,
    asymmetry,
    crests_of,
    hosts_of,
    piece_evidence,
    roots_of,
    summits_of,
)
from astropeaks.engine.rivals.names import BLEND, GALAXY
from astropeaks.numerics.interpolation import nearest, summits
from astropeaks.numerics.shrinkage import ramp

# Two sources must keep a dip between them if they are this much wider. A steep filter narrows them.
_WIDER = 1.2

# Below this S/N a peak of the residual is no clearer a summit than noise is, wherever it lies.
_LEAST_JUDGED = 3.0

# In a crowd, the fit alone decides on a companion within this many FWHM of its star. Any other
# source needs a summit, or must stand this many sigma above the confusion noise. Otherwise it may
# be just the uncertain level of the light between the stars.
_COMPANION, _CLEAR_OF_CONFUSION = 1.5, 3.2

# Pieces count towards their source as they come to hold these shares of its light. Less is a faint
# companion, or the error of the PSF.
_JOINED = (0.15, 0.3)

# A peak that barely escapes being a piece has this S/N, however bright it is, and a clearer one has
# more. So a doubtful split is a weak row, and no strong row comes or goes with the noise.
_BARELY = 5.0


class Pieces(NamedTuple):
    """Rows of the measurements: pieces, the source of each, and the share with which it counts."""

    piece: NDArray
    source: NDArray
    share: NDArray


NO_PIECES = Pieces(np.zeros(0, int), np.zeros(0, int), np.zeros(0))


def lose_pieces(fit: Fit, measurements: NDArray, snr: NDArray) -> Pieces:
    """Mark the peaks that are shoulders of brighter sources as lost, and join the fitted ones."""
    is_source = (measurements["subtracted"] != 0) & (snr > 0)
    judged, sources = (
        np.flatnonzero((is_source | (snr > _LEAST_JUDGED)) & (measurements["lost"] == 0)),
        np.flatnonzero(is_source),
    )
    if not fit.model.rivals or len(judged) < 2 or not len(sources):
        return NO_PIECES
    amplitude = np.where(
        is_source, measurements["subtracted"], measurements["sign"] * measurements["detector"]
    )
    every = Points(measured_places(measurements), amplitude, snr)
    # The saturated stars follow the fitted ones, and are no pieces.
    judged = judged[(judged < len(fit.sources)) | ~is_source[judged]]
    peaks, points = (Points(*(part[rows] for part in every)) for rows in (judged, sources))
    host, is_plateau, crest = _hosts(fit, peaks, points, measurements["amplitude_cost"][judged])
    measurements["most_snr"][judged] = _BARELY * np.maximum(crest / LEAST_CREST, 1) ** 2
    parent = np.full(len(measurements), -1)
    parent[judged] = host
    lost, root = (
        parent >= 0,
        roots_of(np.where(parent[sources] < 0, np.arange(len(sources)), parent[sources])),
    )
    if lost[sources].any():
        chi2 = asymmetry(points, root, fit.filtered, fit.filter.source_hessian)
        evidence = piece_evidence(points, root, chi2, fit.filter.fwhm, fit.model.psf_error)
        lost[sources], measurements["evidence"][sources] = evidence > 0, np.maximum(evidence, 0)
        # A source that is there with the odds q has a mean flux of √q times its rms.
        shoulders = parent[sources] >= 0
        measurements["most_snr"][sources[shoulders]] = _BARELY * np.exp(-evidence[shoulders] / 4)
    pieces = _shares(
        measurements, sources[lost[sources]], sources[root[lost[sources]]], len(fit.sources)
    )
    lost[judged[is_plateau]] = True
    measurements["lost"][lost], measurements["rival"][lost] = 1, BLEND
    joined = Pieces(*(part[pieces.share > 0] for part in pieces))
    is_galaxy = np.bincount(joined.source, minlength=1)[joined.source] > 1
    measurements["rival"][joined.piece[is_galaxy]] = GALAXY
    _join(fit, measurements, joined)
    return pieces


def _hosts(fit: Fit, peaks: Points, sources: Points, cost: NDArray) -> tuple[NDArray, ...]:
    """Return each peak's host if it is a shoulder, or -1; if it is a plateau; and its crest."""
    filter_, place = fit.filter, peaks.place
    fwhm = filter_.fwhm * (_WIDER + (1 - _WIDER) * filter_.steepness)
    host, is_shoulder = hosts_of(peaks, sources, fwhm, filter_.metric)
    merged = fit.frame.mesh.at(fit.background.faint_stars.merged, place.real, place.imag)
    confusion = cost * (
        nearest(fit.background.confused, place) ** 2 + filter_.source_power * merged
    )
    is_plateau = (peaks.amplitude**2 < _CLEAR_OF_CONFUSION**2 * confusion) & (merged > 0)
    is_plateau &= (host < 0) | (np.abs(place - sources.place[host]) > _COMPANION * filter_.fwhm)
    crest = np.full(len(host), np.inf)
    tested = np.flatnonzero((host >= 0) & ~is_shoulder | is_plateau)
    # Only a detector's own pixels are quiet enough to show a summit without the filter.
    if fit.model.artefacts and fit.model.detector and len(tested):
        some = Points(*(part[tested] for part in peaks))
        crest[tested] = crests_of(fit.residual + fit.light, some, fit.model.profile)
    lacks_crest = crest < LEAST_CREST
    is_plateau &= lacks_crest & (peaks.snr > _CLEAR_OF_CONFUSION + 1)
    return np.where(is_shoulder | lacks_crest, host, -1), is_plateau, crest


def _shares(measurements: NDArray, piece: NDArray, source: NDArray, n_fitted: int) -> Pieces:
    size = np.abs(measurements["subtracted"])
    others = np.bincount(source, size[piece], len(size))[source]
    share = ramp(others / (others + size[source]), *_JOINED)
    is_point = source < n_fitted
    return Pieces(piece[is_point], source[is_point], share[is_point])


def _join(fit: Fit, measurements: NDArray, pieces: Pieces) -> None:
    """Read each source with pieces at the summit of its filtered light, taken for Gaussians."""
    sources, group = np.unique(pieces.source, return_inverse=True)
    if not len(sources):
        return
    filter_, count = fit.filter, len(sources)
    members, group = np.r_[sources, pieces.piece], np.r_[np.arange(count), group]
    share = np.r_[np.ones(count), pieces.share]
    size, x, y = (
        part[members] for part in (np.abs(measurements["subtracted"]), *fit.sources[:, 1:].T)
    )
    size, (xx, xy), (_, yy) = size * share, *filter_.source_hessian

    def total(values: NDArray) -> NDArray:
        return np.bincount(group, values, count)

    middle, light = summits_of(x + 1j * y, size, group, filter_.source_hessian)
    middle_x, middle_y = middle.real, middle.imag
    dx, dy = x - middle_x[group], y - middle_y[group]
    u, v = xx * dx + xy * dy, xy * dx + yy * dy
    left = summits(fit.filtered, middle_x, middle_y, 0.0) * measurements["sign"][sources, None]
    bends = (total(light * u * u), total(light * u * v), total(light * v * v))
    shape = _shape(filter_, total(light), left[:, 2], np.array(bends) + left[:, 5:].T)
    weight = np.zeros(count)
    weight[group[count:]] = pieces.share
    for name, value in {"x": middle_x, "y": middle_y, **shape}.items():
        measurements[name][sources] += weight * (value - measurements[name][sources])
    # The pieces are no longer neighbours, which would make it uncertain.
    for name in ("detection_cost", "amplitude_cost", "x_cost", "y_cost"):
        measurements[name][sources] += weight * (
            1 / measurements["seen"][sources] - measurements[name][sources]
        )
    for name in ("misfit", "rival_height", "rival_variance"):
        measurements[name][sources] *= 1 - weight


def _shape(filter_: Filter, fitted: NDArray, left: NDArray, bends: NDArray) -> dict[str, NDArray]:
    """Return the measurements of a point of some height, plus a residual and second derivatives."""
    curvature, shear = filter_.curvature_and_shear(*bends)
    detector = fitted + filter_.height_weight * left + filter_.curvature_weight * curvature
    curvature += fitted * filter_.source_curvature
    return {"height": fitted + left, "curvature": curvature, "shear": shear, "detector": detector}
