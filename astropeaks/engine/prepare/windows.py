"""The parts of a large image from which to learn."""

import numpy as np

from astropeaks.engine.model import Model
from astropeaks.engine.prepare.frame import Image

# Four windows of this size give the filter's S/N to 0.2%, whatever the image's size.
_WINDOW_FWHM, _WINDOW_PIXELS, _LARGEST = 40.0, 192, 1700

# The PSF needs bright stars from all over the image, so nine windows of at least this size.
_STAR_PIXELS = 320


def sample_windows(image: Image, model: Model) -> list[Image]:
    """Return a few square windows, far apart and as full of data as can be, or the whole image."""
    across, least = (2, _WINDOW_PIXELS) if model.learning == "nothing" else (3, _STAR_PIXELS)
    width = int(max(least, min(_WINDOW_FWHM * model.profile.fwhm, _LARGEST)))
    height, length = image.data.shape
    if height * length <= 1.5 * (across * width) ** 2:
        return [image.cut((slice(0, height), slice(0, length)))]
    starts = [
        np.unique(np.clip((np.arange(n) + 0.5) * size / n - width / 2, 0, None).astype(int))
        for size in (height, length)
        for n in [int(np.clip(size // width, 1, 8))]
    ]
    corners = np.array([(y, x) for y in starts[0] for x in starts[1]])
    step = max(1, width // 12)
    worth = np.array(
        [_worth(image.cut(np.s_[y : y + width : step, x : x + width : step])) for y, x in corners]
    )
    corners = corners[worth >= 0.9 * worth.max()]
    # Evenly spread, so that no one kind of region has all the say.
    shares = [0.25, 0.75] if across == 2 else [0.08, 0.5, 0.92]
    aims = np.array([(y * height, x * length) for y in shares for x in shares]) - width / 2
    chosen = {int(np.argmin(np.hypot(*(corners - aim).T))) for aim in aims}
    return [image.cut(np.s_[y : y + width, x : x + width]) for y, x in corners[sorted(chosen)]]


def _worth(sample: Image) -> float:
    """Return the share of pixels that are good and not part of a constant fill."""
    good = np.isfinite(sample.data)
    if sample.mask is not None:
        good &= ~sample.mask.astype(bool)
    values = sample.data[good]
    return float(np.count_nonzero(values[1:] != values[:-1]) / good.size)
