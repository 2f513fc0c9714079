"""Stars that reach the detector's ceiling: each is one source, with its top and bleed masked."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import cKDTree

from astropeaks.engine.model import Model
from astropeaks.engine.prepare.craters import find_craters
from astropeaks.filters.profiles import Profile
from astropeaks.numerics.moments import match_ellipses
from astropeaks.numerics.regions import Regions, widen
from astropeaks.numerics.stamps import paint_discs

# The ceiling varies by this much over a chip, once it has been flat-fielded.
_CEILING = 0.8

# A stated ceiling is known better.
_STATED_CEILING = 0.98

# Saturated stars cover at most this share of an image. A top with a radius of so many FWHM is too
# wide for a star without wings.
_MOST_COVERED, _WINGLESS = 0.1, 2.2

# Noise lifts the highest pixel of a flat top by about this many sigma, as on a scanned plate.
_LIFT = 3.0

# Under the first number of sigma no top is taken to be saturated. Under the second noise can make
# one look flat, and so many must be.
_LEAST_SIGMA, _CLEAR_SIGMA, _WITNESSES = 8.0, 22.0, 4

# A top is flat if it is this many times wider, in area, than a star's, and is this share of what
# is above half of its height. For a Gaussian of any width the share is 0.32.
_WIDER, _FLAT_SHARE = 1.8, 0.47

# A top narrower than this many FWHM is placed better by its light than by its outline.
_SMALL = 0.65

# So many of the largest tops are tested for that.
_MOST_TRIED = 12

# A top is one disc if it is at most this many times as long as one of its area.
_ROUND = 1.15

# The model of a wide top is uncertain by this share of the ceiling, over this many of its radii.
_ERROR, _ERROR_RADII = 0.3, 1.3

# Real wings on a profile that has none would call for any amplitude.
_MOST_OVERFLOW = 100.0

_DIRECTIONS = np.exp(2j * np.pi * np.arange(48) / 48)

Box = tuple[slice, slice]


class Tops(NamedTuple):
    """The flat tops of a frame's saturated stars, as discs, and the pixels to mask."""

    x: NDArray
    y: NDArray
    radius: NDArray
    ceiling: NDArray
    edge: NDArray  # the light at the rim
    mask: NDArray

    def amplitudes(self, profile: Profile) -> NDArray:
        """Return those of the stars that reach the level of a top at the rim of each disc."""
        radii = np.linspace(0, profile.reach, 100)
        line = np.r_[radii, -radii]
        axes = profile.on_grid(line, np.zeros(1))[0], profile.on_grid(np.zeros(1), line)[:, 0]
        rim = np.maximum(
            np.interp(self.radius, radii, np.reshape(axes, (4, -1)).mean(axis=0)), 1e-12
        )
        return np.clip(self.edge / rim, self.ceiling, _MOST_OVERFLOW * self.ceiling)

    def errors(self, profile: Profile) -> tuple[NDArray, NDArray]:
        """Return the scale on which each one's model error falls off, and its central rms."""
        return np.maximum(profile.widths[0], _ERROR_RADII * self.radius), _ERROR * self.ceiling


def find_tops(data: NDArray, noise: float, model: Model, level: float | None) -> Tops | None:
    """Return the saturated stars of a padded image, if it has any.

    The image is less a typical value of its sky, and so is the stated `level` of saturation.
    """
    tops = _clipped_tops(data, noise, model, level)
    is_open = model.detector and model.rivals and (level is None or model.checks_saturation)
    if (
        tops is not None
        or not is_open
        or not len(craters := find_craters(data, noise, model.profile.fwhm))
    ):
        return tops
    (x, y, radius, height), masked = craters.T, np.zeros(data.shape, bool)
    paint_discs(masked, x, y, radius)
    return Tops(x, y, radius, height, height / 2, masked)


def _clipped_tops(data: NDArray, noise: float, model: Model, level: float | None) -> Tops | None:
    profile, highest = model.profile, float(data.max())
    if model.polarity < 0 or (
        model.checks_saturation and not 0.9 < highest / (level or 1e-30) < 1.5
    ):
        level = None
    ceiling = highest - _LIFT * noise if level is None else level
    if not _LEAST_SIGMA * noise <= ceiling < np.inf or (level is None and not model.detector):
        return None
    edge = ceiling * (_CEILING if level is None else _STATED_CEILING)
    pixels = np.flatnonzero(data > edge)
    # A Gaussian is above a share of its peak over this area.
    least = max(_WIDER * np.pi / 4 * -np.log2(_CEILING) * profile.fwhm**2 + 2, 5)
    if len(pixels) < (least if level is None else 1):
        return None
    tops = Regions.of(pixels, data.shape[1])
    if level is None and not _are_clipped(data, tops, ceiling / noise, least, profile):
        return None
    # A hot pixel may reach the ceiling too, but has no light about it.
    has_light = (tops.areas > (level is None)) & (tops.rim_mean(data) > 0.15 * ceiling)
    discs = _discs(data, tops, (tops.areas >= least) | has_light, profile)
    if not len(discs):
        return None
    masked = np.zeros(data.shape, bool)
    pixels = pixels[np.isin(tops.labels, discs[:, 3])]
    distance, disc = cKDTree(discs[:, 1::-1]).query(
        np.column_stack(np.divmod(pixels, data.shape[1]))
    )
    if (is_bleed := distance > 2 * discs[disc, 2] + 2).any():
        # Beside a masked bleed, the flanks of a spike would pass for stars.
        masked.flat[pixels[is_bleed]] = True
        masked = widen(masked, round(profile.fwhm))
    masked.flat[pixels] = True
    levels = np.outer([ceiling, edge], np.ones(len(discs)))
    return Tops(*_centred(data, discs, profile), levels[0], levels[1], masked)


def _are_clipped(data: NDArray, tops: Regions, snr: float, least: float, profile: Profile) -> bool:
    """Say whether the largest tops, of at least an area, are those of stars at a ceiling."""
    if tops.areas.sum() > max(_MOST_COVERED * data.size, 100 * least):
        return False
    largest = np.argsort(-tops.areas)[:_MOST_TRIED]
    cuts = [_cut_out(tops, n, profile, data.shape) for n in largest[tops.areas[largest] >= least]]
    flat = sum(
        _is_flat(data[box], top) and _has_wings(data[box], top, profile) for box, top in cuts
    )
    return bool(flat >= max(len(cuts) / 2, 1 if snr > _CLEAR_SIGMA else _WITNESSES))


def _has_wings(data: NDArray, top: NDArray, profile: Profile) -> bool:
    """Say whether a top has the light about it that a star of its size has, and a cloud has not."""
    radius = ndimage.distance_transform_cdt(top).max()
    if radius < _WINGLESS * profile.fwhm:
        return True
    ring = widen(top, int(0.25 * radius) + 2) & ~widen(top, int(0.1 * radius) + 1)
    # The wings fill a good part of the ring about the widest place, though not that along a bleed.
    light, area = data[ring] / data[top].min(), 2 * np.pi * radius * (0.15 * radius + 1)
    return bool(np.count_nonzero((light > 0.15) & (light < 0.9)) > area / 6)


def _discs(data: NDArray, tops: Regions, chosen: NDArray, profile: Profile) -> NDArray:
    """Return the x, y, radius and top of the discs that make up the chosen tops."""
    x, y, major = tops.moments()
    radius = np.sqrt(tops.areas / np.pi)
    # A disc's σ is half of its radius. A pair, a ring and a bleed are longer.
    is_round = 2 * major < _ROUND * radius + 0.3
    parts = [
        (*disc, n)
        for n in np.flatnonzero(chosen & ~is_round)
        for disc in _centres(data, *_cut_out(tops, int(n), profile, data.shape))
    ]
    whole = np.column_stack([x, y, radius, np.arange(len(x))])[chosen & is_round]
    return np.concatenate([whole, np.array(parts, float).reshape(-1, 4)])


def _cut_out(
    tops: Regions, index: int, profile: Profile, shape: tuple[int, ...]
) -> tuple[Box, NDArray]:
    """Return a box about a top, with room for the light about it, and the top in that box."""
    places = [axis[tops.labels == index] for axis in (tops.rows, tops.columns)]
    width = int(profile.widths[0] + 0.3 * min(np.ptp(axis) + 1 for axis in places)) + 2
    rows, columns = (
        slice(max(axis.min() - width, 0), min(axis.max() + 1 + width, size))
        for axis, size in zip(places, shape, strict=True)
    )
    top = np.zeros((rows.stop - rows.start, columns.stop - columns.start), bool)
    top[places[0] - rows.start, places[1] - columns.start] = True
    return (rows, columns), top


def _is_flat(data: NDArray, top: NDArray) -> bool:
    parts, _ = ndimage.label(data > data[top].min() / _CEILING / 2)
    thick = ndimage.binary_erosion(top, np.ones((2, 2))).any()
    return bool(thick and top.sum() > _FLAT_SHARE * np.count_nonzero(parts == parts[top][0]))


def _centres(data: NDArray, box: Box, top: NDArray) -> list[tuple[float, float, float]]:
    """Return x, y and the radius of each disc that makes up a top. A bleed is narrower."""
    depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(top))
    smooth = ndimage.gaussian_filter(depth, 0.7)
    rows, columns = np.nonzero(top & (smooth == ndimage.maximum_filter(smooth, 3)))
    order = np.argsort(-smooth[rows, columns], kind="stable")
    centres, covered = [], np.zeros(top.shape, bool)
    for row, column in zip(rows[order], columns[order], strict=True):
        level = smooth[row, column]
        if _is_on_line(smooth, row, column):
            continue
        parts, _ = ndimage.label(smooth > min(level - 0.25, 0.85 * level))
        part = parts == parts[row, column]
        # A second disc has a waist between it and the first.
        if not (part & covered).any():
            weights = part * (smooth - min(level - 0.25, 0.85 * level))
            y, x = ndimage.center_of_mass(weights)
            radius = min(depth[part].max(), np.sqrt(top.sum() / np.pi))
            centres.append((x + box[1].start, y + box[0].start, radius))
        covered[row, column] = True
    if not centres and (place := _on_bleed(data[box], top, depth)) is not None:
        centres.append((place.real + box[1].start, place.imag + box[0].start, depth.max()))
    return centres


def _on_bleed(data: NDArray, top: NDArray, depth: NDArray) -> complex | None:
    """Return where the wings of a star stand beside its bleed, or None for an even trail."""
    if is_row := np.ptp(np.nonzero(top)[1]) > np.ptp(np.nonzero(top)[0]):
        data, top = data.T, top.T
    beside = widen(top, 2) & ~top
    rows = np.flatnonzero(top.any(axis=1))
    # The top is wider at the star, or else the light beside it is higher.
    light = (top * data[top].min() + beside * np.maximum(data, 0))[rows].sum(axis=1)
    light = ndimage.gaussian_filter1d(light, 1.0, mode="nearest") - np.median(light)
    if len(rows) > 8 * depth.max() and light.max() < max(
        0.1 * data[top].min(), 5 * np.median(np.abs(light))
    ):
        return None
    weights = np.maximum(light - light.max() / 2, 0) + 1e-30
    y = float(np.average(rows, weights=weights))
    x = float(np.average(np.arange(top.shape[1]), weights=weights @ top[rows]))
    return complex(y, x) if is_row else complex(x, y)


def _is_on_line(depth: NDArray, row: int, column: int) -> bool:
    """Say whether a top goes on from a pixel at about its width there, as a bleed or trail does."""
    level = depth[row, column]
    places = column + 1j * row + np.outer(_DIRECTIONS, (2 * level + 3) * np.array([0.5, 1, 1.5, 2]))
    along = ndimage.map_coordinates(depth, [places.imag, places.real], order=1)
    return bool(((along > 0.45 * level) & (along < 2 * level)).all(axis=1).any())


def _centred(data: NDArray, discs: NDArray, profile: Profile) -> tuple[NDArray, NDArray, NDArray]:
    """Return the discs' x, y and radius, with the small ones moved to the middle of their light."""
    x, y, radius = discs[:, :3].T.copy()
    small = np.flatnonzero(radius < _SMALL * profile.fwhm)
    ellipses = match_ellipses(
        data, x[small], y[small], radius[small] ** 2 + 1, 2 * profile.widths[0]
    )
    found = (ellipses[:, 2] > 0) & (
        np.hypot(ellipses[:, 0] - x[small], ellipses[:, 1] - y[small]) < 1
    )
    x[small[found]], y[small[found]] = ellipses[found, :2].T
    return x, y, radius
