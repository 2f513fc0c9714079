"""The light that rivals put under each peak.

Each predicts a height there, with a variance. The peak's S/N above that height is then the root of
twice the log-likelihood ratio of a source on the rival against the rival alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.rivals.halo import halo
from astropeaks.engine.rivals.names import HALO, NONE, SPIKE, STRUCTURE, TRAIL
from astropeaks.engine.rivals.spikes import spike
from astropeaks.engine.rivals.surroundings import Claim, Surroundings
from astropeaks.engine.rivals.trails import trail
from astropeaks.engine.rivals.troughs import trough
from astropeaks.numerics.shrinkage import ramp

Rival = Callable[[Surroundings], Claim]

CLAIMANTS: dict[int, Rival] = {TRAIL: trail, HALO: halo, SPIKE: spike, STRUCTURE: trough}

# Between these many sizes from a source, its measured residual takes over from its assumed error.
_MEASURED = (4.0, 6.0)

# The error there is at most this many times what the circle through a peak shows beyond the noise,
# whose third highest point is under so many sigma. The first two may be other stars.
_UNSEEN, _NOISE_PEAK = 3.0, 2.5


class Verdict(NamedTuple):
    """For each peak, in the filtered image's unit.

    Attributes
    ----------
    height, variance : ndarray
        Of the rivals' light under it.
    rival : ndarray of int
        The rival that claims most of it.
    """

    height: NDArray
    variance: NDArray
    rival: NDArray


def judge(around: Surroundings, claimants: dict[int, Rival] = CLAIMANTS) -> Verdict:
    """Weigh the rivals' claims on some peaks."""
    count = len(around.place)
    verdict, most = Verdict(np.zeros(count), np.zeros(count), np.full(count, NONE)), np.zeros(count)
    for name, rival in claimants.items() if count else ():
        if name not in (HALO, SPIKE) or len(around.disturbed):
            claim = rival(around)
            np.maximum(verdict.height, claim.height, out=verdict.height)
            np.add(verdict.variance, claim.variance, out=verdict.variance)
            taken = claim.height + np.sqrt(claim.variance)
            verdict.rival[taken > most], most = name, np.maximum(most, taken)
    return verdict


def misfit_of(around: Surroundings) -> NDArray:
    """Return the variance from the neighbours' models, which far off the residual limits."""
    misfit, share = around.misfit.copy(), np.zeros(len(around.place))
    share[around.disturbed] = ramp(np.abs(around.offset) / around.dominant.size, *_MEASURED)
    if (is_far := share * misfit > 0.01 * around.noise**2).any():
        far = around.among(is_far)
        values, count = far.circle
        third = np.sort(np.abs(values))[np.arange(len(count)), np.maximum(count - 3, 0)]
        seen = _UNSEEN**2 * np.fmax(third**2 - (_NOISE_PEAK * far.noise) ** 2, 0)
        misfit[is_far] -= share[is_far] * (count > 3) * np.maximum(far.misfit - seen, 0)
    return misfit
