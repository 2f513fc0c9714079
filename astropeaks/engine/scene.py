"""The state that the extraction loops share: the images, and the list of what was found."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.response import Response, curvature_and_shear
from astropeaks.numerics.interpolation import Shape
from astropeaks.numerics.jit import subroutine
from astropeaks.numerics.stamps import add_stamp, phase_of

# One entry of a list of sources. Lengths are pixels of the padded arrays.
SOURCE = np.dtype(
    [
        ("x", "f8"),
        ("y", "f8"),
        ("amplitude", "f8"),
        ("height", "f8"),
        ("curvature", "f8"),
        ("shear", "f8"),
        ("gain", "f8"),  # the share of the amplitude that interpolation recovers
        ("pedestal", "f8"),  # the part of the height that belongs to something else
        ("model_error", "f8"),  # the uncertainty of that, as an rms of the height
        ("drawn_x", "f8"),  # the model that is now subtracted from the filtered image
        ("drawn_y", "f8"),
        ("drawn_amplitude", "f8"),
        ("drawn_radius", "i8"),
        ("left_height", "f8"),  # the residual there, just after it was last measured
        ("left_x_slope", "f8"),
        ("left_y_slope", "f8"),
        ("strength", "f8"),  # its brightness and size, which bound its effect on others
        ("size", "f8"),
        ("kind", "i8"),
    ]
)
POINT, WIDE, FLAT_TOP, HOLE = range(4)

Source = Any  # a record of dtype SOURCE

# A model is drawn out to where it falls below this share of the noise.
_NEGLIGIBLE = 0.05


class Scene(NamedTuple):
    """The images that extraction reads and changes, most of them of the padded shape."""

    residual: NDArray  # the filtered image, less the sources taken out so far
    data: NDArray  # the unfiltered image, filled
    bad: NDArray
    noise: NDArray  # the rms of an amplitude
    taken: NDArray  # where a source stands, so that no other can be resolved
    owner: NDArray  # for each block of pixels, the source that disturbs it most, or -1
    remoteness: NDArray  # the most that it can add there, to the power -2/3, which needs no root
    block: int
    work: NDArray  # room for the samples along a circle or a line


@subroutine
def noise_at(noise: NDArray, source: Source) -> float:
    """Return the rms of an amplitude at a source."""
    return noise[int(source.y + 0.5), int(source.x + 0.5)]


@subroutine
def record(source: Source, x: float, y: float, shape: Shape, response: Response) -> None:
    """Enter a measurement, corrected for the errors of interpolation at its phase."""
    bias = response.bias
    _, i, u = phase_of(x, len(bias))
    _, j, v = phase_of(y, len(bias))
    gain = dx = dy = sharpness = 0.0
    for b in range(2):
        for a in range(2):
            weight = (u if a else 1 - u) * (v if b else 1 - v)
            gain += weight * bias[j + b, i + a, 0]
            dx += weight * bias[j + b, i + a, 1]
            dy += weight * bias[j + b, i + a, 2]
            sharpness += weight * bias[j + b, i + a, 3]
    source.curvature, source.shear = curvature_and_shear(response, shape[3], shape[4], shape[5])
    # A source much wider than the profile is well sampled, and has no such errors.
    share = min(max(3 * source.curvature / max(shape[0] * sharpness, 1e-30) - 1, 0.0), 1.0)
    gain = 1 + share * (gain - 1)
    source.x, source.y, source.gain, source.height = x - share * dx, y - share * dy, gain, shape[0]
    detector = response.height_weight * shape[0] + response.curvature_weight * source.curvature
    source.amplitude = detector / gain


@subroutine
def redraw(residual: NDArray, source: Source, noise: float, response: Response) -> None:
    """Make the model that is subtracted agree with the source's measurement."""
    stamps = response.stamps
    if source.drawn_radius > 0:
        x, y = source.drawn_x, source.drawn_y
        add_stamp(residual, stamps, x, y, source.drawn_amplitude, source.drawn_radius)
    radius = len(response.envelope) - 1
    while radius > 1 and abs(source.amplitude) * response.envelope[radius] < _NEGLIGIBLE * noise:
        radius -= 1
    add_stamp(residual, stamps, source.x, source.y, -source.amplitude, radius)
    source.drawn_x, source.drawn_y = source.x, source.y
    source.drawn_amplitude, source.drawn_radius = source.amplitude, radius
