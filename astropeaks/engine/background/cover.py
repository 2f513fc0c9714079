"""What the filter makes of gaps and of an error map, which is known without measuring."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.response import Filter
from astropeaks.engine.prepare.frame import Frame
from astropeaks.numerics.convolution import convolve, transform
from astropeaks.numerics.linear import quantile


@dataclass(frozen=True)
class Cover:
    """A frame under a filter."""

    frame: Frame
    filter: Filter

    @cached_property
    def _transfer(self) -> NDArray:
        weights = self.filter.kernel**2 / np.sum(self.filter.kernel**2)
        return transform(weights.astype(np.float32), self.frame.data.shape)

    @cached_property
    def _share(self) -> NDArray:
        """The share of the squared filter that falls on good pixels."""
        return np.maximum(convolve((~self.frame.bad).astype(np.float32), self._transfer), 0)

    @cached_property
    def gap_gain(self) -> NDArray:
        """The factor that gives filtered white noise the rms that it would have without gaps."""
        return 1 / np.sqrt(np.maximum(self._share, np.float32(0.02)))

    @cached_property
    def error(self) -> NDArray:
        """The rms of the error map under the filter."""
        frame = self.frame
        assert frame.error is not None
        sample = frame.error[~frame.bad][:: max(1, frame.bad.size // 4096)]
        typical = quantile(sample[sample > 0]) if sample.any() else frame.floor
        # The cap keeps the rounding of the FFT far below the typical variance.
        variance = np.minimum(frame.error / np.float32(typical), 1e3) ** 2
        variance = (np.maximum(convolve(variance, self._transfer), 0) + 1e-3) / (self._share + 1e-3)
        return np.sqrt(variance) * np.float32(typical)
