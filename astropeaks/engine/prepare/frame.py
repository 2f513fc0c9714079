"""First stage: put an image on a standard footing, without its sky and its bad pixels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from astropeaks.engine.model import Model
from astropeaks.engine.prepare import artefacts
from astropeaks.engine.prepare.islands import find_islands, level_islands
from astropeaks.engine.prepare.quantisation import Quantisation, quantisation_of
from astropeaks.engine.prepare.rim import rim_factor
from astropeaks.engine.prepare.saturation import Tops, find_tops
from astropeaks.engine.prepare.steps import remove_steps
from astropeaks.filters.profiles import Profile
from astropeaks.numerics.linear import quantile
from astropeaks.numerics.mesh import Mesh, fill_gaps, median_filter, without_outliers
from astropeaks.numerics.windows import window_max

# Sky cells this wide take a source's own light for sky by under 1%.
_SKY_CELL_FWHM, _SKY_CELL_PIXELS = 10.0, 24.0

# An image without noise is given this share of its brightest pixel, which single precision keeps.
_PRECISION = 1e-6

# Texture below this share of the brightest pixel is taken for rounding, and not for noise.
_LEAST_NOISE = 1e-11

# Squares of larger values would overflow in single precision.
_LARGEST = 1e14

Box = tuple[slice, slice]


@dataclass(frozen=True)
class Image:
    """A flat image, or a part of one.

    Parameters
    ----------
    data : ndarray
        Pixel values of any real type. Non-finite ones are masked.
    mask : ndarray of bool, optional
        True where a pixel is excluded.
    error : ndarray, optional
        The rms of each pixel, in the unit of `data`. Non-finite ones are masked.
    core : tuple of slice, optional
        The part whose peaks are wanted, the rest being margin. By default all of it.
    origin : tuple of int
        The row and column, in the whole image, of this part's first pixel.
    """

    data: NDArray
    mask: NDArray | None = None
    error: NDArray | None = None
    core: tuple[slice, slice] | None = None
    origin: tuple[int, int] = (0, 0)

    def cut(self, box: tuple[slice, slice], core: tuple[slice, slice] | None = None) -> "Image":
        """Return a view of a part of the image."""
        mask, error = (None if part is None else part[box] for part in (self.mask, self.error))
        origin = self.origin[0] + (box[0].start or 0), self.origin[1] + (box[1].start or 0)
        return Image(self.data[box], mask, error, core, origin)

    def pixels(self, key: Any) -> tuple[NDArray, NDArray]:
        """Return a part of the image, and which of its pixels are unmasked and finite."""
        values = self.data[key]
        good = np.isfinite(values)
        if self.mask is not None:
            good &= ~self.mask[key]
        if self.error is not None:
            good &= np.isfinite(self.error[key])
        return values, good


@dataclass(frozen=True)
class Frame:
    """A prepared image, in arrays padded for the FFT so that its edges do not wrap."""

    data: NDArray  # float32, without sky, in units of `scale`, 0 where bad
    bad: NDArray  # True in the padding too
    error: NDArray | None  # like `data`
    has_errors: bool  # whether those were given, and are not the pattern that a rim shows
    pad: int
    shape: tuple[int, int]
    core: tuple[slice, slice]  # of the padded arrays
    scale: float
    mesh: Mesh
    cell_noise: NDArray  # the rms of a pixel about the local sky, in each cell of `mesh`
    cell_share: NDArray  # the share of each cell that is good
    sky: NDArray  # what was subtracted in each cell
    pixel_noise: NDArray  # an upper estimate for each pixel, safe beside a step in the noise
    floor: float  # the least noise that can be told from rounding
    noisy: bool
    quantisation: Quantisation  # in units of `scale`
    scant: bool  # whether the good pixels are only islands, which a star may fill
    tops: Tops | None  # the saturated stars, whose pixels are not yet bad
    origin: tuple[int, int]  # the row and column, in the whole image, of the padded arrays' first

    @property
    def inner(self) -> tuple[slice, slice]:
        """Where the image lies in the padded arrays."""
        return slice(self.pad, self.pad + self.shape[0]), slice(self.pad, self.pad + self.shape[1])

    def with_core(self, core: Box | None) -> "Frame":
        """Return it with the peaks wanted in a box of the image, or else in all of it."""
        rows, columns = (slice(s.start + self.pad, s.stop + self.pad) for s in core or self.whole)
        return replace(self, core=(rows, columns))

    @property
    def whole(self) -> Box:
        """The image, in its own pixels."""
        return slice(0, self.shape[0]), slice(0, self.shape[1])

    def near_core(self, x: NDArray, y: NDArray, distance: float) -> NDArray:
        """Say which positions of the padded arrays are in the core, or within a distance of it."""
        inside = np.ones(len(x), bool)
        for place, side in zip((y + 0.5, x + 0.5), self.core, strict=True):
            inside &= (place >= side.start - distance) & (place < side.stop + distance)
        return inside

    @property
    def local_noise(self) -> NDArray:
        """`cell_noise` without the cells that a bright source has raised."""
        return np.maximum(median_filter(self.cell_noise), self.floor)


def padding(model: Model) -> int:
    """Return the pixels about an image that keep its filtered edges from wrapping."""
    return max(6, model.reach // 2 + 3)


def sky_cell(model: Model) -> float:
    """Return the side, in pixels, of the cells in which the sky is measured."""
    return max(_SKY_CELL_PIXELS, _SKY_CELL_FWHM * model.profile.fwhm)


def prepare(image: Image, model: Model, noisy: bool | None = None) -> Frame:
    """Scale and pad an image, mask its filled regions and subtract its smooth sky.

    `noisy` says whether the whole image has noise, which a constant part of it cannot tell.
    """
    shape = (image.data.shape[0], image.data.shape[1])
    pad = padding(model)
    padded = (_fast(shape[0] + 2 * pad), _fast(shape[1] + 2 * pad))
    inner = (slice(pad, pad + shape[0]), slice(pad, pad + shape[1]))
    data, bad = np.zeros(padded, np.float32), np.ones(padded, bool)
    bad[inner] = _unusable(image)
    scale, zero = _normalise(image.data, bad, data, inner, model.profile)
    if model.polarity < 0:
        np.negative(data, out=data)
    # Differences of pixels say little of the noise in a map that a beam has smoothed.
    is_raw = model.artefacts and model.detector and image.error is None
    rim = rim_factor(data, bad, inner) if is_raw else None
    if rim is not None:
        bad |= np.isinf(rim)
        blank(data, bad)
    unlevelled = data.copy() if model.artefacts else data
    # Resampling leaves no steps.
    quantisation = quantisation_of(data, bad) if model.artefacts else Quantisation()
    flat = artefacts.flat_regions(data, bad, quantisation.flat_width)
    if model.artefacts and model.rivals and flat is None:
        remove_steps(data[inner], bad[inner], model.profile.widths[0])
    mesh = Mesh.over(shape, pad, padded, cell := sky_cell(model))
    islands = find_islands(bad, mesh, cell) if flat is None else []
    if islands:
        sky, count, noisy = np.zeros(mesh.shape), mesh.clipped(data, bad)[2], True
        rms = level_islands(data, islands, mesh, model.profile.fwhm, quantisation.step)
    else:
        noisy = _level(data, bad, flat, mesh, noisy or quantisation.step > 0)
        sky, rms, count = _subtract_sky(data, bad, None if noisy else flat, mesh, quantisation)
    blank(data, bad)

    error = None
    if image.error is not None:
        error = np.zeros(padded, np.float32)
        error[inner] = np.minimum(
            np.where(bad[inner], 0, image.error) / np.float64(scale), _LARGEST
        )
    highest = max(float(data.max()), -float(data.min()), _PRECISION)
    noisy = noisy and bool(quantisation.step or quantile(rms) > _LEAST_NOISE * highest)
    least = highest * (_LEAST_NOISE if noisy else _PRECISION)
    floor = max(least, quantisation.least_noise(model.profile.area))
    rms = np.maximum(rms * noisy, floor if quantisation.step else 0.0)
    local = np.maximum(median_filter(rms), floor)
    noise = mesh.interpolate(window_max(local, 1))
    tops, typical = None, quantile(local)
    if model.artefacts:
        blank(unlevelled, bad)
        level = None if model.saturation is None else (model.saturation - zero) / scale
        tops = find_tops(unlevelled, typical, model, level)
    if rim is not None and noisy:
        error = np.where(bad, np.float32(0), rim * np.float32(typical))
        noise *= np.where(bad, np.float32(1), rim)
    origin = image.origin[0] - pad, image.origin[1] - pad
    cells = mesh, rms, count / mesh.cell_area, sky
    first = data, bad, error, image.error is not None, pad, shape, inner, scale
    frame = Frame(*first, *cells, noise, floor, noisy, quantisation, bool(islands), tops, origin)
    return frame.with_core(image.core)


def _subtract_sky(
    data: NDArray, bad: NDArray, empty: NDArray | None, mesh: Mesh, quantisation: Quantisation
) -> tuple[NDArray, NDArray, NDArray]:
    """Subtract the sky, which is `empty` if that is given; return its level, rms and count."""
    sky, rms, count = mesh.clipped(data, bad, quantum=quantisation.step)
    known = count >= 0.25 * count.max(initial=1)
    if empty is None:
        mesh.subtract(data, sky := without_outliers(fill_gaps(sky, known)))
    else:
        sky = np.full(mesh.shape, level := np.median(data[empty]))
        data -= level
    return sky, fill_gaps(rms, known), count


def _fast(size: int) -> int:
    return int(fft.next_fast_len(size, real=True))


def _unusable(image: Image) -> NDArray:
    bad = ~np.isfinite(image.data)
    if image.mask is not None:
        bad |= image.mask.astype(bool, copy=False)
    if image.error is not None:
        bad |= ~np.isfinite(image.error)
        if np.any((image.error < 0) & ~bad):
            raise ValueError(f"error must not be negative, but reaches {image.error[~bad].min():g}")
    return bad


def _normalise(
    source: NDArray,
    padded_bad: NDArray,
    padded: NDArray,
    inner: Box,
    profile: Profile,
    mend: bool = True,
) -> tuple[float, float]:
    """Write `source` less a typical value, over a typical spread; return the spread and value.

    If it is to `mend` them, wild pixels are masked, and both are then measured without those.
    """
    bad, out = padded_bad[inner], padded[inner]
    sparse = tuple(slice(None, None, max(1, size // 24)) for size in source.shape)
    sample = source[sparse][~bad[sparse]]
    if sample.size < 16:
        sample = source[~bad]
    if sample.size == 0:
        out[...] = 0
        return 1.0, 0.0
    # Halves, so that differences between the largest numbers stay finite.
    halves = np.sort(sample.astype(float)) / 2
    middle = halves[halves.size // 2]
    spread = halves[halves.size * 9 // 10] - halves[halves.size // 10]
    usual, top = spread, max(halves[-1] - middle, middle - halves[0])
    if spread <= top * _LEAST_NOISE:  # most of the image is empty, so the sample may miss the rest
        spread = float(np.abs(source[~bad].astype(float) / 2 - middle).max(initial=0))
    # A power of two scales without rounding.
    scale = float(np.ldexp(1.0, np.clip(np.frexp(spread)[1], -1000, 1023)))
    single = source.dtype.kind == "f" and source.dtype.itemsize <= 4 and 1e-30 < scale < 1e30
    with np.errstate(over="ignore", invalid="ignore"):
        if 1e-20 < scale < 1e20 or single:
            work = np.float32 if single else np.float64
            np.subtract(source, 2 * middle, out=out, dtype=work, casting="unsafe")
            padded *= np.float32(1 / scale)
        else:
            out[...] = (source.astype(float) / 2 - middle) / scale * 2
    blank(padded, padded_bad)
    farthest = max(float(padded.max()), -float(padded.min()))
    is_far = usual > 0 and farthest > artefacts.FAR * (usual / scale)
    if is_far and mend and artefacts.mask_wild(source, bad, 2 * middle, usual, profile):
        return _normalise(source, padded_bad, padded, inner, profile, mend=False)
    if farthest > _LARGEST:
        np.clip(padded, -_LARGEST, _LARGEST, out=padded)
    return scale, float(2 * middle)


def blank(image: NDArray, bad: NDArray) -> None:
    """Set the bad pixels of a padded image to zero."""
    np.copyto(image, np.float32(0), where=bad)


def _level(data: NDArray, bad: NDArray, flat: NDArray | None, mesh: Mesh, noisy: bool) -> bool:
    """Say whether there is noise; if so, mask filled regions and remove the mean gradient."""
    skip = bad if flat is None else bad | flat
    levelled = data if flat is None else data.copy()
    # Without the gradient, clipping treats a tilted image exactly as a level one.
    mesh.subtract(levelled, _plane(data, skip, mesh))
    if flat is None and noisy:
        return True
    # Noise has as many minima as maxima, which sources alone have not.
    minima, maxima, judged = artefacts.count_extrema(levelled, bad, skip, 200)
    textured = minima >= max(0.3 * maxima, 1 if flat is None else 30)
    if flat is None:
        return textured or judged == 0
    if not (textured or noisy):  # the flat part is real sky
        return False
    bad |= _filled(data, flat, ~skip)
    data[...] = levelled
    return True


def _filled(data: NDArray, flat: NDArray, sky: NDArray) -> NDArray:
    """Return the flat regions that are not the tops of saturated stars."""
    if not sky.ravel()[::7].any():
        return flat
    low, middle, high = np.percentile(data.ravel()[::7][sky.ravel()[::7]], [16, 50, 84])
    raised = flat & (data > middle + 2.5 * (high - low))
    return flat if raised.sum() > 0.05 * data.size else flat & ~raised


def _plane(data: NDArray, skip: NDArray, mesh: Mesh) -> NDArray:
    """Return the image's median gradient, as values at the centres of the cells."""
    edges = (mesh.rows, mesh.columns)
    steps = [max(1, (edge[-1] - edge[0]) // 32) for edge in edges]
    sparse = tuple(slice(e[0], e[-1], step) for e, step in zip(edges, steps, strict=True))
    sample = np.where(skip[sparse], np.nan, data[sparse])
    ramps = []
    for lines, edge, step in zip((sample, sample.T), edges, steps, strict=True):
        lag = max(1, len(lines) // 3)
        rises = (lines[lag:] - lines[:-lag]).ravel()
        rises = rises[np.isfinite(rises)]
        cells = len(edge) - 1
        slope = quantile(rises) / (lag * step) if rises.size > 16 else 0.0
        ramps.append(slope * (np.arange(cells) - (cells - 1) / 2) * (edge[-1] - edge[0]) / cells)
    return np.add.outer(*ramps)
