"""Free the fluxes of bright stars from the PSF's error.

A fit weighs a star's core most, so a star that is a little wider than the model comes out too
faint. The light that it lacks is in the residual about it, with more noise. Each flux is given the
share of that light which makes for least variance.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.engine.filtering.template import places_of
from astropeaks.engine.fitting.fit import Fit
from astropeaks.engine.measuring.ideal import aperture_noise, aperture_shares, encircled
from astropeaks.engine.measuring.joining import Pieces
from astropeaks.numerics.interpolation import nearest
from astropeaks.numerics.linear import quantile
from astropeaks.numerics.shrinkage import believed, ramp
from astropeaks.numerics.stamps import cut_stamps, stamp_positions

# Under this S/N the noise outweighs any error of the PSF.
_BRIGHT = 25.0

# In FWHM. An aperture of this radius holds most of the light that a change of width moves.
_RADIUS = 1.5

# So many of the brightest stars show how far the fits scatter, and at least so many are needed.
_WITNESSES, _LEAST_WITNESSES = 300, 6

# The light beyond the aperture is noisier, and only so many of the best show its scatter.
_FAR_WITNESSES = 60

# A star is alone if its neighbours add under this share to the light in its aperture.
_ALONE = 0.1

# Between these scatters, the bright sources come to be galaxies and no stars.
_GALAXIES = (0.04, 0.08)

# A source whose residual is this many times that scatter is extended, and keeps its fitted flux.
_EXTENDED = 8.0


def flux_corrections(fit: Fit, amplitudes: NDArray, pieces: Pieces) -> tuple[NDArray, NDArray]:
    """Return the factor on each fitted source's flux, and the relative variance that it adds.

    `amplitudes` are those that the detector gives, and to which the factor applies.
    """
    sources, profile, background = fit.sources, fit.model.profile, fit.background
    factor, added = np.ones(len(sources)), np.zeros(len(sources))
    noise = np.maximum(
        *(nearest(i, places_of(sources)) for i in (background.noise, background.confused))
    )
    bright = np.flatnonzero(np.abs(sources[:, 0]) > _BRIGHT * noise)
    if not fit.model.artefacts or len(bright) < _LEAST_WITNESSES:
        return factor, added
    (amplitude, x, y), radius = sources[bright].T, _RADIUS * profile.fwhm
    flux, shares = (
        amplitude * profile.area * encircled(profile, radius),
        aperture_shares(x, y, radius),
    )
    left, light, gaps = (
        np.einsum("nij,nij->n", shares, cut_stamps(image, x, y, shares.shape[1] // 2))
        for image in (fit.residual, fit.light, fit.bad)
    )
    variance = (aperture_noise(fit, radius) ** 2 - (flux / amplitude) ** 2) * noise[bright] ** 2
    # A piece that is no source of its own is a part of the error.
    offsets = np.abs(places_of(sources)[pieces.piece] - places_of(sources)[pieces.source])
    inside = sources[pieces.piece, 0] * (1 - ramp((offsets - radius) / profile.fwhm, -0.6, 0.6))
    own = np.bincount(pieces.source, inside * profile.area, len(sources))[bright]
    left, light = left + own, light - own
    # The same errors of a neighbour, and of what hides under a gap, are in the aperture too.
    others = np.abs(light / flux - 1) + gaps / profile.area
    # A profile that was learned from narrow stars has not quite the same sum at every phase.
    sums = fit.template.shape.core.values[0].sum(axis=(2, 3))
    phases = (np.array(stamp_positions(y, x, 0)) + 0.5) * (len(sums) - 1)
    own_sum = ndimage.map_coordinates(sums / sums[1:, 1:].mean(), phases, order=1, mode="nearest")
    excess, variance = left / flux + own_sum - 1, np.maximum(variance, 0) / flux**2 + 1e-12
    blended = np.maximum(others - _ALONE, 0) * fit.model.psf_error
    best = _witnesses(variance + blended**2)
    centre, scatter = _scatter(excess[best], (variance + blended**2)[best])
    variance, excess = variance + 4 * scatter * others**2, excess - centre
    # On a steep background the filter is far better than the fit, and than any aperture.
    share = scatter / (scatter + variance) * (1 - fit.filter.steepness)
    share /= 1 + (excess**2 / (_EXTENDED**2 * (scatter + variance))) ** 4
    ratio = np.abs(amplitude) * (1 + excess) / np.maximum(amplitudes[bright], noise[bright])
    clearest = bright[best[:_FAR_WITNESSES]]
    beyond = _scatter_beyond(fit, sources[clearest], noise[clearest]) if scatter else 0.0
    factor[bright] = 1 + share * (ratio - 1)
    added[bright] = (scatter * (1 - share) + min(beyond, scatter)) * (1 - fit.filter.steepness)
    return factor, added


def _scatter_beyond(fit: Fit, sources: NDArray, noise: NDArray) -> float:
    """Return the relative variance of the light that some stars leave just beyond the aperture."""
    (amplitude, x, y), profile = sources.T, fit.model.profile
    sums, variances = [], []
    for radius in _RADIUS * profile.fwhm * np.array([1, 2]):
        shares = aperture_shares(x, y, radius)
        sums.append(np.sum(shares * cut_stamps(fit.residual, x, y, shares.shape[1] // 2), (1, 2)))
        variances.append((aperture_noise(fit, radius) * noise) ** 2)
    flux = amplitude * profile.area
    return _scatter((sums[1] - sums[0]) / flux, abs(variances[1] - variances[0]) / flux**2)[1]


def _witnesses(variance: NDArray) -> NDArray:
    """Return the sources whose residual is best known."""
    count = max(min(len(variance) // 3, _WITNESSES), _LEAST_WITNESSES)
    return np.argsort(variance, kind="stable")[:count]


def _scatter(excess: NDArray, variance: NDArray) -> tuple[float, float]:
    """Return the middle of some values, and their variance beyond their errors."""
    centre = quantile(excess)
    seen, chance = quantile((excess - centre) ** 2) / 0.455, quantile(variance)
    share = believed(seen, chance * (1 + 5 / np.sqrt(len(excess))))
    return centre, float(seen * share * (1 - ramp(np.sqrt(seen), *_GALAXIES)) ** 4)
