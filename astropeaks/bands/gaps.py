"""Fill what the bands lack with a sky that cancels between them as the real one does.

The weights mix neighbouring pixels. Beside a gap whose filling is not what each band's own beam
would have seen, they would let the shared sky through, in peaks far above the noise that is left.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from astropeaks.bands.weights import Mixer

# What does not cancel is what conjugate gradients remove first, so a few steps are enough.
_STEPS, _SOLVED = 20, 1e-3
# A source has nothing left at this wavenumber times its FWHM.
_FINEST = 6.0


def most_probable(mixer: Mixer, images: NDArray, unknown: NDArray) -> NDArray:
    """Return padded images [band, y, x] with their `unknown` pixels moved to the likeliest."""
    mixer = _with_white_floor(mixer)
    pixels, shape = np.flatnonzero(np.broadcast_to(unknown, images.shape)), images.shape
    rms = np.sqrt(np.einsum("r,rii->i", mixer.grid.ring_modes, mixer.inverse) / images[0].size)
    stiffness = (rms**2).astype(np.float32)[pixels // images[0].size]

    def force(values: NDArray) -> NDArray:
        return fft.irfft2(mixer.solve(fft.rfft2(values)), shape[1:]).ravel()[pixels]

    def spread(values: NDArray) -> NDArray:
        whole = np.zeros(shape, np.float32)
        whole.ravel()[pixels] = values
        return whole

    size = (len(pixels), len(pixels))
    matrix = LinearOperator(size, lambda values: force(spread(values)), dtype=np.float32)
    scaling = LinearOperator(size, lambda values: values / stiffness, dtype=np.float32)
    change, _ = cg(matrix, -force(images), rtol=_SOLVED, maxiter=_STEPS, M=scaling)
    return images + spread(change)


def _with_white_floor(mixer: Mixer) -> Mixer:
    """Keep the steps from being spent on scales where resampling has left next to no noise."""
    grid = mixer.grid
    levels = [
        np.interp(min(_FINEST / profile.fwhm, np.pi), grid.ring_q, power)
        for profile, power in zip(grid.profiles, mixer.own_power.T, strict=True)
    ]
    missing = np.maximum(levels - mixer.own_power, 0)
    return Mixer(grid, mixer.covariance + missing[:, :, None] * np.eye(len(levels)))
