import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from photutils.utils import NoDetectionsWarning
from scipy.spatial import cKDTree

from astropeaks import NeymanPearsonFinder
from tests.detection.starfields import draw, gaussian, lattice, noise, places

few = settings(max_examples=max(10, settings().max_examples // 3))


@st.composite
def scenes(draw_):
    """A field of stars well above the cut, so that none is on the edge of being found."""
    rng = np.random.default_rng(draw_(st.integers(0, 2**31)))
    shape = draw_(st.tuples(st.integers(64, 130), st.integers(64, 130)))
    fwhm = draw_(st.floats(2, 5))
    positions = lattice(shape, 30, rng)
    stars = draw(shape, positions, rng.uniform(20, 200, len(positions)), gaussian(fwhm))
    return stars + noise(shape, rng, draw_(st.sampled_from([0, 0.8]))), fwhm


def assert_matches(table, expected, moved, scale=1.0, sigmas=0.01, snr_share=0.003):
    """Check that the rows agree to a share of their own errors."""
    assert len(table) == len(expected)
    distance, nearest = cKDTree(places(table)).query(moved)
    assert (distance < sigmas * expected["x_centroid_err"]).all()
    change = table["amplitude"][nearest] / scale - expected["amplitude"]
    assert (abs(change) < sigmas * expected["amplitude_err"]).all()
    np.testing.assert_allclose(table["snr"][nearest], expected["snr"], rtol=snr_share)


@few
@given(scenes(), st.floats(-250, 250))
def test_scaling(scene, exponent):
    (image, fwhm), scale = scene, 10**exponent
    expected = NeymanPearsonFinder(7, fwhm)(image)
    table = NeymanPearsonFinder(7 * scale, fwhm)(image * scale)
    assert_matches(table, expected, places(expected), scale)
    np.testing.assert_allclose(table["flux"] / scale, expected["flux"])


@few
@given(scenes(), st.floats(-1e9, 1e9))
def test_offsetting(scene, offset):
    image, fwhm = scene
    expected, table = (NeymanPearsonFinder(7, fwhm)(image + sky) for sky in (0, offset))
    assert_matches(table, expected, places(expected))
    np.testing.assert_allclose(table["sharpness"], expected["sharpness"], atol=1e-4)


@few
@given(scenes(), st.sampled_from(["x", "y", "transpose"]))
def test_flipping_and_transposing(scene, move):
    image, fwhm = scene
    finder = NeymanPearsonFinder(7, fwhm)
    expected = finder(image)
    (x, y), (height, width) = places(expected).T, image.shape
    moved, positions = {
        "x": (image[:, ::-1], (width - 1 - x, y)),
        "y": (image[::-1], (x, height - 1 - y)),
        "transpose": (image.T, (y, x)),
    }[move]
    table = finder(moved)
    # The sky and the noise are measured in cells, which a flip moves by a pixel, and so
    # small an image gives its coloured noise only to a tenth.
    assert_matches(table, expected, np.column_stack(positions), sigmas=0.3, snr_share=0.2)
    np.testing.assert_allclose(np.sort(table["flux"]), np.sort(expected["flux"]))


@st.composite
def images(draw_):
    """Any finite image: arbitrary values, by themselves or scattered over a star in noise."""
    shape = draw_(hnp.array_shapes(min_dims=2, max_dims=2, max_side=40))
    dtype = np.dtype(draw_(st.sampled_from(["f8", ">f4", "f2", "i8", "u1", "?"])))
    elements = hnp.from_dtype(dtype, allow_nan=False, allow_infinity=False)
    image = draw_(hnp.arrays(dtype, shape, elements=elements))
    if draw_(st.booleans()):
        rng = np.random.default_rng(draw_(st.integers(0, 99)))
        star = draw(shape, rng.uniform(0, shape[::-1], (1, 2)), 100, gaussian(3))
        plain = (star + 10 + noise((shape[0] + 1, shape[1]), rng)[1:]).astype(dtype)
        image = np.where(image == image.flat[0], plain, image).astype(dtype)
    return image


CRITERIA = st.one_of(
    st.fixed_dictionaries(
        {"threshold": st.floats(allow_nan=False), "scale_threshold": st.booleans()}
    ),
    st.fixed_dictionaries({"snr": st.floats(0, 50)}),
    st.fixed_dictionaries({"n_spurious": st.floats(1e-12, 10)}),
    st.fixed_dictionaries({"fdr": st.floats(1e-9, 0.99)}),
)


@settings(max_examples=4 * settings().max_examples)
@given(
    images(), CRITERIA, st.none() | st.floats(0.3, 8), st.booleans(), st.none() | st.floats(0, 9)
)
def test_any_finite_image_gives_a_table_none_or_a_clear_error(image, criterion, fwhm, masks, error):
    mask = np.random.default_rng(0).random(image.shape) < 0.3 if masks else None
    for array in (image, mask)[: 1 + masks]:
        array.flags.writeable = False  # so that any change to the input is an error
    table, refusal = None, None
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", NoDetectionsWarning)
        warnings.filterwarnings("ignore", ".*(cannot be predicted|rows are noise|are false)")
        if np.abs(image.astype(float)).max() > 1e290:  # where an amplitude may rightly overflow
            warnings.filterwarnings("ignore", "overflow encountered")
        try:
            table = NeymanPearsonFinder(fwhm=fwhm, **criterion)(image, mask, error=error)
        except ValueError as raised:
            refusal = str(raised)
    assert refusal is None or "give fwhm" in refusal or "largest possible value" in refusal
    if table is not None:
        assert len(table) > 0
        assert (
            abs(places(table) + 0.5 - np.divide(image.shape[::-1], 2))
            <= np.divide(image.shape[::-1], 2)
        ).all()
        for name in (
            "amplitude",
            "snr",
            "p_value",
            "peak",
            "sharpness",
            "roundness1",
            "roundness2",
        ):
            assert not np.isnan(table[name]).any(), name


@pytest.mark.parametrize("method", ["find_stars", "inspect"])
def test_no_input_is_changed(method):
    rng = np.random.default_rng(0)
    image = noise((64, 64), rng) + draw((64, 64), [(30, 30)], 50, gaussian(3))
    image[28, 28], image[5, 5] = np.nan, 1e4
    y, x = np.mgrid[-7:8, -7:8]
    settings_ = {"threshold": np.full(image.shape, 5.0), "psf": gaussian(3)(x, y)}
    settings_["xycoords"] = np.array([[30.2, 29.9]])
    call = {"data": image, "mask": rng.random(image.shape) < 0.01, "error": np.ones(image.shape)}
    before = {name: array.copy() for name, array in (settings_ | call).items()}
    assert getattr(NeymanPearsonFinder(**settings_), method)(**call) is not None
    for name, array in (settings_ | call).items():
        np.testing.assert_array_equal(array, before[name])
        assert array.flags.writeable
