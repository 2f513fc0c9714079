import numpy as np
import pytest

from astropeaks import NeymanPearsonFinder
from astropeaks.simulation import gaussian_field
from tests.detection.starfields import draw, field, found, gaussian, lattice, noise, places

SHAPE = (384, 384)
Y, X = np.indices(SHAPE)
pytestmark = pytest.mark.filterwarnings("ignore::photutils.utils.NoDetectionsWarning")


def least_snr(table, where=slice(None)):
    """With a few hundred peaks in each unit of S/N, the lowest kept marks the cut."""
    return table["snr"][where].min()


@pytest.mark.parametrize("colour", ["white", "smoothed", "red"])
def test_k_times_the_pixel_noise_is_k_sigma(colour):
    rng = np.random.default_rng(1)
    image = noise(SHAPE, rng, 1.0 if colour == "smoothed" else 0)
    if colour == "red":
        image = gaussian_field(SHAPE, lambda q: 1 + (np.maximum(q, 0.3) / 1.2) ** -3, rng=rng)
    table = NeymanPearsonFinder(2.5 * 7 * image.std(), 3)(7 * image)
    assert table.meta["snr_threshold"] == pytest.approx(2.5, rel=0.05)
    assert least_snr(table) == pytest.approx(2.5, rel=0.05)


@pytest.mark.parametrize("smoothing", [0, 1.0])
def test_a_high_threshold_is_k_sigma_too(smoothing):
    image, _ = field(SHAPE, (2, 14), spacing=24, smoothing=smoothing)
    table = NeymanPearsonFinder(9, 3)(image)
    assert least_snr(table) == pytest.approx(9, rel=0.07)


@pytest.mark.parametrize("sky", ["gradient", "galaxy"])
def test_structure_does_not_lower_the_cut(sky):
    rng = np.random.default_rng(2)
    light = 3.0 * X + Y if sky == "gradient" else 300 * np.exp(-np.hypot(X - 190, Y - 200) / 25)
    image = light + noise(SHAPE, rng) * (np.sqrt(1 + light / 10) if sky == "galaxy" else 1)
    look = NeymanPearsonFinder(5, 3).inspect(image)
    # The galaxy's far wings raise the quietest noise by a few per cent.
    assert look.catalog().meta["snr_threshold"] == pytest.approx(5, rel=0.08)
    assert len(look.catalog()) <= 2


@pytest.mark.parametrize("quiet_share", [0.15, 0.5, 0.85])
def test_a_map_that_follows_the_noise_keeps_its_k(quiet_share):
    edge = quiet_share * SHAPE[1]
    rms = np.where(edge > X, 1.0, 3.0)
    table = NeymanPearsonFinder(2.5 * rms, 3)(rms * noise(SHAPE, np.random.default_rng(3)))
    for side in (table["x_centroid"] < edge - 24, table["x_centroid"] > edge + 24):
        assert least_snr(table, side) == pytest.approx(2.5, rel=0.08)


def test_a_map_that_rises_alone_raises_k():
    table = NeymanPearsonFinder(np.where(X < 192, 2, 3), 3)(noise(SHAPE, np.random.default_rng(4)))
    assert least_snr(table, table["x_centroid"] < 190) == pytest.approx(2, rel=0.05)
    assert least_snr(table, table["x_centroid"] > 194) == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_a_map_under_the_mask_has_no_say(fill):
    image, mask = noise(SHAPE, np.random.default_rng(5)) * np.where(X > 300, 3, 1), Y < 150
    plain = NeymanPearsonFinder(3, 3)(image, mask)
    table = NeymanPearsonFinder(np.where(mask, fill, 3), 3)(image, mask)
    np.testing.assert_array_equal(places(table), places(plain))
    assert table.meta["snr_threshold"] == plain.meta["snr_threshold"]


@pytest.mark.parametrize("kind", ["nan", "inf", "masked"])
def test_nothing_is_found_where_a_map_is_blank(kind):
    image, positions = field()
    left = np.indices(image.shape)[1] < 64
    threshold = np.ma.array(np.full(image.shape, 5.0), mask=left)
    table = NeymanPearsonFinder(threshold if kind == "masked" else threshold.filled(float(kind)), 3)
    np.testing.assert_array_equal(found(table(image), positions), positions[:, 0] > 64)


def test_a_star_above_a_high_threshold_is_kept_in_a_noisy_patch():
    image = noise(SHAPE, np.random.default_rng(6)) * np.where(X > 250, 10, 1)
    image += draw(SHAPE, [(320, 100), (320, 300)], [80, 30], gaussian(3))
    assert list(found(NeymanPearsonFinder(50, 3)(image), [(320, 100), (320, 300)])) == [True, False]


@pytest.mark.parametrize("fwhm", [2.5, 6.0])
def test_without_noise_the_gain_is_that_of_white_noise(fwhm):
    gain = 1 / np.linalg.norm(gaussian(fwhm)(X - 50, Y - 50))
    positions = [(25, 30), (75, 30)]
    image = draw((60, 100), positions, 5 * gain * np.array([0.97, 1.03]), gaussian(fwhm))
    table = NeymanPearsonFinder(5, fwhm)(image)
    assert list(found(table, positions)) == [False, True]
    assert table.meta["n_spurious_expected"] == 0


def test_without_noise_an_error_map_does_not_raise_the_cut():
    image = draw((60, 60), [(30, 30)], 1.8, gaussian(3))
    table = NeymanPearsonFinder(3, 3)(image, error=1.0)
    assert 3 < table["snr"][0] < 5


def test_errors_above_the_scatter_count_once():
    image, _ = field(SHAPE, (2, 8), spacing=24)
    table = NeymanPearsonFinder(8, 3)(image, error=2.0)
    assert table.meta["snr_threshold"] == 4
    assert least_snr(table) == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("threshold", [1.2, 10.0])
def test_unscaled_threshold_is_a_cut_on_the_amplitude(threshold):
    rng = np.random.default_rng(7)
    positions = lattice(SHAPE, 32, rng)
    image = noise(SHAPE, rng) + draw(SHAPE, positions, rng.uniform(5, 15, 144), gaussian(3))
    table = NeymanPearsonFinder(threshold, 3, scale_threshold=False)(image)
    deeper = NeymanPearsonFinder(fwhm=3, snr=1)(image)
    wanted = deeper[deeper["amplitude"] >= threshold]
    assert table["amplitude"].min() >= threshold
    # Beside a bright star, a peak must also stand clear of the error of that star's model.
    assert found(table, places(wanted[wanted["flags"] == 0]), 1e-6).all()


@pytest.mark.parametrize(("threshold", "least"), [(np.inf, 0), (1e300, 0), (0, 400), (-1, 400)])
def test_extreme_thresholds(threshold, least):
    table = NeymanPearsonFinder(threshold, 3).inspect(field()[0]).catalog()
    assert len(table) >= least
    assert (len(table) > 0) == (table.meta["n_spurious_expected"] > 1e-100) == (least > 0)
