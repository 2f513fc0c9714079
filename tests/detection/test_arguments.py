import copy
import inspect
import pickle

import numpy as np
import pytest
from astropy import units as u
from astropy.convolution import CustomKernel, Gaussian1DKernel
from astropy.nddata import NDData
from astropy.utils.exceptions import AstropyDeprecationWarning
from photutils.detection import DAOStarFinder, StarFinderBase

from astropeaks import MexicanHat2DKernel, NeymanPearsonFinder
from tests.detection.starfields import assert_same_rows, field

IMAGE, _ = field()


def positional(function):
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]


def test_signature_is_daostarfinders():
    assert issubclass(NeymanPearsonFinder, StarFinderBase)
    assert positional(NeymanPearsonFinder) == positional(DAOStarFinder)
    ours = inspect.signature(NeymanPearsonFinder).parameters
    for name, theirs in inspect.signature(DAOStarFinder).parameters.items():
        if name not in ("threshold", "fwhm", "sharplo", "sharphi", "roundlo", "roundhi"):
            assert ours[name].default == theirs.default, name


def test_old_spellings_warn_at_the_caller_and_work():
    old = {"sharplo": 0.3, "roundhi": 0.5, "brightest": 4, "peakmax": 80}
    new = {"sharpness_range": (0.3, 1), "roundness_range": (-1, 0.5), "n_brightest": 4}
    with pytest.warns(AstropyDeprecationWarning) as record:
        finder = NeymanPearsonFinder(5, 3, **old)
    assert [warning.filename for warning in record] == [__file__] * 4
    assert_same_rows(finder(IMAGE), NeymanPearsonFinder(5, 3, peak_max=80, **new)(IMAGE))
    assert (finder.sharpness_range, finder.roundness_range) == ((0.3, 1), (-1, 0.5))


@pytest.mark.parametrize("scale_threshold", [True, False])
def test_attributes_that_scripts_read(scale_threshold):
    options = {"ratio": 0.6, "theta": -30, "n_brightest": 3.0, "min_separation": 4}
    ours, theirs = (
        kind(5 * u.Jy, 7.0, scale_threshold=scale_threshold, **options)
        for kind in (NeymanPearsonFinder, DAOStarFinder)
    )
    for name in set(vars(theirs)) - {"kernel"}:
        assert getattr(ours, name) == getattr(theirs, name), name
        assert name in dir(ours)
    np.testing.assert_array_equal(ours.kernel.data, theirs.kernel.data)


def test_attributes_without_a_counterpart():
    finder = NeymanPearsonFinder(snr=4)
    assert [finder.fwhm, finder.kernel, finder.threshold_eff, finder.min_separation] == [None] * 4
    kernel = MexicanHat2DKernel(3)
    assert NeymanPearsonFinder(kernel=kernel).kernel is kernel
    assert 1 < NeymanPearsonFinder(fwhm=3).min_separation <= 1.5
    assert not hasattr(finder, "sigma")


def test_setting_an_attribute_is_checked_and_takes_effect():
    finder = NeymanPearsonFinder(5, 3)
    twin, look = copy.copy(finder), finder.inspect(IMAGE)
    finder.n_brightest = 2
    with pytest.raises(ValueError, match="fwhm must be positive"):
        finder.fwhm = -1
    assert [len(finder(IMAGE)), len(twin(IMAGE)), len(look.catalog())] == [2, 20, 20]


def test_repr_rebuilds_the_finder():
    finder = NeymanPearsonFinder(fwhm=3.5, n_spurious=0.1, roundness_range=(-0.5, 0.5))
    assert_same_rows(eval(repr(finder))(IMAGE), finder(IMAGE))


def test_pickled_finder_and_table():
    finder = NeymanPearsonFinder(fwhm=3, kernel=MexicanHat2DKernel(3), spectrum=0)
    table = finder(IMAGE)
    assert_same_rows(pickle.loads(pickle.dumps(finder))(IMAGE), table)
    assert_same_rows(pickle.loads(pickle.dumps(table)), table)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"threshold": 5, "snr": 5}, ValueError, "one criterion .* threshold and snr"),
        ({"n_spurious": 1, "fdr": 0.1}, ValueError, "n_spurious and fdr"),
        ({"threshold": "5"}, TypeError, "threshold must be a number or a 2-D array"),
        ({"threshold": [1, 2]}, TypeError, "threshold must be a number or a 2-D array"),
        ({"threshold": np.nan}, ValueError, "threshold must not be NaN"),
        ({"snr": -1}, ValueError, "snr must be positive"),
        ({"snr": "high"}, TypeError, "snr must be a number"),
        ({"n_spurious": 0}, ValueError, "n_spurious must be positive"),
        ({"spurious_density": np.inf}, ValueError, "spurious_density must be positive and finite"),
        ({"fdr": 1}, ValueError, "fdr must lie between 0 and 1"),
        ({"fwhm": 0}, ValueError, "fwhm must be positive"),
        ({"fwhm": np.nan}, ValueError, "fwhm must be positive and finite"),
        ({"fwhm": -1 * u.arcsec}, ValueError, "fwhm must be positive"),
        ({"fwhm": [3, 3]}, TypeError, "fwhm must be a scalar"),
        ({"fwhm": 3 * u.m}, u.UnitsError, "fwhm must be in pixels or an angle"),
        ({"ratio": 1.5}, ValueError, "ratio must be > 0 and <= 1"),
        ({"theta": np.inf}, ValueError, "theta must be a finite angle"),
        ({"theta": 3 * u.m}, ValueError, "theta must be a finite angle"),
        ({"sigma_radius": 0}, ValueError, "sigma_radius must be positive"),
        ({"sharpness_range": 0.5}, ValueError, "sharpness_range must be a 2-element"),
        ({"roundness_range": (1, -1)}, ValueError, "roundness_range .* lower one first"),
        ({"roundness_range": (np.nan, 1)}, ValueError, "roundness_range must be two numbers"),
        ({"exclude_border": "no"}, TypeError, "exclude_border must be True or False"),
        ({"n_brightest": 0}, ValueError, "n_brightest must be > 0"),
        ({"n_brightest": 2.5}, ValueError, "n_brightest must be an integer"),
        ({"n_brightest": True}, TypeError, "n_brightest must be an integer"),
        ({"n_brightest": 1, "brightest": 1}, TypeError, "not both"),
        ({"peak_max": np.ones((2, 2))}, TypeError, "peak_max must be a number"),
        ({"xycoords": [1, 2]}, ValueError, "xycoords must be shaped as an Nx2"),
        ({"xycoords": [[1, 2], [3]]}, ValueError, "xycoords must be shaped as an Nx2"),
        ({"xycoords": [[1, 2]] * u.deg}, u.UnitsError, "xycoords must be in pixels"),
        ({"min_separation": -1}, ValueError, "min_separation must be >= 0"),
        ({"min_separation": 1 * u.arcsec}, ValueError, "min_separation must be >= 0 pixels"),
        ({"kernel": np.ones((3, 3))}, TypeError, "kernel must be an astropy Kernel2D"),
        ({"kernel": Gaussian1DKernel(2)}, TypeError, "kernel must be an astropy Kernel2D"),
        ({"kernel": CustomKernel(np.full((3, 3), np.inf))}, ValueError, "kernel must be finite"),
        ({"psf": "psf.fits"}, TypeError, "psf must be an image"),
        ({"spectrum": "red"}, TypeError, "spectrum must be"),
        ({"prior": 3}, TypeError, "prior must be a frozen"),
        ({"workers": 0}, ValueError, "workers must be a positive integer"),
        ({"workers": 1.5}, ValueError, "workers must be a positive integer"),
        ({"executor": 4}, TypeError, "executor must be"),
    ],
)
def test_bad_setting(arguments, error, message):
    with pytest.raises(error, match=message):
        NeymanPearsonFinder(**arguments)


@pytest.mark.parametrize(
    ("settings", "call", "error", "message"),
    [
        ({}, {"data": "image.fits"}, TypeError, "read image.fits with astropeaks.io.read_image"),
        ({}, {"data": None}, TypeError, "data must be an array"),
        ({}, {"data": IMAGE + 0j}, TypeError, "real numbers, not of type complex"),
        ({}, {"data": IMAGE[0]}, ValueError, r"2-D image .* \(160,\)"),
        ({}, {"data": IMAGE[:0]}, ValueError, "with pixels in it"),
        ({}, {"data": NDData(IMAGE[None])}, ValueError, r"\(1, 128, 160\)"),
        ({}, {"mask": IMAGE.T > 0}, ValueError, r"mask has shape \(160, 128\)"),
        ({}, {"mask": "all"}, TypeError, "mask must be boolean"),
        ({}, {"error": IMAGE[1:]}, ValueError, "error has shape"),
        ({}, {"error": "small"}, TypeError, "error must be"),
        ({}, {"error": -1.0}, ValueError, "error must not be negative"),
        ({}, {"error": 1 * u.Jy}, u.UnitsError, "error and data must have the same units"),
        ({}, {"wcs": {}}, TypeError, "wcs must be an astropy WCS"),
        ({"threshold": IMAGE.T}, {}, ValueError, "threshold has shape"),
        ({"threshold": 5 * u.Jy}, {}, u.UnitsError, "threshold has 'Jy', data has none"),
        ({"peak_max": 5 * u.K}, {"data": IMAGE * u.Jy}, u.UnitsError, "peak_max has 'K'"),
        ({"xycoords": [[160, 5]]}, {}, ValueError, "xycoords must be within the bounds"),
        ({"xycoords": [[np.nan, 5]]}, {}, ValueError, "xycoords must be within the bounds"),
        ({"fwhm": 1 * u.arcsec}, {}, ValueError, "no celestial WCS"),
        ({"fwhm": 1e6}, {}, ValueError, "fwhm must lie between"),
        ({"sigma_radius": 1e6}, {}, ValueError, "sigma_radius=1e.06 give a box"),
        ({"n_spurious": 1e6}, {}, ValueError, "largest possible value"),
        ({"kernel": CustomKernel(-np.ones((3, 3)))}, {}, ValueError, "positive response"),
    ],
)
def test_bad_call(settings, call, error, message):
    with pytest.raises(error, match=message):
        NeymanPearsonFinder(**{"fwhm": 3, **settings})(**{"data": IMAGE, **call})
