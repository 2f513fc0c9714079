"""Each peak's flux in each band, from that band alone, and the spectral index that they give."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from astropeaks.bands.combination import Combination
from astropeaks.bands.indices import PowerLaw, fit_indices
from astropeaks.bands.plan import Part, Plan, Size
from astropeaks.bands.stamps import draw, stretch_power
from astropeaks.bands.views import View
from astropeaks.engine import SOURCE_LEVEL, Flag
from astropeaks.survey.positions import at_pixels, places_of

# A fainter peak has no index to speak of, and such peaks are too many to fit in vain.
_LEAST_FITTED = 3.0


@dataclass(frozen=True, eq=False)
class BandPhotometry:
    """The bands that cover one region of a part, by their places in the user's list."""

    part: Part
    plan: Plan
    views: dict[int, View]
    combination: Combination

    def measured(self, rows: NDArray, modes: dict[int, NDArray]) -> NDArray:
        """Fill in some rows; `modes` are the bands that went into each template's image."""
        for template in np.unique(rows["template"]):
            own = rows["template"] == template
            rows[own] = self._of_template(rows[own], modes[template], self._size(template))
        law, bands = self.plan.power_law, list(self.views)
        clear = np.flatnonzero((rows["snr"] > _LEAST_FITTED) | (self.part.given is not None))
        if law is not None and len(clear):
            law = PowerLaw(law.flat[bands], law.log_frequency[bands])
            fluxes, errors = (rows[name][clear][:, bands] for name in ("fluxes", "flux_errors"))
            correlation = self.combination.mixer.correlation(self.transform(self.plan.sizes[0]))
            rows["index"][clear], rows["index_err"][clear] = fit_indices(
                law, fluxes, errors, correlation
            )
        return rows

    def _size(self, template: int) -> Size | None:
        return self.plan.sizes[template % len(self.plan.sizes)]

    def _of_template(self, rows: NDArray, modes: NDArray, size: Size | None) -> NDArray:
        places, part = places_of(rows), self.part
        is_source = (rows["snr"] >= SOURCE_LEVEL) | (part.given is not None)
        for n, (band, view) in enumerate(self.views.items()):
            if size is None:
                totals, errors, flags = view.measure(
                    places, is_source, always=part.given is not None
                )
            else:
                flags, shape = view.estimate(places)[2], self.transform(size)
                totals, errors = self.combination.extended_sums(n, modes[n], shape, places)
            filter_, unit = view.calibration.filter, np.full(len(rows), view.unit)
            if part.stretch is not None:
                unit /= at_pixels(part.stretch, places) ** stretch_power(
                    filter_.kernel, view.profile
                )
            errors = np.hypot(errors, part.phase(band, filter_).flux_scatter * totals)
            rows["fluxes"][:, band], rows["flux_errors"][:, band] = totals * unit, errors * unit
            rows["flags"] |= flags & (Flag.SATURATED | Flag.MASKED)
        self._fit_amplitudes(rows)
        return rows

    def _fit_amplitudes(self, rows: NDArray) -> None:
        """Give the sources that the combination lacks the amplitude that fits their fluxes."""
        if (own := np.flatnonzero(np.isnan(rows["amplitude"]) & (rows["snr_band"] > 0))).size:
            sed = self.plan.seds[rows["template"][own] // len(self.plan.sizes)]
            fluxes, errors = rows["fluxes"][own], rows["flux_errors"][own]
            with np.errstate(divide="ignore", invalid="ignore"):
                variance = 1 / np.nansum((sed / errors) ** 2, axis=1)
                rows["amplitude"][own] = (
                    np.nansum(sed * fluxes / errors / errors, axis=1) * variance
                )
            rows["amplitude_err"][own] = np.sqrt(variance)

    def transform(self, size: Size | None) -> NDArray:
        """Return the transform of a source before the PSF, in the rings of the grid."""
        q = self.combination.grid.ring_q
        return np.ones(len(q)) if size is None else size[0].transform(q * size[1])

    def subtracted(self, rows: NDArray) -> dict[int, NDArray]:
        """Return what each flat band's fit leaves, less the sources too faint for that fit."""
        images = {}
        rows = rows.compress((rows["template"] == 0) & (rows["snr"] >= SOURCE_LEVEL))
        for band, view in self.views.items() if self.part.stretch is None else ():
            image, totals = view.left.copy(), np.nan_to_num(rows["fluxes"][:, band] / view.unit)
            if self._size(0) is None:
                faint = view.matches(places_of(rows)) < 0
                draw(image, view.profile, places_of(rows)[faint], -totals[faint])
            images[band] = image[self.part.core] * view.scale
        return images
