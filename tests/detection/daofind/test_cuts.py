import numpy as np
import pytest
from photutils.detection import DAOStarFinder
from photutils.utils import NoDetectionsWarning
from scipy.spatial.distance import pdist

from astropeaks import Flag, NeymanPearsonFinder
from astropeaks.detection.daofind.cuts import _relative_noise
from astropeaks.simulation import gaussian_field
from tests.detection.starfields import assert_same_rows, draw, field, found, gaussian, noise, places

IMAGE, POSITIONS = field()
NO_CUTS = {"sharpness_range": None, "roundness_range": None}


@pytest.mark.parametrize(
    ("fwhm", "smoothing", "amplitudes"),
    [(2, 0, (3, 6)), (3, 0, (2, 4)), (7, 0, (1, 2)), (3, 1.0, (4, 8)), (6, 1.0, (3, 5))],
)
def test_shape_cuts_keep_faint_stars(fwhm, smoothing, amplitudes):
    image, positions = field((512, 512), amplitudes, gaussian(fwhm), 32, smoothing)
    every = found(NeymanPearsonFinder(fwhm=fwhm, **NO_CUTS)(image), positions, fwhm).sum()
    assert every > 140
    # Six one-sided tests at three sigma can lose 0.8% at most.
    assert found(NeymanPearsonFinder(fwhm=fwhm)(image), positions, fwhm).sum() >= 0.99 * every


@pytest.mark.parametrize("colour", ["white", "smoothed", "red"])
def test_the_noise_allowed_is_that_of_the_sums(colour):
    rng = np.random.default_rng(0)
    image = noise((384, 384), rng, 1.0 if colour == "smoothed" else 0)
    if colour == "red":
        image = gaussian_field(image.shape, lambda q: 1 + (q / 1.5) ** -3, rng=rng)
    look = NeymanPearsonFinder(fwhm=4).inspect(image)
    run = look._run
    for weights in (run.weights.contrast - run.weights.height, run.weights.twist):
        windows = np.lib.stride_tricks.sliding_window_view(image, weights.shape)[::2, ::2]
        allowed = _relative_noise(run.search.calibration.filter, weights) * np.median(look.noise)
        assert allowed == pytest.approx(np.tensordot(windows, weights).std(), rel=0.15)


def test_shape_cuts_remove_what_is_clearly_outside():
    positions = [(20, 30), (60, 30)]
    image = noise((60, 80), np.random.default_rng(0))
    image += draw(image.shape, positions[:1], 300, gaussian(3))
    image += draw(image.shape, positions[1:], 300, gaussian(3.4, 0.75))
    assert found(NeymanPearsonFinder(5, 3)(image), positions).all()
    table = NeymanPearsonFinder(5, 3, roundness_range=(-0.2, 0.2))(image)
    assert list(found(table, positions)) == [True, False]
    with pytest.warns(NoDetectionsWarning, match="none pass the cuts of sharpness_range"):
        assert NeymanPearsonFinder(5, 3, sharpness_range=(0.7, 1))(image) is None


@pytest.mark.parametrize(("fwhm", "ratio", "theta"), [(8, 0.5, 45), (4, 0.5, 135), (1.1, 1, 0)])
def test_default_cuts_keep_sources_of_the_stated_shape(fwhm, ratio, theta):
    image, positions = field(amplitudes=(500, 900), profile=gaussian(fwhm, ratio, theta))
    assert found(NeymanPearsonFinder(5, fwhm, ratio, theta)(image), positions).all()


def test_min_separation_keeps_the_brighter():
    positions = np.array([(20, 30), (28, 30), (36, 30), (70, 30)])
    image = draw((60, 90), positions, [100, 80, 60, 20], gaussian(3))
    for separation, kept in {None: [1, 1, 1, 1], 7: [1, 1, 1, 1], 9: [1, 0, 1, 1]}.items():
        table = NeymanPearsonFinder(5, 3, min_separation=separation)(image)
        assert list(found(table, positions, 0.3)) == kept


def test_min_separation_holds_among_many():
    image = noise((128, 128), np.random.default_rng(0))
    table = NeymanPearsonFinder(fwhm=3, snr=1, min_separation=10)(image)
    assert len(table) > 50
    assert pdist(places(table)).min() > 10


def test_n_brightest_comes_after_peak_max():
    every = NeymanPearsonFinder(5, 3)(IMAGE)
    limit = np.sort(every["peak"])[10]
    table = NeymanPearsonFinder(5, 3, n_brightest=4, peak_max=limit)(IMAGE)
    assert list(table["flux"]) == sorted(every["flux"][every["peak"] <= limit])[::-1][:4]
    assert len(NeymanPearsonFinder(5, 3, peak_max=limit)(IMAGE)) == 11
    assert list(table["id"]) == [1, 2, 3, 4]


@pytest.mark.parametrize("depth", [1, 2, 3, 4])
def test_exclude_border_is_daostarfinders(depth):
    positions = [(depth, 20), (59 - depth, 40), (30, depth), (40, 69 - depth), (30, 35)]
    image = draw((70, 60), positions, 100, gaussian(6, 0.6))
    options = {"ratio": 0.6, "exclude_border": True, **NO_CUTS}
    half_y, half_x = (size // 2 for size in DAOStarFinder(5, 6, ratio=0.6).kernel.shape)
    kept = [depth >= half_x] * 2 + [depth >= half_y] * 2 + [True]
    assert list(found(NeymanPearsonFinder(5, 6, **options)(image), positions)) == kept


def test_xycoords_keep_their_order_and_find_their_peaks():
    table = NeymanPearsonFinder(5, 3)(IMAGE)
    order = np.random.default_rng(0).permutation(len(table))
    xycoords = places(table)[order] + [1.1, -0.4]
    again = NeymanPearsonFinder(1e6, 3, xycoords=xycoords, min_separation=99)(IMAGE)
    assert_same_rows(*(t["x_centroid", "amplitude", "snr", "flags"] for t in (again, table[order])))
    columns, rows = np.round(xycoords).astype(int).T
    np.testing.assert_array_equal(again["peak"], IMAGE[rows, columns])


def test_xycoords_on_blank_sky_are_measured_there():
    image = noise((256, 256), np.random.default_rng(1))
    xycoords = np.mgrid[10:250:12, 10:250:12].reshape(2, -1).T
    table = NeymanPearsonFinder(fwhm=3, xycoords=xycoords, **NO_CUTS)(image)
    forced = table["flags"] & Flag.FORCED > 0
    assert len(table) == len(xycoords)
    np.testing.assert_array_equal(places(table)[forced], xycoords[forced])
    assert 0.8 < forced.mean() < 1
    assert np.std(table["amplitude"] / table["amplitude_err"]) == pytest.approx(1, abs=0.2)


def test_no_xycoords():
    with pytest.warns(NoDetectionsWarning):
        assert NeymanPearsonFinder(5, 3, xycoords=np.zeros((0, 2)))(IMAGE) is None
