"""The finder for several bands at once."""

import warnings
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from astropy.utils.exceptions import AstropyUserWarning

from astropeaks.bands import catalog
from astropeaks.bands.band import are_maps, as_bands
from astropeaks.bands.flat import ImageBands
from astropeaks.bands.parts import Plan
from astropeaks.bands.seds import as_seds, fluxes_of
from astropeaks.bands.sphere import SkyBands
from astropeaks.detection.columns import decision_meta, describe_columns, plain
from astropeaks.detection.pickles import PickledByFields
from astropeaks.engine import Criterion, decide
from astropeaks.filters.extended import as_profiles
from astropeaks.healpix.arguments import CRITERIA, choose_criterion
from astropeaks.numerics.parallel import Spread


@dataclass(eq=False, repr=False)
class MultiBandFinder(PickledByFields):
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
    workers: int | None = None
    executor: Executor | None = None
    progress_bar: bool = False

    def __post_init__(self) -> None:
        as_seds(self.sed, self.seds)
        as_profiles(self.profile)
        self._criterion()
        self._spread()

    def find_sources(
        self, bands: Any, mask: Any = None, *, galactic_cut: u.Quantity | None = None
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

        Returns
        -------
        `~astropy.table.QTable`
            One row for each source; empty if there is none. ``psf_flux`` is in the first band, and
            each band has the columns ``flux_<name>`` and ``flux_<name>_err``.
        """
        named, criterion = as_bands(bands), self._criterion()
        seds, profiles = as_seds(self.sed, self.seds), as_profiles(self.profile)
        data: SkyBands | ImageBands
        if are_maps(named):
            data = SkyBands(named, mask, galactic_cut)
        elif galactic_cut is None:
            data = ImageBands(named, mask, points=not profiles)
        else:
            raise ValueError("galactic_cut is for HEALPix maps, and these bands are images")
        if criterion.name == "spurious_density":
            criterion = Criterion(criterion.name, data.per_pixel(self.spurious_density))
        fluxes = np.array([fluxes_of(sed, data.passbands) for sed in seds])
        sizes = [(profile, data.radius_of(profile)) for profile in profiles]
        plan = Plan(list(named), fluxes, sizes or [None], data.model, data.floor(criterion))
        harvests = [one for part in data.search(plan, self._spread()) for one in part]
        if not harvests:
            warnings.warn("The bands have no unmasked area to search.", AstropyUserWarning, 2)
        return self._catalog(data, plan, catalog.gather(harvests, plan), criterion, galactic_cut)

    __call__ = find_sources

    def _catalog(
        self,
        data: SkyBands | ImageBands,
        plan: Plan,
        found: catalog.Candidates,
        criterion: Criterion,
        galactic_cut: u.Quantity | None,
    ) -> QTable:
        counted = criterion
        if criterion.name == "spurious_density":
            counted = Criterion("n_spurious", criterion.value * found.area)
        decision = decide(counted, found.rows["snr"], found.rows["part"], found.survey)
        rows = found.rows.compress(decision.accepted)
        rows = rows.take(data.order(rows))
        seds, profiles = as_seds(self.sed, self.seds), as_profiles(self.profile)
        table = QTable(
            {
                "id": np.arange(1, len(rows) + 1),
                **data.positions(rows),
                **catalog.measured_columns(rows, found.survey, plan, data.passbands),
                **catalog.template_columns(rows, seds, profiles),
            },
            copy=False,
        )
        describe_columns(table, catalog.descriptions(data.passbands))
        settings = self._recorded() | {"galactic_cut": galactic_cut}
        table.meta.update(decision_meta(criterion, decision, settings) | data.meta(found.area))
        table.meta["settings"] |= self._spectra()
        table.meta |= catalog.band_meta(data.passbands, data.widths(), data.notes)
        return table

    def _criterion(self) -> Criterion:
        given = {name: getattr(self, name) for name in CRITERIA}
        if isinstance(self.spurious_density, u.Quantity):
            return choose_criterion(*given.values())
        return Criterion.choose(**given)

    def _spread(self) -> Spread:
        return Spread(self.workers, self.executor, self.progress_bar)

    def _recorded(self) -> dict[str, Any]:
        """The settings that decide the catalogue."""
        unrecorded = ("workers", "executor", "progress_bar")
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name not in unrecorded}

    def _spectra(self) -> dict[str, Any]:
        """`sed` or `seds` in full, as plain values."""
        seds = [list(s) if isinstance(s, tuple) else s for s in as_seds(self.sed, self.seds)]
        return {"sed": seds[0]} if self.seds is None else {"seds": seds}

    def __repr__(self) -> str:
        given = {name: plain(value) for name, value in self._recorded().items()} | self._spectra()
        shown = (f"{name}={value}" for name, value in given.items() if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"
