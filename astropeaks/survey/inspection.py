"""What the inspection of any search offers: catalogues, and their selection function."""

from abc import ABC, abstractmethod
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from numpy.typing import ArrayLike, NDArray

from astropeaks.engine import Flag, Survey
from astropeaks.survey.selection import Population, Selection, chance_found
from astropeaks.survey.summaries import Summarized

DESCRIPTIONS = {
    "deboosted_flux": "psf_flux, corrected for Eddington's bias",
    "deboosted_flux_err": "Standard error of deboosted_flux",
    "flux_low": "Least flux of the bin",
    "flux_high": "Flux at which the bin ends",
    "n": "Rows of the catalogue whose deboosted flux is in the bin",
    "dn_ds": "Sources per flux and per area, corrected for completeness, bias and false rows",
    "dn_ds_err": "Counting error of dn_ds",
}

# Counts in a bin that is less complete than this would only repeat the prior.
_LEAST_COMPLETE = 0.1


class BaseInspection(Summarized, ABC):
    """A search that has kept all its peaks, and the noise that they were judged by."""

    _survey: Survey
    _prior: Any

    @property
    @abstractmethod
    def area(self) -> Any:
        """What was searched: a number of pixels, or a solid angle."""

    @abstractmethod
    def _catalog(self, criterion: dict[str, Any]) -> QTable:
        """Return the catalogue for the one keyword that is given, or else the finder's own."""

    @abstractmethod
    def _flux_noise(self, nside: int | None) -> Any:
        """Return a map of the flux that has an S/N of 1, in the unit of ``psf_flux``."""

    def _noise_sample(self) -> Any:
        """Return that flux at places spread evenly over the data."""
        noise = self._flux_noise(None).ravel()
        return noise[:: 1 + noise.size // 100_000 | 1]

    def expected_peaks(self, snr: ArrayLike, *, negative: bool = False) -> Any:
        """Return how many background peaks, or `negative` ones, are expected to reach an S/N."""
        return self._survey.n_spurious(snr, negative)

    def catalog(
        self,
        *,
        threshold: Any = None,
        snr: float | None = None,
        n_spurious: float | None = None,
        spurious_density: Any = None,
        fdr: float | None = None,
        deboost: bool = False,
    ) -> QTable:
        """Return the catalogue for a criterion, without filtering again.

        Parameters
        ----------
        threshold, snr, n_spurious, spurious_density, fdr : optional
            One of those that the finder takes. By default the finder's own.
        deboost : bool, optional
            Whether to add ``deboosted_flux`` and ``deboosted_flux_err``, which are corrected for
            Eddington's bias. The prior is the finder's ``prior``, or else a power law that is
            fitted to the catalogue, whose index goes into ``meta["counts_slope"]``.

        Returns
        -------
        `~astropy.table.QTable`
            What the finder would return, but empty and not None when nothing is found.
        """
        if not isinstance(deboost, bool | np.bool_):
            raise TypeError(f"deboost must be True or False, not {deboost!r}")
        given = {"threshold": threshold, "snr": snr, "n_spurious": n_spurious}
        given |= {"spurious_density": spurious_density, "fdr": fdr}
        table = self._catalog({name: value for name, value in given.items() if value is not None})
        if deboost:
            _add_deboosted(table, self._population(table))
        return table

    def detection_limit(
        self,
        *,
        nside: int | None = None,
        snr: float | None = None,
        n_spurious: float | None = None,
        spurious_density: Any = None,
        fdr: float | None = None,
    ) -> Any:
        """Return a map of the flux at the threshold, where just over half of the sources are found.

        It allows for all that a peak is judged against, such as the residuals of bright neighbours.

        Parameters
        ----------
        nside : int, optional
            On the sphere; by default that of the map. A coarser map is quicker.
        snr, n_spurious, spurious_density, fdr : optional
            As for `catalog`.

        Returns
        -------
        array or `~astropy.units.Quantity`
            In the unit of ``psf_flux``, and NaN where the data were not searched.
        """
        table = self.catalog(
            snr=snr, n_spurious=n_spurious, spurious_density=spurious_density, fdr=fdr
        )
        return self._flux_noise(nside) * table.meta["snr_threshold"]

    def completeness(self, flux: Any, *, nside: int | None = None, **criterion: Any) -> NDArray:
        """Return a map of the chance that a source is in the catalogue.

        Parameters
        ----------
        flux : float or `~astropy.units.Quantity`
            Its true flux, in the unit of ``psf_flux`` if it has none; positive for holes.
        nside : int, optional
            As for `detection_limit`.
        **criterion
            As for `catalog`.

        Returns
        -------
        `~numpy.ndarray`
            From 0 to 1, and NaN where the data were not searched.
        """
        noise = self._flux_noise(nside)
        value = checked_fluxes(flux, getattr(noise, "unit", None), "flux")
        if value.ndim:
            raise ValueError(f"flux must be one value, not an array of shape {value.shape}")
        threshold = self.catalog(**criterion).meta["snr_threshold"]
        # The chance is tabulated, since a map may have a hundred million pixels.
        snr = np.linspace(0, threshold + 8, 1000)
        return np.interp(value / np.asarray(noise), snr, chance_found(snr, threshold)).astype("f4")

    def number_counts(self, edges: Any, **criterion: Any) -> QTable:
        """Return the differential counts, corrected for completeness, bias and false rows.

        Each row is shared among the bins by the chance that its true flux lies there, under the
        prior of `catalog`. Each bin, less its false rows, is then divided by its completeness.

        Parameters
        ----------
        edges : array-like or `~astropy.units.Quantity`
            Of the bins of flux, rising, in the unit of ``psf_flux`` if they have none.
        **criterion
            As for `catalog`.

        Returns
        -------
        `~astropy.table.QTable`
            For each bin: ``flux_low``, ``flux_high``, its ``n`` rows by ``deboosted_flux``, and
            ``dn_ds`` with its counting error ``dn_ds_err``. These are per flux, and per steradian
            or per pixel. They are NaN where under a tenth of the sources are found.
        """
        table, noise = self.catalog(**criterion), self._noise_sample()
        unit = getattr(noise, "unit", None)
        edges, noise = checked_fluxes(edges, unit, "edges"), np.asarray(noise, float)
        if edges.ndim != 1 or edges.size < 2 or not (np.diff(edges) > 0).all():
            raise ValueError(f"edges must be two or more rising fluxes, not {edges}")
        if not (noise := noise[noise > 0]).size:
            raise ValueError("there are no counts, since no part of the data was searched")
        population, threshold = self._population(table), table.meta["snr_threshold"]
        _add_deboosted(table, population)
        rows = np.histogram(np.abs(np.asarray(table["deboosted_flux"])), edges)[0]
        flux, snr = _detections(table)[1:]
        selection = Selection(population, threshold, noise, self.expected_peaks)
        found, share = selection.found(flux, snr, edges), selection.completeness(edges)
        edges = edges if unit is None else edges * unit
        area = self.area.to(u.sr) if isinstance(self.area, u.Quantity) else self.area
        each = 1 / np.where(share > _LEAST_COMPLETE, share, np.nan) / np.diff(edges) / area
        columns = {"flux_low": edges[:-1], "flux_high": edges[1:], "n": rows}
        columns["dn_ds"] = found * each
        columns["dn_ds_err"] = np.sqrt(np.maximum(found, 1)) * each
        return _described(QTable(columns, meta=table.meta))

    def _population(self, table: QTable) -> Population:
        if self._prior is not None:
            return Population(prior=self._prior)
        snr = np.asarray(table["snr"])[_are_detections(table)]
        return Population.fitted(snr, table.meta["snr_threshold"], self.expected_peaks)


def checked_fluxes(flux: Any, unit: u.UnitBase | None, name: str) -> NDArray:
    """Return a user's fluxes as positive numbers in `unit`, which bare numbers have already."""
    if isinstance(flux, list | tuple) and flux and all(isinstance(f, u.Quantity) for f in flux):
        flux = u.Quantity(flux)
    if isinstance(flux, u.Quantity) and not flux.unit.is_equivalent(unit or u.one):
        raise u.UnitsError(
            f"{name} is in {flux.unit}, but the data's fluxes are in {unit or 'no unit'}"
        )
    try:
        values = np.asarray(flux.to(unit or u.one) if hasattr(flux, "unit") else flux, float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if not (values.size and np.all((values > 0) & (values < np.inf))):
        raise ValueError(f"{name} must be one or more positive, finite values, not {flux}")
    return values


def _are_detections(table: QTable) -> NDArray:
    """Say which rows are peaks. One that was measured where it stands has no bias."""
    return (np.asarray(table["flags"]) & Flag.FORCED == 0) & (np.asarray(table["snr"]) > 0)


def _detections(table: QTable) -> tuple[NDArray, NDArray, NDArray]:
    """Return which rows are peaks, the size of their fluxes, and that over the background's noise.

    ``snr`` also pays for rivals and heavy tails, and the error for photons; neither biases a flux.
    """
    rows = _are_detections(table)
    flux, error, snr = (np.asarray(table[n])[rows] for n in ("psf_flux", "psf_flux_err", "snr"))
    with np.errstate(invalid="ignore"):
        return rows, np.abs(flux), np.fmax(snr, np.abs(flux) / error)


def _add_deboosted(table: QTable, population: Population) -> None:
    (rows, _, snr), (share, spread) = _detections(table), np.ones((2, len(table)))
    posterior = population.posterior(snr)
    share[rows], spread[rows] = posterior.harmonic / snr, posterior.rms
    table["deboosted_flux"] = table["psf_flux"] * share
    table["deboosted_flux_err"] = table["psf_flux_err"] * spread
    if population.prior is None:
        table.meta["counts_slope"] = population.slope
    _described(table)


def _described(table: QTable) -> QTable:
    for name in DESCRIPTIONS.keys() & table.colnames:
        table[name].info.description = DESCRIPTIONS[name]
    return table
