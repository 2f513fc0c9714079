"""Everything behind a catalogue of several bands."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from astropy.table import QTable
from numpy.typing import NDArray

from astropeaks.bands.catalog import BandRun
from astropeaks.bands.flat import ImageBands
from astropeaks.bands.sphere import SkyBands
from astropeaks.detection.inspection import Inspection
from astropeaks.healpix.catalog import subtract_rows
from astropeaks.healpix.inspection import SkyInspection


class BandInspection:
    """What `MultiBandFinder.inspect` adds to the inspection of one image or one map.

    ``data``, ``unit``, ``fwhm`` and ``subtracted`` are the first band's. The filtered maps are the
    combination's, as amplitudes in the first band. They, the detection limit, the completeness and
    the counts are for sources of the first spectrum.
    """

    _bands: BandRun

    @cached_property
    def peaks(self) -> QTable:
        """All the maxima, with ``accepted`` true for those in the finder's catalogue."""
        run = self._bands
        return self._table(run.found.peaks, accepted=run.found.decide(run.criterion).accepted)

    @cached_property
    def negative_peaks(self) -> QTable:
        """All the minima of the combination without its sources, measured as if they were peaks."""
        return self._table(self._bands.found.troughs)

    @property
    def subtracted_bands(self) -> dict[str, NDArray]:
        """Each band without its sources, by name, in its own pixels and unit."""
        return {name: self._subtracted(n) for n, name in enumerate(self._bands.plan.names)}

    @cached_property
    def subtracted(self) -> NDArray:
        """The first band without its sources."""
        return self._subtracted(0)

    def _subtracted(self, band: int) -> NDArray:
        raise NotImplementedError

    def _table(self, peaks: NDArray, **more: NDArray) -> QTable:
        return self._bands.table(peaks, {}, more | {"roughness": peaks["roughness"]})

    def _catalog(self, criterion: dict[str, Any]) -> QTable:
        run = self._bands
        return run.catalog(run.data.criterion(**criterion) if criterion else run.criterion)


class BandSkyInspection(BandInspection, SkyInspection):
    """Everything behind a catalogue of several HEALPix maps."""

    def __init__(self, run: BandRun, data: SkyBands) -> None:
        self._bands, self._maps = run, data
        self._sources = data.sources(run.profiles)
        search = data.mosaic(run.found, run.parts, self._sources[0])
        self._keep(data.instruments[0], self._sources[0], search, run.prior)

    def _subtracted(self, band: int) -> NDArray:
        table, name = self.catalog(), f"flux_{self._bands.plan.names[band]}"
        sky, source = self._maps.skies[band], self._sources[band]
        return subtract_rows(sky, source, table, table[name], table[f"{name}_err"])


class BandImageInspection(BandInspection, Inspection):
    """Everything behind a catalogue of several flat images."""

    def __init__(self, run: BandRun, data: ImageBands) -> None:
        self._bands, self._images = run, data
        self._peak = data.source(run.plan, 0)[1]
        search = data.mosaic(run.found, run.parts, self._peak)
        self._keep(replace(data.observations[0], wcs=data.wcs), search, run.prior)
        self._model = data.calibrations[0].model

    @property
    def area(self) -> float:
        """The number of pixels searched."""
        return float(self._bands.found.area)

    def _subtracted(self, band: int) -> NDArray:
        return self._images.subtracted(self._bands.parts, band)

    def _flux_per_amplitude(self, peaks: Any) -> tuple[Any, Any]:
        return 1 / self._peak, self._images.passbands[0].unit


def band_run_of(inspection: BandInspection) -> BandRun:
    """Return the search behind an inspection."""
    return inspection._bands
