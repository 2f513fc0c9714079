"""Fluxes at given positions, fixed apertures, and sizes."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from photutils.aperture import CircularAperture, aperture_photometry

from astropeaks import BetaProfile, Flag, NeymanPearsonFinder
from astropeaks.simulation import add_sources, gaussian_field
from tests.engine.experiments import distances, positions, star_grid

FINDER = NeymanPearsonFinder(fwhm=3, psf="gaussian")


def assert_unit_normal(pulls):
    assert abs(pulls.mean()) < 3.5 / np.sqrt(len(pulls))
    assert pulls.std() == pytest.approx(1, abs=0.03 + 3 / np.sqrt(2 * len(pulls)))


@pytest.mark.parametrize("index", [0, 2])
def test_fluxes_of_either_sign_are_unbiased_and_have_their_errors(index):
    rng = np.random.default_rng(index)
    places = star_grid(600, 30, rng)
    peaks = rng.choice([-6, 0, 0.5, 2, 8], len(places))
    sky = rng.normal(size=(600, 600)) + (gaussian_field((600, 600), index, rng=rng) if index else 0)
    table = FINDER.measure(add_sources(sky, *places.T, peaks, 3), places)
    np.testing.assert_array_equal(positions(table), places)
    assert_unit_normal(np.array((table["amplitude"] - peaks) / table["amplitude_err"]))
    assert np.all(np.sign(table["snr"]) == np.sign(table["psf_flux"]))


@pytest.mark.parametrize(("distance", "listed"), [(1.2, True), (2.2, True), (3.5, False)])
def test_a_neighbour_gives_none_of_its_light(distance, listed):
    rng = np.random.default_rng(1)
    places = star_grid(400, 30, rng)
    angles = rng.uniform(0, 2 * np.pi, len(places))
    others = places + distance * np.column_stack([np.cos(angles), np.sin(angles)])
    image = add_sources(rng.normal(size=(400, 400)), *places.T, 10, 3)
    image = add_sources(image, *others.T, 40, 3)
    table = FINDER.measure(image, np.r_[places, others] if listed else places)[: len(places)]
    assert table["amplitude"].mean() == pytest.approx(10, abs=0.3)
    assert np.all(table["flags"] & Flag.BLENDED)


def test_odd_positions_are_flagged_and_raise_nothing():
    image = add_sources(np.random.default_rng(0).normal(size=(80, 90)), [20, 60], 40, 50, 3)
    mask = np.zeros(image.shape, bool)
    mask[30:51, 50:71] = True
    places = [(20, 40), (-3, 5), (60, 40), (20, 40), (np.nan, 3), (1e30, 2), (89.4, -0.4)]
    table = FINDER.measure(image, places, mask=mask)
    odd = Flag.DUPLICATE | Flag.OUTSIDE | Flag.MASKED
    twice, off = Flag.DUPLICATE, Flag.OUTSIDE
    assert list(table["flags"] & odd) == [twice, off, Flag.MASKED, twice, off, off, 0]
    assert list(np.isnan(table["psf_flux"])) == [False, True, True, False, True, True, False]
    assert table["amplitude"][0] == table["amplitude"][3] == pytest.approx(50, abs=2)
    assert len(FINDER.measure(image, [])) == 0
    assert np.isnan(FINDER.measure(image, (20, 40), mask=np.ones_like(mask))["psf_flux"]).all()


def test_positions_on_the_sky_in_a_table_and_across_tiles():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [-1e-4, 1e-4]
    places = np.array([[1049.3, 30.2], [1051.1, 30.9], [10.5, 70], [2000, 20]])
    noise = np.random.default_rng(0).normal(size=(100, 2100))
    image = add_sources(noise, *places.T, [100, 60, 30, 20], 3) * u.Jy
    sky = SkyCoord([*wcs.pixel_to_world(*places.T), SkyCoord(180, 0, unit="deg")])
    table = FINDER.measure(image, sky, wcs=wcs)
    np.testing.assert_allclose(table["amplitude"][:4].value, [100, 60, 30, 20], atol=2.5)
    assert table["flags"][4] & Flag.OUTSIDE
    np.testing.assert_allclose(FINDER.measure(image, table)["psf_flux"], table["psf_flux"])
    extended = NeymanPearsonFinder(fwhm=3, profile=BetaProfile(1.0)).measure(image, places)
    assert list(extended["size"]) == [1.0] * 4


@pytest.mark.parametrize(
    ("places", "error", "words"),
    [
        (SkyCoord(1, 2, unit="deg"), ValueError, "no celestial WCS"),
        (np.ones((2, 5)), ValueError, r"shape \(n, 2\)"),
        ([[1, 2]] * u.deg, u.UnitsError, "pixels or a SkyCoord"),
        ("here", TypeError, "positions must be"),
    ],
)
def test_what_is_no_position_is_refused(places, error, words):
    with pytest.raises(error, match=words):
        FINDER.measure(np.zeros((20, 20)), places)


@pytest.fixture(scope="module")
def uneven_stars():
    """Stars of one flux whose widths scatter by 3%, as the fluxes of a plain fit then do."""
    rng = np.random.default_rng(2)
    places, image = star_grid(400, 40, rng), rng.normal(size=(400, 400))
    for place, fwhm in zip(places, rng.normal(3, 0.09, len(places)), strict=True):
        image = add_sources(image, *place, 1e4 / (1.1331 * fwhm**2), fwhm)
    return image, places


def test_bright_stars_are_free_of_the_psf_s_error(uneven_stars):
    table = NeymanPearsonFinder(fwhm=3).measure(*uneven_stars)
    assert np.std(table["psf_flux"]) / 1e4 < 0.01


def test_fixed_apertures_agree_with_photutils(uneven_stars):
    image, places = uneven_stars
    table = NeymanPearsonFinder(fwhm=3, gain=1e9, aperture_radii=(2, 5, 12))(image)
    assert distances(places, positions(table)).max() < 0.1
    for n, radius in enumerate((2, 5, 12)):
        theirs = aperture_photometry(image, CircularAperture(positions(table), radius))
        ours = table[f"aperture_flux_{n}"]
        np.testing.assert_allclose(ours, theirs["aperture_sum"], rtol=0.015)
        assert np.median(ours) * table.meta[f"aperture_correction_{n}"] == pytest.approx(
            1e4, rel=0.02
        )
        assert np.median(table[f"aperture_flux_err_{n}"]) == pytest.approx(1.77 * radius, rel=0.2)


def test_a_size_tells_stars_from_galaxies():
    rng = np.random.default_rng(3)
    places = star_grid(700, 30, rng)
    image = add_sources(rng.normal(size=(700, 700)), *places[::8].T, 20, 3.9)
    stars = np.delete(places, np.s_[::8], axis=0)
    table = NeymanPearsonFinder(fwhm=3)(
        add_sources(image, *stars.T, rng.uniform(5, 100, len(stars)), 3)
    )
    is_star = distances(positions(table), stars) < 1
    assert_unit_normal(np.array((table["relative_size"] - 1) / table["relative_size_err"])[is_star])
    assert np.median(table["relative_size"][~is_star]) == pytest.approx(1.3, abs=0.03)
    assert np.mean((table["flags"] & Flag.EXTENDED > 0) == ~is_star) > 0.99


def test_the_lobes_of_a_dipole_are_flagged():
    noise = np.random.default_rng(0).normal(size=(100, 100))
    image = add_sources(noise, [30, 31.5, 70, 70], [30, 30.5, 30, 70], [90, -90, 30, -30], 3)
    table = NeymanPearsonFinder(fwhm=3, psf="gaussian", sign=0)(image)
    assert list(table["flags"] & Flag.DIPOLE > 0) == list(table["x_centroid"] < 50)
    assert np.sum(table["x_centroid"] < 50) == 2
