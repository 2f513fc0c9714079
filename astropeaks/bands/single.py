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
# A peak of the combination within this many of a band's FWHM, or one pixel, is the band's source.
_SAME_SOURCE = 0.5


def with_single_bands(
    rows: NDArray, views: dict[int, View], part: Part, plan: Plan, templates: list[int]
) -> NDArray:
    """Return the combination's rows, with a band's S/N and place where that S/N is higher.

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
    able = np.flatnonzero(np.isin(rows["template"], templates))
    tree = cKDTree(places_of(rows)[able])
    pairs = cKDTree(places_of(strong)).sparse_distance_matrix(tree, reach, output_type="ndarray")
    pairs = pairs[np.argsort(rows["snr"][able[pairs["j"]]], kind="stable")]
    source, row, best = pairs["i"], able[pairs["j"]], np.full(len(strong), -1)
    # Fainter peaks than this are not always reported, and the catalogue must not depend on that.
    is_clear = rows["snr"][row] >= SOURCE_LEVEL
    best[source[is_clear]] = row[is_clear]
    raised = np.flatnonzero(best >= 0)
    raised = raised[strong["snr"][raised] > rows["snr"][best[raised]]]
    for name in ("x", "y", "x_err", "y_err", "snr", "nu", "kappa", "epsilon", "snr_band"):
        rows[name][best[raised]] = strong[name][raised]
    return np.concatenate([np.delete(rows, row[best[source] < 0]), strong[best < 0]])
