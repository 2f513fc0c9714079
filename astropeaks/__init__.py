"""Find point sources in images and all-sky maps, with a known number of false detections."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from astropeaks._version import __version__

if TYPE_CHECKING:
    from astropeaks.bands.band import Band
    from astropeaks.bands.finder import MultiBandFinder
    from astropeaks.detection.finder import NeymanPearsonFinder
    from astropeaks.engine import Flag
    from astropeaks.filters.extended import BetaProfile, GNFWProfile
    from astropeaks.filters.kernels import (
        BiparametricScaleAdaptive2DKernel,
        MatchedFilter2DKernel,
        MexicanHat2DKernel,
        ScaleAdaptive2DKernel,
    )
    from astropeaks.filters.optimize import optimize_filter
    from astropeaks.healpix.finder import HealpixFinder

__all__ = [
    "Band",
    "BetaProfile",
    "BiparametricScaleAdaptive2DKernel",
    "Flag",
    "GNFWProfile",
    "HealpixFinder",
    "MatchedFilter2DKernel",
    "MexicanHat2DKernel",
    "MultiBandFinder",
    "NeymanPearsonFinder",
    "ScaleAdaptive2DKernel",
    "__version__",
    "optimize_filter",
]

# Names load on first use, so that `--help` waits for neither numba nor matplotlib.
_HOMES = {
    "Band": "bands.band",
    "BetaProfile": "filters.extended",
    "BiparametricScaleAdaptive2DKernel": "filters.kernels",
    "Flag": "engine",
    "GNFWProfile": "filters.extended",
    "HealpixFinder": "healpix.finder",
    "MatchedFilter2DKernel": "filters.kernels",
    "MexicanHat2DKernel": "filters.kernels",
    "MultiBandFinder": "bands.finder",
    "NeymanPearsonFinder": "detection.finder",
    "ScaleAdaptive2DKernel": "filters.kernels",
    "optimize_filter": "filters.optimize",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
