"""A user's image or map with its finder, as something to inject sources into.

Positions are rows of Cartesian coordinates: (x, y) in pixels, or unit vectors on the sky.
Fluxes are plain numbers in the target's `unit`.
"""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.nddata import NDData
from numpy.typing import NDArray

from astropeaks.bands.band import as_bands
from astropeaks.bands.finder import MultiBandFinder
from astropeaks.bands.flat import ImageBands
from astropeaks.bands.inspection import band_run_of
from astropeaks.bands.sphere import SkyBands
from astropeaks.detection.claims.verdicts import ContradictionWarning, questioned
from astropeaks.detection.finder import NeymanPearsonFinder
from astropeaks.detection.flux import Fluxes
from astropeaks.detection.inspection import model_of
from astropeaks.detection.observation import Observation, unpack
from astropeaks.filters.profiles import GaussianProfile, Profile, as_profile
from astropeaks.healpix.finder import HealpixFinder
from astropeaks.healpix.geometry.frames import rotation, to_coordinates, to_vectors
from astropeaks.healpix.geometry.pixels import pixel_at
from astropeaks.healpix.inspection import SkyInspection, source_of
from astropeaks.io.planes.noise import RelativeWeight
from astropeaks.simulation.sky import with_sources
from astropeaks.simulation.sources import add_sources, source_profile


class Found(NamedTuple):
    """The rows of a catalogue."""

    points: NDArray
    flux: NDArray


class ImageTarget:
    """A flat image and any finder in the style of photutils."""

    def __init__(self, finder: Any, data: Any, fwhm: Any, psf: Any, options: dict) -> None:
        self._finder, self._options = finder, dict(options)
        mask = self._options.pop("mask", None)
        seen = questioned(unpack(data, mask, options.get("error"), options.get("wcs")))
        self._observation = seen
        self._mask = None if seen.image.mask is None else seen.image.mask[:, :]
        self._error = _errors_of(seen)
        frequency = finder.frequency if isinstance(finder, NeymanPearsonFinder) else None
        self._scale = Fluxes.of(seen, frequency)
        # Each search would repeat the warning. `measure_completeness` puts the filters back.
        warnings.simplefilter("ignore", ContradictionWarning)
        if fwhm is None and psf is None:
            self._profile = _finder_profile(finder, data, options)
        else:
            self._profile = source_profile(fwhm, psf)
        self.fwhm, self.area = self._profile.fwhm, seen.image.data.size
        self.unit = self._scale.unit
        # The same for any finder, so that all of them are given the same sources.
        reference = NeymanPearsonFinder(psf=self._profile)
        noise = reference.inspect(seen.image.data, self._mask, error=self._error).noise
        self.flux_noise = noise * np.median(self._flux_per_amplitude(_sample_of(noise)))
        self.known = self._find(seen.image.data)

    def _flux_per_amplitude(self, points: NDArray) -> NDArray | float:
        x, y = points.T
        return self._scale.per_amplitude({"x": x, "y": y, "area": self._profile.area})[0]

    def draw(self, count: int, rng: np.random.Generator) -> NDArray:
        """Return those of `count` random positions that fall on searchable pixels."""
        points = rng.uniform(0, self.flux_noise.shape[::-1], (count, 2))
        columns, rows = points.astype(int).T
        return points[np.isfinite(self.flux_noise[rows, columns])] - 0.5

    def search(self, points: NDArray, flux: NDArray) -> Found:
        """Return what the finder makes of the image with these sources in it."""
        image, amplitude = self._observation.image.data, flux / self._flux_per_amplitude(points)
        x, y = points.T
        return self._find(add_sources(image, x, y, amplitude, psf=self._profile))

    def position_columns(self, points: NDArray, found: NDArray) -> dict[str, Any]:
        """Return the true positions, and the offsets of those measured."""
        dx, dy = (found - points).T
        return {"x": points[:, 0], "y": points[:, 1], "dx": dx, "dy": dy}

    def _find(self, image: NDArray) -> Found:
        seen, data = self._observation, image
        options = self._options | ({} if self._mask is None else {"mask": self._mask})
        if isinstance(self._finder, NeymanPearsonFinder):
            data = NDData(image, unit=seen.unit, wcs=seen.wcs, meta=seen.header)
            options["error"] = self._error
        elif seen.unit is not None and hasattr(getattr(self._finder, "threshold", 0), "unit"):
            data = image * seen.unit
        table = self._finder(data, **options)
        if table is None:
            return Found(np.zeros((0, 2)), np.zeros(0))
        return Found(_centroids(table), self._fluxes(table))

    def _fluxes(self, table: Any) -> NDArray:
        if isinstance(self._finder, NeymanPearsonFinder):
            return np.asarray(table["psf_flux"])
        if "flux" not in table.colnames:
            return np.full(len(table), np.nan)
        amplitude = np.asarray(table["flux"]) / self._profile.area
        return amplitude * self._flux_per_amplitude(_centroids(table))


def _errors_of(seen: Observation) -> Any:
    """Return an image's errors in a form that keeps whether they are only a pattern."""
    if seen.image.error is None:
        return None
    rms = seen.image.error[:, :]
    with np.errstate(divide="ignore"):
        return RelativeWeight(rms.astype(float) ** -2) if seen.relative_error else rms


def _sample_of(noise: NDArray) -> NDArray:
    """Return the x and y of about a hundred of the searched pixels, or else of the first pixel."""
    searched = np.flatnonzero(np.isfinite(noise))
    chosen = searched[:: 1 + len(searched) // 100] if len(searched) else [0]
    return np.column_stack(np.unravel_index(chosen, noise.shape)[::-1])


def _finder_profile(finder: Any, data: Any, options: dict) -> Profile:
    """Return the source that a finder looks for."""
    if isinstance(finder, NeymanPearsonFinder):
        # The shape may come from the header or the stars: a search settles it.
        return model_of(finder.inspect(data, **options)).profile
    if hasattr(finder, "fwhm"):
        shape = getattr(finder, "ratio", 1.0), getattr(finder, "theta", 0.0)
        return GaussianProfile(float(finder.fwhm), *shape)
    if isinstance(getattr(finder, "kernel", None), np.ndarray):
        return as_profile(finder.kernel)
    raise ValueError("the finder does not tell the shape of its sources, so give fwhm or psf")


def _centroids(table: Any) -> NDArray:
    for names in (("x_centroid", "y_centroid"), ("xcentroid", "ycentroid")):
        if set(names) <= set(getattr(table, "colnames", ())):
            return np.column_stack([np.asarray(table[name], float) for name in names])
    raise TypeError("the finder must return None or a table with x_centroid and y_centroid")


class BandImageTarget(ImageTarget):
    """Flat images in several bands, and their finder."""

    def __init__(self, finder: MultiBandFinder, bands: Any, inspection: Any, options: dict) -> None:
        self._finder, self._bands, self._run = finder, as_bands(bands), band_run_of(inspection)
        warnings.simplefilter("ignore", ContradictionWarning)
        noise, catalog = inspection.detection_limit(snr=1), inspection.catalog()
        self.flux_noise, self.unit = np.asarray(noise), getattr(noise, "unit", None)
        self.fwhm, self.area, self.known = catalog.meta["fwhm"], noise.size, self._rows(catalog)

    def search(self, points: NDArray, flux: NDArray) -> Found:
        """Return what the finder makes of the images with these sources in them."""
        data, plan, bands = self._run.data, self._run.plan, []
        assert isinstance(data, ImageBands)
        for n, (band, seen) in enumerate(zip(self._bands.values(), data.observations, strict=True)):
            profile, peak = data.source(plan, n)
            amplitude = flux * plan.seds[0, n] / abs(plan.seds[0, 0]) * peak
            image = add_sources(seen.image.data, points[:, 0], points[:, 1], amplitude, psf=profile)
            image = NDData(image, unit=seen.unit, wcs=seen.wcs, meta=seen.header)
            mask = None if seen.image.mask is None else seen.image.mask[:, :]
            bands.append(replace(band, data=image, mask=mask, error=_errors_of(seen), hdu=None))
        return self._rows(self._finder(bands))

    def _rows(self, catalog: Any) -> Found:
        return Found(_centroids(catalog), np.abs(np.asarray(catalog["psf_flux"])))


class SkyTarget:
    """A HEALPix map and its finder."""

    area = 4 * np.pi

    def __init__(self, finder: Any, inspection: SkyInspection, options: dict) -> None:
        self._finder, (self._sky, self._source) = finder, source_of(inspection)
        self._options = {name: value for name, value in options.items() if name != "column"}
        self._nside, self._nest, self._frame = inspection.nside, inspection.nest, inspection.frame
        noise, catalog = inspection.detection_limit(snr=1), inspection.catalog()
        self.flux_noise, self.unit = noise.value, noise.unit
        self.fwhm = np.radians(catalog.meta["recorded_fwhm_arcmin"] / 60)
        self.known = self._rows(catalog)

    def draw(self, count: int, rng: np.random.Generator) -> NDArray:
        """Return those of `count` random positions that fall on searched pixels."""
        points = rng.standard_normal((count, 3))
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        return points[np.isfinite(self.flux_noise[pixel_at(self._nside, points, self._nest)])]

    def search(self, points: NDArray, flux: NDArray) -> Found:
        """Return what the finder makes of the map with these sources in it."""
        signed = flux * (self._finder.sign or 1) / self._source.per_steradian.value
        sky = with_sources(self._sky, self._source, points, signed)
        return self._rows(self._finder(sky, **self._options))

    def position_columns(self, points: NDArray, found: NDArray) -> dict[str, Any]:
        """Return the true positions, and the offsets east and north of those measured."""
        true = to_coordinates(points, self._frame)
        east = np.cross([0, 0, 1], points)
        east /= np.linalg.norm(east, axis=1, keepdims=True)
        dx, dy = (np.vecdot(found, way) * u.rad for way in (east, np.cross(points, east)))
        return {"position": true, "dx": dx.to(u.arcmin), "dy": dy.to(u.arcmin)}

    def _rows(self, catalog: Any) -> Found:
        points = to_vectors(catalog["sky_centroid"], self._frame).reshape(-1, 3)
        return Found(points, np.abs(catalog["psf_flux"].to_value(self.unit)))


class BandSkyTarget(SkyTarget):
    """HEALPix maps in several bands, and their finder."""

    def __init__(self, finder: MultiBandFinder, bands: Any, inspection: Any, options: dict) -> None:
        super().__init__(finder, inspection, options)
        run, self._bands = band_run_of(inspection), list(as_bands(bands).values())
        assert isinstance(run.data, SkyBands)
        self._maps = list(zip(run.data.skies, run.data.sources(run.profiles), strict=True))
        self._sed = run.plan.seds[0] / abs(run.plan.seds[0, 0])

    def search(self, points: NDArray, flux: NDArray) -> Found:
        """Return what the finder makes of the maps with these sources in them."""
        bands = []
        for band, (sky, source), share in zip(self._bands, self._maps, self._sed, strict=True):
            centres = points @ rotation(self._frame, sky.frame).T
            data = with_sources(sky, source, centres, flux * share / source.per_steradian.value)
            bands.append(replace(band, data=data, hdu=None, column=None))
        return self._rows(self._finder(bands, **self._options))


Target = ImageTarget | SkyTarget


def make_target(finder: Any, data: Any, fwhm: Any, psf: Any, options: dict) -> Target:
    """Search the data as they are, and return them ready for injection."""
    if isinstance(finder, type) or not callable(finder):
        raise TypeError(f"finder must be a finder that is ready to call, not {finder!r}")
    if not isinstance(finder, HealpixFinder | MultiBandFinder):
        return ImageTarget(finder, data, fwhm, psf, options)
    if fwhm is not None or psf is not None:
        raise ValueError(
            "fwhm and psf are for images searched one at a time: sources in a map or in several "
            "bands have the finder's beam"
        )
    if isinstance(finder, HealpixFinder):
        return SkyTarget(finder, finder.inspect(data, **options), options)
    inspection = finder.inspect(data, **options)
    kind = BandSkyTarget if isinstance(inspection, SkyInspection) else BandImageTarget
    return kind(finder, data, inspection, options)
