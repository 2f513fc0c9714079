"""What the pixels say of each peak once its neighbours are subtracted: its fit, shape and light."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.fitting.fit import Fit
from astropeaks.engine.measuring.ideal import APERTURE, aperture_shares
from astropeaks.engine.measuring.joining import Pieces
from astropeaks.filters.profiles import FWHM_PER_SIGMA
from astropeaks.numerics.interpolation import nearest
from astropeaks.numerics.jit import compiled
from astropeaks.numerics.moments import match_ellipses
from astropeaks.numerics.parallel import in_ranges
from astropeaks.numerics.stamps import flat_pixel, stamp_positions

# The χ² is that of the pixels within this many FWHM, or two pixels.
_FITTED = 1.2

# A shape is measured from this S/N, in a box of this many FWHM to either side.
_LEAST_SHAPED, _SHAPE_REACH = 3.0, 3.0

# Stamps are made for this many pixels at a time, which keeps them in the cache.
_CHUNK_PIXELS = 2**17

_FIELDS = [
    (name, "f8") for name in ("chi2", "own_share", "aperture", "aperture_light", "xx", "xy", "yy")
]


def photometry(
    fit: Fit, white: NDArray, measurements: NDArray, rows: NDArray, pieces: Pieces
) -> NDArray:
    """Measure some `rows` of the measurements, in which the fitted sources come first."""
    pieces = Pieces(*(part[pieces.share > 0] for part in pieces))
    radii = fit.model.aperture_radii
    half = int(max([_SHAPE_REACH * fit.model.profile.widths[0], *radii])) + 1
    out = np.full((len(rows), len(_FIELDS) + len(radii)), np.nan)
    step = max(_CHUNK_PIXELS // (2 * half + 1) ** 2, 1)

    def measure(part: slice) -> None:
        for start in range(part.start, part.stop, step):
            chunk = slice(start, min(start + step, part.stop))
            models = _models(fit, measurements, rows[chunk], pieces)
            _measure(fit, white, measurements.take(rows[chunk]), models, half, out[chunk])

    in_ranges(measure, len(rows), 2 * (2 * half + 1) ** 2)
    return out.view([*_FIELDS, ("apertures", "f8", (len(radii),))])[:, 0]


def _models(
    fit: Fit, measurements: NDArray, rows: NDArray, pieces: Pieces
) -> tuple[NDArray, NDArray]:
    """Return the sources that are subtracted for some rising rows, and the place of each's row."""
    subtracted = np.flatnonzero(measurements["subtracted"][rows] != 0)
    joined = np.flatnonzero((pieces.source >= rows[0]) & (pieces.source <= rows[-1]))
    planes = np.searchsorted(rows, pieces.source[joined])
    joined, planes = (part[rows[planes] == pieces.source[joined]] for part in (joined, planes))
    count = len(fit.sources)
    points, stars = (
        rows[subtracted][rows[subtracted] < count],
        rows[subtracted][rows[subtracted] >= count],
    )
    others = fit.sources[pieces.piece[joined]]
    others[:, 0] *= pieces.share[joined]
    models = np.concatenate([fit.sources[points], fit.saturated[stars - count], others])
    return models, np.r_[subtracted, planes]


def _measure(
    fit: Fit,
    white: NDArray,
    peaks: NDArray,
    models: tuple[NDArray, NDArray],
    half: int,
    out: NDArray,
) -> None:
    (sources, planes), template, fwhm = models, fit.template, fit.model.profile.fwhm
    x, y = stamp_positions(peaks["x"], peaks["y"], half)
    own = np.zeros((len(peaks), 2 * half + 1, 2 * half + 1), np.float32)
    inside = (sources[:, 1] + (x - peaks["x"])[planes], sources[:, 2] + (y - peaks["y"])[planes])
    template.draw_into(own, sources, *inside, planes)
    star = template.stamps(np.column_stack([np.ones(len(x)), peaks["x"], peaks["y"]]), half)
    # A point stands in for a model that is not one, or is not subtracted.
    is_whole = np.bincount(planes, minlength=len(peaks)) == 1
    point = np.where(is_whole, 0.0, peaks["sign"] * peaks["detector"])
    places = np.column_stack([peaks["x"], peaks["y"], peaks["sign"], point])
    pixels = fit.pixels(white)
    scales = np.array(
        [APERTURE * fwhm, max(_FITTED * fwhm, 2.0), template.shape.unit, fit.filter.gain]
    )
    _sum_pixels(*pixels[:5], fit.residual, scales, places, star, own, out)
    noise = nearest(pixels.noise, peaks["x"] + 1j * peaks["y"])
    clear = np.flatnonzero(peaks["detector"] > _LEAST_SHAPED * noise)
    for n, radius in enumerate(fit.model.aperture_radii, len(_FIELDS)):
        shares = aperture_shares(peaks["x"], peaks["y"], radius, half)
        out[:, n] = peaks["sign"] * np.einsum("nij,nij->n", shares, own)
    reach = 0.8 * (int(_SHAPE_REACH * fit.model.profile.widths[0]) + 1)
    ellipses = match_ellipses(own[clear], x[clear], y[clear], (fwhm / FWHM_PER_SIGMA) ** 2, reach)
    out[clear, 4:7] = np.where(ellipses[:, 2:3] != 0, ellipses[:, 3:], np.nan)


@compiled
def _sum_pixels(
    white: NDArray,
    noise: NDArray,
    light: NDArray,
    bad: NDArray,
    photons: float,
    residual: NDArray,
    scales: NDArray,
    places: NDArray,
    star: NDArray,
    own: NDArray,
    out: NDArray,
) -> None:
    """Turn each peak's model in `own` into its own light, times its sign, and sum that."""
    fitted, unit, gain, side = scales[1], scales[2], scales[3], own.shape[1]
    rim = np.float32(scales[0] + 0.5)
    for n in range(len(own)):
        x, y, sign, point = places[n, 0], places[n, 1], places[n, 2], places[n, 3]
        left, top, zero = int(x + 0.5) - side // 2, int(y + 0.5) - side // 2, np.float32(0)
        height, turn = np.float32(point), np.float32(sign)
        chi2 = count = 0.0
        aperture = lit = mine = others = zero
        for j in range(side):
            row, dy = flat_pixel(top + j, bad.shape[0]), np.float32(top + j - y)
            for i in range(side):
                column, dx = flat_pixel(left + i, bad.shape[1]), np.float32(left + i - x)
                model, is_bad, square = own[n, j, i], bad[row, column], dx * dx + dy * dy
                likeliest = model if model != 0 else height * star[n, j, i]
                value = likeliest if is_bad else model + residual[row, column]
                own[n, j, i] = turn * value
                if square >= rim * rim:
                    continue
                # The share of a pixel that is inside, as if the rim were straight.
                inside = min(rim - np.sqrt(square), np.float32(1))
                aperture += inside * value
                if is_bad:
                    continue
                sources = max(light[row, column], zero)
                lit, mine = lit + inside * sources, mine + star[n, j, i] * abs(likeliest)
                others += star[n, j, i] * abs(light[row, column] - model)
                if square < fitted * fitted:
                    off = (value - point * star[n, j, i]) * gain if point else white[row, column]
                    variance = noise[row, column] * noise[row, column] + photons * sources
                    chi2, count = chi2 + off * off * (1.0 if point else unit) / variance, count + 1
        out[n, 0], out[n, 1] = chi2 / max(count - 3, 1.0), mine / (float(mine + others) + 1e-300)
        out[n, 2], out[n, 3] = aperture, lit
