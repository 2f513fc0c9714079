"""What was learned from one image, kept for others."""

from dataclasses import dataclass, replace

from astropeaks.engine.learning.calibration import Background, learn, quiet_noise, typical_grain
from astropeaks.engine.learning.windows import sample_windows
from astropeaks.engine.model import Model
from astropeaks.engine.prepare.frame import Image, prepare
from astropeaks.filters.profiles import GaussianProfile


@dataclass(frozen=True)
class Calibration:
    """The source and the background of an image, its shape, and the first guess."""

    background: Background
    shape: tuple[int, ...]
    gaussian: GaussianProfile

    @classmethod
    def of(cls, image: Image, model: Model, gaussian: GaussianProfile) -> "Calibration":
        """Learn from an image."""
        return cls(learn(image, model).for_parts(), image.data.shape, gaussian)

    def applied_to(self, image: Image, given: Model) -> Background:
        """Return what holds for another image, of which only the noise of a pixel is measured."""
        kept = self.background
        model = replace(
            kept.model,
            variation=kept.model.variation if image.data.shape == self.shape else None,
            relative_error=given.relative_error,
            gain=kept.model.gain if given.gain is None else given.gain,
            rivals=given.rivals,
            sign=given.sign,
        )
        # A cut-out may be too small to show that it has noise.
        frames = [prepare(w, model, kept.noisy or None) for w in sample_windows(image, model)]
        noisy = [frame for frame in frames if frame.noisy]
        noise = quiet_noise(noisy or frames, [frame.cell_noise for frame in noisy or frames])
        whole = frames[0] if frames[0].shape == image.data.shape else None
        kept = replace(kept, model=model, grain=typical_grain(noisy or frames))
        return replace(kept, pixel_noise=noise, noisy=bool(noisy), frame=whole)
