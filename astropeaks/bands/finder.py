"""The finder for several bands at once."""

import warnings
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import NDArray

from astropeaks.bands.band import are_maps, as_bands
from astropeaks.bands.catalog import BandRun
from astropeaks.bands.flat import ImageBands
from astropeaks.bands.inspection import BandImageInspection, BandSkyInspection
from astropeaks.bands.plan import Plan
from astropeaks.bands.seds import as_seds, fluxes_of, power_law_of
from astropeaks.bands.sphere import SkyBands
from astropeaks.detection.columns import check_prior
from astropeaks.detection.fields import FinderOfFields
from astropeaks.engine import EVERYTHING, Criterion, Floor
from astropeaks.filters.extended import as_profiles
from astropeaks.healpix.arguments import CRITERIA, choose_criterion


@dataclass(eq=False, repr=False)
class MultiBandFinder(FinderOfFields):
    """Find sources in several bands at once, with a known number of false detections.

    The bands are HEALPix maps, or flat images on one grid. In each patch or tile they are combined,
    by the cross-spectra measured there, into the image in which a source of the given spectrum has
    the least noise. What the bands share, such as the CMB, cancels.

    Give at most one of `snr`, `n_spurious`, `spurious_density` and `fdr`. None means ``snr=5``.

    Parameters
    ----------
    sed : float, "sz" or sequence of float, optional
        The spectrum: the index α of a flux density that goes as ``frequency**α``, by default 0;
        the thermal Sunyaev-Zeldovich effect; or one relative flux for each band.
    seds : sequence, optional
        In place of `sed`: several spectra, of which each source gets its best.
    profile : `BetaProfile`, `GNFWProfile` or a list of them, optional
        The source before the beam or the PSF, by default a point. Each source gets its best.
    snr : float, optional
        The least signal-to-noise ratio.
    n_spurious : float, optional
        The number of false detections to expect in all, whatever the spectra and sizes tried.
    spurious_density : `~astropy.units.Quantity` or float, optional
        The number of false detections to expect per solid angle of a map, or per pixel of an image.
    fdr : float, optional
        The share of false rows to expect at most (Benjamini-Hochberg).
    prior : frozen scipy.stats distribution, optional
        Of the amplitudes, in σ of the matched filter. It adds the column ``likelihood_ratio``,
        and is the prior of an inspection's deboosted fluxes and counts.
    workers : int, optional
        The number of threads. By default, one for each core.
    executor : `concurrent.futures.Executor`, optional
        Runs the patches or tiles in place of threads, such as ``client.get_executor()`` of Dask.
    progress_bar : bool, optional
        Whether to show one.

    Examples
    --------
    >>> import numpy as np
    >>> from astropeaks import Band, MultiBandFinder
    >>> y, x = np.mgrid[:101, :101]
    >>> star = 3 * 2 ** (-4 * ((x - 30) ** 2 + (y - 60) ** 2) / 3.0**2)
    >>> images = star + np.random.default_rng(1).normal(size=(3, 101, 101))
    >>> table = MultiBandFinder(n_spurious=0.01)([Band(image, fwhm=3.0) for image in images])
    >>> [(round(row["x_centroid"]), round(row["y_centroid"])) for row in table]
    [(30, 60)]
    """

    sed: Any = None
    _: KW_ONLY
    seds: Any = None
    profile: Any = None
    snr: float | None = None
    n_spurious: float | None = None
    spurious_density: Any = None
    fdr: float | None = None
    prior: Any = None
    workers: int | None = None
    executor: Executor | None = None
    progress_bar: bool = False

    def __post_init__(self) -> None:
        as_seds(self.sed, self.seds)
        as_profiles(self.profile)
        check_prior(self.prior)
        has_unit = isinstance(self.spurious_density, u.Quantity)
        (choose_criterion if has_unit else Criterion.choose)(**self._criteria())
        self._spread()

    def find_sources(
        self,
        bands: Any,
        mask: Any = None,
        *,
        galactic_cut: u.Quantity | None = None,
        positions: Any = None,
    ) -> QTable:
        """Find the sources of some bands. Calling the finder does the same.

        Parameters
        ----------
        bands : list of `Band`
            A file or an array that needs no description may stand for its band.
        mask : array-like of bool or path-like, optional
            What to leave out in every band, as for the single-band finders. For maps, an array has
            the first band's ordering and frame.
        galactic_cut : `~astropy.units.Quantity`, optional
            For maps: exclude the sky within this angle of the Galactic plane.
        positions : `~astropy.coordinates.SkyCoord` or array-like of shape (n, 2), optional
            Measure exactly there, and search for nothing. Images take x and y too. There is a row
            for each, in their order, with NaN where no band has data.

        Returns
        -------
        `~astropy.table.QTable`
            One row for each source; empty if there is none. ``psf_flux`` is in the first band, and
            each band has the columns ``flux_<name>`` and ``flux_<name>_err``.
        """
        data = self._read(bands, mask, galactic_cut)
        if positions is not None:
            points = data.points_of(positions)
            return self._run(data, galactic_cut, Floor(), points).at_positions(points)
        run = self._run(data, galactic_cut)
        return run.catalog(run.criterion)

    __call__ = find_sources

    def inspect(
        self, bands: Any, mask: Any = None, *, galactic_cut: u.Quantity | None = None
    ) -> BandSkyInspection | BandImageInspection:
        """Search some bands and keep everything behind the catalogue.

        Parameters
        ----------
        bands, mask, galactic_cut
            As for `find_sources`.

        Returns
        -------
        SkyInspection or Inspection
            As the finder for one such band returns, with what
            `~astropeaks.bands.inspection.BandInspection` adds.
        """
        data = self._read(bands, mask, galactic_cut)
        run = self._run(data, galactic_cut, EVERYTHING)
        if isinstance(data, SkyBands):
            return BandSkyInspection(run, data)
        return BandImageInspection(run, data)

    def _read(self, bands: Any, mask: Any, galactic_cut: Any) -> SkyBands | ImageBands:
        if are_maps(named := as_bands(bands)):
            return SkyBands(named, mask, galactic_cut)
        if galactic_cut is not None:
            raise ValueError("galactic_cut is for HEALPix maps, and these bands are images")
        return ImageBands(named, mask, points=not as_profiles(self.profile))

    def _run(
        self,
        data: SkyBands | ImageBands,
        galactic_cut: u.Quantity | None,
        floor: Floor | None = None,
        points: NDArray | None = None,
    ) -> BandRun:
        """Search as deep as the criterion needs or to a `floor`, or measure at some `points`."""
        seds, profiles = as_seds(self.sed, self.seds), as_profiles(self.profile)
        criterion, bands = data.criterion(**self._criteria()), data.passbands
        fluxes = np.array([fluxes_of(sed, bands) for sed in seds])
        if floor is not None and len(profiles) > 1:
            raise ValueError(f"inspect and positions take one profile, not {len(profiles)}")
        if floor == EVERYTHING and not fluxes[0, 0]:
            raise ValueError(
                f"inspect states its limits in the first band, {bands[0].name}, where the first "
                "spectrum has no flux; put another band or another spectrum first"
            )
        sizes = [(profile, data.radius_of(profile)) for profile in profiles]
        names, floor = [band.name for band in bands], floor or data.floor(criterion)
        plan = Plan(names, fluxes, sizes or [None], data.model, floor, power_law_of(bands))
        parts = data.search(plan, self._spread(), points)
        if points is None and not any(part.regions for part in parts):
            warnings.warn("The bands have no unmasked area to search.", AstropyUserWarning, 3)
        settings = self._recorded() | self._spectra() | {"galactic_cut": galactic_cut}
        return BandRun(data, plan, parts, seds, profiles, criterion, settings, self.prior)

    def _criteria(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in CRITERIA}

    def _spectra(self) -> dict[str, Any]:
        """`sed` or `seds` in full, as plain values."""
        seds = [list(s) if isinstance(s, tuple) else s for s in as_seds(self.sed, self.seds)]
        return {"sed": seds[0]} if self.seds is None else {"seds": seds}

    def _shown(self) -> dict[str, Any]:
        return super()._shown() | self._spectra()
