"""Keep the sources that are strong in one band, whatever the combination makes of them.

The weights suit the typical background of a part and one spectrum. A source of another colour, or
on a cloud that does not cancel, may stand out less in the combination than in its best band.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from astropeaks.bands.plan import FROM_ENGINE, Part, Plan
from astropeaks.bands.views import View
from astropeaks.engine import SOURCE_LEVEL
from astropeaks.survey.positions import places_of

# Noise reaches this S/N 100,000 times less often than an S/N of 5, so it adds no false rows.
_STRONG = 7.0
# The nearest peak of the combination within this many of a band's FWHM, or one pixel, is the band's
# source. In a blend the two divide the light differently, and a second row would count it twice.
_SAME_SOURCE = 1.0


def with_single_bands(
    rows: NDArray, views: dict[int, View], part: Part, plan: Plan, templates: list[int]
) -> NDArray:
    """Return the combination's rows, with the S/N of a band where that is higher.

    A strong source that has no row gets one, whose amplitude is still NaN. Extended sources, and
    those that are holes in some band, must be told from the points that any one band shows.
    """
    templates = [n for n in templates if plan.sizes[0] is None and plan.seds[n].min() >= 0]
    for band, view in sorted(views.items(), key=lambda item: item[1].profile.fwhm):
        strong = view.sources.compress(view.sources["snr"] >= _STRONG)
        if len(strong) and (able := [n for n in templates if plan.seds[n, band] > 0]):
            own = plan.blank(len(strong))
            for name in set(FROM_ENGINE) - {"amplitude", "amplitude_err"}:
                own[name] = strong[name]
            part.phase(band, view.calibration.filter).correct(own)
            own["snr_band"], own["template"] = band + 1, _best_spectra(own, views, plan, able)
            rows = _merged(rows, own, max(_SAME_SOURCE * view.profile.fwhm, 1.0), templates)
    return rows


def _best_spectra(
    rows: NDArray, views: dict[int, View], plan: Plan, templates: list[int]
) -> NDArray:
    totals, errors = np.stack([v.estimate(places_of(rows))[:2] for v in views.values()], axis=2)
    seds = plan.seds[np.ix_(templates, list(views))] / [view.unit for view in views.values()]
    models = np.nan_to_num(seds[:, None] / np.abs(seds).max() / errors)
    snr = np.nansum(models * totals / errors, axis=2) / (np.linalg.norm(models, axis=2) + 1e-300)
    return np.take(templates, np.argmax(snr, axis=0))


def _merged(rows: NDArray, strong: NDArray, reach: float, templates: list[int]) -> NDArray:
    """Let each of a band's sources raise the best row beside it, or else replace the faint ones."""
    # Fainter peaks than this are not always reported, and the catalogue must not depend on that.
    is_clear, places = rows["snr"] >= SOURCE_LEVEL, places_of(strong)
    best, highest = np.full(len(strong), -1), np.zeros(len(strong))
    for template in templates:
        able = np.flatnonzero(is_clear & (rows["template"] == template))
        nearest = cKDTree(places_of(rows)[able]).query(places, distance_upper_bound=reach)[1]
        snr = np.r_[rows["snr"][able], 0.0][nearest]
        best, highest = (
            np.where(snr > highest, np.r_[able, -1][nearest], best),
            np.maximum(snr, highest),
        )
    raised = np.flatnonzero((best >= 0) & (strong["snr"] > highest))
    raised = raised[np.argsort(strong["snr"][raised], kind="stable")]
    for name in ("snr", "nu", "kappa", "epsilon", "snr_band"):
        rows[name][best[raised]] = strong[name][raised]
    is_apart = cKDTree(places[best < 0]).query(places_of(rows))[0] > reach
    return np.concatenate([rows[is_clear | is_apart], strong[best < 0]])
