"""What the search of several bands asks of each tile or patch, and what it gets back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.bands.indices import PowerLaw
from astropeaks.bands.views import Layer
from astropeaks.engine import EVERYTHING, PEAK, Box, Calibration, Filter, Floor, Maps, Model, margin
from astropeaks.filters.extended import ExtendedProfile, convolved
from astropeaks.filters.profiles import Profile
from astropeaks.filters.spectra import Spectrum
from astropeaks.healpix.measures.phase import NO_PHASE, PixelPhase
from astropeaks.survey.templates import Overlap
from astropeaks.theory.statistics import PeakStatistics

Size = tuple[ExtendedProfile, float]  # a profile, and its radius in pixels

FROM_ENGINE = (
    *("x", "y", "x_err", "y_err", "amplitude", "amplitude_err", "snr", "nu", "kappa", "epsilon"),
    *("roughness", "flags"),
)


@dataclass(frozen=True, eq=False)
class Plan:
    """What all the parts of a search share. A template is one of `seds` in one of `sizes`.

    Attributes
    ----------
    seds : ndarray
        [spectrum, band]: the flux of a source of unit amplitude.
    sizes : sequence
        None stands for a point source.
    model : Model
        For the combined images, but for its profile.
    power_law : PowerLaw or None
        If the bands' frequencies and units allow a spectral index.
    """

    names: Sequence[str]
    seds: NDArray
    sizes: Sequence[Size | None]
    model: Model
    floor: Floor
    power_law: PowerLaw | None

    @property
    def n_templates(self) -> int:
        """The number of templates, which are counted through the sizes first."""
        return len(self.seds) * len(self.sizes)

    @property
    def maps(self) -> bool:
        """Whether the parts keep the images of the first template."""
        return self.floor == EVERYTHING

    @cached_property
    def row(self) -> np.dtype:
        """The record of a peak, whose ``amplitude`` is a multiple of its spectrum."""
        return np.dtype(
            [
                *((name, PEAK[name]) for name in FROM_ENGINE),
                *((name, "f8", (len(self.names),)) for name in ("fluxes", "flux_errors")),
                *((name, "f4") for name in ("index", "index_err")),
                *((name, "i4") for name in ("template", "n_bands", "snr_band", "part")),
                ("position", "i4"),  # its place in the list of given positions
                ("depth", "f8"),  # how far inside its part it lies, in flat pixels
                ("point", "f8", (3,)),  # where, in flat pixels that all the parts share
            ]
        )

    def blank(self, count: int) -> NDArray:
        """Return rows in which nothing is measured."""
        rows = np.zeros(count, self.row)
        for name in self.row.names or ():
            rows[name] = np.nan if self.row[name].base.kind == "f" else 0
        return rows

    def widest(self, models: Sequence[Model]) -> Model:
        """Return the model, of a band or of a template, that needs the widest margin."""
        widest = max((model.profile for model in models), key=lambda profile: profile.fwhm)
        sources = [replace(self.model, profile=source_of(widest, size)) for size in self.sizes]
        return max((*models, *sources), key=margin)


def source_of(point: Profile, size: Size | None) -> Profile:
    """Return a source of some size, as seen through a PSF."""
    return point if size is None else convolved(point, *size)


class Given(NamedTuple):
    """Rows of x and y to measure at, and their places in the user's list; -1 for a neighbour."""

    places: NDArray
    positions: NDArray


@dataclass(frozen=True, eq=False)
class Part:
    """The bands on one grid, None where one is absent.

    Attributes
    ----------
    core : Box
        The pixels whose peaks are wanted.
    shares : ndarray
        The area that each pixel adds to the search: 0 outside the part's own ground.
    given : Given, optional
        Where to measure, in place of a search.
    stretch : ndarray, optional
        How much wider than its profile a source is at each pixel.
    phase : callable
        Gives the effects of HEALPix pixels on the filter of a band, or for None of the combination.
    """

    layers: Sequence[Layer | None]
    core: Box
    shares: NDArray
    given: Given | None = None
    stretch: NDArray | None = None
    phase: Callable[[int | None, Filter], PixelPhase] = lambda _band, _filter: NO_PHASE


class Searched(NamedTuple):
    """The background of one template in one region, and the pixels that were searched for it."""

    statistics: PeakStatistics
    skewness: float
    pixels: float


@dataclass(frozen=True, eq=False)
class Images:
    """What an inspection keeps of a region or a part: its first template's images of the core.

    Attributes
    ----------
    maps : Maps
        In the first band's flux.
    beaten : ndarray of dtype PEAK
        The peaks that lost to a rival, in the same unit.
    subtracted : dict
        For each band of flat images: its data without their sky and their sources.
    """

    maps: Maps
    calibration: Calibration
    beaten: NDArray
    subtracted: dict[int, NDArray]

    def scaled(self, factor: float) -> "Images":
        """Return them with the combination in another unit. Its maps are changed in place."""
        for image in (*self.maps, self.beaten["noise"]):
            image *= factor
        filter_ = self.calibration.filter
        spectrum = Spectrum(filter_.spectrum.q, filter_.spectrum.power * factor**2)
        return replace(
            self, calibration=replace(self.calibration, filter=replace(filter_, spectrum=spectrum))
        )


@dataclass(frozen=True, eq=False)
class RegionResult:
    """What one coverage region of a part holds.

    Attributes
    ----------
    peaks, troughs : ndarray of dtype `Plan.row`
        Their ``depth`` is at first that inside the region.
    searched : dict
        For each template that the region's bands can see.
    area : float
        The sum of the region's `Part.shares`.
    widths, overlap
        The FWHM of each template, and how alike they are if there are several.
    """

    peaks: NDArray
    troughs: NDArray
    searched: dict[int, Searched]
    area: float
    widths: NDArray
    overlap: Overlap | None


class PartResult(NamedTuple):
    """What a tile or a patch holds."""

    regions: list[RegionResult]
    images: Images | None

    def changed(self, change: Callable[[NDArray], NDArray]) -> "PartResult":
        """Return it with the same change made to all its peaks and troughs."""
        regions = [
            replace(r, peaks=change(r.peaks), troughs=change(r.troughs)) for r in self.regions
        ]
        return PartResult(regions, self.images)
