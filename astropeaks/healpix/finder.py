"""The finder for all-sky maps."""

import os
import warnings
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import astropy.units as u
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from astropy.utils.exceptions import AstropyUserWarning

from astropeaks.detection.columns import check_prior
from astropeaks.detection.fields import FinderOfFields
from astropeaks.detection.flux import gigahertz
from astropeaks.detection.settings import check_kernel, checked_sign
from astropeaks.engine import EVERYTHING, Criterion, Floor
from astropeaks.filters.extended import as_profiles
from astropeaks.healpix.arguments import CRITERIA, choose_criterion, latitude_cut
from astropeaks.healpix.catalog import SkyRun
from astropeaks.healpix.geometry.frames import given_vectors
from astropeaks.healpix.inspection import SkyInspection
from astropeaks.healpix.instrument.beams import make_beam
from astropeaks.healpix.instrument.identify import identify
from astropeaks.healpix.layout import lay_out, on_multipoles, warn_if_coarse
from astropeaks.healpix.maps.ordering import warn_if_misordered
from astropeaks.healpix.maps.sky import Sky
from astropeaks.healpix.maps.stokes import Stokes, gather
from astropeaks.healpix.projection import Plan
from astropeaks.healpix.search import best_sizes, measure_sky, search_sky, sky_floor


@dataclass(eq=False, repr=False)
class HealpixFinder(FinderOfFields):
    """Find the point sources of a HEALPix map, with a known number of false detections.

    The sphere is searched in overlapping flat patches, each with its own spectrum, filter and
    noise, and one decision is then made for the whole unmasked sky.

    Give at most one of `snr`, `n_spurious`, `spurious_density` and `fdr`. None means ``snr=5``.

    Parameters
    ----------
    fwhm : `~astropy.units.Quantity`, optional
        The FWHM of the instrument's Gaussian beam. It may be left out for the file of a Planck
        frequency map.
    beam : array-like or path-like, optional
        In place of `fwhm`: the window B_l from l = 0, or a file that holds it.
    frequency : `~astropy.units.Quantity`, optional
        Of the map, which turns temperatures into janskys. A Planck file brings its own.
    pixel_window : bool, optional
        False for a map whose pixels are samples of the sky, not averages over it.
    snr : float, optional
        The least signal-to-noise ratio.
    n_spurious : float, optional
        The number of false detections to expect in the whole unmasked sky.
    spurious_density : `~astropy.units.Quantity`, optional
        The number of false detections to expect per solid angle, such as ``0.01 / u.deg**2``.
    fdr : float, optional
        The share of false rows to expect at most (Benjamini-Hochberg).
    sign : {1, -1, 0}, optional
        Seek peaks, holes or both. A hole has ``psf_flux`` < 0 and ``snr`` > 0. With both, the
        false detections of the two signs are counted together.
    kernel : `~astropy.convolution.Kernel2D`, optional
        The filter to use in place of the matched one. Give its width as an angle; a size in
        pixels is in those of the map.
    spectrum : float, callable or array-like, optional
        The shape of the map's power spectrum, noise and beam included, which is otherwise
        measured in each patch: the index γ of ``l**-γ``, a function C(l), an array C_l from
        l = 0, or columns (l, C_l).
    prior : frozen scipy.stats distribution, optional
        Of the amplitudes, in σ of the matched filter. It adds the column ``likelihood_ratio``,
        and is the prior of an inspection's deboosted fluxes and counts.
    profile : `BetaProfile`, `GNFWProfile` or a list of them, optional
        The source before the beam, by default a point. Each source gets one row, with the ``size``
        of its best profile and that profile's total flux.
    workers : int, optional
        The number of threads. By default, one for each core.
    executor : `concurrent.futures.Executor`, optional
        Runs the patches in place of threads, such as ``client.get_executor()`` of Dask.
    progress_bar : bool, optional
        Whether to show one.
    """

    fwhm: u.Quantity | None = None
    _: KW_ONLY
    beam: Any = None
    frequency: u.Quantity | None = None
    pixel_window: bool = True
    snr: float | None = None
    n_spurious: float | None = None
    spurious_density: u.Quantity | None = None
    fdr: float | None = None
    sign: int = 1
    kernel: Any = None
    spectrum: Any = None
    prior: Any = None
    profile: Any = None
    workers: int | None = None
    executor: Executor | None = None
    progress_bar: bool = False

    def __post_init__(self) -> None:
        # A beam file may need the map's frequency, so it is read with the map.
        if self.fwhm is not None or not isinstance(self.beam, str | os.PathLike):
            make_beam(self.fwhm, self.beam)
        if self.frequency is not None:
            gigahertz(self.frequency)
        if self.spectrum is not None:
            on_multipoles(self.spectrum)
        checked_sign(self.sign)
        check_kernel(self.kernel)
        check_prior(self.prior)
        for profile in as_profiles(self.profile):
            profile.radians()
        self._criterion()
        self._spread()

    def find_sources(
        self,
        sky: Any,
        mask: Any = None,
        *,
        nest: bool | None = None,
        frame: Any = None,
        variance: Any = None,
        hits: Any = None,
        column: str | int | None = None,
        temperature: str | None = None,
        galactic_cut: u.Quantity | None = None,
        polarization: bool | str = False,
        positions: SkyCoord | None = None,
    ) -> QTable:
        """Find the sources of a map. Calling the finder does the same.

        Parameters
        ----------
        sky : array-like, `~astropy.units.Quantity`, path-like or `~astropeaks.io.SkyMap`
            The map, or its file. UNSEEN, non-finite and masked pixels are left out.
        mask : array-like of bool, path-like or `~astropeaks.io.SkyMap`, optional
            At any nside. An array is True where the sky is excluded, and has the map's ordering
            and frame. A file follows the surveys' convention, in which 1 is kept.
        nest : bool, optional
            True for NESTED ordering. By default the file's, or else RING.
        frame : {"galactic", "equatorial", "ecliptic"}, optional
            By default the file's, or else Galactic.
        variance, hits : array-like, optional
            The noise variance or the number of observations of each pixel; by default the
            file's. Only their pattern is used: the level of the noise is measured.
        column : str or int, optional
            The column of a file. By default its intensity.
        temperature : {"cmb", "rj"}, optional
            Whether kelvins are thermodynamic or Rayleigh-Jeans. By default the file's, or else
            thermodynamic.
        galactic_cut : `~astropy.units.Quantity`, optional
            Exclude the sky within this angle of the Galactic plane.
        polarization : bool or {"iau", "cosmo"}, optional
            Also measure Q and U at each source; `sky` is then a file that has them, or three
            rows I, Q and U. A name says which sign U has; by default that is the file's
            ``POLCCONV``, or else HEALPix's "cosmo".
        positions : `~astropy.coordinates.SkyCoord`, optional
            Measure exactly there, and search for nothing. There is a row for each, in their
            order, with NaN where the map is masked.

        Returns
        -------
        `~astropy.table.QTable`
            One row for each source, strongest first; empty if there is none.
            ``meta["notes"]`` says what was recognised or assumed.
        """
        data, stokes = gather(
            sky,
            polarization,
            mask=mask,
            nest=nest,
            frame=frame,
            variance=variance,
            hits=hits,
            column=column,
            temperature=temperature,
        )
        if positions is not None:
            return self._run(data, stokes, galactic_cut, positions=positions).at_positions()
        run = self._run(data, stokes, galactic_cut)
        return run.catalog(run.criterion)

    __call__ = find_sources

    def measure(self, sky: Any, positions: SkyCoord, mask: Any = None, **options: Any) -> QTable:
        """Measure a map at given positions, with their fluxes fitted together.

        Parameters
        ----------
        sky, positions, mask, **options
            As for `find_sources`.

        Returns
        -------
        `~astropy.table.QTable`
            One row for each position, in order. A flux may be negative, and is NaN under a mask.
        """
        given_vectors(positions)  # None would start a search
        return self.find_sources(sky, mask, positions=positions, **options)

    def inspect(
        self, sky: Any, mask: Any = None, *, galactic_cut: u.Quantity | None = None, **options: Any
    ) -> SkyInspection:
        """Search a map and keep everything behind the catalogue.

        Parameters
        ----------
        sky, mask, galactic_cut, **options
            As for `find_sources`.

        Returns
        -------
        `~astropeaks.healpix.inspection.SkyInspection`
            The filtered and the subtracted map, the selection function and all the peaks.
        """
        if options.pop("positions", None) is not None:
            raise ValueError("inspect searches the whole map; for positions, call the finder")
        data, stokes = gather(sky, options.pop("polarization", False), mask=mask, **options)
        return SkyInspection(self._run(data, stokes, galactic_cut, everything=True))

    def _run(
        self,
        sky: Sky,
        stokes: Stokes | None,
        galactic_cut: u.Quantity | None,
        *,
        everything: bool = False,
        positions: SkyCoord | None = None,
    ) -> SkyRun:
        instrument = identify(sky, self.fwhm, self.beam, self.frequency, self.pixel_window)
        profiles, criterion = as_profiles(self.profile), self._criterion()
        if len(profiles) > 1 and (everything or positions is not None):
            raise ValueError(f"inspect and positions take one profile, not {len(profiles)}")
        sources = [instrument.seeing(one, sky.nside) for one in profiles] or [instrument]
        cut, searches = latitude_cut(galactic_cut), []
        warn_if_misordered(sky)
        for source in sources:
            layout, tiling = lay_out(sky.nside, source, self.kernel, self.spectrum)
            plan = Plan(layout.seeking(checked_sign(self.sign)), Floor(), cut, stokes)
            warn_if_coarse(source, sky.nside)
            if positions is None:
                floor = EVERYTHING if everything else sky_floor(criterion, sky, layout, cut)
                searches.append(search_sky(sky, replace(plan, floor=floor), tiling, self._spread()))
            else:
                vectors = given_vectors(positions)
                searches.append(measure_sky(sky, plan, tiling, self._spread(), vectors))
        if positions is None and not searches[0].patches:
            warnings.warn("The map has no unmasked area to search.", AstropyUserWarning, 3)
        settings = self._recorded() | {"galactic_cut": galactic_cut}
        found = sources, profiles, best_sizes(searches), criterion
        return SkyRun(sky, instrument, *found, settings, self.prior, stokes is not None)

    def _criterion(self) -> Criterion:
        return choose_criterion(**{name: getattr(self, name) for name in CRITERIA})
