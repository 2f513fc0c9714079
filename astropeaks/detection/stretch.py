"""A beam that is the same all over the sky, in pixels that are not.

A plate carrée map shows it 1 / cos δ times as wide as it is high. The image is divided into
regions, each with its own ellipse and so its own filter, and within each the beam follows the WCS.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from astropeaks.detection.tiles import Region, widened, within
from astropeaks.engine import Box, Image, Model, learn, margin
from astropeaks.filters.profiles import GaussianProfile
from astropeaks.filters.variation import Variation
from astropeaks.numerics.parallel import Spread

# In a region no width is further than this from the middle's, which costs 0.1% of the S/N and
# earns no source a flag for its shape.
_MOST_STRETCH = 0.06
# A region is at least the first number of beams wide, to show its spectrum; or the second, where
# its widths would otherwise change by more than the engine follows to a per cent.
_LEAST_SIDES, _MOST_FOLLOWED = (30.0, 5.0), 0.2
# Places along each side at which a region's beam is worked out.
_NODES = 9
# Where a source is this many times as long as it is wide, as about the poles of a plate carrée map,
# it is curved too, and no ellipse describes it.
_LONGEST = 8.0
# A profile's stamp holds an ellipse that is up to this many times as wide.
_WIDEST_CHANGE = 1.5
# Samples across the narrower axis of the tabulated changes.
_SAMPLES_PER_FWHM = 5.0
# Derivatives are taken over this share of a pixel, which stays on the sky at a map's very edge.
_NUDGE = 0.05
_NUDGES = _NUDGE * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])


def pixel_steps(wcs: Any, x: ArrayLike, y: ArrayLike) -> NDArray:
    """Return the degrees east (first row) and north of a step in x and in y; NaN off the sky."""
    x, y = np.add.outer(_NUDGES[0], x), np.add.outer(_NUDGES[1], y)
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        sky = wcs.pixel_to_world(x, y)
    if not hasattr(sky, "separation"):
        raise ValueError("the image's WCS gives no positions on the sky, so give fwhm in pixels")
    lon, lat = sky.spherical.lon.rad, sky.spherical.lat.rad
    east = np.cos(lat) * np.sin(lon - lon[0])
    north = (
        np.sin(lat - lat[0]) + 2 * np.sin(lat[0]) * np.cos(lat) * np.sin((lon - lon[0]) / 2) ** 2
    )
    steps = np.array([[way[1] - way[2], way[3] - way[4]] for way in (east, north)])
    return np.degrees(np.moveaxis(steps, (0, 1), (-2, -1))) / (2 * _NUDGE)


def pixel_areas(wcs: Any, x: ArrayLike, y: ArrayLike) -> NDArray:
    """Return the solid angles of the pixels at some places, in steradians."""
    # Some transforms refuse an empty list, so a spare position goes with them.
    steps = np.radians(pixel_steps(wcs, np.r_[x, 0.0], np.r_[y, 0.0]))[:-1]
    return np.abs(steps[:, 0, 0] * steps[:, 1, 1] - steps[:, 0, 1] * steps[:, 1, 0])


def pixel_side(wcs: Any, shape: tuple[int, ...]) -> float | None:
    """Return the side of a pixel in the middle of an image, in radians, if that is on the sky."""
    if wcs is None or not hasattr(wcs.pixel_to_world(0, 0), "separation"):
        return None
    side = float(np.sqrt(pixel_areas(wcs, (shape[1] - 1) / 2, (shape[0] - 1) / 2)[0]))
    return side if side > 0 else None


def warn_if_stretched(beam: "SkyBeam | None", shape: tuple[int, ...], what: str) -> None:
    """Warn if `what`, which takes the beam of an image's middle for all of it, will be far off."""
    if beam is not None and (stretch := beam.typical(shape)[1]) > _MOST_STRETCH:
        message = (
            f"The projection changes a source's width by up to {stretch:.0%} over the image, but "
            f"{what} keeps that of its middle, and so biases fluxes. Search smaller pieces."
        )
        warnings.warn(message, AstropyUserWarning, stacklevel=2)


@dataclass(frozen=True, eq=False)
class SkyBeam:
    """An ellipse on the sky, by its FWHM in degrees and its angle east of north, and a WCS."""

    wcs: Any
    major: float
    minor: float
    angle: float

    def shapes(self, x: ArrayLike, y: ArrayLike) -> NDArray:
        """Return the matrices whose eigenvalues are its squared FWHM in pixels; NaN off the sky."""
        steps = pixel_steps(self.wcs, x, y)
        known = np.abs(np.linalg.det(np.nan_to_num(steps))) > 0
        sin, cos = np.sin(np.radians(self.angle)), np.cos(np.radians(self.angle))
        on_sky = np.array([[sin, cos], [cos, -sin]]) * [self.major, self.minor]
        axes = np.full(steps.shape, np.nan)
        axes[known] = np.linalg.solve(steps[known], on_sky)
        return axes @ axes.mT

    def over(self, box: Box) -> NDArray:
        """Return `shapes` at nodes from a box's first pixel to its last.

        A node off the sky has the shape of the nearest that is on it, if there is one.
        """
        y, x = (np.linspace(side.start, side.stop - 1, _NODES) for side in box)
        nodes = self.shapes(*np.meshgrid(x, y))
        off = np.isnan(nodes).any(axis=(2, 3))
        return nodes[tuple(ndimage.distance_transform_edt(off, None, False, True))]

    def typical(self, shape: tuple[int, ...]) -> tuple[GaussianProfile, float]:
        """Return the beam in the middle of an image, and by what share its widths vary."""
        nodes = self.over((slice(0, shape[0]), slice(0, shape[1])))
        if (middle := _middle(nodes)) is None:
            raise ValueError("the WCS has no pixel scale on the image, so give fwhm in pixels")
        return as_gaussian(middle), _stretch(nodes, middle)


def as_gaussian(shape: NDArray) -> GaussianProfile:
    """Return the profile of one of `SkyBeam.shapes`."""
    squares, axes = np.linalg.eigh(shape)
    minor, major = np.sqrt(squares).tolist()
    if minor > 0.999 * major:
        return GaussianProfile((major + minor) / 2)
    theta = np.degrees(np.arctan2(axes[1, 1], axes[0, 1])) % 180
    return GaussianProfile(major, minor / major, float(theta))


def learn_regions(image: Image, beam: SkyBeam, model: Model, spread: Spread) -> list[Region]:
    """Divide an image, and learn each region's background. `model` has the typical beam."""
    shape = image.data.shape
    plans = _divided(beam, (slice(0, shape[0]), slice(0, shape[1])))
    if lost := sum(_size(core) for core, middle in plans if _is_too_long(middle)):
        message = (
            f"The projection draws a source out more than {_LONGEST:g} times over "
            f"{lost / image.data.size:.0%} of the image, which was left out."
        )
        warnings.warn(message, AstropyUserWarning, stacklevel=2)

    def learned(plan: tuple[Box, NDArray | None]) -> Region:
        core, middle = plan
        middle = None if _is_too_long(middle) else middle
        own = model if middle is None else replace(model, profile=as_gaussian(middle))
        box = widened(core, margin(own), shape)
        part = replace(image.cut(box), origin=(0, 0))
        if middle is None:
            part = replace(part, mask=np.broadcast_to(True, part.data.shape))
        else:
            own = replace(own, variation=_variation(beam.over(box), middle, part.data.shape))
        calibration = learn(part, own).for_parts()
        return Region(replace(part, core=within(core, box)), core, box, calibration)

    return list(spread.here(learned, plans, len(plans)))


def _divided(beam: SkyBeam, box: Box) -> list[tuple[Box, NDArray | None]]:
    """Halve a box until the beam is nearly the same in each part; give each its middle's."""
    nodes = beam.over(box)
    middle = _middle(nodes)
    if middle is None:
        return [(box, None)]
    stretch, widths = _stretch(nodes, middle), np.maximum(np.sqrt(np.diagonal(middle))[::-1], 1)
    least = _LEAST_SIDES[stretch > _MOST_FOLLOWED] * widths
    # The change along each axis, where the halves would still be wide enough.
    changes = [
        max(_stretch(line, _middle(line)) for line in lines) * (side.stop - side.start >= 2 * room)
        for lines, side, room in zip((nodes.swapaxes(0, 1), nodes), box, least, strict=True)
    ]
    if stretch <= _MOST_STRETCH or max(changes) < stretch / 4:
        return [(box, middle)]
    axis = int(np.argmax(changes))
    cut = (box[axis].start + box[axis].stop) // 2
    halves = slice(box[axis].start, cut), slice(cut, box[axis].stop)
    boxes = [(half, box[1]) if axis == 0 else (box[0], half) for half in halves]
    return [plan for half in boxes for plan in _divided(beam, half)]


def _middle(nodes: NDArray) -> NDArray | None:
    """Return the central node's shape, or None if all are off the sky."""
    centre = nodes.reshape(-1, 2, 2)[nodes.size // 8]
    return None if np.isnan(centre).any() else centre


def _relative(nodes: NDArray, middle: NDArray) -> tuple[NDArray, NDArray]:
    """Return the squared widths of shapes over the middle's, and the axes along which they hold."""
    root = np.linalg.cholesky(middle)
    inverse = np.linalg.inv(root)
    squares, axes = np.linalg.eigh(inverse @ nodes @ inverse.T)
    return np.maximum(squares, 1e-12), root @ axes


def _stretch(nodes: NDArray, middle: NDArray | None) -> float:
    return 0.0 if middle is None else float(np.abs(np.log(_relative(nodes, middle)[0])).max() / 2)


def _is_too_long(middle: NDArray | None) -> bool:
    return middle is not None and as_gaussian(middle).ratio < 1 / _LONGEST


def _size(box: Box) -> int:
    return (box[0].stop - box[0].start) * (box[1].stop - box[1].start)


def _variation(nodes: NDArray, middle: NDArray, shape: tuple[int, ...]) -> Variation:
    """Return what the beam at each node differs by from the middle's of the same sum."""
    profile, (squares, axes) = as_gaussian(middle), _relative(nodes, middle)
    squares = np.clip(squares, _WIDEST_CHANGE**-2, _WIDEST_CHANGE**2)
    shapes = (axes * squares[..., None, :]) @ axes.mT
    oversampling = _SAMPLES_PER_FWHM / profile.widths[1]
    half = np.ceil(profile.reach * oversampling)
    offsets = np.arange(-half, half + 1) / oversampling
    stars = [as_gaussian(each) for each in shapes.reshape(-1, 2, 2)]
    images = np.array([s.on_grid(offsets, offsets) * (profile.fwhm / s.fwhm) ** 2 for s in stars])
    changes = (images - profile.on_grid(offsets, offsets)).reshape(_NODES, _NODES, *images[0].shape)
    return Variation.of(changes, oversampling, (shape[0], shape[1]))
