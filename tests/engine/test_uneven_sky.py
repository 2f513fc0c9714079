"""No plain star is lost to what is wrong with the sky about it, and the fault gives no rows."""

import numpy as np
import pytest
from photutils.background import Background2D
from scipy import ndimage

from astropeaks import Flag, NeymanPearsonFinder
from tests.engine import cameras, faults
from tests.engine.cameras import tally
from tests.engine.experiments import distances, matched_noise, positions, precision

FINDER = NeymanPearsonFinder(fwhm=3)
SKIES = {
    "amplifiers": lambda: faults.amplifiers(5),
    "strong amplifiers": lambda: faults.amplifiers(15, 170, 210),
    "step": lambda: faults.step(5, angle=25),
    "high step": lambda: faults.step(30, 200, 100),
    "ghost": lambda: faults.ghost(10),
    "faint ghost": lambda: faults.ghost(3, angle=20),
    "bright ghost": lambda: faults.ghost(50, 180, 200, 40),
    "soft ghost": lambda: ndimage.gaussian_filter(faults.ghost(10.0, angle=10), 1.5),
}


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("sky", SKIES)
def test_stars_beside_an_edge(sky, seed):
    rng = np.random.default_rng(seed)
    light, stars = faults.field(rng)
    found, false = tally(FINDER(light + faults.noise(rng) + SKIES[sky]()), stars)
    assert found >= 0.95 * len(stars)
    assert false <= 3


@pytest.mark.parametrize("level", [10, 30])
def test_stars_between_clouds(level):
    rng = np.random.default_rng(1)
    (light, stars), clouds = faults.field(rng), faults.clouds(rng)
    table = FINDER(np.where(clouds, level, light) + faults.noise(rng))
    is_clear = ndimage.distance_transform_edt(~clouds)[tuple(stars[:, ::-1].astype(int).T)] > 3
    assert tally(table, stars[is_clear])[0] >= 0.95 * is_clear.sum()
    assert tally(table, stars)[1] <= 3


@pytest.mark.parametrize(("level", "blur", "seed"), [(30, 0.6, 4), (30, 1.2, 5), (100, 1.2, 6)])
def test_stars_between_clouds_that_the_optics_have_blurred(level, blur, seed):
    rng = np.random.default_rng(seed)
    (light, stars), clouds = faults.field(rng), faults.clouds(rng)
    cover = ndimage.gaussian_filter(1.0 * clouds, blur)
    table = FINDER(light * (1 - cover) + level * cover + faults.noise(rng))
    pixels = tuple(stars[:, ::-1].astype(int).T)
    is_clear = ndimage.distance_transform_edt(~clouds)[pixels] > 3 + 3 * blur
    assert tally(table, stars[is_clear])[0] >= 0.95 * is_clear.sum()
    # A cloud of a few pixels is a source by any test.
    labels, _ = ndimage.label(clouds)
    specks = np.count_nonzero(np.bincount(labels.ravel()) < 100)
    assert tally(table, stars)[1] <= 3 + specks


@pytest.mark.parametrize(("blur", "angle"), [(0.7, 0), (1.5, 25)])
def test_a_bright_soft_ghost_is_no_saturated_star(blur, angle):
    rng = np.random.default_rng(9)
    (light, stars), ghost = faults.field(rng), faults.ghost(100.0, angle=angle)
    table = FINDER(light + faults.noise(rng) + ndimage.gaussian_filter(ghost, blur))
    assert not np.any(table["flags"] & Flag.SATURATED)
    depth = ndimage.distance_transform_edt(ghost)[tuple(stars[:, ::-1].astype(int).T)]
    assert tally(table, stars[depth > 7])[0] == np.count_nonzero(depth > 7) >= 2


@pytest.mark.parametrize("dither", [1e-4, 0.01])
def test_a_filled_region_that_was_dithered_is_masked(dither):
    rng = np.random.default_rng(10)
    (light, stars), is_filled = faults.field(rng), faults.X + faults.Y < 220
    image = np.where(is_filled, dither * faults.noise(rng), light + faults.noise(rng))
    inspection = FINDER.inspect(image)
    assert np.mean(np.isnan(inspection.noise) != is_filled) < 0.01
    clear = stars[stars.sum(axis=1) > 230]
    assert tally(inspection.catalog(), clear)[0] == len(clear)
    assert tally(inspection.catalog(), stars)[1] <= 1


def test_a_quiet_region_is_searched():
    rng = np.random.default_rng(11)
    light, stars = faults.field(rng)
    table = FINDER((light + faults.noise(rng)) * np.where(faults.X < 100, 0.1, 1))
    quiet = stars[stars[:, 0] < 50]
    assert tally(table, quiet)[0] == len(quiet)


def test_a_plain_sky_costs_no_signal_to_noise():
    rng = np.random.default_rng(3)
    snr = [FINDER(faults.field(rng)[0] + faults.noise(rng))["snr"] for _ in range(6)]
    # The mean of 384 values is known to 0.25%, and the noise map's allowance takes about 1%.
    assert np.mean(np.concatenate(snr)) == pytest.approx(10 / matched_noise(3), rel=0.02)


def test_local_weights_keep_the_false_rate():
    rng = np.random.default_rng(4)
    sky = 4 * (np.arange(1024) // 200 % 2)
    finder = NeymanPearsonFinder(fwhm=3, n_spurious=60, spectrum=0)
    assert 20 < len(finder(rng.normal(size=(1024, 1024)) + sky)) < 60 + 3.5 * np.sqrt(60)


def test_what_the_weights_take_is_listed():
    rng = np.random.default_rng(5)
    lost = FINDER.inspect(
        faults.field(rng)[0] + faults.noise(rng) + ndimage.gaussian_filter(faults.step(12.0), 2)
    ).lost
    assert len(lost) > 5
    assert set(lost["rival"]) <= {"structure", "trail"}
    assert np.abs(lost["x_centroid"] - 180).max() < 20
    assert np.all(lost["evidence"] > 0)


@pytest.mark.parametrize(("rms", "axis"), [(0.5, 0), (1, 1), (3, 0)])
def test_an_offset_for_each_line(rms, axis):
    rng = np.random.default_rng(6)
    light, stars = faults.field(rng, peak=4)
    offsets = np.expand_dims(rng.normal(0, rms, faults.SIZE), 1 - axis)
    found, false = tally(FINDER(light + faults.noise(rng) + offsets), stars)
    assert found >= 0.95 * len(stars)
    assert false <= 3


@pytest.mark.parametrize("seed", [2, 3])
def test_narrow_stars_on_a_grid_do_not_pass_for_banding(seed):
    figures = precision(1024, 2, 25, np.random.default_rng(seed))
    # Each amplitude scatters by 1/25, and the climb to its summit adds 1/25².
    assert figures["bias"] == pytest.approx(25**-2, abs=4 / 25 / np.sqrt(figures["stars"]))


@pytest.mark.parametrize(("rise", "scale"), [(30, 3), (100, 2), (10, 6)])
def test_a_scan_map_whose_noise_rises_at_its_rim(rise, scale):
    rng = np.random.default_rng(7)
    light, stars = faults.field(rng)
    table = FINDER(light + faults.noise(rng) * faults.scan_noise(rise=rise, scale=scale))
    inner = stars[np.hypot(*(stars - 191.5).T) < 165]
    assert tally(table, inner)[0] == len(inner)
    assert np.sum(distances(positions(table), stars) > 4) <= 1


@pytest.mark.filterwarnings("ignore:No sources")
@pytest.mark.parametrize(("angle", "lane"), [(0, 40), (20, 10)])
@pytest.mark.parametrize("photons", [True, False])
def test_a_threshold_map_over_an_empty_nebula(photons, angle, lane):
    sky = 100 + cameras.nebula(3000, angle, lane)
    image = np.random.default_rng(8).poisson(sky).astype(float)
    background = Background2D(image, 32)
    threshold = 5 * (np.sqrt(sky) if photons else background.background_rms)
    table = NeymanPearsonFinder(threshold, 3)(image - background.background)
    assert table is None or len(table) <= 5
