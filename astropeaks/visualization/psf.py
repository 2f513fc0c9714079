"""The PSF that a search used."""

import numpy as np
from astropy.visualization import AsinhStretch, ImageNormalize
from matplotlib.axes import Axes

from astropeaks.detection.inspection import Inspection, describe_psf, model_of
from astropeaks.detection.psf_models import psf_images
from astropeaks.visualization.style import GREYS, axes_or_new

# In FWHM: enough to show rings and spikes, or nine cores side by side.
_REACH, _MOSAIC_REACH = 6.0, 3.0


def plot_psf(inspection: Inspection, *, ax: Axes | None = None) -> Axes:
    """Draw the PSF, on a scale that shows its wings.

    One that varies is drawn for the corners, the edges and the middle of the image. To see how
    well it fits, give ``layer="subtracted"`` to `plot_detections`.

    Parameters
    ----------
    inspection : Inspection
        From `astropeaks.NeymanPearsonFinder.inspect`.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    if not isinstance(inspection, Inspection):
        raise TypeError(
            "plot_psf needs the result of NeymanPearsonFinder.inspect, "
            f"not {type(inspection).__name__}"
        )
    model, ax = model_of(inspection), axes_or_new(ax, (6, 5))
    count, reach = (1, _REACH) if model.variation is None else (3, _MOSAIC_REACH)
    rows, columns = (np.linspace(0, size - 1, count) for size in inspection.data.shape)
    images, oversampling = psf_images(model, np.tile(columns, count), np.repeat(rows, count))
    trim = max(images.shape[1] // 2 - int(reach * model.profile.widths[0] * oversampling), 0)
    side = images.shape[1] - 2 * trim
    images = images[:, trim : trim + side, trim : trim + side] / images.max()
    mosaic = images.reshape(count, count, side, side).swapaxes(1, 2).reshape(count * side, -1)
    half = count * side / oversampling / 2
    norm = ImageNormalize(vmin=0, vmax=1, stretch=AsinhStretch(0.002))
    shown = ax.imshow(mosaic, cmap=GREYS, norm=norm, origin="lower", extent=(-half, half) * 2)
    bar = ax.inset_axes((1.02, 0, 0.04, 1))
    ax.figure.colorbar(shown, cax=bar, label="share of the peak", ticks=[0, 0.01, 0.1, 1])
    title = f"{describe_psf(inspection.catalog().meta)}; FWHM {inspection.fwhm:.3g}"
    ax.set(xlabel="x (pixels)", ylabel="y (pixels)")
    ax.set_title(title, fontsize="medium")
    return ax
