"""Judge each peak against the variance of its own surroundings, where diffuse light varies it."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.background.roughness import EVEN, Roughness

# Between these S/N a heavy tail falls ever further behind a Gaussian one. Beyond the second no
# peak is in doubt, and the S/N grows with the amplitude again.
_TAIL_START, _TAIL_END = 4.0, 10.0

# It then takes 1 + this times the logarithm of the tail's factor to gain a sigma. The logarithm
# alone would do for a pure lognormal, and a variance that is itself uncertain doubles it.
_TAIL_GROWTH = 2.0


def allowed_for(peaks: NDArray, roughness: Roughness, sign: float = 1.0) -> NDArray:
    """Return peaks, or with `sign` -1 troughs, as their surroundings make them.

    The errors become the local rms, and the S/N that which is as rare in a Gaussian background.
    """
    peaks = peaks.copy()
    peaks["roughness"] = 1.0
    if roughness is EVEN:
        return peaks
    rms, factor = roughness.at(peaks["x"], peaks["y"], sign * peaks["amplitude"])
    # A bright neighbour's misfit is in the error already, and it is what makes a ring loud.
    wider = _on_top(rms, peaks["amplitude_err"] / peaks["noise"])
    error = np.divide(peaks["amplitude"], peaks["snr"], out=0 * rms, where=peaks["snr"] != 0)
    weaker = _on_top(factor, error / peaks["noise"])
    for name in ("amplitude_err", "x_err", "y_err"):
        peaks[name] *= wider
    weaker *= _tail_loss(peaks["snr"] / weaker, np.log(np.maximum(factor / rms, 1)))
    for name in ("snr", "nu", "kappa", "epsilon"):
        peaks[name] /= weaker
    peaks["noise"] *= factor
    peaks["roughness"] = rms
    return peaks


def _on_top(factor: NDArray, raised: NDArray) -> NDArray:
    """Return what is left of a factor on the noise for errors that are already `raised` over it."""
    neighbour = np.maximum(raised**2 - 1, 0)
    return np.sqrt(np.maximum(factor**2, np.minimum(factor, 1) ** 2 + neighbour) / (1 + neighbour))


def _tail_loss(snr: NDArray, heaviness: NDArray) -> NDArray:
    """Return how much more of its S/N a peak loses to a heavy tail than one at the threshold."""
    snr = np.clip(snr, _TAIL_START, _TAIL_END)
    return snr / (_TAIL_START + (snr - _TAIL_START) / (1 + _TAIL_GROWTH * heaviness))
