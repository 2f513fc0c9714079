"""The background's spectrum, and the filter that was used on it."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scipy import fft

from astropeaks.healpix.inspection import SkyInspection
from astropeaks.simulation.reliability import checked_inspection
from astropeaks.visualization.style import BLUE, VERMILION, axes_or_new, plain_log_ticks, say


def plot_spectrum(inspection: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the background's power spectrum, and the filter on a second scale.

    White noise of rms σ has the power σ². A spectrum that was given to the finder keeps its own
    normalisation. The filter is averaged over directions. For an all-sky map, both are those
    of the patch of median noise.

    Parameters
    ----------
    inspection : Inspection or SkyInspection
        From any finder's ``inspect``.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    `~matplotlib.axes.Axes`
        The axes of the spectrum.
    """
    on_sky = isinstance(checked_inspection(inspection), SkyInspection)
    ax = axes_or_new(ax)
    unit = inspection.unit
    squared = "data units²" if unit is None else (unit**2).to_string("unicode")
    if on_sky:
        ax.set(xlabel="multipole ℓ", ylabel=f"power $C_\\ell$ ({squared} sr)")
    else:
        ax.set(xlabel="wavenumber q (radians per pixel)", ylabel=f"power ({squared})")
    if not inspection.area > 0:
        say(ax, "nothing was searched")
        return ax
    if on_sky:
        patch = inspection.patch()
        q, power, transfer = patch.ell[2:], patch.power[2:], patch.transfer[2:]
    else:
        q, transfer = _radial_transfer(inspection.kernel.array)
        power = inspection.spectrum(q)
    lines = ax.loglog(q, power, color=BLUE, lw=2, label="background")
    ax.set(xlim=q[[0, -1]], ylim=(power.min() / 10, power.max() * 10))
    plain_log_ticks(ax.xaxis, q[-1] / q[0])
    twin = ax.twinx()
    lines += twin.plot(q, transfer / np.abs(transfer).max(), "--", c=VERMILION, label="filter")
    twin.set_ylim(bottom=min(0, twin.get_ylim()[0]))
    twin.set_ylabel("filter, relative to its peak")
    twin.legend(handles=lines, loc="best", fontsize="small")
    return ax


def _radial_transfer(kernel: NDArray) -> tuple[NDArray, NDArray]:
    """Return wavenumbers up to the pixels' limit, and the kernel's mean transform at each."""
    size = max(256, 2 * max(kernel.shape))
    padded = np.pad(kernel, [(0, size - length) for length in kernel.shape])
    transfer = fft.rfft2(np.roll(padded, [-(n // 2) for n in kernel.shape], (0, 1))).real
    q = 2 * np.pi * np.hypot(fft.fftfreq(size)[:, None], fft.rfftfreq(size)).ravel()
    ring = np.rint(q * size / (2 * np.pi)).astype(int)
    counts, kept = np.bincount(ring), slice(2, size // 2 + 1)
    return (np.bincount(ring, q) / counts)[kept], (np.bincount(ring, transfer.ravel()) / counts)[
        kept
    ]
