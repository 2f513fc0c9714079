"""Everything behind the catalogue of a flat image."""

from functools import cached_property
from typing import Any

import numpy as np
from astropy.convolution import CustomKernel
from astropy.table import QTable
from numpy.typing import NDArray

from astropeaks.detection.columns import describe_columns, with_unit
from astropeaks.detection.observation import Observation
from astropeaks.detection.psf_models import to_photutils
from astropeaks.detection.selection import Run, lost_at, sky_column
from astropeaks.detection.tiles import Search, in_pixel_order
from astropeaks.engine import RIVALS, Criterion, Maps, Model
from astropeaks.filters.spectra import Spectrum
from astropeaks.survey.inspection import BaseInspection
from astropeaks.theory.statistics import PeakStatistics


class Inspection(BaseInspection):
    """Everything behind a catalogue, as `NeymanPearsonFinder.inspect` returns it.

    The maps have the image's shape, are plain arrays in its unit, and are NaN where a pixel was
    masked or rejected. The image itself is not copied, so do not change it meanwhile.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self._keep(run.observation, run.search, run.settings.prior)

    def _keep(self, observation: Observation, search: Search, prior: Any) -> None:
        assert search.maps is not None
        self._observation, self._search, self._prior = observation, search, prior
        self._maps: Maps = search.maps
        self._model, self._survey = search.calibration.model, search.survey

    @property
    def data(self) -> NDArray:
        """The image that was searched."""
        return self._observation.image.data

    @property
    def unit(self) -> Any:
        """The unit of the image and its maps, or None."""
        return self._observation.unit

    @property
    def wcs(self) -> Any:
        """The celestial WCS, or None."""
        return self._observation.wcs

    @property
    def fwhm(self) -> float:
        """The sources' FWHM in pixels; for an ellipse, the geometric mean."""
        return self._model.profile.fwhm

    @cached_property
    def psf(self) -> Any:
        """The PSF, with unit flux, as `photutils.psf.PSFPhotometry` takes it.

        It is a ``GriddedPSFModel`` if it varies over the image, a ``GaussianPSF`` if it is a
        Gaussian, and otherwise an ``ImagePSF``.
        """
        return to_photutils(self._model)

    @property
    def subtracted(self) -> NDArray:
        """The image without its sky and the sources above 4.5σ: what the fit leaves."""
        return self._maps.unfiltered

    @property
    def filtered(self) -> NDArray:
        """The filtered image, in which a source's peak is its amplitude."""
        return self._maps.filtered

    @property
    def residual(self) -> NDArray:
        """`filtered` without the sources above 4.5σ."""
        return self._maps.residual

    @property
    def noise(self) -> NDArray:
        """The standard error of the amplitude of an isolated source."""
        return self._maps.noise

    @cached_property
    def snr(self) -> NDArray:
        """`filtered` over its rms: ν, which for the matched filter is the S/N."""
        return self.filtered / (self.noise * self.statistics.phi_rms)

    @property
    def spectrum(self) -> Spectrum:
        """The background's spectrum: its arrays ``q`` and ``power``, and a function of q."""
        return self._search.calibration.filter.spectrum

    @cached_property
    def kernel(self) -> CustomKernel:
        """The filter as it was applied; convolve with ``normalize_kernel=False``."""
        return CustomKernel(np.array(self._search.calibration.filter.kernel))

    @property
    def statistics(self) -> PeakStatistics:
        """The theory of this image's background peaks, with densities per pixel."""
        return self._search.calibration.filter.statistics

    @property
    def area(self) -> float:
        """The number of pixels searched."""
        return self._search.survey.area

    @cached_property
    def peaks(self) -> QTable:
        """All the maxima, with ``accepted`` true for those in the finder's catalogue."""
        peaks = self._search.peaks
        kept = self._run.rows().peaks
        accepted = np.isin(peaks["x"] + 1j * peaks["y"], kept["x"] + 1j * kept["y"])
        return self._table(peaks, accepted=accepted)

    @cached_property
    def negative_peaks(self) -> QTable:
        """All the minima of `residual`, measured as the peaks of the negated image.

        A Gaussian background has as many of these at each S/N as it has false detections.
        """
        return self._table(self._search.troughs)

    @cached_property
    def lost(self) -> QTable:
        """The peaks that would be in the finder's catalogue but for the rival that ``rival`` names.

        ``amplitude``, ``psf_flux`` and ``snr`` are what they would have had without it, and
        ``evidence`` is the χ² by which it won.
        """
        peaks = lost_at(self._search.beaten, self.catalog().meta["snr_threshold"])
        peaks = peaks.take(in_pixel_order(peaks["x"], peaks["y"]))
        amplitude = np.copysign(peaks["bare_snr"] * peaks["noise"], peaks["amplitude"])
        columns = {"x_centroid": peaks["x"], "y_centroid": peaks["y"]}
        columns |= {"amplitude": with_unit(amplitude, self.unit), "snr": peaks["bare_snr"]}
        flux, unit = self._flux_per_amplitude(peaks)
        columns["rival"] = np.array(RIVALS)[peaks["rival"]]
        columns["psf_flux"] = with_unit(amplitude * flux, unit)
        columns |= {"evidence": peaks["evidence"].astype(float), **sky_column(self.wcs, peaks)}
        table = QTable(columns)
        describe_columns(table)
        return table

    def _catalog(self, criterion: dict[str, Any]) -> QTable:
        return self._run.table(self._run.rows(Criterion.choose(**criterion) if criterion else None))

    def _flux_noise(self, nside: int | None) -> Any:
        if nside is not None:
            raise ValueError(f"nside={nside!r} is for HEALPix maps, and this is an image")
        noise, unit = self._maps.threshold_noise.copy(), None
        for region in self._search.regions:
            y, x = ([(side.start + side.stop - 1) / 2] for side in region.core)
            middle = {"x": x, "y": y, "area": region.calibration.model.profile.area}
            flux, unit = self._flux_per_amplitude(middle)
            noise[region.core] *= flux
        return noise if unit is None else noise << unit

    def _flux_per_amplitude(self, peaks: Any) -> tuple[Any, Any]:
        """Return the flux of a source of unit amplitude at some peaks, and its unit."""
        return self._run.fluxes.per_amplitude(peaks)

    def _table(self, peaks: NDArray, **more: NDArray) -> QTable:
        columns = {"x_centroid": peaks["x"], "y_centroid": peaks["y"], **self._run.columns(peaks)}
        table = QTable({**columns, **more, **self._run.fit_columns(peaks)})
        describe_columns(table)
        return table

    def _summary(self) -> dict[str, str]:
        catalog = self.catalog()
        meta, noise = catalog.meta, self.noise[np.isfinite(self.noise)]
        height, width = self.data.shape
        unit = "" if self.unit is None else f" {self.unit}"
        return {
            "Image": f"{width} × {height} pixels, {self.area:.0f} searched",
            "PSF": describe_psf(meta),
            "FWHM": f"{self.fwhm:.3g} pixels",
            "Background": "white" if self.spectrum.is_white else "coloured",
            "Amplitude noise": f"{np.median(noise):.3g}{unit} (median)"
            if noise.size
            else "unknown",
            "Peaks": f"{len(self._search.peaks)}",
            "Sources": f"{len(catalog)} at S/N ≥ {meta['snr_threshold']:.3g}",
            "Cut for their shape": f"{meta.get('n_cut_by_shape', 0)}",
            "Lost to rivals": describe_lost(meta) or "none",
            "False ones expected": f"{meta['n_spurious_expected']:.3g}",
        }


def model_of(inspection: Inspection) -> Model:
    """Return the engine's model of the source, with all that was learned."""
    return inspection._model


def describe_psf(meta: dict[str, Any]) -> str:
    """Say in a few words what a catalogue's PSF is."""
    if "psf" not in meta:
        return f"that of band {next(iter(meta['bands']))}"
    kind = {"gaussian": "Gaussian", "moffat": "Moffat"}.get(meta["psf"], meta["psf"])
    stars = f", from {meta['n_psf_stars']} stars" if meta["n_psf_stars"] else ""
    return kind + stars + (", varying over the image" if meta["psf_varies"] else "")


def describe_lost(meta: dict[str, Any]) -> str:
    """List how many peaks each rival took from a catalogue, or return an empty text."""
    counts = {name: meta.get(f"n_lost_{name}") for name in RIVALS if name}
    return ", ".join(f"{name} {count}" for name, count in counts.items() if count)
