"""Free the fluxes of bright stars from the PSF's error.

A fit weighs a star's core most, so a star that is a little wider than the model comes out too
faint. The light that it lacks is in the residual about it, with more noise. Each flux is given the
share of that light which makes for least variance.
"""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.template import places_of
from astropeaks.engine.fitting.fit import Fit
from astropeaks.engine.measuring.ideal import APERTURE, aperture_noise, aperture_shares, encircled
from astropeaks.numerics.interpolation import nearest
from astropeaks.numerics.shrinkage import believed
from astropeaks.numerics.stamps import cut_stamps

# Under this S/N the noise outweighs any error of the PSF.
_BRIGHT = 25.0

# So many of the brightest stars show how far the fits scatter, and at least so many are needed.
_WITNESSES, _LEAST_WITNESSES = 60, 6

# A source whose residual is this many times that scatter is extended, and keeps its fitted flux.
_EXTENDED = 5.0


def flux_corrections(fit: Fit) -> tuple[NDArray, NDArray]:
    """Return the factor on each fitted source's flux, and the relative variance that it adds."""
    sources, profile, background = fit.sources, fit.model.profile, fit.background
    factor, added = np.ones(len(sources)), np.zeros(len(sources))
    noise = np.maximum(
        *(nearest(i, places_of(sources)) for i in (background.noise, background.confused))
    )
    bright = np.flatnonzero(np.abs(sources[:, 0]) > _BRIGHT * noise)
    if not fit.model.artefacts or len(bright) < _LEAST_WITNESSES:
        return factor, added
    (amplitude, x, y), radius = sources[bright].T, APERTURE * profile.fwhm
    flux, shares = (
        amplitude * profile.area * encircled(profile, radius),
        aperture_shares(x, y, radius),
    )
    left, light, gaps = (
        np.einsum("nij,nij->n", shares, cut_stamps(image, x, y, shares.shape[1] // 2))
        for image in (fit.residual, fit.light, fit.bad)
    )
    variance = (aperture_noise(fit, radius) ** 2 - (flux / amplitude) ** 2) * noise[bright] ** 2
    # The same errors of a neighbour, and of what hides under a gap, are in the aperture too.
    others = np.abs(light / flux - 1) + gaps / profile.area
    excess, variance = left / flux, np.maximum(variance, 0) / flux**2 + 1e-12
    centre, scatter = _scatter(excess, variance + (fit.model.psf_error * others) ** 2)
    variance, excess = variance + 4 * scatter * others**2, excess - centre
    share = scatter / (scatter + variance)
    share /= 1 + (excess**2 / (_EXTENDED**2 * (scatter + variance))) ** 4
    factor[bright], added[bright] = 1 + share * excess, scatter * (1 - share)
    return factor, added


def _scatter(excess: NDArray, variance: NDArray) -> tuple[float, float]:
    """Return the middle of the best known values, and their variance beyond their errors."""
    best = np.argsort(variance, kind="stable")[
        : max(min(len(excess) // 3, _WITNESSES), _LEAST_WITNESSES)
    ]
    centre = float(np.median(excess[best]))
    seen, chance = np.median((excess[best] - centre) ** 2) / 0.455, np.median(variance[best])
    return centre, float(seen * believed(seen, chance * (1 + 5 / np.sqrt(len(best)))))
