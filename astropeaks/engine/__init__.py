"""The engine: from a flat image to its measured peaks, and the decision on them.

The rest of the package imports these names and no others. None of them is public.
"""

from astropeaks.engine import retired
from astropeaks.engine.background.photons import from_gaussian
from astropeaks.engine.calibration import Calibration, learn, learn_without_fit
from astropeaks.engine.decision.criteria import (
    DEFAULT_SNR,
    EVERYTHING,
    Criterion,
    Decision,
    Floor,
    Survey,
    decide,
)
from astropeaks.engine.filtering.fill import smooth_fill
from astropeaks.engine.filtering.response import Filter
from astropeaks.engine.fitting.rounds import SOURCE_LEVEL
from astropeaks.engine.fitting.solver import RESOLUTION
from astropeaks.engine.flags import Flag
from astropeaks.engine.measuring.ideal import APERTURE, encircled
from astropeaks.engine.measuring.record import PEAK, peak_dtype, unmeasured
from astropeaks.engine.model import Model
from astropeaks.engine.pipeline import SEAM_TOLERANCE, Findings, Maps, margin, measure, search
from astropeaks.engine.prepare.frame import Box, Image
from astropeaks.engine.prepare.mosaic import has_mosaic, without_mosaic
from astropeaks.engine.psf.width import measure_fwhm
from astropeaks.engine.reference import Reference
from astropeaks.engine.rivals.names import RIVALS

retired.register()

__all__ = [
    "APERTURE",
    "DEFAULT_SNR",
    "EVERYTHING",
    "PEAK",
    "RESOLUTION",
    "RIVALS",
    "SEAM_TOLERANCE",
    "SOURCE_LEVEL",
    "Box",
    "Calibration",
    "Criterion",
    "Decision",
    "Filter",
    "Findings",
    "Flag",
    "Floor",
    "Image",
    "Maps",
    "Model",
    "Reference",
    "Survey",
    "decide",
    "encircled",
    "from_gaussian",
    "has_mosaic",
    "learn",
    "learn_without_fit",
    "margin",
    "measure",
    "measure_fwhm",
    "peak_dtype",
    "search",
    "smooth_fill",
    "unmeasured",
    "without_mosaic",
]
