"""The state that the loops of the fit and of the rivals share: images, and a list of sources."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.response import Response, curvature_and_shear
from astropeaks.engine.filtering.template import Template, term_weight
from astropeaks.numerics.interpolation import Shape
from astropeaks.numerics.jit import compiled, subroutine
from astropeaks.numerics.stamps import add_stamp, phase_of, radius_above

# One entry of a list of sources. Lengths are pixels of the padded arrays.
SOURCE = np.dtype(
    [
        ("x", "f8"),
        ("y", "f8"),
        ("amplitude", "f8"),  # of the point source that is subtracted, or 0
        ("sign", "f8"),
        ("kind", "i4"),
        ("rival", "i4"),  # what else it is, or what lowers its S/N
        ("radius", "i8"),  # out to which it is subtracted
        ("unsettled", "i4"),  # whether its surroundings have changed since it was fitted
        ("moved", "i4"),  # whether it has been fitted anew since it was tested for a hit
        ("last_misfit", "f4"),  # the filtered residual under it, when the last round began
        ("last_noise", "f4"),  # and the noise there
        ("size", "f8"),  # the scale on which the error of its model falls off
        ("doubt", "f8"),  # that error at its centre, as an rms
        ("strength", "f8"),  # the most that its halo and spikes can be there
        # The filtered image, times `sign`:
        ("detector", "f8"),  # the amplitude that height and curvature give
        ("height", "f8"),
        ("curvature", "f8"),
        ("shear", "f8"),
        ("gain", "f8"),  # the share of the amplitude that interpolation recovers
        ("pedestal", "f8"),  # the part of the height that belongs to a rival
        ("model_error", "f8"),  # the uncertainty of that, as an rms of the height
        ("glow", "f8", 5),  # the extended light of a wide source; see `rivals.galaxies`
    ]
)
POINT, WIDE, FLAT_TOP, LOST, GONE = range(5)

Source = Any  # a record of dtype SOURCE

# A model is drawn out to where it falls below this share of a pixel's noise.
_NEGLIGIBLE = 0.03

# Its doubt is entered out to where it is this share of the noise, or to so many sizes.
_SLIGHT, _FARTHEST = 0.15, 40.0

# Haloes and spikes that the profile lacks reach at most this many times its doubt.
_UNMODELLED = 40.0


class Scene(NamedTuple):
    """The images that extraction reads and changes, most of them of the padded shape."""

    data: NDArray  # without the sky
    residual: NDArray  # `data` without the sources; in the gaps, the likeliest background
    white: NDArray  # `residual` whitened, or that very array if it is white
    filtered: NDArray  # `residual` filtered
    bad: NDArray
    noise: NDArray  # the rms of an amplitude
    clutter: NDArray  # the same with the stars too faint to fit, which is what `filtered` shows
    doubt: NDArray  # the variance that the errors of the sources' models add to it
    owner: NDArray  # for each block of pixels, the source that may disturb it most, or -1
    remoteness: NDArray  # the most that it can add there, to the power -2/3, which needs no root
    block: int
    bounds: tuple[float, float, float, float]  # the least and greatest x, then y, of a source
    samples: NDArray  # room for values along a circle or a line


@subroutine
def noise_at(noise: NDArray, source: Source) -> float:
    """Return a map's value at a source."""
    return noise[int(source.y + 0.5), int(source.x + 0.5)]


@subroutine
def variance_at(scene: Scene, template: Template, row: int, column: int) -> float:
    """Return the variance of an amplitude, with the photons and the doubt of the sources there."""
    light = max(scene.data[row, column] - scene.residual[row, column], 0.0)
    return scene.noise[row, column] ** 2 + scene.doubt[row, column] + template.photons * light


@subroutine
def record(source: Source, x: float, y: float, shape: Shape, response: Response) -> None:
    """Enter a peak of the filtered image, corrected for the errors of interpolation there."""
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
    source.detector = detector / gain


@subroutine
def add_source(
    image: NDArray, template: Template, source: Source, factor: float, left: int, top: int
) -> None:
    """Add a multiple of a source, as it is subtracted, to a patch whose corner is given."""
    for term in range(len(template.stamps)):
        amplitude = factor * source.amplitude * term_weight(template, term, source.x, source.y)
        reach = min(source.radius, template.term_half) if term else source.radius
        add_stamp(image, template.stamps[term], source.x - left, source.y - top, amplitude, reach)


@subroutine
def _draw(scene: Scene, template: Template, source: Source, factor: float, radius: int) -> None:
    extra = len(template.whitening) // 2
    for term in range(len(template.stamps)):
        amplitude = factor * source.amplitude * term_weight(template, term, source.x, source.y)
        reach = min(radius, template.term_half) if term else radius
        for white in range(1 + (extra > 0)):
            image = scene.white if white else scene.residual
            stamps = template.white_stamps[term] if white else template.stamps[term]
            add_stamp(image, stamps, source.x, source.y, amplitude, reach + white * extra)


@subroutine
def move(
    scene: Scene, template: Template, source: Source, x: float, y: float, amplitude: float
) -> None:
    """Subtract a source with new parameters in place of the old; an amplitude of 0 removes it."""
    level = _NEGLIGIBLE * template.pixel_share * scene.noise[int(y + 0.5), int(x + 0.5)]
    old, new = source.radius, _radius(template, level, amplitude)
    kept = new
    if int(x + 0.5) == int(source.x + 0.5) and int(y + 0.5) == int(source.y + 0.5):
        # Wings fall no faster than the cube of the radius, so a small change leaves them be.
        shift = 3 * (abs(x - source.x) + abs(y - source.y)) / template.half
        reach = _radius(template, level, abs(amplitude - source.amplitude) + shift * abs(amplitude))
        if reach < old and amplitude * source.amplitude != 0:
            old, new, kept = reach, reach, old
    for factor in (1.0, -1.0):
        if source.amplitude != 0:
            _draw(scene, template, source, factor, old if factor > 0 else new)
        source.x, source.y, source.amplitude = x, y, amplitude
    source.radius, source.moved = kept, 1


@subroutine
def _radius(template: Template, level: float, amplitude: float) -> int:
    return max(radius_above(template.envelope, level / max(abs(amplitude), 1e-30)), template.half)


@subroutine
def enter_doubt(scene: Scene, template: Template, source: Source) -> None:
    """Add the error of a source's model, which falls as (1 + r²/size²)⁻², to the scene."""
    if source.kind == POINT:
        source.size, source.doubt = template.major, template.doubt * abs(source.amplitude)
        source.strength = min(_UNMODELLED * source.doubt, abs(source.amplitude))
    excess = source.doubt / (_SLIGHT * noise_at(scene.noise, source))
    if excess <= 1:
        source.doubt = 0.0
        return
    reach = source.size * min(np.sqrt(np.sqrt(excess) - 1), _FARTHEST) + 1
    doubt, one = scene.doubt, np.float32(1)
    left, right = max(int(source.x - reach), 0), min(int(source.x + reach) + 1, doubt.shape[1])
    step, start = np.float32(1 / source.size), np.float32((left - source.x) / source.size)
    peak = np.float32(source.doubt)
    for row in range(max(int(source.y - reach), 0), min(int(source.y + reach) + 1, len(doubt))):
        base = one + np.float32(((row - source.y) / source.size) ** 2)
        for n in range(right - left):
            offset = start + np.float32(n) * step
            spread = base + offset * offset
            error = peak / (spread * spread)
            doubt[row, np.uint64(left) + np.uint64(n)] += error * error


@compiled
def draw_sources(image: NDArray, template: Template, sources: NDArray, factor: float) -> None:
    """Add a multiple of all the point sources to an image."""
    for source in sources:
        if source.amplitude != 0:
            add_source(image, template, source, factor, 0, 0)
