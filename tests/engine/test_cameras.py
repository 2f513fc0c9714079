"""Frames with the faults of real cameras. Each kind is tried at more than one angle or level."""

import warnings

import numpy as np
import pytest
from astropy.nddata import NDData
from photutils.background import Background2D
from photutils.detection import DAOStarFinder

from astropeaks import Flag, NeymanPearsonFinder
from astropeaks.simulation import add_sources
from tests.engine import cameras, observed
from tests.engine.cameras import SIZE, tally
from tests.engine.experiments import distances, positions, search


@pytest.fixture
def rng():
    return np.random.default_rng(12)


def noise(rng):
    return rng.normal(size=(SIZE, SIZE))


@pytest.mark.parametrize(("angle", "length"), [(0, 60), (0, 300), (30, 100)])
@pytest.mark.parametrize("peak", [2e5, 2e6])
def test_a_spiky_or_bleeding_star_has_one_row(peak, angle, length, rng):
    light, points = cameras.stars(rng, 20, snr=(15, 100))
    x, y = 256.3, 255.6
    light += peak * (cameras.moffat(x, y, 3) + 0.01 * cameras.spikes(x, y, angle, 3, length))
    image = rng.poisson(light + 400)
    table = NeymanPearsonFinder(fwhm=3)(cameras.bled(image, 6e4) if peak > 2e5 else image)
    near = distances(positions(table), [[x, y]]) < 2
    assert near.sum() == 1
    assert bool(table["flags"][near][0] & Flag.SATURATED) == (peak > 2e5)
    # A star under a spike that is far brighter than itself may be lost.
    along, across = cameras.along_and_across(x, y, angle, points.T)
    clear = points[np.minimum(abs(along), abs(across)) > 8]
    assert tally(table, clear)[0] >= len(clear) - 2
    assert tally(table[~near], points)[1] <= 1


@pytest.mark.parametrize(("angle", "fwhm"), [(27, 3), (90, 3), (135, 5)])
@pytest.mark.parametrize("height", [1.5, 5, 50])
def test_a_trail_has_next_to_no_rows(height, angle, fwhm, rng):
    light, points = cameras.stars(rng, 1)
    across = cameras.along_and_across(256, 256, angle)[1]
    image = light + noise(rng) + height * cameras.ridge(across, fwhm)
    found, false = tally(NeymanPearsonFinder(fwhm=3)(image), points)
    assert false <= 3
    assert found >= np.sum(abs(cameras.along_and_across(256, 256, angle, points.T)[1]) > 3 * fwhm)


@pytest.mark.parametrize("fwhm", [2, 3])
def test_cosmic_rays_do_not_outshine_the_stars(fwhm, rng):
    light, points = cameras.stars(rng, 1, fwhm)
    image = light + noise(rng) + cameras.tracks(rng, 300, (20, 200))
    found, false = tally(NeymanPearsonFinder(fwhm=fwhm)(image), points)
    assert found >= 95
    assert false <= 15
    assert tally(NeymanPearsonFinder(fwhm=fwhm, n_brightest=100)(image), points)[0] >= 90


@pytest.mark.parametrize("angle", [0, 40])
def test_a_threshold_map_over_a_nebula(angle, rng):
    sky = 100 + cameras.nebula(3000, angle)
    light, points = cameras.stars(rng, 10, snr=(60, 200))
    image = rng.poisson(sky + light).astype(float)
    background = Background2D(image, 32)
    threshold = 5 * background.background_rms
    table = NeymanPearsonFinder(threshold, 3)(image - background.background)
    assert tally(table, points)[1] <= 5
    rows, columns = np.rint(points[:, ::-1]).astype(int).T
    high = points[light[rows, columns] > threshold[rows, columns]]
    assert tally(table, high)[0] == len(high) > 0


@pytest.mark.parametrize("sky", [0.3, 1.0])
def test_few_photons(sky, rng):
    points = cameras.loose_grid(rng)
    light = add_sources(np.zeros((SIZE, SIZE)), *points.T, 60 / (1.133 * 4**2), 4)
    image, threshold = cameras.recipe(rng.poisson(light + sky))
    table = NeymanPearsonFinder(threshold, 4)(image)
    found, false = tally(table, points)
    assert found >= max(tally(search(DAOStarFinder(threshold, 4), image), points)[0], 90)
    # The recipe's clipped rms is too low, so it asks for a few sigma less than it means to.
    expected = table.meta["n_spurious_expected"]
    assert false <= 1.2 * expected + 3 * np.sqrt(expected) + 1
    assert table.meta["pixel_noise"] == pytest.approx(sky**0.5, rel=0.1)


PICTURES = {
    "clipped": lambda image: cameras.eight_bits(image - 2),
    "black": lambda image: cameras.eight_bits(image - 6),
    "rounded": lambda image: cameras.eight_bits(image / 10 + 20),
    "JPEG": lambda image: cameras.jpeg(image + 20, 75),
    "poor JPEG": lambda image: cameras.jpeg(image + 20, 25),
    "fpack": lambda image: cameras.fpacked(image, 0.5, dither=False),
    "dithered fpack": lambda image: cameras.fpacked(image, 0.5, dither=True),
}


@pytest.mark.parametrize("picture", PICTURES)
def test_a_coarse_picture_never_floods_in_silence(picture, rng):
    light, points = cameras.stars(rng, 3, snr=(20, 100))
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = NeymanPearsonFinder(fwhm=3)(PICTURES[picture](light + 3 * noise(rng)))
    found, false = tally(table, points)
    # The worst of them have destroyed the fainter stars.
    assert found >= (60 if picture in ("black", "poor JPEG") else 95)
    assert false <= 5 or any("false rows cannot be predicted" in str(w.message) for w in caught)


def test_a_threshold_means_the_same_in_eight_bits(real_data):
    image = observed.without_sky(observed.load(real_data, "M6707HH"))
    image *= 2.55 / observed.rms(image)
    exact, rounded = (
        len(NeymanPearsonFinder(60, 2.1)(form)) for form in (image, cameras.eight_bits(image))
    )
    assert rounded == pytest.approx(exact, rel=0.15)


def test_stars_twice_as_wide_as_stated(rng):
    points = cameras.loose_grid(rng)
    peaks = np.geomspace(3, 1000, len(points))
    light = sum(peak * cameras.moffat(x, y, 6) for peak, (x, y) in zip(peaks, points, strict=True))
    found, false = tally(NeymanPearsonFinder(fwhm=3)(light + noise(rng)), points)
    assert found == len(points)
    assert false <= 3


@pytest.mark.parametrize("gains", [(0.55, 1, 1, 0.4), (1, 0.3, 0.7, 1)])
@pytest.mark.parametrize("fwhm", [3.5, None])
def test_a_colour_mosaic(fwhm, gains, rng):
    light, points = cameras.stars(rng, 40, 3.5)
    image = 512 + rng.poisson(cameras.mosaic(light + 1000, gains))
    image.flat[rng.choice(image.size, 100)] += 3000
    before = image.copy()
    table = NeymanPearsonFinder(fwhm=fwhm)(image)
    found, false = tally(table, points)
    assert found >= 98
    assert false <= 2
    assert table["psf_flux"].sum() == pytest.approx(light.sum() * np.mean(gains), rel=0.03)
    assert "mosaic" in table.meta["notes"][0]
    np.testing.assert_array_equal(image, before)


def test_a_header_tells_of_a_mosaic_whose_sky_does_not(rng):
    light, points = cameras.stars(rng, 1, 3.5, snr=(20, 2000))
    image = cameras.mosaic(light, (0.4, 1, 1, 0.3)) + noise(rng)
    table = NeymanPearsonFinder(fwhm=3.5)(NDData(image, meta={"BAYERPAT": "RGGB"}))
    assert tally(table, points) == (len(points), 0)


@pytest.mark.parametrize(("side", "fwhm"), [(11, 3), (9, 2.5), (15, 5)])
@pytest.mark.parametrize("snr", [30, 1000])
def test_a_star_in_a_small_window(snr, side, fwhm, rng):
    box = np.s_[50 - side // 2 : 51 + side // 2, 40 - side // 2 : 41 + side // 2]
    mask = np.ones((128, 128), bool)
    mask[box] = False
    finder = NeymanPearsonFinder(fwhm=fwhm)
    for _ in range(10):
        place = rng.uniform([39.5, 49.5], [40.5, 50.5])
        image = add_sources(rng.normal(100, 1, mask.shape), *place, snr, fwhm)
        assert tally(finder(image, mask=mask), [place], 0.3) == (1, 0)
        assert tally(finder(image[box]), [place - [box[1].start, box[0].start]], 0.3) == (1, 0)


def test_a_trailed_frame_keeps_its_bright_stars(rng):
    points = cameras.loose_grid(rng)
    (x, y), light = points.T, np.zeros((SIZE, SIZE))
    for shift in np.linspace(-2, 2, 9):
        light = add_sources(light, x + shift, y, np.geomspace(2, 500, len(points)), 2)
    assert tally(NeymanPearsonFinder(fwhm=2)(light + noise(rng)), points) == (len(points), 0)
