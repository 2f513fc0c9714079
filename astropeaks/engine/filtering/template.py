"""The source as the fit sees it: in the pixels, and once the background has been made white."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from astropeaks.engine.filtering.response import Filter, whitening_kernel
from astropeaks.engine.model import Model
from astropeaks.engine.prepare.frame import Frame
from astropeaks.filters.profiles import Profile
from astropeaks.filters.variation import Variation
from astropeaks.numerics.jit import subroutine
from astropeaks.numerics.stamps import draw_phases, envelope_of, source_stamps

# A fit takes in this share of the squared source, and so of what there is to know about it.
_FITTED_SHARE = 0.995

# Whitening over these many FWHM brings a fit within a few per cent of a mild and a steep filter.
_WHITENING_REACH = 2.0, 4.0


class Template(NamedTuple):
    """What the compiled loops need to know of a source of unit amplitude in one frame."""

    stamps: NDArray  # [term, y phase, x phase, row, column]; the first term is the profile
    envelope: NDArray
    white_stamps: NDArray
    whitening: NDArray  # the kernel, of one pixel if the background is white already
    weights: NDArray  # of the further terms, at nodes: [row, column, term]
    nodes: tuple[float, float, float, float]  # x and y of the first, and their spacings
    half: int  # the radius of the box in which a source is fitted
    term_half: int  # that beyond which the further terms are 0
    unit: float  # the variance of an amplitude over that of a whitened pixel
    plain_excess: float  # the true variance of a fit to unwhitened pixels, over what it seems
    pixel_share: float  # the rms of a pixel over that of an amplitude
    photons: float  # the variance of an amplitude, for a unit of light under it
    skewness: float  # of the noise of a pixel
    doubt: float
    fwhm: float
    major: float


def template_for(frame: Frame, model: Model, filter_: Filter) -> Template:
    """Place the model's source in a frame."""
    variation, profile = model.variation, model.profile
    template = _drawn(filter_, profile, variation, model.profile_error)._replace(
        photons=float(model.photon_variance / frame.scale * filter_.gain**2),
        skewness=float(model.skewness * model.polarity),
        doubt=float(model.doubt),
    )
    if variation is None:
        return template
    high, wide = variation.spacing
    return template._replace(
        weights=variation.weights,
        nodes=(-float(frame.origin[1]), -float(frame.origin[0]), wide, high),
        term_half=int(variation.terms.shape[1] / variation.oversampling / 2) + 1,
    )


@lru_cache(maxsize=4)
def _drawn(
    filter_: Filter, profile: Profile, variation: Variation | None, profile_error: float
) -> Template:
    """Return the template, but for what differs from frame to frame."""
    stamps = white = term_stamps(profile, variation)
    whitening = np.ones((1, 1), np.float32)
    if not filter_.spectrum.is_white:
        reach = max(3, int(np.ceil(_WHITENING_REACH[filter_.is_steep] * profile.fwhm)))
        model = Model(profile, profile_error=profile_error)
        whitening = whitening_kernel(filter_.spectrum, model, reach).astype(np.float32)
        white = _convolved(stamps, whitening)
    middle, half = len(white[0]) // 2, white.shape[-1] // 2
    distance = np.abs(np.arange(-half, half + 1))
    squares = white[0, middle, middle].astype(float) ** 2
    within = np.cumsum(np.bincount(np.maximum.outer(distance, distance).ravel(), squares.ravel()))
    half = int(np.argmax(within >= _FITTED_SHARE * within[-1])) + 1
    plain = filter_.plain_noise**2 * np.sum(stamps[0, middle, middle] ** 2)
    return Template(
        stamps,
        envelope_of(stamps),
        white,
        whitening,
        weights=np.zeros((2, 2, 0)),
        nodes=(0.0, 0.0, 1.0, 1.0),
        # A source may be twice as wide in a corner.
        half=max(half, 2) if variation is None else int(1.3 * half + 1),
        term_half=0,
        unit=float(1 / within[-1]),
        plain_excess=float(plain * within[-1]),
        pixel_share=1 / filter_.gain,
        photons=0.0,
        skewness=0.0,
        doubt=0.0,
        fwhm=float(profile.fwhm),
        major=float(profile.widths[0]),
    )


@lru_cache(maxsize=4)
def term_stamps(profile: Profile, variation: Variation | None) -> NDArray:
    """Return the stamps of the profile, and of each term of its variation."""
    first = source_stamps(profile)
    if variation is None:
        return first[None]
    steps, half = len(first) - 1, first.shape[-1] // 2
    return np.stack([first, *(draw_phases(shape, steps, half) for shape in variation.shapes)])


def _convolved(stamps: NDArray, kernel: NDArray) -> NDArray:
    side = stamps.shape[-1] + len(kernel) - 1
    shape = (fft.next_fast_len(side, True),) * 2
    full = fft.irfft2(fft.rfft2(stamps, shape) * fft.rfft2(kernel, shape), shape)
    return np.ascontiguousarray(full[..., :side, :side])


@subroutine
def term_weight(template: Template, term: int, x: float, y: float) -> float:
    """Return the weight of one of the stamps' terms at a position."""
    if term == 0:
        return 1.0
    grid, (left, top, wide, high) = template.weights, template.nodes
    u = min(max((x - left) / wide, 0.0), grid.shape[1] - 1.000001)
    v = min(max((y - top) / high, 0.0), grid.shape[0] - 1.000001)
    i, j, k = int(u), int(v), term - 1
    lower = grid[j, i, k] + (u - i) * (grid[j, i + 1, k] - grid[j, i, k])
    upper = grid[j + 1, i, k] + (u - i) * (grid[j + 1, i + 1, k] - grid[j + 1, i, k])
    return lower + (v - j) * (upper - lower)
