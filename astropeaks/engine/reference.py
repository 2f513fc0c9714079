"""What was learned from one image, kept for others."""

from dataclasses import dataclass, replace

from astropeaks.engine.calibration import (
    Calibration,
    learn,
    prepared_windows,
    quiet_noise,
    typical_quantisation,
)
from astropeaks.engine.model import Model
from astropeaks.engine.prepare.frame import Image
from astropeaks.filters.profiles import GaussianProfile

# The seeing of a night changes by about this share. A third of it is left of a star's peak.
_DRIFT = 0.12


@dataclass(frozen=True)
class Reference:
    """The calibration of an image, its shape, and the first guess."""

    calibration: Calibration
    shape: tuple[int, ...]
    gaussian: GaussianProfile

    @classmethod
    def of(cls, image: Image, model: Model, gaussian: GaussianProfile) -> "Reference":
        """Learn from an image."""
        return cls(learn(image, model).for_parts(), image.data.shape, gaussian)

    def applied_to(self, image: Image, given: Model) -> Calibration:
        """Return what holds for another image, of which only the noise of a pixel is measured."""
        kept = self.calibration
        model = replace(
            kept.model,
            variation=kept.model.variation if image.data.shape == self.shape else None,
            relative_error=given.relative_error,
            gain=kept.model.gain if given.gain is None else given.gain,
            rivals=given.rivals,
            sign=given.sign,
            drift=_DRIFT,
            psf_error=max(kept.model.psf_error, _DRIFT / 3),
            aperture_radii=given.aperture_radii,
            saturation=given.saturation,
            checks_saturation=given.checks_saturation,
        )
        # A cut-out may be too small to show that it has noise.
        frames = prepared_windows(image, model, kept.noisy or None)
        noisy = [frame for frame in frames if frame.noisy]
        noise = quiet_noise(noisy or frames, [frame.cell_noise for frame in noisy or frames])
        whole = frames[0] if frames[0].shape == image.data.shape else None
        kept = replace(kept, model=model, quantisation=typical_quantisation(noisy or frames))
        return replace(kept, pixel_noise=noise, noisy=bool(noisy), frame=whole)
