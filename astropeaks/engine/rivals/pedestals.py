"""The light that rivals put under a peak.

Each predicts a height there, with a variance. The peak's S/N above that height is then the root of
twice the log-likelihood ratio of a source on the rival against the rival alone.
"""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.response import Response
from astropeaks.engine.rivals.halo import halo_under
from astropeaks.engine.rivals.names import HALO, NONE, SPIKE, TRAIL
from astropeaks.engine.rivals.owners import bound, find_owner
from astropeaks.engine.rivals.spikes import spike_under, wing_error
from astropeaks.engine.rivals.trails import trail_under
from astropeaks.engine.scene import POINT, Scene, Source, noise_at
from astropeaks.numerics.jit import subroutine

# Within this many FWHM of a point source, a companion that is not yet subtracted itself makes the
# circle uneven and the opposite point high.
_CLOSE = 1.8

# A halo is ragged by at most this share of its greatest height. More is the scatter of other stars.
_RAGGED = 0.3


@subroutine
def set_pedestal(scene: Scene, peak: Source, sources: NDArray, response: Response) -> None:
    """Set a peak's pedestal and model error, and name the rival that they come from."""
    noise = max(noise_at(scene.noise, peak), noise_at(scene.clutter, peak)) * response.height_noise
    fwhm = response.major
    height, variance = trail_under(scene, peak, noise, fwhm)
    peak.rival = TRAIL if height > 0 else NONE
    index = find_owner(scene, peak)
    owner = sources[max(index, 0)]
    if index >= 0 and max(owner.strength, abs(owner.amplitude)) > 1.01 * peak.detector:
        distance = np.sqrt((peak.x - owner.x) ** 2 + (peak.y - owner.y) ** 2)
        most = bound(owner, distance)
        halo, ragged = halo_under(scene, peak, owner, noise, fwhm)
        halo, ragged, spike, uneven = min(halo, most), min(ragged, (_RAGGED * most) ** 2), 0.0, 0.0
        if owner.kind == POINT and distance < _CLOSE * fwhm:
            ragged = min(ragged, halo**2)
        else:
            spike, uneven = spike_under(scene, peak, owner, halo, most, noise, fwhm)
            uneven += wing_error(peak, owner, response, noise) ** 2
        if halo + spike + ragged + uneven > 0 and halo + spike >= height / 2:
            peak.rival = SPIKE if spike > halo or height > 0 else HALO
        height, variance = max(height, halo + spike), max(variance, uneven) + ragged
    peak.pedestal, peak.model_error = height, np.sqrt(variance)
