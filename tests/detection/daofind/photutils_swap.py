"""A pytest plugin that runs photutils' own tests with our finder in DAOStarFinder's place."""

import inspect

import photutils.detection
import photutils.detection.daofinder
import pytest

from astropeaks import NeymanPearsonFinder

PRIVATE = "It calls DAOStarFinder's private _get_raw_catalog.", AttributeError
SEPARATION = "It fixes the default min_separation at 2.5 FWHM, which we lower.", AssertionError

# Each test with its reason and the error that it ends in. One that passes is a failure.
DO_NOT_APPLY = {
    "test_flux_kernel_footprint": PRIVATE,
    "test_getitem_int_index_cached_multidim": PRIVATE,
    "test_single_detected_source": PRIVATE,
    "test_min_separation": SEPARATION,
    "test_min_separation_default": SEPARATION,
    "test_find": (
        "Its least flux holds only if the fainter of the 25 stars are missed.",
        AssertionError,
    ),
    "test_scale_threshold_false_different_results": (
        "It needs one of the two thresholds to miss stars, and both find all 25.",
        AssertionError,
    ),
    "test_interval_ends_included": (
        "Its source is one pixel of 1e20 at a FWHM of 2.5, which we reject as a hot pixel.",
        TypeError,
    ),
    "test_iterative_psf_photometry_mode_all": (
        "It needs the residuals of its first, blended fits to be missed in an image without noise.",
        AssertionError,
    ),
    "test_iterative_psf_photometry_overlap": (
        "It fixes the number of rows that DAOStarFinder happens to give in a confused field.",
        (AssertionError, pytest.fail.Exception),
    ),
}
if photutils.__version__.startswith("2."):
    DO_NOT_APPLY["test_min_separation"] = (
        "It needs a min_separation of 10 to drop some of 25 stars that are all farther apart.",
        AssertionError,
    )
    DO_NOT_APPLY["test_daostarfind"] = DO_NOT_APPLY["test_find"]
    DO_NOT_APPLY["test_daofind_inputs"] = (
        "It needs a map of thresholds to be refused, and we take one, as photutils 3 does.",
        pytest.fail.Exception,
    )


class DAOStarFinder(NeymanPearsonFinder):
    """Ours under their name, which some of the tests look for in a repr."""


def pytest_configure():
    photutils.detection.DAOStarFinder = DAOStarFinder
    photutils.detection.daofinder.DAOStarFinder = DAOStarFinder


def pytest_collection_modifyitems(items):
    # The others never meet a finder, and so would test photutils alone.
    items[:] = [item for item in items if "DAOStarFinder" in inspect.getsource(item.function)]
    for item in items:
        assert item.module.DAOStarFinder is DAOStarFinder
        if item.originalname in DO_NOT_APPLY:
            reason, error = DO_NOT_APPLY[item.originalname]
            item.add_marker(pytest.mark.xfail(reason=reason, raises=error, strict=True))
