"""The finder for flat images."""

from concurrent.futures import Executor
from copy import copy
from dataclasses import replace
from typing import Any

from astropy.table import QTable
from photutils.detection import DAOStarFinder, StarFinderBase

from astropeaks.detection.advice import warn_of_rows
from astropeaks.detection.beam import resolve_beam
from astropeaks.detection.claims.verdicts import questioned, with_checked_gain
from astropeaks.detection.columns import plain
from astropeaks.detection.daofind.arguments import OldAttributes, old_bounds, old_name
from astropeaks.detection.inspection import Inspection
from astropeaks.detection.measuring import as_places
from astropeaks.detection.observation import unpack
from astropeaks.detection.pickles import flat_state, read_flat_state
from astropeaks.detection.selection import Run
from astropeaks.detection.settings import (
    ARGUMENTS,
    CALIBRATED_FOR,
    CRITERIA,
    ROUNDNESS,
    SHARPNESS,
    UNCALIBRATED,
    Settings,
    checked_level,
)
from astropeaks.engine import RESOLUTION, Reference


class NeymanPearsonFinder(OldAttributes, StarFinderBase):
    """Find the point sources of an image, with a known number of false detections.

    The image is filtered, by default with the matched filter for its own background, and each
    peak is put to a Neyman-Pearson test of its height and curvature. It takes the arguments of
    `photutils.detection.DAOStarFinder`, and its table starts with the same columns.

    Give at most one of `threshold`, `snr`, `n_spurious`, `spurious_density` and `fdr`.
    None means ``snr=5``. Each argument is also an attribute, which is checked when it is set.

    Parameters
    ----------
    threshold : float, 2-D array or Quantity, optional
        In the image's unit. k times the rms of a pixel about the local sky asks for a k-sigma
        detection, whatever the colour of the noise.
    fwhm : float or Quantity, optional
        The major-axis FWHM of a source as the pixels record it: in pixels, or as an angle if the
        image has a WCS. By default it comes from `psf`, from `kernel`, from the header's ``BMAJ``,
        ``BMIN`` and ``BPA``, or else from the image's stars. Unless `psf` or the header states the
        shape, it is only the first guess at the PSF, and the size of DAOFIND's box.
    ratio : float, optional
        The minor over the major axis.
    theta : float, optional
        The angle of the major axis, in degrees counter-clockwise from +x.
    sigma_radius : float, optional
        The radius, in sigma, of the box behind DAOFIND's columns. It does not affect the filter.
    sharplo, sharphi, roundlo, roundhi : float, optional
        The photutils 2.x spellings of `sharpness_range` and `roundness_range`.
    exclude_border : bool, optional
        Whether to drop sources whose DAOFIND box leaves the image.
    n_brightest : int, optional
        Keep only this many, in descending order of ``flux``.
    peak_max : float or Quantity, optional
        Drop sources whose ``peak`` is above this.
    xycoords : array_like, shape (n, 2), optional
        Measure the sources at these (x, y) pixel positions, in this order, whatever their S/N.
    min_separation : float, optional
        Drop a source within this many pixels of a brighter one. By default only what the data
        cannot resolve is merged, which is under half a FWHM at best.
    scale_threshold : bool, optional
        If False, `threshold` is a plain cut on the amplitude.
    sharpness_range, roundness_range : (float, float) or None, optional
        Drop sources that lie outside these ranges. The default ranges drop only those that miss
        them by more than three times their noise, and that do not have the PSF's shape either.
    snr : float, optional
        The least signal-to-noise ratio.
    n_spurious : float, optional
        The number of false detections to expect in the whole image.
    spurious_density : float, optional
        The number of false detections to expect per pixel.
    fdr : float, optional
        The share of false rows to expect at most (Benjamini-Hochberg).
    kernel : astropy.convolution.Kernel2D, optional
        The filter to use in place of the matched one. Its normalisation does not matter.
    psf : 2-D array, photutils PSF model or "gaussian", optional
        The shape of a source. By default it is learned from the image's stars. An array is sampled
        as the image is, and centred on its middle. A ``GriddedPSFModel`` varies over the image.
        ``"gaussian"`` is the Gaussian of `fwhm`, `ratio` and `theta`.
    spectrum : float, callable or array_like, optional
        The shape of the background's power spectrum, which is otherwise measured: the index γ of
        ``q**-γ``, a function P(q), or columns (q, P), with q in radians per pixel.
    prior : frozen scipy.stats distribution, optional
        Of the amplitudes, in σ of the matched filter. It adds the column ``likelihood_ratio``.
    gain : float, optional
        Electrons per unit of the image, for the photon noise of each source in its errors. By
        default it is the header's, or else that noise is measured under the bright stars. The
        default adds nothing to an `error` that is given, which is taken to hold it already.
        A gain that the stars' noise contradicts gives a warning, and if it is the header's, it
        gives way to the measured one.
    rivals : bool, optional
        Whether to test each peak against what else it may be: a hot pixel or cosmic ray, a trail,
        a bright star's halo or spike, or a part of a galaxy or of a blend.
    sign : {1, -1, 0}, optional
        Whether to seek peaks, holes or both. A hole has a negative ``psf_flux`` and a positive
        ``snr``. With 0 the false detections of both signs count.
    frequency : Quantity, optional
        Of a map in kelvins or in a surface brightness, which has a WCS. The fluxes from
        ``psf_flux`` on are then in janskys.
    profile : BetaProfile, GNFWProfile or a list of them, optional
        The source before the PSF, by default a point. Each source gets one row, with the ``size``
        of its best profile and that profile's total flux. The PSF is then not learned.
    saturation : float or Quantity, optional
        The value of a pixel at which the detector saturates. A star that reaches it gets one row,
        flagged `Flag.SATURATED`. By default it is the header's ``SATURATE``, or else the level at
        which the tops of stars are flat. ``numpy.inf`` means that nothing is saturated.
    aperture_radii : sequence of float, optional
        In pixels. Each adds the columns ``aperture_flux_0`` and ``aperture_flux_err_0``, and so on.
        ``meta["aperture_correction_0"]`` is the factor from there to a star's whole flux.
    workers : int, optional
        The number of threads for an image of several tiles. By default, one for each core.
    executor : concurrent.futures.Executor, optional
        Runs the tiles in place of threads, such as ``client.get_executor()`` of Dask.
    progress_bar : bool, optional
        Whether to show one.
    brightest, peakmax : optional
        The photutils 2.x spellings of `n_brightest` and `peak_max`.

    Examples
    --------
    >>> import numpy as np
    >>> from astropeaks import NeymanPearsonFinder
    >>> y, x = np.mgrid[:101, :101]
    >>> image = 20 * 2 ** (-4 * ((x - 30) ** 2 + (y - 60) ** 2) / 3.0**2)
    >>> image += np.random.default_rng(1).normal(size=image.shape)
    >>> table = NeymanPearsonFinder(fwhm=3.0, n_spurious=0.01)(image)
    >>> [(round(row["x_centroid"]), round(row["y_centroid"])) for row in table]
    [(30, 60)]
    """

    def __init__(
        self,
        threshold: Any = None,
        fwhm: Any = None,
        ratio: float = 1.0,
        theta: Any = 0.0,
        sigma_radius: float = 1.5,
        sharplo: float | None = None,
        sharphi: float | None = None,
        roundlo: float | None = None,
        roundhi: float | None = None,
        exclude_border: bool = False,
        n_brightest: int | None = None,
        peak_max: Any = None,
        xycoords: Any = None,
        min_separation: float | None = None,
        scale_threshold: bool = True,
        *,
        sharpness_range: tuple[float, float] | None = SHARPNESS,
        roundness_range: tuple[float, float] | None = ROUNDNESS,
        snr: float | None = None,
        n_spurious: float | None = None,
        spurious_density: float | None = None,
        fdr: float | None = None,
        kernel: Any = None,
        psf: Any = None,
        spectrum: Any = None,
        prior: Any = None,
        gain: Any = None,
        rivals: bool = True,
        sign: int = 1,
        frequency: Any = None,
        profile: Any = None,
        saturation: Any = None,
        aperture_radii: Any = None,
        workers: int | None = None,
        executor: Executor | None = None,
        progress_bar: bool = False,
        brightest: int | None = None,
        peakmax: Any = None,
    ) -> None:
        for name in ARGUMENTS:  # a subclass may have set some before it called this
            self.__dict__.pop(name, None)
        self._settings = Settings(
            threshold=threshold,
            fwhm=fwhm,
            ratio=ratio,
            theta=theta,
            sigma_radius=sigma_radius,
            sharpness_range=old_bounds("sharp", sharplo, sharphi, sharpness_range, SHARPNESS),
            roundness_range=old_bounds("round", roundlo, roundhi, roundness_range, ROUNDNESS),
            exclude_border=exclude_border,
            n_brightest=old_name("brightest", brightest, "n_brightest", n_brightest),
            peak_max=old_name("peakmax", peakmax, "peak_max", peak_max),
            xycoords=xycoords,
            min_separation=min_separation,
            scale_threshold=scale_threshold,
            snr=snr,
            n_spurious=n_spurious,
            spurious_density=spurious_density,
            fdr=fdr,
            kernel=kernel,
            psf=psf,
            spectrum=spectrum,
            prior=prior,
            gain=gain,
            rivals=rivals,
            sign=sign,
            frequency=frequency,
            profile=profile,
            saturation=saturation,
            aperture_radii=aperture_radii,
            workers=workers,
            executor=executor,
            progress_bar=progress_bar,
        )

    def __call__(
        self,
        data: Any,
        mask: Any = None,
        *,
        error: Any = None,
        wcs: Any = None,
        polarization: bool | str = False,
    ) -> QTable | None:
        """Find the sources of an image; see `find_stars`."""
        # A subclass may have overridden `find_stars` with DAOStarFinder's arguments alone.
        options = {"error": error, "wcs": wcs, "polarization": polarization or None}
        given = {name: value for name, value in options.items() if value is not None}
        return self.find_stars(data, mask=mask, **given)

    def find_stars(
        self,
        data: Any,
        mask: Any = None,
        *,
        error: Any = None,
        wcs: Any = None,
        polarization: bool | str = False,
    ) -> QTable | None:
        """Find the sources of an image.

        Parameters
        ----------
        data : 2-D array, Quantity, MaskedArray, NDData or CCDData
            The image, with or without its sky. It brings its own mask, uncertainty, unit, WCS
            and header if it has them. Non-finite pixels are masked.
        mask : 2-D array of bool, optional
            True where a pixel is excluded, in addition to any mask of `data`.
        error : float, 2-D array or Quantity, optional
            The rms of each pixel. Where the image is noisier than this, the image is believed,
            unless `spectrum` is given too.
        wcs : astropy.wcs.WCS, optional
            For the column ``sky_centroid``, and for a `fwhm` that is an angle.
        polarization : bool or {"iau", "cosmo"}, optional
            Also measure Q and U at each source. `data` is then I, Q and U, of shape (3, ny, nx),
            or what `~astropeaks.io.read_image` made of such a cube. A name says which sign U has;
            by default that is the header's ``POLCCONV``, or else the IAU's.

        Returns
        -------
        QTable or None
            One row for each source. None, with a `~photutils.utils.NoDetectionsWarning`, if there
            is none.
        """
        table = find_catalog(self, data, mask, error=error, wcs=wcs, polarization=polarization)
        return table if len(table) else None

    def inspect(
        self,
        data: Any,
        mask: Any = None,
        *,
        error: Any = None,
        wcs: Any = None,
        polarization: bool | str = False,
    ) -> Inspection:
        """Search an image and keep everything behind the catalogue.

        Parameters
        ----------
        data, mask, error, wcs, polarization
            As for `find_stars`.

        Returns
        -------
        Inspection
            The maps, the spectrum, the filter and all the peaks. It takes about twice the
            memory of the image in double precision, and is not for storing.
        """
        observation = unpack(data, mask, error, wcs, polarization)
        return Inspection(Run.of(self._settings, observation, everything=True))

    def measure(
        self,
        data: Any,
        positions: Any,
        mask: Any = None,
        *,
        error: Any = None,
        wcs: Any = None,
        polarization: bool | str = False,
    ) -> QTable:
        """Measure the fluxes at given positions, as for colours and light curves.

        The positions are held. The fluxes are solved together, and with those of the image's other
        sources. The criterion and the cuts do not apply.

        Parameters
        ----------
        data, mask, error, wcs, polarization
            As for `find_stars`.
        positions : array_like of shape (n, 2), SkyCoord or Table
            Pixels (x, y) from 0, places on the sky, or a catalogue's ``x_centroid`` and
            ``y_centroid``.

        Returns
        -------
        QTable
            One row for each position, in order, with the columns of a catalogue. A flux may be
            negative, and so is its ``snr`` then. A position that is off the image (`Flag.OUTSIDE`)
            or wholly masked (`Flag.MASKED`) has NaN, and one given twice has `Flag.DUPLICATE`.
        """
        observation = unpack(data, mask, error, wcs, polarization)
        run = Run.of(self._settings, observation, places=as_places(positions, observation.wcs))
        return run.table(run.measured())

    def calibrated(
        self, data: Any, mask: Any = None, *, error: Any = None, wcs: Any = None
    ) -> "NeymanPearsonFinder":
        """Return a finder that keeps the PSF and the spectrum of an image, and learns no more.

        It is for cut-outs too small to show them, and for later frames that share them. The sky
        and the level of the noise are still measured in each. A PSF that varies does so only in
        images of the same shape as this one; others get its mean. Setting `fwhm`, `ratio`,
        `theta`, `kernel`, `psf` or `spectrum` on the new finder makes it forget.

        Parameters
        ----------
        data, mask, error, wcs
            As for `find_stars`.

        Returns
        -------
        NeymanPearsonFinder
            A copy of this finder, which is left as it was.
        """
        observation, finder = questioned(unpack(data, mask, error, wcs)), copy(self)
        beam = resolve_beam(self._settings, observation)
        if beam.on_sky is not None:
            raise ValueError("the beam changes with this image's WCS, so it has no one PSF to keep")
        kept = Reference.of(observation.image, beam.model, beam.gaussian)
        if with_checked_gain(observation, kept.calibration, self.gain)[1]:
            model = replace(beam.model, gain=None)
            kept = Reference.of(observation.image, model, beam.gaussian)
        finder._settings = replace(self._settings, calibration=kept, calibration_lost=False)
        return finder

    @property
    def kernel(self) -> Any:
        """The filter that was given, or else ``DAOStarFinder``'s kernel, if `fwhm` is in pixels.

        The second is behind DAOFIND's columns only; `inspect` has the filter that finds sources.
        """
        given = self._settings.kernel
        return getattr(self._daofind(), "kernel", None) if given is None else given

    @property
    def threshold_eff(self) -> Any:
        """As in ``DAOStarFinder``: the height at which ``daofind_mag`` is 0, or None if unknown.

        Setting it sets `threshold` to match, in place of any other criterion.
        """
        if self.threshold is None or not self.scale_threshold:
            return self.threshold
        daofind = self._daofind()
        return daofind and self.threshold * daofind.threshold_eff

    @threshold_eff.setter
    def threshold_eff(self, value: Any) -> None:
        value = checked_level(value, "threshold_eff", (0, 2))
        if value is not None and self.scale_threshold:
            if (daofind := self._daofind()) is None:
                raise ValueError("threshold_eff needs a fwhm in pixels; set threshold instead")
            value = value / daofind.threshold_eff
        criteria: dict[str, Any] = dict.fromkeys(CRITERIA) | {"threshold": value}
        self._settings = replace(self._settings, **criteria)

    @property
    def min_separation(self) -> float | None:
        """The separation that was given, or else about the least resolved, if that is known."""
        settings = self._settings
        if settings.min_separation is not None or settings.pixel_fwhm is None:
            return settings.min_separation
        return max(RESOLUTION * settings.pixel_fwhm * settings.ratio**0.5, 1.0)

    def _daofind(self) -> Any:
        if self._settings.pixel_fwhm is None:
            return None
        shape = {name: getattr(self, name) for name in ("fwhm", "ratio", "theta", "sigma_radius")}
        return DAOStarFinder(1.0, **shape)

    def __getattr__(self, name: str) -> Any:
        if name not in ARGUMENTS:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self._settings, name)

    def __setattr__(self, name: str, value: Any) -> None:
        # New settings, so that a search under way and any Inspection keep theirs.
        if name in ARGUMENTS and "_settings" in vars(self):
            changes = (UNCALIBRATED if name in CALIBRATED_FOR else {}) | {name: value}
            name, value = "_settings", replace(self._settings, **changes)
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return flat_state(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        arguments, calibration, others = read_flat_state(state)
        NeymanPearsonFinder.__init__(self, **arguments)
        vars(self._settings).update(calibration)
        self.__dict__.update(others)

    def __copy__(self) -> "NeymanPearsonFinder":
        # Unlike a pickle, a copy keeps the executor, and need not draw the PSF again.
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *ARGUMENTS})

    def _shown(self) -> dict[str, Any]:
        """Return the arguments of ``DAOStarFinder``, and those of ours that are set."""
        shown = self._settings.recorded()
        last = list(shown).index("scale_threshold")
        return {
            name: value if name.endswith("_range") else plain(value)
            for n, (name, value) in enumerate(shown.items())
            if n <= last or not (value is None or (name in ("rivals", "sign") and value == 1))
        }

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value}" for name, value in self._shown().items())
        return f"{type(self).__name__}({arguments})"

    def __str__(self) -> str:
        lines = (f"{name}: {value}" for name, value in self._shown().items())
        return "\n".join([f"<{type(self).__name__}>", *lines])


def find_catalog(
    finder: NeymanPearsonFinder,
    data: Any,
    mask: Any = None,
    *,
    error: Any = None,
    wcs: Any = None,
    polarization: bool | str = False,
) -> QTable:
    """Do as ``finder.find_stars``, warning included, but return an empty table in place of None."""
    run = Run.of(finder._settings, unpack(data, mask, error, wcs, polarization))
    rows = run.rows()
    warn_of_rows(run, rows)
    return run.table(rows)
