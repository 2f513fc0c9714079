"""Flat images in several bands."""

from concurrent.futures import ProcessPoolExecutor

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import NDData
from astropy.wcs import WCS
from scipy import ndimage

from astropeaks import Band, BetaProfile, MultiBandFinder, NeymanPearsonFinder
from astropeaks.io import read_catalog, write_catalog
from tests.bands import band_m2
from tests.bands.band_images import clusters, flux_error, lattice, nearest, noise, stars

WIDTHS, SIDE = (2.5, 3.0, 4.5), 400
PLACES = lattice(SIDE, 30)


def images(fluxes, seed=0, places=PLACES):
    """`fluxes` has an entry for each band."""
    light = [stars((SIDE, SIDE), places, f, w) for f, w in zip(fluxes, WIDTHS, strict=True)]
    return light + noise(3, SIDE, seed)


def bands(data, **options):
    return [Band(image, width, **options) for image, width in zip(data, WIDTHS, strict=True)]


def test_the_depth_of_the_exact_filter_and_a_flux_in_each_band():
    sed = np.array([1.0, 2.0, 3.0])
    errors = np.array([flux_error(width) for width in WIDTHS])
    table = MultiBandFinder(sed=sed)(bands(images(30 * sed)))
    rows, found = nearest(table, PLACES, 1.0)
    assert found.all()
    assert len(table) <= len(PLACES) + 1
    assert np.mean(rows["snr"]) == pytest.approx(30 * np.linalg.norm(sed / errors), rel=0.04)
    assert np.mean(rows["psf_flux"]) == pytest.approx(30, rel=0.02)
    for n, (flux, error) in enumerate(zip(30 * sed, errors, strict=True), 1):
        assert np.mean(rows[f"flux_{n}"]) == pytest.approx(flux, rel=0.03)
        assert np.mean(rows[f"flux_{n}_err"]) == pytest.approx(error, rel=0.06)


def test_each_source_gets_its_best_spectrum_and_one_row():
    seds = np.array([[1.0, 1, 1], [1, 0.2, 0], [0, 0.3, 1]])
    own = np.arange(len(PLACES)) % 3
    table = MultiBandFinder(seds=seds)(bands(images(100 * seds[own].T)))
    rows, found = nearest(table, PLACES, 1.0)
    assert found.all()
    assert len(table) <= len(PLACES) + 1
    assert np.mean(rows["sed"] == own) > 0.97


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"seds": [(1, 1, 1), (1, 0.5, 0), (0, 0.5, 1)]},
        {"profile": [BetaProfile(core, cut=5) for core in (0.5, 1.5, 3)]},
    ],
    ids=["one", "spectra", "sizes"],
)
def test_false_rows_are_as_many_as_asked(options):
    shared = 30 * ndimage.gaussian_filter(noise(1, 1000, 1)[0], 4)
    table = MultiBandFinder(n_spurious=150, **options)(bands(noise(3, 1000, 2) + shared))
    assert abs(len(table) - 150) < 0.1 * 150 + 2.5 * np.sqrt(150)


def test_the_borders_of_narrow_gaps_add_no_false_rows():
    data = noise(3, 1000, 3)
    data[0] /= 10  # so that the noise in its gaps has nothing to do with that beside them
    data[0, :, np.arange(1000) % 20 < 6] = np.nan
    table = MultiBandFinder(n_spurious=600)(bands(data))
    assert abs(len(table) - 600) < 0.05 * 600 + 2.5 * np.sqrt(600)


def test_what_one_band_lacks_is_searched_in_the_others():
    data = images([60, 60, 60])
    data[0, :, :150] = np.nan
    table = MultiBandFinder()(bands(data))
    rows, found = nearest(table, PLACES, 1.0)
    assert found.all()
    assert len(table) <= len(PLACES) + 1
    left = rows[rows["x_centroid"] < 140]
    assert set(left["n_bands"]) == {2}
    assert np.isnan(left["flux_1"]).all()
    assert np.mean(left["psf_flux"]) == pytest.approx(60, rel=0.04)


def test_a_cosmic_ray_in_one_band_is_no_source():
    data = images([60, 60, 60])
    data[1, 17::30, 2::30] += 200
    assert len(MultiBandFinder()(bands(data))) <= len(PLACES) + 1


@pytest.mark.parametrize("factor", [1, 3.7])
def test_one_image_given_twice_is_refused(factor):
    image = images([60, 60, 60])[1]
    with pytest.raises(ValueError, match="bands 1 and 2 hold the same data"):
        MultiBandFinder()([Band(image, 3), Band(factor * image, 3)])


def test_grids_that_differ_are_refused():
    image = noise(1, 64, 0)[0]
    with pytest.raises(ValueError, match="reproject"):
        MultiBandFinder()([Band(image, 3), Band(image[1:], 3)])
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": 1e-3, "CDELT2": 1e-3}
    placed = [NDData(image, wcs=WCS(cards | {"CRPIX1": x})) for x in (1, 4)]
    with pytest.raises(ValueError, match=r"band 2 3 pixels from band 1.*reproject"):
        MultiBandFinder()([Band(one, 3) for one in placed])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sed": (1, 2)}, "2 relative fluxes, for 3 bands"),
        ({"sed": -0.7}, "band 1 needs a frequency"),
        ({"sed": "dust"}, "spectral index, 'sz' or"),
        ({"sed": 0, "seds": [0, 1]}, "not both"),
    ],
)
def test_a_spectrum_that_cannot_be_used_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        MultiBandFinder(**options)(bands(noise(3, 64, 0)))


def test_units_are_converted():
    data = images([60, 60, 60])
    table = MultiBandFinder()(bands([data[0] * u.mJy, data[1] * 1e3 * u.uJy, data[2] * u.mJy]))
    assert np.median(table["psf_flux"].to_value(u.mJy)) == pytest.approx(60, rel=0.03)
    assert np.median(table["flux_2"].to_value(u.mJy)) == pytest.approx(60, rel=0.03)


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "vot"])
def test_the_catalogue_can_be_saved(suffix, tmp_path):
    table = MultiBandFinder(seds=[(1, 1, 1), (1, 0, 0)])(bands(images([60, 60, 60])))
    write_catalog(table, path := tmp_path / f"a.{suffix}")
    again = read_catalog(path)
    assert again.meta["bands"] == table.meta["bands"]
    np.testing.assert_allclose(again["flux_3"], table["flux_3"])


def test_tiles_and_processes_leave_no_trace():
    places = lattice(1600, 50)
    places = places[places[:, 1] < 130]
    light = stars((150, 1600), places, 60, 3)
    given = [Band(light + rest[:150], 3) for rest in noise(2, 1600, 3)]
    here = MultiBandFinder(workers=1, n_spurious=0.01)(given)
    with ProcessPoolExecutor(1) as executor:
        there = MultiBandFinder(executor=executor, n_spurious=0.01)(given)
    assert len(here) == len(places)
    np.testing.assert_array_equal(here["snr"], there["snr"])


@pytest.mark.parametrize("several_bands", [False, True])
def test_each_source_gets_its_size_and_that_size_s_flux(several_bands):
    cores, places = np.array([1.0, 3.0, 8.0]), lattice(1000, 160)
    own = np.arange(len(places)) % 3
    snr = 20 / np.sqrt(2 if several_bands else 1)  # of each band, so 20 in what is searched
    fluxes = np.array([snr * flux_error(3, core=core) for core in cores])
    shape = 1000, 1000
    light = sum(clusters(shape, places[own == n], fluxes[n], 3, cores[n]) for n in range(3))
    profiles, data = [BetaProfile(core) for core in cores], light + noise(2, 1000, 4)
    if several_bands:
        table = MultiBandFinder(profile=profiles, snr=6)([Band(image, 3) for image in data])
    else:
        table = NeymanPearsonFinder(fwhm=3, profile=profiles, snr=6)(data[0])
    rows, found = nearest(table, places, 4)
    assert found.all()
    assert len(table) == len(places)
    assert np.mean(rows["size"] == cores[own]) > 0.9
    assert np.median(rows["psf_flux"] / fluxes[own]) == pytest.approx(1, abs=0.07)


def test_two_real_bands_are_deeper_than_either_beside_a_crowd_and_a_bright_star(real_data):
    counts = band_m2.found_in_each(real_data, np.s_[850:1450, 650:1250])
    assert counts["both"] > 1.15 * max(counts["g"], counts["r"])


def test_bright_sources_are_taken_out_where_every_band_has_holes():
    sed, bright = np.array([-1.0, -0.7, -0.02]), lattice(SIDE, 70)
    hole = images(60 * sed, places=bright[:1] + 35)
    data = hole + images([1000] * 3, places=bright) - noise(3, SIDE, 0)
    table = MultiBandFinder(sed=sed, snr=5.5)(bands(data))
    assert len(table) == 1
    assert table["snr"][0] == pytest.approx(MultiBandFinder(sed=sed)(bands(hole))["snr"].max(), 0.1)
