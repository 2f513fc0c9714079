"""Everything behind the catalogue of an all-sky map."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np
from astropy.convolution import CustomKernel
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from numpy.typing import NDArray

from astropeaks.healpix.arguments import checked_nside, choose_criterion
from astropeaks.healpix.catalog import SkyRun
from astropeaks.healpix.geometry.frames import rotation, to_coordinates, to_vectors
from astropeaks.healpix.geometry.plane import Floats
from astropeaks.healpix.instrument.identify import Instrument
from astropeaks.healpix.maps.sky import Sky
from astropeaks.healpix.mosaic import mosaic, threshold_noise
from astropeaks.healpix.patches import Patch
from astropeaks.healpix.search import SkySearch
from astropeaks.survey.inspection import BaseInspection
from astropeaks.survey.templates import axial_transform
from astropeaks.theory.statistics import PeakStatistics

# Where the resampling passes less of the map than this, it cannot be undone for a spectrum.
_LEAST_TRANSFER = 0.1


@dataclass(frozen=True, eq=False)
class PatchFilter:
    """The background and the filter of one patch, as `SkyInspection.patch` returns them.

    Attributes
    ----------
    center : `~astropy.coordinates.SkyCoord`
        The middle of the patch.
    pixel_size : `~astropy.units.Quantity`
        The side of its flat pixels.
    ell : `~numpy.ndarray`
        Multipoles.
    power : `~numpy.ndarray`
        The background's C_l at ``ell``, in the map's unit squared times steradians. If the
        finder was given a spectrum, it is that one.
    transfer : `~numpy.ndarray`
        What the resampling and the filter together multiply the map by at ``ell``.
    kernel : `~astropy.convolution.Kernel2D`
        The filter, on the flat pixels.
    statistics : `~astropeaks.theory.PeakStatistics`
        The theory of the background's peaks, with densities per flat pixel.
    """

    center: SkyCoord
    pixel_size: u.Quantity
    ell: Floats
    power: Floats
    transfer: Floats
    kernel: CustomKernel
    statistics: PeakStatistics


class SkyInspection(BaseInspection):
    """Everything behind a catalogue, as `HealpixFinder.inspect` returns it.

    The maps are plain HEALPix arrays with the resolution, ordering, frame and unit of the map
    that was searched, and NaN where it was not. Each is made when it is first asked for. The map
    itself is not copied, so do not change it meanwhile.
    """

    def __init__(self, run: SkyRun) -> None:
        self._run = run
        self._keep(run.instrument, run.sources[0], run.search, run.prior)

    def _keep(
        self, instrument: Instrument, source: Instrument, search: SkySearch, prior: Any
    ) -> None:
        self._instrument, self._source, self._sky = instrument, source, search.skies[0]
        self._search, self._survey, self._prior = search, search.survey, prior
        self._kept_noise: NDArray | None = None

    @property
    def data(self) -> NDArray:
        """The map that was searched."""
        return self._sky.values

    @property
    def unit(self) -> Any:
        """The unit of the map, or None."""
        return self._sky.unit

    @property
    def nside(self) -> int:
        """The resolution of the map."""
        return self._sky.nside

    @property
    def nest(self) -> bool:
        """Whether the ordering is NESTED."""
        return self._sky.nest

    @property
    def frame(self) -> str:
        """The name of the map's astropy frame."""
        return self._sky.frame

    @property
    def fwhm(self) -> u.Quantity:
        """The FWHM of the beam."""
        return (self._instrument.beam.shape.fwhm * u.rad).to(u.arcmin)

    @property
    def area(self) -> u.Quantity:
        """The solid angle searched."""
        return self._search.area.to(u.deg**2)

    @cached_property
    def subtracted(self) -> NDArray:
        """The map without the sources of the finder's catalogue, for power spectra.

        The diffuse sky stays, under a mask or a cut too. It is NaN only where the map has no value.
        """
        return self._run.subtracted(self.catalog())

    @cached_property
    def filtered(self) -> NDArray:
        """The filtered map, in which a source's peak is its amplitude."""
        return mosaic(self._search, "filtered")

    @cached_property
    def residual(self) -> NDArray:
        """`filtered` without the sources above 4.5σ."""
        return mosaic(self._search, "residual")

    @cached_property
    def noise(self) -> NDArray:
        """The standard error of the amplitude of an isolated source."""
        return mosaic(self._search, "noise")

    @cached_property
    def snr(self) -> NDArray:
        """`filtered` over its rms: ν, which for the matched filter is the S/N."""
        return mosaic(self._search, "snr")

    @cached_property
    def peaks(self) -> QTable:
        """All the maxima, with ``accepted`` true for those in the finder's catalogue."""
        run = self._run
        return run.table(run.search.peaks, accepted=run.search.decide(run.criterion).accepted)

    @cached_property
    def negative_peaks(self) -> QTable:
        """All the minima of `residual`, measured as the peaks of the negated map.

        A Gaussian background has as many of these at each S/N as it has false detections.
        """
        return self._run.table(self._search.troughs)

    def patch(self, position: SkyCoord | None = None) -> PatchFilter:
        """The spectrum and the filter that were used at a position.

        Parameters
        ----------
        position : `~astropy.coordinates.SkyCoord`, optional
            By default the patch of median noise, among those that are little masked.
        """
        patch, layout = self._patch_at(position), self._search.layout
        filter_, step = patch.calibration.filter, layout.step
        ell = np.linspace(0, np.pi / step, 257)[1:]
        ell = ell[np.minimum.accumulate(layout.gridder.transfer(ell)) > _LEAST_TRANSFER]
        resampling = layout.gridder.transfer(ell)
        power = filter_.spectrum(ell * step) / resampling**2
        response = axial_transform(filter_.kernel, np.minimum(ell * step, np.pi))
        return PatchFilter(
            to_coordinates(patch.plane.axes[2] @ rotation(self.frame, "galactic"), self.frame),
            (step * u.rad).to(u.arcmin),
            ell,
            power * step**2 if layout.model.spectrum is None else power,
            response * resampling / layout.peak_gain,
            CustomKernel(np.array(filter_.kernel)),
            filter_.statistics,
        )

    def _patch_at(self, position: SkyCoord | None) -> Patch:
        search = self._search
        if position is None and search.patches:
            fullest = max(patch.area for patch in search.patches)
            full = [patch for patch in search.patches if patch.area >= fullest / 2]
            ranked = sorted(full, key=lambda patch: patch.calibration.amplitude_noise)
            return ranked[len(ranked) // 2]
        if position is not None:
            vector = to_vectors(position, "galactic")
            if vector.ndim != 1:
                raise ValueError(f"position must be one position, but has shape {position.shape}")
            cell = search.tiling.cells[search.tiling.owner(vector)]
            for patch in search.patches:
                if patch.cell == cell:
                    return patch
        raise ValueError("no patch was searched there: all of its pixels are masked")

    def _catalog(self, criterion: dict[str, Any]) -> QTable:
        run = self._run
        return run.catalog(choose_criterion(**criterion) if criterion else run.criterion)

    def _flux_noise(self, nside: int | None) -> u.Quantity:
        nside = self.nside if nside is None else checked_nside(nside, self.nest)
        if self._kept_noise is None or self._kept_noise.size != 12 * nside**2:
            self._kept_noise = threshold_noise(self._search, nside)
        flux = self._source.flux_per_amplitude
        return (self._kept_noise * float(flux.value)) << flux.unit

    def _noise_sample(self) -> u.Quantity:
        """At about 100,000 places in the area that was searched, or at all of its pixels."""
        share = max(self.area.to_value(u.sr) / (4 * np.pi), 1e-9)
        nside = 2 ** round(math.log2(100_000 / 12 / share) / 2)
        return self._flux_noise(min(nside, self.nside))

    def _summary(self) -> dict[str, str]:
        catalog = self.catalog()
        meta, limit = catalog.meta, self.detection_limit(nside=min(self.nside, 32))
        limit = limit[np.isfinite(limit)]
        frequency = f" at {meta['frequency_ghz']:g} GHz" if meta.get("frequency_ghz") else ""
        return {
            "Map": f"nside {self.nside}, {'NESTED' if self.nest else 'RING'}, {self.frame}",
            "Searched": f"{meta['sky_fraction']:.1%} of the sky, "
            f"in {len(self._search.patches)} patches",
            "Beam": f"{self.fwhm:.4g}{frequency}",
            "Detection limit": f"{np.median(limit):.3g} (median)" if limit.size else "unknown",
            "Peaks": f"{len(self._search.peaks)}",
            "Sources": f"{len(catalog)} at S/N ≥ {meta['snr_threshold']:.3g}",
            "False ones expected": f"{meta['n_spurious_expected']:.3g}",
            **({"Notes": " ".join(meta["notes"])} if meta["notes"] else {}),
        }


def source_of(inspection: SkyInspection) -> tuple[Sky, Instrument]:
    """Return the map behind an inspection, and how the source that was sought looks in it."""
    return inspection._sky, inspection._source
