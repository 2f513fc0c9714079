"""Hard maps, of the kinds that trip other finders."""

import gzip

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning

from astropeaks import HealpixFinder
from astropeaks.simulation import add_sources_to_map, simulate_sky
from tests.healpix.skies import awkward_places, galactic, gaussians, hp, outside, red_sky, white_sky

NSIDE, FWHM = 64, 2.75 * u.deg
PLACE = galactic(40, 50)
FAR = outside(NSIDE, PLACE, 25 * u.deg)
# At this S/N the whole sky has one false row in 5,000 searches.
finder = HealpixFinder(FWHM, pixel_window=False, snr=6)


def one_source(peak=20, seed=0):
    return white_sky(NSIDE, seed) + gaussians(NSIDE, PLACE, peak, FWHM)


def assert_is_the_source(table, peak=20, tolerance=0.25 * u.deg):
    assert len(table) == 1
    assert table["sky_centroid"][0].separation(PLACE[0]) < tolerance
    assert table["amplitude"][0] == pytest.approx(peak, abs=4 * table["amplitude_err"][0])


def test_ring_and_nested_give_one_catalogue():
    ring = finder(one_source(), FAR)
    nested = finder(hp.reorder(one_source(), r2n=True), hp.reorder(FAR, r2n=True), nest=True)
    assert_is_the_source(ring)
    for name in ("name", "amplitude", "snr"):
        np.testing.assert_array_equal(ring[name], nested[name])


@pytest.mark.parametrize(
    ("word", "frame"), [("equatorial", "icrs"), ("ecliptic", "barycentricmeanecliptic")]
)
def test_another_frame_gives_the_same_sources(word, frame):
    places = galactic([10, 130, 250], [70, -75, 88])
    sky = white_sky(NSIDE) + gaussians(NSIDE, places.transform_to(frame), [300, 200, 100], FWHM)
    table = finder(sky, frame=word, galactic_cut=60 * u.deg)
    assert table["sky_centroid"].frame.name == frame
    assert table["sky_centroid"].separation(places).max() < 0.05 * u.deg
    assert [name[:4] for name in table["name"][:2]] in (
        [f"G{a:03}", f"G{b:03}"] for a in (9, 10) for b in (129, 130)
    )
    np.testing.assert_allclose(table["amplitude"], [300, 200, 100], rtol=0.025)


def test_poles_seams_and_corners_are_like_the_equator():
    nside, fwhm = 128, FWHM / 2
    awkward = awkward_places(fwhm)
    ends = galactic([0.02, 359.98], [5, -5])
    places = np.concatenate(
        [awkward["poles"], awkward["corners"][::15], awkward["seams"][7::15], ends]
    )
    sky = white_sky(nside) + gaussians(nside, places, 200, fwhm)
    table = HealpixFinder(fwhm, pixel_window=False, snr=6)(sky, outside(nside, places, 9 * u.deg))
    row, offset, _ = places.match_to_catalog_sky(table["sky_centroid"])
    assert sorted(row) == list(range(len(table)))
    assert offset.max() < 0.02 * fwhm
    # The noise alone scatters them by 0.23%.
    np.testing.assert_allclose(table["amplitude"], 200, rtol=0.02)


def test_unseen_pixels_near_a_source():
    near = galactic(40, 53.5).cartesian.xyz.value[:, 0]
    gap = np.argsort(-near @ hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2)))[:20]
    single = one_source().astype("f4")
    single[gap] = hp.UNSEEN
    forms = single, single.astype(float), np.where(single < -1e30, np.nan, single), hp.ma(single)
    tables = [finder(form, FAR) for form in forms]
    for table in tables:
        assert_is_the_source(table)
        assert table["snr"][0] == pytest.approx(tables[0]["snr"][0], rel=1e-4)


@pytest.mark.parametrize("fill", [hp.UNSEEN, 0.0])
def test_nothing_along_the_edge_of_a_cut(fill):
    lon, lat = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)
    table = finder(np.where(abs(lat) < 20, fill, 1000 + white_sky(NSIDE)), lon > 120)
    assert len(table) == 0
    assert table.meta["sky_fraction"] == pytest.approx((1 - np.sin(np.radians(20))) / 3, rel=0.07)


def test_a_dipole_changes_nothing():
    dipole = 100 * np.array([0.6, 0, 0.8]) @ hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
    deep = HealpixFinder(FWHM, pixel_window=False, snr=2)
    plain, tilted = (deep(one_source() + extra, FAR) for extra in (0, dipole))
    assert len(plain) > 5
    assert list(tilted["name"]) == list(plain["name"])
    np.testing.assert_allclose(tilted["snr"], plain["snr"], atol=1e-3)


@pytest.mark.parametrize("zipped", [False, True])
def test_a_partial_map(tmp_path, zipped):
    path = tmp_path / "disc.fits"
    sky = np.where(outside(NSIDE, PLACE, 20 * u.deg), hp.UNSEEN, 50 + one_source())
    hp.write_map(path, sky, partial=True, coord="G", dtype="f4")
    if zipped:
        plain, path = path, tmp_path / "disc.fits.gz"
        path.write_bytes(gzip.compress(plain.read_bytes()))
    assert_is_the_source(finder(path))


def test_an_nside_that_is_no_power_of_two():
    sky = white_sky(48) + gaussians(48, PLACE, 20, 4 * u.deg)
    wide = HealpixFinder(4 * u.deg, snr=6, pixel_window=False)
    assert_is_the_source(wide(sky, FAR), tolerance=0.4 * u.deg)
    with pytest.raises(ValueError, match="power of two"):
        wide(sky, nest=True)


def test_a_table_without_nside(tmp_path):
    for name, values in (("whole.fits", one_source()), ("short.fits", np.ones(1000))):
        table = fits.BinTableHDU.from_columns([fits.Column("T", "D", array=values)])
        table.header["ORDERING"] = "RING"
        table.writeto(tmp_path / name)
    table = finder(tmp_path / "whole.fits", FAR)
    assert table.meta["nside"] == 64
    assert_is_the_source(table)
    with pytest.raises(ValueError, match=r"1,?000"):
        finder(tmp_path / "short.fits")


def test_a_beam_narrower_than_a_pixel():
    places = galactic([0, 15, 70, 130, 200, 270, 310], [89, 62, 70, 65, 75, 60, 68])
    sky = white_sky(NSIDE)
    sky[hp.ang2pix(NSIDE, places.l.deg, places.b.deg, lonlat=True)] += 100
    with pytest.warns(AstropyUserWarning, match="narrower than a pixel"):
        table = HealpixFinder(5 * u.arcmin, snr=6)(sky, galactic_cut=50 * u.deg)
    assert len(table) == len(places)
    assert places.match_to_catalog_sky(table["sky_centroid"])[1].max() < 0.9 * u.deg
    np.testing.assert_allclose(table["psf_flux"].value, 100 * hp.nside2pixarea(NSIDE), rtol=0.1)


def test_a_map_without_noise():
    table = finder(gaussians(NSIDE, PLACE, 20, FWHM), FAR)
    assert len(table) == 1
    assert table["amplitude"][0] == pytest.approx(20, rel=0.02)


@pytest.mark.parametrize("scale", [1e-20, 1e20, 1e-60])
def test_the_unit_does_not_matter(scale):
    table = finder(one_source() * scale, FAR, variance=np.full(FAR.size, scale**2))
    table["amplitude"] /= scale
    table["amplitude_err"] /= scale
    assert_is_the_source(table)


@pytest.mark.parametrize("dtype", [">f4", "i2", "f2"])
def test_any_type_of_number_is_read_and_left_unchanged(dtype):
    sky = (10 * one_source()).astype(dtype)
    sky.flags.writeable = False
    assert_is_the_source(finder(sky, FAR), peak=200)


def test_a_constant_map_has_no_sources():
    assert len(finder(np.full(FAR.size, 2.7255), FAR)) == 0


def test_a_map_with_nothing_to_search_gives_the_columns_and_a_warning():
    with pytest.warns(AstropyUserWarning, match="no unmasked area"):
        table = HealpixFinder(FWHM, fdr=0.1)(np.full(FAR.size, hp.UNSEEN))
    assert len(table) == 0
    assert table.colnames == finder(one_source(), FAR).colnames


def test_the_edge_of_a_mask_is_no_source_in_a_smoothed_map():
    noise = np.random.default_rng(0).normal(size=hp.nside2npix(128))
    sky = red_sky(128, 1 * u.deg, seed=3)[0] + noise
    south = hp.pix2vec(32, np.arange(hp.nside2npix(32)))[2] < 0.7
    finder = HealpixFinder(1 * u.deg, pixel_window=False, n_spurious=10)
    assert len(finder(hp.smoothing(sky, np.radians(1)), mask=south)) < 10 + 4 * np.sqrt(10)


def test_bright_sources_just_under_a_mask_give_no_rows_beside_them():
    plain = simulate_sky(30, nside=128, n_sources=0, rng=1).map
    sky = hp.smoothing(plain.value, np.radians(0.85)) * plain.unit
    told = {"fwhm": 1 * u.deg, "frequency": 30 * u.GHz}
    places = galactic(np.arange(0, 360, 20), np.linspace(50, 49.3, 18))
    sky = add_sources_to_map(sky, places, 30 * u.Jy, **told)
    table = HealpixFinder(**told, snr=10)(sky, galactic_cut=50 * u.deg)
    assert np.all(table["sky_centroid"][:, None].separation(places).min(axis=1) < 0.5 * u.deg)
