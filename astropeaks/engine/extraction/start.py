"""What a trial extraction hands on to the next of the same image, which then has less to do."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from astropeaks.engine.extraction.fit import Fit
from astropeaks.engine.filtering.fill import smooth_fill
from astropeaks.engine.scene import POINT


@dataclass(frozen=True)
class Start:
    """The stars, the sky and the noise. What the rivals decided is decided again."""

    stars: NDArray  # of dtype SOURCE, placed in the image's own pixels
    area: float  # of the profile that their amplitudes go with
    data: NDArray  # the image without its sky
    bad: NDArray  # where that holds a model in place of the image
    pixel_noise: NDArray

    @classmethod
    def after(cls, fit: Fit, limit: NDArray) -> "Start":
        """Keep what a fit has found; `limit` is the noise of an amplitude that it went by."""
        frame, scene = fit.frame, fit.scene
        stars = fit.entries.compress(fit.entries["kind"] == POINT)
        stars["x"], stars["y"] = stars["x"] - frame.pad, stars["y"] - frame.pad
        noise = limit[frame.inner] / np.float32(fit.filter.gain)
        return cls(
            stars, fit.model.profile.area, scene.data[frame.inner], scene.bad[frame.inner], noise
        )

    def resume(self, fit: Fit, saturated: NDArray) -> NDArray:
        """Give a new fit the sky; return the stars to begin with, `saturated` among them."""
        frame, data = fit.frame, fit.scene.data[fit.frame.inner]
        sky = data - self.data
        data -= smooth_fill(sky, self.bad) if self.bad.any() else sky
        stars = self.stars.copy()
        stars["x"], stars["y"] = stars["x"] + frame.pad, stars["y"] + frame.pad
        stars["amplitude"] *= self.area / fit.model.profile.area
        if len(saturated):
            places = (np.column_stack([part["x"], part["y"]]) for part in (saturated, stars))
            distance, nearest = cKDTree(next(places)).query(next(places))
            stars = stars.compress(distance > saturated["size"][nearest])
        return np.concatenate([saturated, stars])

    def noise_for(self, fit: Fit) -> NDArray:
        """Return the rms of an amplitude, as the padded array of a new fit."""
        noise = fit.scene.noise.copy()
        noise[fit.frame.inner] = self.pixel_noise * np.float32(fit.filter.gain)
        return noise
